"""The Poisson family is for counts, and the logarithm of an exposure is its offset."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from .._util.backend import Ops, Tensor, ops_of
from .base import LARGEST_EXPONENT, MOST_FOR_SINGLE, Cells, Census, Family, Total, ones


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
