from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize

from tensorly_logistic._objective.constraints import L0, L1


@pytest.mark.parametrize("seed", range(5))
def test_l0_projection_beats_every_support(seed):
    rng = np.random.default_rng(seed)
    target, weights = rng.standard_normal((7, 2)), rng.uniform(0.1, 3, (7, 2))
    found = L0(np.array([2, 4])).project(target, weights)
    for r, kept in enumerate([2, 4]):
        cost = weights[:, r] * target[:, r] ** 2
        best = min(cost[list(dropped)].sum() for dropped in combinations(range(7), 7 - kept))
        assert np.count_nonzero(found[:, r]) == kept
        assert weights[:, r] @ (found - target)[:, r] ** 2 == pytest.approx(best)


@pytest.mark.parametrize("bound", [1.0, 1.2, 1.7, 2.2, 3.0])
@pytest.mark.parametrize("seed", range(4))
def test_l1_projection_matches_slsqp(seed, bound):
    target = np.random.default_rng(seed).standard_normal(9)
    limits = [
        {"type": "ineq", "fun": lambda u: 1 - u @ u},
        {"type": "ineq", "fun": lambda u: bound - u.sum()},
    ]
    best = minimize(
        lambda u: -u @ np.abs(target),
        np.full(9, 0.1),
        bounds=[(0, 1)] * 9,
        constraints=limits,
        tol=1e-12,
    )
    found = L1(np.array([bound])).project(target[:, None], np.ones((9, 1)))[:, 0]
    np.testing.assert_allclose(found, -best.fun * best.x * np.sign(target), atol=1e-4)


@pytest.mark.parametrize("bound", [1.0, 1.3, np.sqrt(2), 2.0])
def test_l1_projection_breaks_ties(bound):
    target = np.array([[1.0, -1, 1, 1, -1, 1, 0.2, 0]]).T
    found = L1(np.array([bound])).project(target, np.ones((8, 1)))
    assert np.abs(found).sum() / np.linalg.norm(found) == pytest.approx(bound, abs=1e-9)
    assert np.linalg.norm(found) == pytest.approx(bound)  # the most that any such vector reaches
