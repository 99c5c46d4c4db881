"""Draws from a model have the moments of its family, as SciPy gives them."""

import numpy as np
import pytest
import tensorly as tl
from scipy import stats
from scipy.special import expit

import tensorly_logistic as tlog
from tests.helpers import host
from tests.laws.kinds import KINDS, SIZES
from tests.laws.test_laws import means

SIZE = SIZES.data[:, None, None]


def rating_variances(model, mean):
    below = expit(model.cut_points - model.predictor()[..., None])
    chances = np.diff(below, prepend=0, append=1)
    return chances @ np.square(model.levels) - mean**2


VARIANCES = {
    "logit": lambda model, mean: stats.bernoulli.var(mean),
    "probit, main effects": lambda model, mean: stats.bernoulli.var(mean),
    "Boolean": lambda model, mean: stats.bernoulli.var(mean),
    "Poisson": lambda model, mean: stats.poisson.var(mean),
    "negative binomial": lambda model, mean: stats.nbinom.var(
        1 / model.dispersion, 1 / (1 + model.dispersion * mean)
    ),
    "binomial": lambda model, mean: stats.binom.var(SIZE, mean / SIZE),
    "multinomial": lambda model, mean: stats.binom.var(30, mean),
    "ordinal": rating_variances,
    "Gaussian": lambda model, mean: model.dispersion + 0 * mean,
    "gamma": lambda model, mean: stats.gamma.var(
        1 / model.dispersion, scale=mean * model.dispersion
    ),
}


@pytest.mark.parametrize("name", VARIANCES)
def test_draws_have_the_familys_variance(name):
    model = KINDS[name].model
    found, expected = (
        model.sample(200, random_state=0).var(axis=0, ddof=1),
        VARIANCES[name](model, means(model)),
    )
    assert found.sum() == pytest.approx(expected.sum(), rel=0.02)


def test_each_slice_of_a_mixed_model_has_its_own_variance():
    model = KINDS["mixed"].model
    mean, found = model.mean(), model.sample(300, random_state=0).var(axis=0, ddof=1)
    dispersions = np.asarray(model.dispersion)
    expected = {
        "bernoulli": mean * (1 - mean),
        "poisson": mean,
        "negative_binomial": mean + dispersions * mean**2,
        "gaussian": dispersions + 0 * mean,
        "gamma": dispersions * mean**2,
    }
    for name, variances in expected.items():
        j = model.family.index(name)
        assert found[..., j].sum() == pytest.approx(variances[..., j].sum(), rel=0.04), name


def test_a_bayesian_model_draws_its_factors_too():
    """The cells of one slice then rise and fall together, so their total varies more."""
    model = KINDS["Bayesian counts"].model
    signs = np.sign(np.einsum("j,k->jk", *(factor[:, 0] for factor in model.factors[1:])))
    totals = np.sum(model.sample(300, random_state=0) * signs, axis=(2, 3))
    assert totals.var(axis=0).sum() > 1.3 * model.mean().sum()


def test_mirrored_cells_get_one_draw():
    drawn = KINDS["symmetric"].model.sample(random_state=0)
    np.testing.assert_array_equal(drawn, drawn.swapaxes(0, 1))


def test_a_seed_repeats_on_every_backend_and_no_seed_does_not(backend):
    with tl.backend_context("numpy"):
        expected = (model := KINDS["logit"].model).sample(2, random_state=3)
    moved = model.to(backend)
    assert tl.is_tensor(drawn := moved.sample(2, random_state=3))
    assert np.mean(host(drawn) != expected) < 1e-3  # single precision can tip a cell
    assert not np.array_equal(host(moved.sample()), host(moved.sample()))


def test_a_bad_number_of_draws_is_refused():
    with pytest.raises((TypeError, ValueError), match="n must"):
        tlog.LogisticCPTensor((np.ones(1), [np.ones((2, 1))] * 2)).sample(-1)
