import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import tensorly as tl
import torch
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

import tensorly_logistic as tlog
from tensorly_logistic._point import adagrad as minibatches
from tests.helpers import cell_losses, dense, host, match, planted, random_mask, real_data

TENSOR, TRUTH = planted((40, 8, 36), 2, offset=-3)
FACTS = tlog.from_sparse(scipy.sparse.coo_array(TENSOR), zeros_along=(0, 2))
pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning")


def fit(tensor=FACTS, rank=2, **options):
    return tlog.logistic_parafac(tensor, rank, solver="stochastic", **options)


@pytest.mark.parametrize("shape", [(14, 12), (12, 4, 10), (9, 3, 3, 8)])
@pytest.mark.sampled(2)
def test_it_reaches_the_optimum_of_its_objective(shape):
    tensor, order = planted(shape, 1, offset=0, spread=1.5)[0], len(shape)
    tensor[(0,) * (order - 1)] = tensor[(slice(None),) + (0,) * (order - 1)] = 1
    others = [tuple(k for k in range(order) if k != m) for m in range(order)]
    roots = [np.sqrt(tensor.sum(axis=axes)) for axes in others]
    counts = np.concatenate([tensor.sum() * root / root.sum() for root in roots])

    def objective(x):
        logits = x[0] + dense([f[:, None] for f in np.split(x[1:], np.cumsum(shape)[:-1])])
        return cell_losses(tensor, logits).sum() + 0.1 * counts @ np.abs(x[1:]) ** order / order

    def with_best_scales(logs):
        scales = np.exp(np.append(logs, -logs.sum()))
        return objective(
            np.append(model.offset, np.vstack(list(map(np.multiply, model.factors, scales))))
        )

    model = fit(tensor, 1, l2_reg=0.1, n_iter_max=120, tol=None, normalize_factors=False)
    best = scipy.optimize.minimize(objective, np.append(model.offset, np.vstack(model.factors)))
    assert scipy.optimize.minimize(with_best_scales, np.zeros(order - 1)).fun < 1.02 * best.fun
    assert model.info.objective == pytest.approx(best.fun, rel=0.05)


def test_every_backend_takes_the_same_steps(backend):
    model = fit(n_iter_max=4, l2_reg=0.05, non_negative=[1], main_effects=[0])
    assert isinstance(model.factors[0], type(tl.zeros(1)))
    with tl.backend_context("numpy"):
        expected = fit(n_iter_max=4, l2_reg=0.05, non_negative=[1], main_effects=[0]).logits()
    np.testing.assert_allclose(host(model.logits()), expected, atol=0.01)


def test_pytorch_runs_the_batches():
    seen = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function.__name__.partition(".")[0])
            return function(*args, **(kwargs or {}))

    with tl.backend_context("pytorch"), Recorder():
        fit(tlog.from_sparse(torch.tensor(TENSOR).to_sparse(), zeros_along=2), n_iter_max=1)
    assert {"mm", "index_add_"} <= seen


def test_the_defaults_recover_a_truth_and_repeat():
    model = fit()
    assert (model.info.solver, model.info.converged) == ("stochastic", True)
    assert match(model.factors, TRUTH) > 0.9
    with threadpool_limits(1):
        np.testing.assert_array_equal(fit().logits(), model.logits())
    assert not np.array_equal(
        fit(random_state=1, n_iter_max=2).logits(), fit(n_iter_max=2).logits()
    )
    new = tlog.fold_in(TENSOR, model, 1)
    assert tlog.deviance(TENSOR, new) < 1.02 * tlog.deviance(TENSOR, model)


def test_a_sample_of_slices_gives_the_log_odds_of_all(monkeypatch):
    matrix = scipy.sparse.coo_array(planted((150, 1500), 2, offset=-6, spread=1.3)[0])
    exact = fit(matrix, l2_reg=0.2, n_iter_max=16)
    monkeypatch.setattr(minibatches, "_MOST_UNSAMPLED", 10)
    monkeypatch.setattr(minibatches, "_UNIFORM_DRAWS", 150)
    sampled = fit(matrix, l2_reg=0.2, n_iter_max=16)
    assert not np.array_equal(sampled.logits(), exact.logits())
    assert tlog.deviance(matrix, sampled) == pytest.approx(tlog.deviance(matrix, exact), rel=0.03)


@pytest.mark.parametrize("convert", [np.array, da.from_array, scipy.sparse.coo_array])
@pytest.mark.parametrize("share", [0.3, 0.8])
@pytest.mark.sampled(2)
def test_hidden_cells_are_never_seen(convert, share):
    mask = random_mask(TENSOR.shape, share)
    first, second = (
        fit(convert(np.where(mask, TENSOR, hidden)), mask=mask, n_iter_max=20, l2_reg=0.05)
        for hidden in (0, 1)
    )
    np.testing.assert_array_equal(first.logits(), second.logits())
    assert tlog.metrics.roc_auc(TENSOR, first, ~mask) > 0.75


def test_folds_are_never_seen():
    noise = scipy.sparse.coo_array(random_mask((30, 30), 0.2))
    estimator = tlog.LogisticCP(10, 8, solver="stochastic", l2_reg=0.01)
    for tensor in (noise, tlog.from_sparse(noise, zeros_along=1)):
        scores = tlog.cross_validate(tensor, estimator, n_folds=2)
        assert scores.test_roc_auc.mean() < 0.6 < 0.9 < scores.train_roc_auc.mean()


def test_a_given_start_is_kept_and_a_callback_stops_the_fit():
    start, seen = fit(l2_reg=0.02, n_iter_max=20), []
    model = fit(init=start, l2_reg=0.02, callback=lambda m, error: seen.append(error) or True)
    assert (model.info.n_iter, model.info.history) == (1, seen)
    assert tlog.deviance(FACTS, model) < 1.03 * tlog.deviance(FACTS, start)


@pytest.mark.real_data
def test_the_default_picks_it_for_a_large_graph():
    graph = real_data("codex_s")
    facts = tlog.from_sparse(graph.train, zeros_along=("head", "tail"))
    model = tlog.logistic_parafac(facts, 32, 8, shared_modes=("head", "tail"))
    assert model.info.solver == "stochastic"
    assert tlog.metrics.ranking(graph.valid, model, (0, 2), [graph.train, graph.test]).mrr > 0.3
    assert tlog.logistic_parafac(FACTS, 2).info.solver == "lbfgs"


def test_probabilities_are_calibrated_and_fold_ins_follow(tmp_path):
    data = tlog.datasets.simulate((150, 120, 8), 6, weights=420, offset=-4, random_state=0)
    test = np.random.default_rng(0).random(data.tensor.shape) < 0.2
    tlog.save(
        tlog.logistic_parafac(data.tensor, 12, mask=~test, solver="stochastic"), tmp_path / "m"
    )
    model = tlog.load(tmp_path / "m")
    assert model._record.calibration[0] != 1
    found, true = model.probabilities()[test], data.truth.probabilities()[test]
    decile = (10 * found).astype(int)
    assert np.abs(np.bincount(decile, true - found) / np.bincount(decile)).max() < 0.1

    def stretch(fitted):
        again = tlog.fold_in(data.tensor[:20], fitted, mask=~test[:20]).logits()
        return np.polyfit(fitted.logits()[:20].ravel(), again.ravel(), 1)[0]

    options = {"mask": ~test, "solver": "stochastic", "l2_reg": model.info.l2_reg}
    uncalibrated = tlog.logistic_parafac(data.tensor, 12, **options)
    assert stretch(model) == pytest.approx(stretch(uncalibrated), abs=0.05)
