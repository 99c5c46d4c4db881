"""The Gaussian family is for real numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.backend import Ops, Tensor
from .base import MOST_FOR_SINGLE, Cells, Census, Family, Total, ones

LEAST_DISPERSION = 1e-9  # relative; an exact fit would have none
SINGLE_RANGE = 1e15  # magnitudes within this factor of 1 can be squared in single precision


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
        slope = (error := predictor - self.score(ops, cells)) * self._precision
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
        return Gaussian(variance := float(second - first**2), variance**0.5)

    def free(self) -> np.ndarray:
        return -np.log([self._precision])

    def with_mean_deviance(self, deviance: Callable[[], float]) -> Family:
        least = LEAST_DISPERSION * self.unit**2
        return replace(self, dispersion=max(self.dispersion * deviance(), least))

    def for_users(self, offset: float) -> tuple[Family, float]:
        return Gaussian(self.dispersion), offset
