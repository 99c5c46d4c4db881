"""The Poisson, negative binomial, Gaussian and gamma families are for counts and real numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import betaln, digamma, gammaln, xlogy

from .._util.backend import NUMPY, Ops, Tensor, ops_of
from .base import LARGEST_EXPONENT, MOST_FOR_SINGLE, Cells, Census, Family, Total, ones

_DISPERSIONS = (1e-7, 1e4)  # beyond these, the likelihood no longer changes

LEAST_DISPERSION = 1e-9  # relative; an exact fit would have none
SINGLE_RANGE = 1e15  # magnitudes within this factor of 1 can be squared in single precision


def are_counts(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (np.floor(values) == values)


def log_ratio_and_mean(ops: Ops, counts: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """Return log(mean / max(count, 1)) and from it the mean, which keeps large counts precise."""
    floored = ops.clip(counts, 1, None)
    log_ratio = predictor - ops.log(floored)
    return log_ratio, floored * ops.exp(ops.clip(log_ratio, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def _least_loss(cells: Cells) -> np.ndarray:
    return gammaln(cells.values + 1) + cells.values - xlogy(cells.values, cells.values)


def draw_counts(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """Return Poisson counts. Where NumPy cannot draw one, its spread is lost to rounding anyway."""
    return np.where(means < 1e18, rng.poisson(np.minimum(means, 1e18)), means)


def exposure(cells: Cells) -> np.ndarray:
    return ones(cells) if cells.offsets is None else ones(cells) * np.exp(cells.offsets)


@dataclass(frozen=True)
class Poisson(Family):
    """A count y has the excess mean - y - y log(mean / y)."""

    name, link, sized_by = "poisson", "log", "exposure"
    may_overdisperse = True
    needs = "whole numbers of at least 0"

    def admits(self, cells: Cells) -> np.ndarray:
        return are_counts(cells.values)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        log_ratio, mean = log_ratio_and_mean(ops, cells.values, predictor)
        slope, beyond = mean - cells.values, ops.clip(log_ratio - LARGEST_EXPONENT, 0, None)
        return slope - cells.values * log_ratio + mean * beyond, slope

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return log_ratio_and_mean(ops, cells.values, predictor)[1]

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return sizes * ops_of(predictor).exp(predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return draw_counts(rng, self.mean(predictor, sizes))

    def kernel(self) -> tuple[str, Sequence[float]]:
        return "poisson", ()

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        if cells.offsets is None:
            return ops.log1p(cells.values)
        return ops.log1p(cells.values * ops.exp(ops.clip(-cells.offsets, None, LARGEST_EXPONENT)))

    def saturated_loss(self, total: Total) -> float:
        return float(total(_least_loss))

    def needs_double(self, extremes: Cells) -> bool:
        return bool(extremes.values.max() > MOST_FOR_SINGLE)

    def first_constant(self, census: Census) -> float:
        rate = max(census.mean, 0.5 / (census.n_observed + 1))
        return math.log(rate * census.total(ones) / census.total(exposure))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + dispersion * mean**2."""

    name = "negative_binomial"

    dispersion: float = 1.0

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """With k = 1 / dispersion, the excess is k g - y (log(mean / y) - g).

        Here g = log((mean + k) / (y + k)). For a large count y the bracket is a small difference
        of two logarithms, which equals log(1 + slope / y).
        """
        counts, shape = cells.values, 1 / self.dispersion
        log_ratio, mean = log_ratio_and_mean(ops, counts, predictor)
        beyond = ops.clip(log_ratio - LARGEST_EXPONENT, 0, None)
        growth = ops.log((mean + shape) / (counts + shape)) + beyond
        if ops is not NUMPY or np.any(shape > MOST_FOR_SINGLE):  # k multiplies the error in g
            change = (mean - counts) / (counts + shape)
            near_one = ops.log1p(ops.clip(change, -0.5, None)) + beyond
            growth = ops.where(change > -0.5, near_one, growth)
        slope = shape * (mean - counts) / (mean + shape)
        relative = slope / ops.clip(counts, 1, None)
        precise = ops.log1p(ops.clip(relative, -0.5, None))
        gap = ops.where(relative > -0.5, precise, log_ratio - growth)
        return shape * growth - counts * gap, slope

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        mean, shape = log_ratio_and_mean(ops, cells.values, predictor)[1], 1 / self.dispersion
        return mean / (mean + shape) * (cells.values + shape) * shape / (mean + shape)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        factors = rng.gamma(1 / self.dispersion, self.dispersion, predictor.shape)
        return draw_counts(rng, factors * self.mean(predictor, sizes))

    def kernel(self) -> tuple[str, Sequence[float]]:
        return "negative_binomial", [1 / self.dispersion]

    def _least_loss(self, cells: Cells) -> np.ndarray:
        counts, shape = cells.values, 1 / self.dispersion
        choices = betaln(counts + 1, shape) + np.log(counts + shape)
        at_best = shape * np.log1p(counts / shape) + counts * np.log1p(shape / counts.clip(1))
        return choices + at_best

    def saturated_loss(self, total: Total) -> float:
        return float(total(self._least_loss))

    def free(self) -> np.ndarray:
        return np.log([self.dispersion])

    def with_free(self, free: np.ndarray) -> Family:
        return NegativeBinomial(float(np.exp(free[0].clip(*np.log(_DISPERSIONS)))))


@dataclass(frozen=True)
class Gaussian(Family):
    """The dispersion is the variance, and the mean is the predictor times ``unit``.

    A fit takes the data's spread as the unit, so that its penalties mean the same in any.
    """

    name, link, needs = "gaussian", "identity", "finite numbers"

    dispersion: float = 1.0
    unit: float = 1.0

    @property
    def _precision(self) -> float:
        return self.unit**2 / self.dispersion

    def admits(self, cells: Cells) -> np.ndarray:
        return np.isfinite(cells.values)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        error = predictor - self.score(ops, cells)
        slope = error * self._precision
        return slope * error / 2, slope

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return 0 * predictor + self._precision

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return predictor * self.unit

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return rng.normal(self.mean(predictor, sizes), np.sqrt(self.dispersion))

    def kernel(self) -> tuple[str, Sequence[float]] | None:
        return "gaussian", [self._precision, 1 / self.unit]

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        return cells.values / self.unit

    def saturated_loss(self, total: Total) -> float:
        return float(total(ones) * math.log(2 * math.pi * self.dispersion) / 2)

    def needs_double(self, extremes: Cells) -> bool:
        is_fine = np.abs(extremes.values).max() > MOST_FOR_SINGLE * self.dispersion**0.5
        return bool(is_fine) or not 1 / SINGLE_RANGE < self.unit < SINGLE_RANGE

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        return float(self.terms(extremes, constant)[2].max())

    def first_constant(self, census: Census) -> float:
        return census.mean / self.unit

    def prepared_for(self, census: Census) -> Family:
        mean = census.mean  # without the weights, but near enough to avoid cancellation
        sums = census.total(lambda cells: [gap := cells.values - mean, gap * gap])
        first, second = sums / census.total(ones)
        variance = float(second - first**2)
        return Gaussian(variance, variance**0.5)

    def free(self) -> np.ndarray:
        return -np.log([self._precision])

    def with_mean_deviance(self, deviance: Callable[[], float]) -> Family:
        least = LEAST_DISPERSION * self.unit**2
        return replace(self, dispersion=max(self.dispersion * deviance(), least))

    def for_users(self, offset: float) -> tuple[Family, float]:
        return Gaussian(self.dispersion), offset


def _logarithms(cells: Cells) -> np.ndarray:
    return np.log(cells.values)


@dataclass(frozen=True)
class Gamma(Family):
    """The variance is d * mean**2, and with r = y / mean the excess is (r - 1 - log r) / d."""

    name, link, needs = "gamma", "log", "numbers above 0"

    dispersion: float = 1.0

    def admits(self, cells: Cells) -> np.ndarray:
        return cells.values > 0

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        log_ratio = ops.log(cells.values) - predictor
        capped = ops.clip(log_ratio, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        ratio = ops.exp(capped)
        excess = ratio * (1 + ops.abs(log_ratio - capped)) - 1 - log_ratio
        return excess / self.dispersion, (1 - ratio) / self.dispersion

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return 0 * predictor + 1 / self.dispersion  # its expectation

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return ops_of(predictor).exp(predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        drawn = rng.gamma(1 / self.dispersion, self.dispersion * self.mean(predictor, sizes))
        return np.maximum(drawn, np.finfo("float32").tiny)

    def kernel(self) -> tuple[str, Sequence[float]]:
        return "gamma", [1 / self.dispersion]

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        return ops.log(cells.values)

    def saturated_loss(self, total: Total) -> float:
        shape = 1 / self.dispersion
        each = gammaln(shape) + shape * (1 - math.log(shape))
        return float(total(_logarithms) + total(ones) * each)

    def needs_double(self, extremes: Cells) -> bool:
        is_far = np.abs(_logarithms(extremes)).max() > math.log(SINGLE_RANGE)
        return bool(is_far) or self.dispersion < 1 / MOST_FOR_SINGLE

    def first_constant(self, census: Census) -> float:
        return math.log(census.mean)

    def free(self) -> np.ndarray:
        return np.log([self.dispersion])

    def with_mean_deviance(self, deviance: Callable[[], float]) -> Family:
        """Solve log k - digamma(k) = d for the shape k, which lies between 1 / (2 d) and 1 / d."""
        d = max(deviance() * self.dispersion, LEAST_DISPERSION) / 2
        shape = scipy.optimize.brentq(lambda k: math.log(k) - digamma(k) - d, 0.4 / d, 1 / d)
        return Gamma(1 / shape)
