"""Shares along one mode are the softmax of the predictor over each fibre's observed cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from .._util.backend import NUMPY, Ops, Tensor, ops_of
from .base import MOST_FOR_SINGLE, Cells, Family, Total
from .bernoulli import largest

_FAR = 1e30  # keeps missing cells from being a fibre's peak


def _observed(ops: Ops, cells: Cells) -> Tensor:
    return ops.cast(cells.weighted(0 * cells.values + 1) != 0, ops.dtype(cells.values))


def softmax(predictor: Tensor, axis: int) -> Tensor:
    ops, kept = ops_of(predictor), (slice(None),) * (axis % predictor.ndim) + (None,)
    odds = ops.exp(predictor - ops.max(predictor, axis)[kept])
    return odds / ops.sum(odds, axis)[kept]


def _least_loss(cells: Cells) -> np.ndarray:
    counts = cells.values * _observed(NUMPY, cells)
    totals = counts.sum(axis=1, keepdims=True)
    of_fibre = (xlogy(totals, totals) - gammaln(totals + 1)) / (totals + (totals == 0))
    return gammaln(counts + 1) - xlogy(counts, counts) + counts * of_fibre


@dataclass(frozen=True)
class Multinomial(Family):
    """The formulas take matrices whose rows are whole fibres."""

    name, link, needs = "multinomial", "softmax", "numbers of at least 0"
    may_overdisperse = True

    along: int = -1

    @property
    def share_mode(self) -> int:
        return self.along

    def taken(self, rows: Mapping[int, Any]) -> Family:
        return Multinomial(list(rows).index(self.along % len(rows)))

    def admits(self, cells: Cells) -> np.ndarray:
        return cells.values >= 0

    def _parts(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logarithm of each cell's mean, its fibre's total, and its share."""
        observed = _observed(ops, cells)
        peak = ops.max(predictor - _FAR * (1 - observed), 1)[:, None]
        lowered = ops.clip(predictor - peak, None, 0) * observed
        odds = ops.exp(ops.clip(lowered, -80, None)) * observed
        total, scale = (ops.sum(x, 1)[:, None] + 1e-30 for x in (cells.values * observed, odds))
        return lowered + ops.log(total) - ops.log(scale), total, odds / scale

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        counts, (log_mean, total, shares) = cells.values, self._parts(ops, cells, predictor)
        return counts * (ops.log(counts + 1e-30) - log_mean), total * shares - counts

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        _, total, shares = self._parts(ops, cells, predictor)
        return total * shares * (1 - shares)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return sizes * softmax(predictor, self.along)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        totals = np.moveaxis(np.broadcast_to(sizes, predictor.shape), self.along, -1)[..., 0]
        shares = np.moveaxis(self.mean(predictor, 1.0), self.along, -1)
        return np.moveaxis(rng.multinomial(np.rint(totals).astype(int), shares), -1, self.along)

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        return ops.log1p(cells.values)

    def saturated_loss(self, total: Total) -> float:
        return float(total(_least_loss))

    def needs_double(self, extremes: Cells) -> bool:
        return bool(extremes.values.max() > MOST_FOR_SINGLE)

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        return largest(extremes.values) * largest(extremes.weights)
