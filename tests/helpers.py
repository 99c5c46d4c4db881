"""Reference computations, written without the package's own mathematics."""

from functools import cache, reduce

import numpy as np
import pytest
import tensorly as tl
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

import tensorly_logistic as tlog


def dense(factors, weights=1.0):
    letters = "abcdefg"[: len(factors)]
    return np.einsum(
        f"{','.join(c + 'z' for c in letters)}->{letters}", factors[0] * weights, *factors[1:]
    )


def planted(shape, rank, seed=0, offset=-0.5, spread=2.5, tied=False, density=1.0):
    """A tensor whose log-odds have standard deviation ``spread``, and its factors."""
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((size, rank)) for size in shape]
    for factor in factors:
        factor[rng.random(factor.shape).argsort(axis=0) >= density * len(factor)] = 0
        factor /= np.linalg.norm(factor, axis=0)
    if tied:
        factors[1] = factors[0]
    logits = offset + dense(factors, spread * np.sqrt(np.prod(shape) / rank))
    return (rng.random(shape) < expit(logits)).astype(float), factors


def random_mask(shape, observed=0.8, seed=1):
    return np.random.default_rng(seed).random(shape) < observed


def host(array):
    return np.asarray(tl.to_numpy(array))


def match(factors, truth):
    """The smallest product of cosines between matched components."""
    cosines = reduce(
        np.multiply, [np.abs(host(a).T @ b) for a, b in zip(factors, truth, strict=True)]
    )
    return cosines[linear_sum_assignment(-cosines)].min()


def cell_losses(tensor, logits):
    return np.logaddexp(0, logits) - tensor * logits


def objective(tensor, model, mask=True):
    order, weights = tensor.ndim, host(model.weights)
    logits = model.offset + dense([host(f) for f in model.factors], weights)
    ridge = model.info.l2_reg * order / 2 * np.sum(weights ** (2 / order))
    return np.nansum(cell_losses(tensor, logits) * mask) + ridge


def held_out_split(tensor):
    """Masks of training and test cells."""
    test = np.random.default_rng(0).random(tensor.shape) < 0.2
    return ~test & ~np.isnan(tensor), test & ~np.isnan(tensor)


def log_loss(tensor, probabilities, cells):
    chance = np.where(tensor == 1, host(probabilities), 1 - host(probabilities))
    return -np.log(chance[cells]).mean()


@cache
def _fetch(name):
    try:
        with tl.backend_context("numpy"):
            return getattr(tlog.datasets, f"fetch_{name}")()
    except OSError as error:
        if "Could not fetch" not in str(error):
            raise
        return str(error)


def real_data(name):
    data = _fetch(name)
    if isinstance(data, str):
        pytest.skip(data)
    return data


class Rayleigh(tlog.families.Family):
    name, needs = "rayleigh", "numbers above 0"

    def is_valid(self, values):
        return values > 0

    def loss(self, ops, values, predictor):
        return 2 * predictor - ops.log(values) + values**2 * ops.exp(-2 * predictor) / 2

    def slope(self, ops, values, predictor):
        return 2 - values**2 * ops.exp(-2 * predictor)

    def mean(self, predictor):
        return np.exp(predictor) * np.sqrt(np.pi / 2)

    def sample(self, rng, predictor):
        return rng.rayleigh(np.exp(predictor))


# For the few tests in which a fit is meant to lose components. Elsewhere that is an error.
may_lose_components = pytest.mark.filterwarnings("ignore::tensorly_logistic.ZeroComponentWarning")


def as_released(result):
    """Return how a result printed in the stored releases, where deviances were no table."""
    if type(result).__name__ != "ExplainedDeviance":
        return repr(result)
    fields = ", ".join(f"{name}={value!r}" for name, value in vars(result).items())
    return f"ExplainedDeviance({fields})"
