"""The negative binomial family is for counts that vary more than Poisson counts do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln

from .._util.backend import Ops, Tensor
from .base import LARGEST_EXPONENT, MOST_FOR_SINGLE, Cells, Family, Total
from .poisson import Poisson, draw_counts, log_ratio_and_mean

_DISPERSIONS = (1e-7, 1e4)  # beyond these, the likelihood no longer changes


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

    def needs_double(self, extremes: Cells) -> bool:
        return super().needs_double(extremes) or self.dispersion < 1 / MOST_FOR_SINGLE

    def free(self) -> np.ndarray:
        return np.log([self.dispersion])

    def with_free(self, free: np.ndarray) -> Family:
        return NegativeBinomial(float(np.exp(free[0].clip(*np.log(_DISPERSIONS)))))
