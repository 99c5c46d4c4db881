"""Ratings, by cumulative logits: P(y <= level k) = sigmoid(cut_points[k] - predictor)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._util.backend import Ops, Tensor
from .base import Distribution, Terms
from .dictionary import Kinds
from .links import LINKS

MOST_LEVELS = 100
_LOGIT = LINKS["logit"]
_FAR = 1e4  # stands for the infinite cut points at both ends
_PRIOR_CELLS = 0.01  # for each level, which keep the cut points of an empty one apart


@dataclass(frozen=True)
class Ordinal(Distribution):
    name, link = "ordinal", "logit"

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

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.isin(values, self.levels or np.unique(values)[:MOST_LEVELS])

    def terms(self, kinds: Kinds) -> Terms:
        """A level has the chance sigmoid(upper - x) sigmoid(x - lower) (1 - e^(lower - upper))."""
        cuts, level = (
            np.array([-_FAR, *self.cut_points, _FAR]),
            np.searchsorted(self.levels, kinds.values),
        )
        return cuts[level], cuts[level + 1], -np.log(-np.expm1(-np.diff(cuts)))[level]

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper, narrowness = terms
        too_low, rise = _LOGIT.loss_and_slope(ops, lower - predictor)
        too_high, fall = _LOGIT.loss_and_slope(ops, predictor - upper)
        return too_low + too_high + narrowness, fall - rise

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return sum(_LOGIT.curvature(ops, cut - predictor) for cut in terms[:2])

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        return 0 * kinds.values

    def probabilities(self, predictor: np.ndarray) -> np.ndarray:
        below = expit(np.array(self.cut_points) - predictor[..., None])
        return np.diff(below, prepend=0, append=1)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self.probabilities(predictor) @ self.levels

    def score(self, kinds: Kinds) -> np.ndarray:
        return 1.0 * np.unique(kinds.values, return_inverse=True)[1]

    def prepared_for(self, kinds: Kinds, counts: np.ndarray) -> Distribution:
        levels = self.levels or tuple(np.unique(kinds.values).tolist())
        level = np.searchsorted(levels, kinds.values)
        totals = np.cumsum(np.bincount(level, counts * kinds.weights, len(levels)) + _PRIOR_CELLS)
        return Ordinal(levels, tuple(logit(totals[:-1] / totals[-1]).tolist()))

    def free(self) -> np.ndarray:
        return np.append(self.cut_points[0], np.log(np.diff(self.cut_points)))

    def with_free(self, free: np.ndarray) -> Distribution:
        steps = np.append(free[0].clip(-100, 100), np.exp(free[1:].clip(-20, 4)))
        return replace(self, cut_points=tuple(np.cumsum(steps).tolist()))

    def prior(self) -> float:
        return float(
            -_PRIOR_CELLS
            * np.log(self.probabilities(np.array(np.mean(self.cut_points))) + 1e-300).sum()
        )

    def curvature_bound(self, kinds: Kinds) -> np.ndarray | None:
        return np.full(len(kinds.values), _LOGIT.curvature_bound * min(len(self.cut_points), 2))
