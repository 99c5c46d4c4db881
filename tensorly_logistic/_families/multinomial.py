"""Shares along one mode: the softmax of the predictor over each fibre's observed cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from .._util.backend import Ops, Tensor
from .base import Tabulated, Terms
from .dictionary import Kinds
from .poisson import Poisson

_FAR = 1e30


@dataclass(frozen=True)
class Multinomial(Poisson):
    """Given its fibre's total, a Poisson count is multinomial."""

    name, link, sized_by = "multinomial", "softmax", None  # type: ignore[assignment]
    needs = "numbers of at least 0"

    along: int = -1

    @property
    def share_mode(self) -> int:
        return self.along

    def with_modes(self, order: Sequence[int]) -> Multinomial:
        return Multinomial(list(order).index(self.along % len(order)))

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return values >= 0

    def terms(self, kinds: Kinds) -> Terms:
        return kinds.values, xlogy(kinds.values, kinds.values)

    def kernel(self, tables: np.ndarray) -> None:
        return None


def fibre_tally(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For a matrix of fibres: the loss and curvature at equal shares, and the least loss."""
    sizes, totals = np.count_nonzero(weights, axis=1).clip(1), counts.sum(axis=1)
    entropy = xlogy(totals, totals) - xlogy(counts, counts).sum(axis=1)
    least = entropy - gammaln(totals + 1) + gammaln(counts + 1).sum(axis=1)
    return np.array(
        [totals * np.log(sizes) - entropy, totals * (1 - 1 / sizes), least]
    ) @ weights.max(axis=1)


class Shares(Tabulated):
    """It takes matrices whose rows are whole fibres, and tallies that end in `fibre_tally`."""

    def _parts(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Any, ...]:
        weights, counts, own = self._look_up(ops, codes, predictor)
        observed = ops.cast(weights > 0, ops.dtype(predictor))
        peak = ops.max(predictor - _FAR * (1 - observed), 1)[:, None]
        lowered = ops.clip(predictor - peak, None, 0) * observed
        odds = ops.exp(ops.clip(lowered, -80, None)) * observed
        total, scale = (ops.sum(part, 1)[:, None] + 1e-30 for part in (counts * observed, odds))
        log_mean = lowered + ops.log(total) - ops.log(scale)
        return weights, own - counts * log_mean, counts, total, odds / scale

    def loss_and_slope(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
        weights, excess, counts, total, shares = self._parts(ops, codes, predictor)
        return weights * excess, weights * (total * shares - counts)

    def curvature(self, ops: Ops, codes: Tensor, predictor: Tensor) -> Tensor:
        weights, _, _, total, shares = self._parts(ops, codes, predictor)
        return weights * total * shares * (1 - shares)

    def best_constant(self, tally: np.ndarray) -> float:
        return 0.0

    def constant_terms(self, tally: np.ndarray, predictor: float) -> np.ndarray:
        return np.array([tally[-3], 0, tally[-2]])

    @property
    def curvature_bound(self) -> float:
        return float(np.max(self.coding.kinds.values * self.coding.kinds.weights))

    def saturated_loss(self, tally: np.ndarray) -> float:
        return float(tally[-1])
