"""Slices with few cells are predicted by averaging over what their rows could be."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import tensorly_logistic as tlog

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(5)
CHANCES = np.where((RNG.random((400, 3)) < 0.3) @ np.eye(3)[np.arange(30) % 3].T > 0, 0.85, 0.04)
ONES = 1.0 * (RNG.random(CHANCES.shape) < CHANCES)
FITS = {
    "dense": tlog.logistic_parafac,
    "sparse": lambda *given: tlog.sparse_logistic_parafac(*given, n_init=1),
    "Boolean": tlog.boolean_parafac,
    "Bayesian": tlog.bayesian_logistic_parafac,
    "Tucker": tlog.logistic_tucker,
}


def loss(truth, chances):
    return -np.mean(truth * np.log(chances) + (1 - truth) * np.log1p(-chances))


def with_thin_rows(table):
    return np.where(np.arange(30) >= np.r_[0, 1, 3, 6, [30] * 56][:, None], np.nan, table[:60])


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return FITS[request.param](ONES[:200], 4)


def test_each_further_cell_helps_to_predict_a_new_row(model):
    tables = (np.where(np.arange(30) < n, ONES[200:], np.nan) for n in (0, 1, 3, 9))
    found = [tlog.fold_in(each, model).probabilities()[:, 9:] for each in tables]
    losses = [loss(CHANCES[200:, 9:], each) for each in found]
    assert losses == sorted(losses, reverse=True)
    assert losses[0] < 1.02 * loss(CHANCES[200:, 9:], ONES[:200].mean())


def test_the_training_rows_fold_in_as_they_were_fitted(model):
    gaps = tlog.fold_in(ONES[:200], model).probabilities() - model.probabilities()
    assert np.abs(gaps).mean() < 0.015


def test_scores_files_and_rankings_follow_the_average(model, tmp_path):
    table = with_thin_rows(ONES[200:])
    folded = tlog.fold_in(table, model)
    chances, whole = folded.probabilities(), ONES[200:260]
    assert tlog.metrics.log_loss(whole, folded) == pytest.approx(loss(whole, chances))
    assert -tlog.log_likelihood(whole, folded) == pytest.approx(whole.size * loss(whole, chances))
    assert tlog.deviance(whole, folded, per=0)[1] == pytest.approx(60 * loss(whole[1], chances[1]))
    best = tlog.most_probable(table, folded, 5).probability
    np.testing.assert_allclose(best, np.sort(chances[np.isnan(table)])[::-1][:5])
    tlog.save(folded, tmp_path / "model")
    again = tlog.load(tmp_path / "model").normalize()
    np.testing.assert_allclose(again.probabilities(), chances)
    np.testing.assert_allclose(tlog.fold_in(table, again).probabilities(), chances, atol=1e-5)


@pytest.mark.parametrize("mode", [0, 2])
def test_an_empty_slice_of_a_sharp_model_is_predicted_no_worse_than_by_a_constant(mode):
    """Each pair has exactly one of eight relations, so an unseen relation is unlike the others."""
    group = np.arange(40) % 8
    tensor = np.eye(8)[(group[:, None] + group) % 8]
    train, test = tlog.train_test_split(tensor, 0.25, hold_out=mode)
    model = tlog.logistic_parafac(train, 10)
    assert tlog.metrics.log_loss(test, model) < 1.05 * loss(1 / 8, 1 / 8)


def test_an_empty_row_of_counts_is_predicted_by_the_mean_of_the_others():
    rng = np.random.default_rng(0)
    rates = np.exp(1 + np.outer(rng.normal(size=60), rng.normal(0, 0.7, 30)))
    counts = rng.poisson(rates)
    model = tlog.generalized_parafac(np.vstack([counts, np.full(30, np.nan)]), 1, "poisson")
    np.testing.assert_allclose(model.mean()[-1], rates.mean(axis=0), rtol=0.15)


def test_the_likelihood_of_an_empty_row_allows_for_its_spread():
    rng = np.random.default_rng(0)
    values = 50 + 10 * np.outer(rng.normal(size=300), np.ones(30)) + rng.normal(size=(300, 30))
    train, test = tlog.train_test_split(values, 0.5, hold_out=0)
    found = tlog.metrics.log_loss(test, tlog.generalized_parafac(train, 1, "gaussian"))
    assert found == pytest.approx(norm(scale=101**0.5).entropy(), rel=0.1)


def test_an_entity_of_a_network_is_averaged_alike_in_both_roles():
    rng, team = np.random.default_rng(0), np.arange(45) % 3
    ties = np.triu(rng.random((45, 45)) < np.where(team[:, None] == team, 0.9, 0.05), 1)
    ties = 1.0 * (ties | ties.T)
    ties[0, 6:] = ties[6:, 0] = ties[1] = ties[:, 1] = np.nan
    chances = tlog.logistic_parafac(ties, 3, symmetric_modes=(0, 1)).probabilities()
    np.testing.assert_allclose(chances, chances.T)
    assert chances[0, 6::3].min() > chances[0, 7::3].max()
    assert chances[1, 2:].mean() == pytest.approx(np.nanmean(ties), abs=0.05)


def test_the_average_follows_reordered_components_and_no_other_edit():
    model = tlog.logistic_parafac(with_thin_rows(ONES), 3)
    chances = model.probabilities()
    model.weights = model.weights[::-1] / 2
    model.factors = [model.factors[0][:, ::-1] * 2, model.factors[1][:, ::-1]]
    np.testing.assert_allclose(model.probabilities(), chances)
    model.factors[0][0] = 1.0
    np.testing.assert_allclose(model.probabilities(), expit(model.logits()))
