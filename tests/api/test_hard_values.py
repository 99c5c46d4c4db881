"""Fits to values that are awkward for their family: huge, fractional, rare or without a zero."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import softmax, xlogy

import tensorly_logistic as tlog
from tests.helpers import dense, planted

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.DispersionWarning")


def predictor(shape, rank, seed):
    rng = np.random.default_rng(seed)
    return dense([rng.normal(size=(size, rank)) for size in shape]), rng


@pytest.mark.parametrize("seed", [8, 26, 32])
def test_counts_over_many_orders_of_magnitude_keep_their_component(seed):
    truth, rng = predictor((20, 15, 10), 1, seed)
    counts = rng.poisson(np.exp(truth - 1))
    found = tlog.generalized_parafac(counts, 1, "poisson").predictor()
    assert counts.max() > 2000
    assert np.sqrt(np.mean((found + 1 - truth) ** 2)) < 0.25


@pytest.mark.parametrize("seed", range(6))
def test_one_stray_count_does_not_choose_the_ridge(seed):
    truth, rng = predictor((12, 10, 8), 1, seed)
    counts = rng.poisson(np.exp(1 + 0.6 * truth))
    counts.flat[rng.integers(counts.size)] = 2000
    found = tlog.generalized_parafac(counts, 2, "poisson").predictor()
    assert np.median(np.abs(found - 1 - 0.6 * truth)) < 0.15


def test_the_dispersion_is_found_among_counts_of_a_trillion():
    truth, rng = predictor((14, 12, 9), 2, 0)
    counts = np.round(1e12 * np.exp(truth / 2) * rng.gamma(10, 0.1, truth.shape))
    model = tlog.generalized_parafac(counts, 2, "negative_binomial", l2_reg=2)
    assert model.dispersion == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("shape", [(50, 3), (50, 10), (15, 10, 6)])
@pytest.mark.parametrize("total", [1, 400])
def test_shares_and_their_counts_are_fitted_alike(shape, total):
    truth, rng = predictor(shape, 1, 3)
    shares = softmax(truth, axis=-1)
    tensor = rng.multinomial(400, shares) * total / 400
    model = tlog.generalized_parafac(tensor, 1, "multinomial", along=-1)
    assert np.abs(model.mean() - shares).mean() < np.abs(1 / shape[-1] - shares).mean() / 4


def test_rows_of_shares_are_scored_on_some_of_their_cells():
    truth, rng = predictor((50, 10), 2, 0)
    counts = rng.multinomial(60, softmax(truth, axis=1))
    low, right = (tlog.GeneralizedCP(rank, "multinomial", along=1, l2_reg=1) for rank in (1, 2))
    losses = [tlog.cross_validate(counts, each).test_log_loss.mean() for each in (low, right)]
    assert losses[1] < losses[0] - 0.1
    assert right.fit(counts[:40]).score(counts[40:]) > low.fit(counts[:40]).score(counts[40:])
    assert tlog.stability(counts, right, n_splits=1).reproducibility[0] > 0.5


def ratings():
    truth, rng = predictor((25, 12), 1, 0)
    return 1 + np.digitize(5 * truth + rng.logistic(size=truth.shape), [-2, 0, 2])


def test_a_level_that_occurs_once_survives_every_split():
    (rare := ratings())[3, 4], estimator = 5, tlog.GeneralizedCP(1, "ordinal", l2_reg=1)
    assert np.isfinite(tlog.cross_validate(rare, estimator).test_log_loss).all()
    assert tlog.stability(rare, estimator, n_splits=1).reproducibility[0] > 0.5
    assert all(tlog.train_test_split(rare, 0.6, random_state=s)[0][3, 4] == 5 for s in range(5))
    with pytest.raises(ValueError, match=r"levels, 1, 2, 3, 4, but .* has 5 .* rare level"):
        tlog.deviance(rare, estimator.fit_transform(ratings()))


def test_the_ordinal_null_has_the_frequencies_of_the_levels():
    counts = np.unique(ratings(), return_counts=True)[1]
    model = tlog.generalized_parafac(ratings(), 1, "ordinal", l2_reg=1)
    null = tlog.explained_deviance(ratings(), model).null_deviance
    assert null == pytest.approx(-2 * xlogy(counts, counts / counts.sum()).sum())


def test_a_sparse_array_that_stores_every_cell_has_no_zero():
    model = tlog.generalized_parafac(sp.csr_array(ratings()), 1, "ordinal", l2_reg=1)
    assert model.levels.tolist() == [1, 2, 3, 4]


def test_explained_deviance_and_the_sparse_path_ignore_the_unit():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 1)) * (np.arange(n) % 2)[:, None] for n in (16, 12, 8)]
    tensor, found = 2 * dense(factors) + rng.normal(size=(16, 12, 8)) + np.arange(8), []
    for scaled in (tensor / 1e4, tensor * 1e4):
        options = {"family": "gaussian", "main_effects": True, "penalty": "l0", "search": "path"}
        path = tlog.select_model(scaled, [1], **options)
        found.append([*path.table.kept, *tlog.explained_deviance(scaled, path.best).cumulative])
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"symmetric_modes": (0, 1)}, {"solver": "als"}])
def test_a_matrix_has_the_components_of_its_singular_value_decomposition(options):
    matrix = planted((40, 40), 2, tied=True)[0]
    model = tlog.logistic_parafac(matrix, 2, init="random", random_state=1, l2_reg=2, **options)
    left, values, _ = np.linalg.svd(model.to_tensor())
    np.testing.assert_allclose(model.weights, values[:2])
    np.testing.assert_allclose(np.abs(left[:, :2].T @ model.factors[0]), np.eye(2), atol=1e-8)


def test_spike_and_slab_predicts_from_the_posterior_as_fitted():
    tensor = planted((30, 24, 12), 2, offset=-2, spread=1.5, density=0.3)[0]
    model = tlog.bayesian_logistic_parafac(tensor, 4, prior="spike_slab")
    assert model.probabilities().mean() == pytest.approx(tensor.mean(), rel=2e-3)
    assert np.median(model.logit_std()) > model.info.undetected_std
