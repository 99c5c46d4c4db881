"""Families of real numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from .._util.backend import Ops, Tensor
from .base import LARGEST_EXPONENT, MOST_FOR_SINGLE, Distribution, Terms
from .dictionary import Kinds

_LEAST_DISPERSION = 1e-9  # relative; an exact fit would have none


@dataclass(frozen=True)
class Gaussian(Distribution):
    """The dispersion is the variance. A fit counts the mean in ``unit``, the data's own spread.

    So its penalties mean the same whatever the data are measured in.
    """

    name, link, needs = "gaussian", "identity", "finite numbers"

    dispersion: float = 1.0
    unit: float = 1.0

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.isfinite(values)

    def terms(self, kinds: Kinds) -> Terms:
        return (kinds.values / self.unit,)

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        slope = (error := predictor - terms[0]) * (self.unit**2 / self.dispersion)
        return slope * error / 2, slope

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return 0 * predictor + self.unit**2 / self.dispersion

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        return np.full(len(kinds.values), np.log(2 * np.pi * self.dispersion) / 2)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return predictor * self.unit

    def score(self, kinds: Kinds) -> np.ndarray:
        return (kinds.values - kinds.values.mean()) / (kinds.values.std() or 1)

    def prepared_for(self, kinds: Kinds, counts: np.ndarray) -> Distribution:
        variance = float(np.cov(kinds.values, aweights=counts * kinds.weights, bias=True))
        return Gaussian(variance, variance**0.5)

    def free(self) -> np.ndarray:
        return np.log([self.dispersion / self.unit**2])

    def with_free(self, free: np.ndarray) -> Distribution:
        relative = np.exp(free[0].clip(np.log(_LEAST_DISPERSION), LARGEST_EXPONENT))
        return replace(self, dispersion=float(relative) * self.unit**2)

    def curvature_bound(self, kinds: Kinds) -> np.ndarray | None:
        return np.full(len(kinds.values), self.unit**2 / self.dispersion)

    def needs_double(self, kinds: Kinds) -> bool:
        return bool(np.abs(kinds.values).max() > MOST_FOR_SINGLE * self.dispersion**0.5)


@dataclass(frozen=True)
class Gamma(Distribution):
    """The variance is dispersion * mean**2."""

    name, link, needs = "gamma", "log", "numbers above 0"

    dispersion: float = 1.0

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return values > 0

    def terms(self, kinds: Kinds) -> Terms:
        return (np.log(kinds.values),)

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        capped = ops.clip(log_ratio := terms[0] - predictor, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        ratio = ops.exp(capped)
        excess = ratio * (1 + ops.abs(log_ratio - capped)) - 1 - log_ratio
        return excess / self.dispersion, (1 - ratio) / self.dispersion

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return 0 * predictor + 1 / self.dispersion  # its expectation

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        shape = 1 / self.dispersion
        return np.log(kinds.values) + gammaln(shape) + shape * (1 - np.log(shape))

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return np.exp(predictor)

    def score(self, kinds: Kinds) -> np.ndarray:
        return np.log(kinds.values)

    def free(self) -> np.ndarray:
        return np.log([self.dispersion])

    def with_free(self, free: np.ndarray) -> Distribution:
        return Gamma(float(np.exp(free[0].clip(np.log(_LEAST_DISPERSION), LARGEST_EXPONENT))))

    def needs_double(self, kinds: Kinds) -> bool:
        return self.dispersion < 1 / MOST_FOR_SINGLE
