import numpy as np
import pytest

import tensorly_logistic as tlog
from tests.helpers import match, planted, random_mask

SHAPE = (20, 20, 10)
TENSOR, _ = planted(SHAPE, 2, tied=True, spread=1.5)


def counts(model):
    return [np.count_nonzero(factor, axis=0).tolist() for factor in model.factors]


@pytest.mark.parametrize("solver", ["joint", "power"])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"ratio": 0.35}, [[7, 7], [7, 7], [3, 3]]),
        ({"ratio": [0.5, None, 0.3]}, [[10, 10], [20, 20], [3, 3]]),
        ({"bound": 12}, [[12, 12], [12, 12], [10, 10]]),
        ({"bound": {2: [3, 8]}}, [[20, 20], [20, 20], [3, 8]]),
        ({"bound": {0: 9}, "symmetric_modes": (0, 1)}, [[9, 9], [9, 9], [10, 10]]),
    ],
    ids=str,
)
def test_l0_bounds_hold_exactly(options, expected, solver):
    model = tlog.sparse_logistic_parafac(TENSOR, 2, solver=solver, l2_reg=0.5, n_init=2, **options)
    assert counts(model) == expected


@pytest.mark.parametrize("solver", ["joint", "power"])
def test_l1_bounds_hold_exactly(solver):
    model = tlog.sparse_logistic_parafac(
        TENSOR,
        2,
        penalty="l1",
        bound={0: [1.8, 1.5], 2: 1.5},
        solver=solver,
        l2_reg=0.5,
        mask=random_mask(SHAPE),
        n_init=2,
    )
    np.testing.assert_allclose(np.abs(model.factors[0]).sum(axis=0), [1.8, 1.5], rtol=1e-9)
    np.testing.assert_allclose(np.abs(model.factors[2]).sum(axis=0), 1.5, rtol=1e-9)
    assert max(counts(model)[0]) < 20


@pytest.mark.parametrize("penalty", ["l0", "l1"])
def test_ratio_is_chosen_and_reported(penalty):
    tensor, truth = planted((60, 40, 30), 2, spread=0.8, density=0.3)
    model = tlog.sparse_logistic_parafac(tensor, 2, penalty=penalty)
    assert 0.2 <= model.info.ratio <= 0.5
    assert match(model.factors, truth) > 0.9
    assert tlog.aic(tensor, model) < tlog.aic(tensor, tlog.logistic_parafac(tensor, 2))


def test_a_common_ratio_leaves_fixed_modes_alone():
    start = tlog.logistic_parafac(TENSOR, 2)
    model = tlog.sparse_logistic_parafac(TENSOR, 2, init=start, fixed_modes=[2], ratio=0.5)
    np.testing.assert_allclose(model.factors[2], start.factors[2])
    assert counts(model)[:2] == [[10, 10], [10, 10]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 0}, r"ratio must lie in \(0, 1\]"),
        ({"ratio": 3}, "use bound"),
        ({"bound": 0}, "infeasible"),
        ({"bound": 2.5}, "whole number"),
        ({"bound": {2: 11}}, "infeasible for mode 2 of size 10"),
        ({"bound": 0.9, "penalty": "l1"}, "infeasible"),
        ({"bound": 3, "ratio": 0.5}, "only one"),
        ({"bound": [3, 3]}, "each of the 3 modes"),
        ({"bound": {0: [3, 3, 3]}}, "each of the 2 components"),
        ({"bound": {5: 3}}, "5 is not a mode"),
        ({"bound": {}}, "constrains no mode"),
        ({"bound": [3, 4, 5], "symmetric_modes": (0, 1)}, "same bound"),
        ({"bound": {0: 3}, "fixed_modes": [0]}, "cannot also be sparse"),
        ({"penalty": "l2"}, "Unknown penalty 'l2'"),
        ({"solver": "als"}, "'joint', 'power'"),
    ],
    ids=str,
)
def test_bad_sparsity_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tlog.sparse_logistic_parafac(TENSOR, 2, **options)
