"""The kernels and threads of the two searches change their speed, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import digamma, gammaln
from threadpoolctl import threadpool_limits

import tensorly_logistic as tlog
from benchmarks.tensors import planted_parts, planted_sparse
from tensorly_logistic._bayes import spike_slab, trials
from tensorly_logistic._bayes.mixture import Draws, Mixture, Sites, Slabs
from tensorly_logistic._boolean import fibres
from tensorly_logistic._boolean.mixture import GammaMixture, GammaPrior, stirling
from tensorly_logistic._cells.sweep import SWITCH, kernels_for
from tests.bayes.test_draws import FAMILIES, skewed_state


@pytest.fixture
def kernels(monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    return kernels_for(0, "tensorly_logistic._boolean")


def test_stirlings_series_gives_scipys_values():
    x = np.geomspace(0.1, 1e5, 200)
    np.testing.assert_allclose(stirling(x, np.log), [gammaln(x), digamma(x)], 1e-12, 1e-7)


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize("share", [0.03, 0.6])
@pytest.mark.parametrize("along", [0, 2])
def test_passes_over_fibres_equal_those_over_cells(along, share, is_compiled, kernels, monkeypatch):
    monkeypatch.setattr(fibres, "_FEWEST_IN_BATCH", 1)
    rng = np.random.default_rng(0)
    rows = np.array(np.nonzero(rng.random((20, 15, 25)) < share)) + np.array([[0], [20], [35]])
    stacked, weights = rng.random((60, 3)), rng.random(rows.shape[1])
    cells = fibres.WeightedCells.of(rows, weights, along, 60, kernels if is_compiled else None)
    terms, counts = stacked[rows].prod(axis=0), np.zeros((60, 3))
    rates = terms.sum(axis=1) + cells.floors
    np.add.at(counts, rows, terms * (weights / -np.expm1(-rates))[:, None])
    gain, found = cells.allocate(stacked)
    assert gain == pytest.approx(weights @ np.log(np.expm1(rates)))
    np.testing.assert_allclose(found, counts)
    for mode in 2 * list(range(3)):  # as in a sweep, each mode moves in place after its turn
        expected, others = np.zeros((60, 3)), stacked[np.delete(rows, mode, axis=0)].prod(axis=0)
        np.add.at(expected, rows[mode], weights[:, None] * others)
        np.testing.assert_allclose(cells.multiply(stacked, mode), expected)
        stacked[np.unique(rows[mode])] *= 1.5


def test_the_compiled_counts_of_ones_hold_at_any_rate(kernels):
    for rate in np.geomspace(1e-18, 1e4, 90):
        gain, count = kernels.hidden_counts(*np.array([[rate], [1], [0], [1]]))
        assert count == pytest.approx(1 / -np.expm1(-rate), rel=1e-11)
        assert gain == pytest.approx(rate + np.log(-np.expm1(-rate)), abs=1e-11)


def test_the_compiled_gamma_posterior_is_numpys(kernels):
    rng = np.random.default_rng(1)
    counts, exposure = rng.gamma(0.3, 30, (2, 50, 4))
    prior = GammaPrior.around(rng.gamma(0.5, size=(50, 4)), np.zeros(4))
    plain, fast = (GammaMixture(prior, counts, exposure, kernels=k) for k in (None, kernels))
    for name in ("mean", "geometric", "chances", "divergences"):
        np.testing.assert_allclose(getattr(fast, name), getattr(plain, name), 1e-5, 1e-6)
    np.testing.assert_allclose(fast.learned(), plain.learned(), 1e-5)


@pytest.mark.parametrize("has_draws", [False, True])
def test_the_compiled_slab_posterior_is_numpys(has_draws, monkeypatch):
    rng, shape = np.random.default_rng(2), (40, 3)
    priors = np.array([[1, 0.3, 0.2], [0, 1, 2], [1, 0.5, 0.1], [0, 0, 1]])
    slabs = Slabs(*priors, np.zeros(3, bool))
    sites = Sites(rng.gamma(1, 5, shape), rng.normal(0, 6, shape))
    is_drawn, is_in = rng.random((2, *shape)) < 0.5
    draws = Draws(is_drawn & (slabs.share < 1), is_in, *rng.uniform(-1, 1, (3, *shape)))
    found = []
    for switch in "01":
        monkeypatch.setenv(SWITCH, switch)
        own = Mixture(slabs, sites, draws if has_draws else None)
        found.append([own.mean, own.square, own.chance, own.log_evidence, *own.better_slabs()])
    for plain, fast in zip(*found, strict=True):
        np.testing.assert_allclose(fast, plain, 1e-9, 1e-12)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_compiled_trial_of_loadings_is_numpys(name, monkeypatch):
    state, found = skewed_state(name, monkeypatch), []
    single = replace(state.evidence, problem=replace(state.evidence.problem, dtype="float32"))
    board, options = trials.ColumnTrials(single, state.posterior), np.full((1, 2, 12), 0.5)
    for switch in "01":
        monkeypatch.setenv(SWITCH, switch)
        found.append(board.tried((1,), 0, np.arange(12), options))
    assert not np.array_equal(*found)
    np.testing.assert_allclose(*found, 2e-3, 1e-2)


@pytest.mark.parametrize("name", ["sparse", "Boolean"])
def test_the_number_of_threads_changes_no_list(name, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(spike_slab, "_FEWEST_SIDE_BY_SIDE", 0)
    monkeypatch.setattr(fibres, "_FEWEST_IN_BATCH", 1)
    rng, found = np.random.default_rng(3), []
    if name == "sparse":
        fit, tensor = tlog.sparse_logistic_parafac, planted_sparse("away", (80, 70), 2, 3, rng)[0]
    else:
        fit, tensor = tlog.boolean_parafac, planted_parts((40, 30, 20), 2, 0.6, rng)[0]
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            model = fit(tensor, 3, n_init=3 if name == "sparse" else 1)
        found.append(np.vstack([*model.factors, *model.inclusion_probabilities]))
    assert "pattern" in model.roles
    np.testing.assert_array_equal(*found)
