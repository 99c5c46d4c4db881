from functools import partial

import cvxpy
import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import tensorly as tl
from scipy.optimize import nnls
from scipy.special import expit, logit, ndtr
from sklearn.linear_model import LogisticRegression

import tensorly_logistic as tlog
from benchmarks.richer import STRUCTURES, compare
from tensorly_logistic._families.binary import Probit
from tensorly_logistic._objective.constraints import L0, Fused, NonNegative, Unconstrained
from tensorly_logistic._util.backend import active_ops
from tests.helpers import cell_losses, dense, host, may_lose_components, planted

SHAPE = (14, 12, 10)
TENSOR, TRUTH = planted(SHAPE, 2, spread=1.2)


@pytest.mark.parametrize("name", STRUCTURES)
@may_lose_components
def test_planted_structure_is_recovered_and_predicted_better(name):
    plain, richer = np.mean([compare(name, seed) for seed in range(3)], axis=0)
    assert np.all(richer < plain)


@pytest.mark.parametrize("solver", ["lbfgs", "als", "irls"])
def test_probit_matches_a_glm(solver):
    model = tlog.logistic_parafac(
        TENSOR,
        2,
        init=(None, TRUTH),
        fixed_modes=[1, 2],
        l2_reg=0,
        link="probit",
        tol=1e-13,
        solver=solver,
    )
    design = sm.add_constant(np.kron(np.eye(14), tl.tenalg.khatri_rao(TRUTH[1:])))
    glm = sm.Probit(TENSOR.ravel(), design).fit(disp=0)
    assert model.offset == pytest.approx(glm.params[0], abs=1e-4)
    assert tlog.log_likelihood(TENSOR, model) == pytest.approx(glm.llf)
    np.testing.assert_allclose(model.probabilities().ravel(), glm.predict(), atol=1e-3)
    np.testing.assert_allclose(ndtr(model.to_cp().to_tensor()), model.probabilities())
    np.testing.assert_allclose(model.logits(), logit(model.probabilities()), atol=1e-6)


def test_probit_is_accurate_far_into_both_tails(backend):
    points = np.array([-30.0, -8, -1, 0, 3, 11.9, 12.1, 40, 1000])
    with mpmath.workdps(300):
        tails = [mpmath.ncdf(-x) for x in points]
        slopes = [mpmath.npdf(x) / tail for x, tail in zip(points, tails, strict=True)]
        expected = [
            [-mpmath.log(tail) for tail in tails],
            slopes,
            [slope * (slope - x) for x, slope in zip(points, slopes, strict=True)],
            [mpmath.log(mpmath.ncdf(x) / tail) for x, tail in zip(points, tails, strict=True)],
        ]
    ops, miss, link = active_ops(), tl.tensor(points), Probit()
    found = [*link.loss_and_slope(ops, miss), link.curvature(ops, miss), link.log_odds(ops, miss)]
    np.testing.assert_allclose(
        list(map(host, found)), np.array(expected, float), rtol=1e-8, atol=1e-14
    )
    assert host(found[2]).max() <= link.curvature_bound


@may_lose_components
def test_main_effects_match_a_ridge_glm():
    tensor = 1.0 * (
        np.random.default_rng(0).random(SHAPE)
        < expit(np.linspace(-2, 1, 10) + np.linspace(0, 1, 12)[:, None])
    )
    model = tlog.logistic_parafac(tensor, 1, main_effects=[1, 2], l2_reg=50, tol=1e-12)
    cells = np.indices(SHAPE).reshape(3, -1)
    design = np.column_stack([np.eye(12)[cells[1]], np.eye(10)[cells[2]]])
    glm = LogisticRegression(C=1, solver="newton-cholesky", tol=1e-12).fit(design, tensor.ravel())
    found = np.r_[model.offset, model.main_effects[1], model.main_effects[2]]
    np.testing.assert_allclose(found, np.r_[glm.intercept_, glm.coef_[0]], atol=1e-4)
    assert tlog.degrees_of_freedom(model) == 1 + 11 + 9
    assert tlog.explained_deviance(tensor, model).cumulative[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "fit", [partial(tlog.logistic_parafac, l2_reg=1, tol=1e-10), tlog.bayesian_logistic_parafac]
)
def test_main_effects_reach_everything(fit, tmp_path):
    effect = np.linspace(-2, 2, 14)
    tensor = np.random.default_rng(0).random(SHAPE) < expit(
        effect[:, None, None] + dense(TRUTH, 60)
    )
    model = fit(tensor, 3, main_effects=True)
    assert np.corrcoef(model.main_effects[0], effect)[0, 1] > 0.95
    np.testing.assert_allclose(model.to_cp().to_tensor(), model.logits(), atol=1e-9)
    np.testing.assert_allclose(
        tlog.fold_in(tensor, model).main_effects[0], model.main_effects[0], atol=0.2
    )
    assert "Main effects" in str(model.summary())
    tlog.save(model, tmp_path / "m.npz")
    np.testing.assert_allclose(tlog.load(tmp_path / "m.npz").probabilities(), model.probabilities())


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize("price", [0.01, 0.5, 3, 100])
@pytest.mark.parametrize("size", [2, 9, 60])
def test_the_proximal_step_matches_a_convex_solver(size, price, non_negative):
    target = np.random.default_rng(size).standard_normal(size).cumsum() / 2
    x = cvxpy.Variable(size, nonneg=non_negative)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target) + price * cvxpy.tv(x))).solve(
        "CLARABEL"
    )
    constraint = NonNegative(Fused(1)) if non_negative else Fused(1)
    found = constraint.priced(np.array([price])).project(target[:, None], np.full((size, 1), 2.0))
    np.testing.assert_allclose(found[:, 0], x.value, atol=2e-4)


def test_a_fused_fit_reaches_the_convex_optimum():
    init = ([20], [factor[:, :1] for factor in TRUTH])
    model = tlog.logistic_parafac(
        TENSOR, 1, init=init, fixed_modes=[1, 2], fused={0: 0.4}, l2_reg=0, tol=1e-10
    )
    column, offset = cvxpy.Variable(14), cvxpy.Variable()
    logits = offset + cvxpy.outer(column, np.outer(init[1][1], init[1][2]).ravel())
    loss = cvxpy.sum(cvxpy.logistic(logits) - cvxpy.multiply(TENSOR.reshape(14, -1), logits))
    best = cvxpy.Problem(cvxpy.Minimize(loss + 0.4 * cvxpy.tv(column))).solve("CLARABEL")
    found = model.weights[0] * model.factors[0][:, 0]
    assert cell_losses(TENSOR, model.logits()).sum() + 0.4 * np.abs(
        np.diff(found)
    ).sum() == pytest.approx(best, rel=1e-6)
    assert model.info.objective == pytest.approx(best, rel=1e-6)
    assert tlog.degrees_of_freedom(model) == 2 + np.sum(np.abs(np.diff(column.value)) > 1e-3)


def test_non_negative_projections():
    target, weights = np.random.default_rng(0).standard_normal((2, 8, 1))
    roots = np.abs(weights[:, 0])
    expected = nnls(np.diag(roots), roots * target[:, 0])[0]
    np.testing.assert_allclose(
        NonNegative(Unconstrained()).project(target, weights**2)[:, 0], expected
    )
    sparse = NonNegative(L0(np.array([2]))).project(target, np.ones((8, 1)))
    np.testing.assert_array_equal(np.sort(sparse[:, 0])[-3:], [0, *np.sort(target[:, 0])[-2:]])


def test_the_strength_is_selected():
    tensor, _ = STRUCTURES["fused"].draw(0)
    found = tlog.select_model(tensor, [2], fused={2: [0, 0.5, 1, 2, 4, 30]}, criterion="aic")
    assert 0.5 <= found.best_params["fused"][2] <= 4
    assert found.table.df[0] > found.table.df[3]
    assert found.best.info.fused == found.best_params["fused"]


def test_a_mode_cannot_be_both_sparse_and_fused():
    with pytest.raises(ValueError, match="fixed or fused"):
        tlog.sparse_logistic_parafac(TENSOR, 1, bound={2: 3}, fused={2: 1})
