"""Ratings follow cumulative logits: P(y <= level k) = sigmoid(cut_points[k] - predictor)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._util.backend import Ops, Tensor
from .base import MOST_FOR_SINGLE, Cells, Census, Family
from .bernoulli import largest
from .links import LOGIT

MOST_LEVELS = 100
_FAR = 1e4  # stands for the infinite cut points at both ends
_PRIOR_CELLS = 0.01  # for each level: enough to keep an empty one's cut points apart, not to bias


@dataclass(frozen=True)
class Ordinal(Family):
    """A level has the chance sigmoid(upper - x) sigmoid(x - lower) (1 - exp(lower - upper))."""

    name, link, has_own_offset = "ordinal", "logit", True

    levels: tuple[float, ...] = ()
    cut_points: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        listed = "one of the model's levels, " + ", ".join(f"{level:g}" for level in self.levels)
        vars(self).update(needs=listed if self.levels else f"at most {MOST_LEVELS} distinct values")

    def advice(self) -> str:
        return bool(self.levels) * (
            "A rare level may be missing from the cells that were fitted. Merge it with a "
            "neighbour, or give the values as ordered categories, which list every level."
        )

    def admits(self, cells: Cells) -> np.ndarray:
        return np.isin(cells.values, self.levels) | (not self.levels)

    def _edges(self) -> np.ndarray:
        """Return the values halfway between neighbouring levels."""
        return np.convolve(self.levels, [0.5, 0.5], "valid")[: len(self.levels) - 1]

    def _by_level(self) -> np.ndarray:
        """Return each level's lower and upper cut point, and the loss that their gap adds."""
        cuts = np.array([-_FAR, *self.cut_points, _FAR])
        return np.array([cuts[:-1], cuts[1:], -np.log(-np.expm1(-np.diff(cuts)))])

    def _places(self, ops: Ops, values: Tensor) -> Tensor:
        above = (ops.cast(values > edge, "int8") for edge in self._edges().tolist())
        return sum(above, ops.cast(values != values, "int8"))

    def _by_cell(self, ops: Ops, cells: Cells, predictor: Tensor) -> list[Tensor]:
        places = self._places(ops, cells.values)
        return [ops.look_up(row, places) for row in self._by_level().astype(ops.dtype(predictor))]

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper, narrowness = self._by_cell(ops, cells, predictor)
        too_low, rise = LOGIT.loss_and_slope(ops, lower - predictor)
        too_high, fall = LOGIT.loss_and_slope(ops, predictor - upper)
        return too_low + too_high + narrowness, fall - rise

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        cuts = self._by_cell(ops, cells, predictor)[:2]
        return sum(LOGIT.curvature(ops, cut - predictor) for cut in cuts)

    def probabilities(self, predictor: np.ndarray) -> np.ndarray:
        below = expit(np.array(self.cut_points) - predictor[..., None])
        return np.diff(below, prepend=0, append=1)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self.probabilities(predictor) @ self.levels

    def kernel(self) -> tuple[str, Sequence[float]]:
        rows = np.vstack([np.append(0, self._edges()), self._by_level()])
        return "ordinal", [len(self.levels), *rows.T.ravel()]

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        return ops.cast(self._places(ops, cells.values), ops.dtype(cells.values))

    def needs_double(self, extremes: Cells) -> bool:
        closest = np.diff(self.levels).min(initial=np.inf)
        return bool(closest * MOST_FOR_SINGLE < np.abs(self.levels).max())

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        return LOGIT.curvature_bound * min(len(self.cut_points), 2) * largest(extremes.weights)

    def with_levels(self, names: Sequence[Any], scale: tuple[float, ...]) -> Family:
        return Ordinal(tuple(map(float, range(len(names)))) or scale)

    def prepared_for(self, census: Census) -> Family:
        found = census.distinct_values
        if not self.levels and (found is None or len(found) > MOST_LEVELS):
            raise ValueError(
                f"The ordinal family needs {self.needs}. Merge some, or use family='gaussian', "
                "or for counts family='poisson' or 'negative_binomial'."
            )
        levels = self.levels or tuple(np.asarray(found).tolist())
        counts = census.total(lambda cells: [cells.values == level for level in levels])
        totals = np.cumsum(counts + _PRIOR_CELLS)
        return Ordinal(levels, tuple(logit(totals[:-1] / totals[-1]).tolist()))

    def free(self) -> np.ndarray:
        return np.append(self.cut_points[0], np.log(np.diff(self.cut_points)))

    def with_free(self, free: np.ndarray) -> Family:
        steps = np.append(free[0].clip(-100, 100), np.exp(free[1:].clip(-20, 4)))
        return replace(self, cut_points=tuple(np.cumsum(steps).tolist()))

    def prior(self) -> float:
        chances = self.probabilities(np.array(np.mean(self.cut_points)))
        return float(-_PRIOR_CELLS * np.log(chances + 1e-300).sum())

    def for_users(self, offset: float) -> tuple[Family, float]:
        return replace(self, cut_points=tuple(cut - offset for cut in self.cut_points)), 0.0
