"""The search that follows a fit: stuck fits are mended, and clean ones left alone."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import sparse
from scipy.special import expit

import tensorly_logistic as tlog
from benchmarks.tensors import planted as planted_kind
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._forms.point import Parameters
from tensorly_logistic._io.read import read_data
from tensorly_logistic._objective.problem import Problem
from tensorly_logistic._point.descent import refine
from tensorly_logistic._point.lbfgs import Stopping
from tensorly_logistic._point.search import escape
from tests.helpers import cell_losses, dense, match, planted, random_mask


@pytest.mark.parametrize("kind", ["rare", "positive", "uneven"])
@pytest.mark.parametrize("shape", [(70, 60, 50), (26, 24, 22, 20)])
def test_the_default_reaches_the_optimum_of_the_truth(kind, shape):
    tensor, truth = planted_kind(kind, shape, 6, np.random.default_rng(0))
    model = tlog.logistic_parafac(tensor, 6)
    best = tlog.logistic_parafac(tensor, 6, init=truth, l2_reg=model.info.l2_reg)
    assert model.info.objective <= 1.001 * best.info.objective
    assert np.all(np.diff(model.info.history) <= 1e-6 * model.info.objective)
    assert model.info.rank_too_low is False
    assert (best.info.exchanges, best.info.rank_too_low) == ([], None)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("columns", "scales", "was"),
    [([0, 1, 1], [1, 0.5, 0.5], "copy"), ([0, 1, 2], [1, 1, 0], "vanished")],
)
def test_a_wasted_component_is_exchanged(tied, listed, columns, scales, was):
    tensor, truth = planted((24, 24, 20), 3, tied=tied, spread=2)
    tensor[~random_mask(tensor.shape)] = np.nan
    cells = read_data(sparse.COO.from_numpy(tensor, fill_value=np.nan) if listed else tensor).cells
    problem = Problem(cells, Bernoulli(), ((0, 1), (2,)) if tied else ((0,), (1,), (2,)), l2_reg=1)
    start = Parameters(-0.5, truth).components(columns).scaled(100 * np.array(scales))
    stuck = refine(problem, start, Stopping(5, 0))
    search = escape(problem, stuck, Stopping(100, 1e-5), np.random.default_rng(0))
    assert search.exchanges[0]["replaced"] == [was]
    assert match([f / np.linalg.norm(f, axis=0) for f in search.fit.point.factors], truth) > 0.9


@pytest.mark.parametrize(("rank", "too_low"), [(2, True), (3, False), (5, False)])
def test_the_residual_tells_whether_the_rank_is_too_low(backend, rank, too_low):
    model = tlog.logistic_parafac(planted((24, 22, 20), 3)[0].tolist(), rank, l2_reg=5)
    assert model.info.rank_too_low is too_low
    assert ("higher rank" in str(model.summary())) == too_low


def test_a_clean_fit_pays_few_passes(monkeypatch):
    tensor, truth = planted((40, 30, 20), 2)
    problem = Problem(read_data(tensor).cells, Bernoulli(), ((0,), (1,), (2,)), l2_reg=1)
    fit = refine(problem, Parameters(0.0, truth).scaled(200.0), stopping := Stopping(100, 1e-5))
    sweep, requests = problem.cells.sweep, []
    monkeypatch.setattr(problem.cells, "sweep", lambda r: requests.append(r) or sweep(r))
    assert escape(replace(problem), fit, stopping, np.random.default_rng(0)).fit is fit
    assert len(requests) <= 10


def test_a_non_negative_fit_is_as_good_as_scipys_bounded_one():
    tensor = planted_kind("positive", (20, 16, 12), 3, rng := np.random.default_rng(0))[0]

    def objective(x):
        factors = [f.reshape(-1, 3) for f in np.split(x[1:], [60, 108])]
        logits = x[0] + dense(factors)
        slope = expit(logits) - tensor
        by_mode = [
            np.einsum(spec, slope, *factors[:m], *factors[m + 1 :])
            for m, spec in enumerate(["ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr"])
        ]
        value = cell_losses(tensor, logits).sum() + x[1:] @ x[1:] / 2
        return value, np.append(slope.sum(), np.vstack(by_mode).ravel() + x[1:])

    bounds = [(None, None)] + [(0, None)] * 144
    theirs = min(
        scipy.optimize.minimize(objective, rng.random(145), jac=True, bounds=bounds).fun
        for _ in range(3)
    )
    assert (
        tlog.logistic_parafac(tensor, 3, l2_reg=1, non_negative=True).info.objective
        <= 1.001 * theirs
    )
