"""These families are for ratings and for shares.

Ratings follow cumulative logits: P(y <= level k) = sigmoid(cut_points[k] - predictor). Shares
along one mode are the softmax of the predictor over each fibre's observed cells.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr, ndtri, xlogy

from .._util.backend import NUMPY, Ops, Placement, Tensor, ops_of
from .base import MOST_FOR_SINGLE, Cells, Census, Family, Total
from .binary import LOGIT, largest

MOST_LEVELS = 100
_FEWEST_BINS, _MOST_BINS = 12, 24  # of a column; more follow a precise one better, but cost time
_RAREST_BIN = 0.002  # as a share of the cells
_END_CUT = 1e4  # stands for the infinite cut points at both ends
_PRIOR_CELLS = 0.01  # for each level: enough to keep an empty one's cut points apart, not to bias

_MISSING_PENALTY = 1e30  # keeps missing cells from being a fibre's peak


def _beside(predictor: Tensor, numbers: Sequence[float]) -> Tensor:
    return Placement.like(predictor).put(numbers)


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

    def edges(self) -> np.ndarray:
        """Return the values halfway between neighbouring levels."""
        return np.convolve(self.levels, [0.5, 0.5], "valid")[: len(self.levels) - 1]

    def by_level(self) -> np.ndarray:
        """Return each level's lower and upper cut point, and the loss that their gap adds."""
        cuts = np.array([-_END_CUT, *self.cut_points, _END_CUT])
        return np.array([cuts[:-1], cuts[1:], -np.log(-np.expm1(-np.diff(cuts)))])

    def _places(self, ops: Ops, values: Tensor) -> Tensor:
        above = (ops.cast(values > edge, "int8") for edge in self.edges().tolist())
        return sum(above, ops.cast(values != values, "int8"))

    def _by_cell(self, ops: Ops, cells: Cells, predictor: Tensor) -> list[Tensor]:
        places = self._places(ops, cells.values)
        return [ops.look_up(row, places) for row in self.by_level().astype(ops.dtype(predictor))]

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper, narrowness = self._by_cell(ops, cells, predictor)
        too_low, rise = LOGIT.loss_and_slope(ops, lower - predictor)
        too_high, fall = LOGIT.loss_and_slope(ops, predictor - upper)
        return too_low + too_high + narrowness, fall - rise

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        cuts = self._by_cell(ops, cells, predictor)[:2]
        return sum(LOGIT.curvature(ops, cut - predictor) for cut in cuts)

    def probabilities(self, predictor: np.ndarray) -> np.ndarray:
        cuts = _beside(predictor, [-np.inf, *self.cut_points, np.inf])
        below = LOGIT.probability(ops_of(predictor), cuts - predictor[..., None])
        return below[..., 1:] - below[..., :-1]

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        terms = self.probabilities(predictor) * _beside(predictor, self.levels)
        return ops_of(predictor).sum(terms, -1)  # autocast would round a matrix product

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        latent = predictor + rng.logistic(size=predictor.shape)
        return np.take(self.levels, np.searchsorted(self.cut_points, latent))

    def kernel(self) -> tuple[str, Sequence[float]]:
        rows = np.vstack([np.append(0, self.edges()), self.by_level()])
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
        return replace(self, levels=levels).with_null_cuts(census)

    def with_null_cuts(self, census: Census) -> Ordinal:
        def marks(cells: Cells) -> list[np.ndarray]:
            places = self._places(NUMPY, cells.values)
            return [places == k for k in range(len(self.levels))]

        totals = np.cumsum(census.total(marks) + _PRIOR_CELLS)
        return replace(self, cut_points=tuple(logit(totals[:-1] / totals[-1]).tolist()))

    def for_null(self, census: Census) -> Family:
        return self.prepared_for(census)

    def newton_step(self, cells: Cells, predictor: np.ndarray) -> np.ndarray:
        """Return the change of the cut points that a parabola suggests. Their loss is convex."""
        places, size = self._places(NUMPY, cells.values), len(self.levels)
        lower, upper, _ = self.by_level()

        def summed(terms: Any) -> np.ndarray:
            return np.bincount(places, cells.weighted(terms), size)

        above, below = (expit(x) for x in (lower[places] - predictor, predictor - upper[places]))
        narrowing = 1 / np.expm1(np.minimum(upper - lower, 50))
        counts = summed(np.ones(len(places))) + _PRIOR_CELLS
        widening, stiffness = counts * narrowing, counts * narrowing * (1 + narrowing)
        slope = (summed(above) + widening)[1:] - (summed(below) + widening)[:-1]
        diagonal = (summed(above * (1 - above)) + stiffness)[1:] + _PRIOR_CELLS
        diagonal += (summed(below * (1 - below)) + stiffness)[:-1]
        beside = np.diag(stiffness[1:-1], 1)
        return -np.linalg.solve(np.diag(diagonal) - beside - beside.T, slope)

    def free(self) -> np.ndarray:
        return np.append(self.cut_points[0], np.log(np.diff(self.cut_points)))

    def for_users(self, offset: float) -> tuple[Family, float]:
        return replace(self, cut_points=tuple(cut - offset for cut in self.cut_points)), 0.0


def _last_in_bins(counts: np.ndarray) -> np.ndarray:
    """Return the positions after which sorted distinct values with these counts are cut.

    The cuts are evenly spaced in normal scores, since errors in the tails cost most. A value that
    many cells share, such as a cost of zero, is a bin by itself.
    """
    total = counts.sum()
    n_bins = int(np.clip(np.sqrt(total), _FEWEST_BINS, _MOST_BINS))
    if len(counts) <= n_bins:
        return np.arange(len(counts) - 1)
    reach = ndtri(1 - max(1 / total**0.75, _RAREST_BIN))
    marks = total * ndtr(np.linspace(-reach, reach, n_bins - 1))
    common = np.flatnonzero(counts * n_bins >= total)
    ends = np.unique([*np.searchsorted(np.cumsum(counts), marks), *common, *(common - 1)])
    return ends[(ends >= 0) & (ends < len(counts) - 1)]


@dataclass(frozen=True)
class Quantiles(Ordinal):
    """Numbers are modelled by their order. A level is a bin of them, and stands for its mean."""

    bounds: tuple[float, ...] = ()  # between the bins
    is_binned: bool = True  # or else each bin held a single value, as a rating's level does

    def __post_init__(self) -> None:
        vars(self).update(needs="finite numbers", name="quantile" if self.is_binned else "ordinal")

    def admits(self, cells: Cells) -> np.ndarray:
        return np.isfinite(cells.values)

    def edges(self) -> np.ndarray:
        return np.array(self.bounds)

    def needs_double(self, extremes: Cells) -> bool:
        return bool(np.any(np.diff(self.levels) * MOST_FOR_SINGLE < np.abs(self.levels[1:])))

    def prepared_for(self, census: Census) -> Family:
        if self.levels:
            return self.with_null_cuts(census)
        values, counts = np.unique(census.sample[1].values, return_counts=True)
        if len(values) < 2:
            raise ValueError("A column of numbers has only one value in these cells. Leave it out.")
        ends = _last_in_bins(counts)
        sums, sizes = (
            np.add.reduceat(x, np.append(0, ends + 1)) for x in (values * counts, counts)
        )
        is_binned, bounds = len(sizes) < len(values), (values[ends] + values[ends + 1]) / 2
        levels = (sums / sizes).clip(values[0], values[-1]) if is_binned else values
        found = Quantiles(tuple(levels.tolist()), (), tuple(bounds.tolist()), is_binned)
        return found.with_null_cuts(census)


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
        peak = ops.max(predictor - _MISSING_PENALTY * (1 - observed), 1)[:, None]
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
