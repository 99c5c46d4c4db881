"""The gamma family is for positive numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import digamma, gammaln

from .._util.backend import Ops, Tensor, ops_of
from .base import LARGEST_EXPONENT, MOST_FOR_SINGLE, Cells, Census, Family, Total, ones
from .gaussian import LEAST_DISPERSION, SINGLE_RANGE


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
        ratio = ops.exp(capped := ops.clip(log_ratio, -LARGEST_EXPONENT, LARGEST_EXPONENT))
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
