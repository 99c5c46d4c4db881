import numpy as np
import pytest
import pyttb
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from scipy.optimize import brentq
from scipy.special import expit

import tensorly_logistic as tlog
from tests.helpers import cell_losses, match, objective, planted, random_mask

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning")


@pytest.mark.parametrize(  # every pair of settings
    ("rank", "symmetric_modes", "l2_reg"),
    [(1, None, 0), (1, (0, 1), 2.0), (3, None, 2.0), (3, (0, 1), 0)],
)
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "als"},
        {"solver": "power"},
        {"solver": "power", "penalty": "l0", "ratio": 0.5},
        {"solver": "power", "penalty": "l1", "ratio": 0.6},
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_mm_objective_never_rises(options, rank, symmetric_modes, l2_reg):
    tensor, mask = planted((10, 10, 6), 2, tied=True)[0], random_mask((10, 10, 6))
    fit = tlog.sparse_logistic_parafac if "ratio" in options else tlog.logistic_parafac
    seen = []

    def record(model, error):
        model.info.l2_reg = l2_reg
        seen.append(objective(tensor, model, mask))

    _, errors = fit(
        tensor,
        rank,
        15,
        mask=mask,
        l2_reg=l2_reg,
        symmetric_modes=symmetric_modes,
        n_init=3,
        return_errors=True,
        callback=record,
        **options,
    )
    assert len(errors) > 2
    assert np.all(np.diff(errors) <= 1e-9)
    assert all(np.isclose(seen, error).any() for error in errors[:-1])


@pytest.mark.parametrize("solver", ["lbfgs", "als"])
def test_maximum_likelihood_matches_pyttb(solver):
    tensor, truth = planted((20, 18, 16), 2, offset=0, spread=1.2)
    start = pyttb.ktensor([4 * factor for factor in truth])
    theirs = pyttb.gcp_opt(
        pyttb.tensor(tensor),
        2,
        Objectives.BERNOULLI_LOGIT,
        LBFGSB(factr=10),
        init=start,
        printitn=0,
    )[0].double()
    model = tlog.logistic_parafac(tensor, 2, l2_reg=0, fit_offset=False, tol=1e-12, solver=solver)
    assert model.offset == 0
    assert model.info.objective == pytest.approx(cell_losses(tensor, theirs).sum(), rel=1e-8)
    np.testing.assert_allclose(model.logits(), theirs, atol=5e-3)


@pytest.mark.parametrize("solver", ["lbfgs", "als"])
@pytest.mark.parametrize("shape", [(40, 30, 20), (14, 12, 10, 12), (8, 7, 8, 7, 8)])
def test_planted_factors_are_recovered(shape, solver):
    tensor, truth = planted(shape, 2, spread=1.5)
    model = tlog.logistic_parafac(tensor, 2, mask=random_mask(shape), solver=solver)
    assert match(model.factors, truth) > 0.95
    assert model.offset == pytest.approx(-0.5, abs=0.1)


def test_a_matrix_is_recovered_up_to_rotation():
    tensor, truth = planted((200, 150), 2)
    for found, wanted in zip(tlog.logistic_parafac(tensor, 2).factors, truth, strict=True):
        assert np.linalg.norm(np.linalg.qr(found)[0].T @ wanted, axis=0).min() > 0.95


def test_power_method_separates_components():
    tensor, truth = planted((40, 30, 20), 2, spread=1.2)
    assert match(tlog.logistic_parafac(tensor, 2, solver="power", l2_reg=0).factors, truth) > 0.9


@pytest.mark.parametrize("solver", ["lbfgs", "als", "power"])
@pytest.mark.parametrize(("shape", "tied"), [((30, 30, 10), (0, 1)), ((90, 90), (0, 1))])
def test_tied_modes_share_a_recovered_factor(shape, tied, solver):
    tensor, truth = planted(shape, 1, tied=True)
    model = tlog.logistic_parafac(tensor, 1, symmetric_modes=tied, solver=solver, tol=1e-4)
    np.testing.assert_array_equal(model.factors[0], model.factors[1])
    assert match(model.factors, truth) > 0.95


def test_tight_tolerance_is_met_in_double_precision():
    tensor, _ = planted((40, 40, 30), 2)
    model = tlog.logistic_parafac(tensor, 2, l2_reg=1, tol=1e-13)
    assert model.info.objective == pytest.approx(objective(tensor, model), rel=1e-12)
    assert abs(np.sum(model.probabilities() - tensor)) < 1e-2


def test_joint_is_no_worse_than_power_where_supports_are_mostly_luck():
    tensor, _ = planted((20, 15, 10), 1, spread=0.6, density=0.3)
    joint, power = (
        tlog.sparse_logistic_parafac(tensor, 1, ratio=0.3, l2_reg=1, solver=s)
        for s in ("joint", "power")
    )
    assert objective(tensor, joint) <= objective(tensor, power)


@pytest.mark.parametrize(
    ("penalty", "ratio", "seed"),
    [("l0", 0.4, 0), pytest.param("l1", 0.5, 1, marks=pytest.mark.exhaustive)],
)
def test_joint_is_no_worse_than_power(penalty, ratio, seed):
    tensor, _ = planted((20, 15, 10), 2, seed, spread=1.5, density=0.4)
    joint, power = (
        tlog.sparse_logistic_parafac(
            tensor, 2, penalty=penalty, ratio=ratio, l2_reg=0.5, solver=solver
        )
        for solver in ("joint", "power")
    )
    assert objective(tensor, joint) <= objective(tensor, power)


def soft_threshold_to(vector, bound):
    def unit(threshold):
        shrunk = np.sign(vector) * np.maximum(np.abs(vector) - threshold, 0)
        return shrunk / np.linalg.norm(shrunk)

    if np.abs(unit(0)).sum() <= bound:
        return unit(0)
    return unit(brentq(lambda t: np.abs(unit(t)).sum() - bound, 0, np.abs(vector).max() - 1e-9))


def test_tsp_takes_the_steps_of_the_paper():
    tensor, truth = planted((30, 20, 10), 1, offset=0, density=0.4)
    bounds, vectors, weight, offset = [2.5, 2.2, 1.5], [f[:, 0] for f in truth], 20.0, 0.0
    vectors = list(map(soft_threshold_to, vectors, bounds))
    init = tlog.LogisticCPTensor(([weight], [v[:, None] for v in vectors]))
    for _ in range(4):
        term = weight * np.einsum("i,j,k", *vectors)
        working = offset + term + 4 * (tensor - expit(offset + term))
        offset = (working - term).mean()
        for mode in [0, 1, 2] * 5:
            others = vectors[:mode] + vectors[mode + 1 :]
            pull = np.einsum("ijk,j,k", np.moveaxis(working - offset, mode, 0), *others)
            vectors[mode] = soft_threshold_to(pull, bounds[mode])
        weight = pull @ vectors[2]
    options = {"penalty": "l1", "bound": bounds, "solver": "power", "l2_reg": 0, "tol": None}
    model = tlog.sparse_logistic_parafac(tensor, 1, 4, init, **options)
    np.testing.assert_allclose(
        model.logits(), offset + weight * np.einsum("i,j,k", *vectors), atol=1e-6
    )
