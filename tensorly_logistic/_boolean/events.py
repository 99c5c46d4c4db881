"""A Boolean fit sees its data as events, which are the ones, and as the exposure to them.

The log likelihood is the sum of log(exp(rate) - 1) over the ones, less the sum of the rate over all
observed cells. The latter comes from column sums, corrected by a list of cells.

Loadings are one matrix. Its first column is the background, and each other one a part. It has a
block of rows for each *side*, which is a mode or several symmetric ones. So a cell is one row of
that matrix for each mode.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._cells.base import Observations
from .._cells.listed import in_full
from .._cells.listing import Listed
from .._cells.sweep import kernels_for
from .._families.base import MISSING, ONE
from .._forms.forms import Factors
from .._forms.point import SharedModes, consecutive, partners
from .._model.membership import are_wide
from .._util.labels import Group
from .fibres import WeightedCells

_PROBES = 1 << 18  # cells, which tell the share that filters let through to a fifth of a percent

# A fit makes so many passes that, as a reason for kernels, a cell and a slice weigh this much.
_CELL_WEIGHT, _SLICE_WEIGHT = 16, 128

Statistics = tuple[int, np.ndarray, np.ndarray]  # a side, its counts and its exposure


class Outline(NamedTuple):
    """A list of cells has a row for each mode."""

    shape: tuple[int, ...]
    ones: np.ndarray
    #: The missing cells among the spanned ones. Without those, all observed cells.
    listed: np.ndarray
    #: What each listed cell adds to the observed ones: -1 or 1, unless there is a share.
    weights: np.ndarray | float
    #: By mode, the slices whose every combination is observed unless it is listed.
    spanned: Sequence[np.ndarray] | None = None
    #: The even share of the unlisted cells that is observed, in a fold of a vast tensor.
    share: float = 1.0

    def moved(
        self, shape: tuple[int, ...], order: Sequence[int], rows: Sequence[np.ndarray]
    ) -> Outline:
        """Return the outline in a larger tensor, whose mode ``order[k]`` has ``rows[k]``."""
        back = np.argsort(order)
        ones, listed = (np.array([rows[k][cells[k]] for k in back]) for cells in self[1:3])
        spanned = self.spanned and [
            np.isin(np.arange(shape[order[k]]), rows[k][self.spanned[k]]) for k in back
        ]
        return Outline(shape, ones, listed, self.weights, spanned, self.share)

    def within(self, marks: Sequence[np.ndarray]) -> Outline:
        """Return the outline of the marked slices alone, which must hold all the ones."""
        is_in = np.all(list(map(np.take, marks, self.listed)), axis=0)
        places = [np.cumsum(each) - 1 for each in marks]
        ones, listed = (
            np.array(list(map(np.take, places, cells)))
            for cells in (self.ones, self.listed[:, is_in])
        )
        weights = self.weights[is_in] if isinstance(self.weights, np.ndarray) else self.weights
        spanned = self.spanned and [a[b] for a, b in zip(self.spanned, marks, strict=True)]
        shape = tuple(int(each.sum()) for each in marks)
        return Outline(shape, ones, listed, weights, spanned, self.share)


def _of_vast(cells: Listed) -> Outline:
    """Take filters to drop whole slices and an even share of the rest, as folds do."""
    listing, rng = cells.listing, np.random.default_rng(0)
    if listing.zeros_along:
        raise ValueError(
            "The Boolean fit would have to list all the zeros that zeros_along gives, and they are "
            "too many. Leave out zeros_along, or use logistic_parafac."
        )
    spanned = [cells.slice_counts(mode) > 0 for mode in range(len(listing.shape))]
    share = cells.passes([rng.choice(np.flatnonzero(each), _PROBES) for each in spanned]).mean()
    listed = np.array(listing.indices())
    weights = ((listing.codes != MISSING) & cells.passes(list(listed))) - share
    counts = np.all([*map(np.take, spanned, listed), weights != 0], axis=0)
    ones = np.array(cells.nonzero())
    return Outline(listing.shape, ones, listed[:, counts], weights[counts], spanned, float(share))


def outline_of(cells: Observations) -> Outline:
    """Return the outline of binary cells, without a look at any sample of them."""
    if (exact := in_full(cells)) is None:
        return _of_vast(cells.listed())
    shape, ones = exact.shape, exact.where(ONE)
    if 2 * exact.n_observed > exact.size:
        holes = exact.where(MISSING) if exact.n_observed < exact.size else ones[:, :0]
        return Outline(shape, ones, holes, -1.0, [np.ones(size, bool) for size in shape])
    observed = [ones[:, :0], *(np.array(batch.indices) for batch in exact.batches())]
    return Outline(shape, ones, np.hstack(observed), 1.0)


def swapped(width: int) -> np.ndarray:
    """Return each column's partner in shared modes. The background is its own."""
    return np.append(0, 1 + partners(width - 1))


def _symmetrised(table: np.ndarray, sides: Sequence[Group]) -> np.ndarray:
    """Share out each entry among its mirrors, since those are listed as one."""
    for side in sides:
        table = np.mean([np.moveaxis(table, side, order) for order in permutations(side)], axis=0)
    return table


class Activity(NamedTuple):
    """This says how busy the slices are, beside an average one."""

    rates: np.ndarray  # a column, which is 1 on a side without activities
    spreads: np.ndarray  # by side, the variance of those rates
    cost: float = 0.0  # what the bound pays to know them


class Bend(NamedTuple):
    """This multiplies each cell's rate by a number that depends on the classes of its slices."""

    classes: np.ndarray  # of each row of the loadings
    table: np.ndarray  # with an axis for each mode


class Events:
    """A cell and its mirrors are listed once, and all cells weigh 1 / ``temperature``."""

    def __init__(self, outline: Outline, groups: Sequence[Group], temperature: float = 1.0) -> None:
        self._outline, self._weight, self.shape = outline, 1 / temperature, outline.shape
        self.shared = next((g for g in groups if isinstance(g, SharedModes)), None)
        self.sides = [s for g in groups for s in (zip(g) if g is self.shared else [g])]
        self.spans = consecutive(self.shape[side[0]] for side in self.sides)
        self.side_of = {mode: k for k, side in enumerate(self.sides) for mode in side}
        self.order, self.height = len(self.shape), self.spans[-1].stop
        #: The sides of each set of modes that list the same slices.
        self.entities = [sorted({self.side_of[mode] for mode in group}) for group in groups]
        self.activity = Activity(np.ones((self.height, 1)), np.zeros(len(self.sides)))
        self._groups, self._along = groups, int(np.argmax(self.shape))
        self._mode_spans = [self.spans[self.side_of[mode]] for mode in range(self.order)]
        n_cells = outline.ones.shape[1] + outline.listed.shape[1]
        work = _CELL_WEIGHT * n_cells + _SLICE_WEIGHT * self.height
        self.kernels = kernels_for(work, __package__)
        self.ones = self._merged(outline.ones, self._weight)
        self._straight = self._merged(outline.listed, outline.weights * self._weight)
        self._bend_by(None)

    def _bend_by(self, bend: Bend | None) -> None:
        bend = bend or Bend(np.zeros(self.height, int), np.ones([1] * self.order))
        ones, listed = self.ones, self._straight
        scales = [bend.table[tuple(bend.classes[each.rows])] for each in (ones, listed)]
        self.bend, self.ones = bend, replace(ones, scales=scales[0])
        self._listed = listed.reweighted(listed.weights * scales[1])
        spanned = self._outline.spanned or [np.zeros(size, bool) for size in self.shape]
        self._in_classes = [  # by mode, a row for each class that marks its spanned slices
            1.0 * (classes == np.arange(count)[:, None]) * marks
            for classes, count, marks in zip(
                self.by_mode(bend.classes), bend.table.shape, spanned, strict=True
            )
        ]

    def bent(self, bend: Bend | None) -> Events:
        twin = copy.copy(self)
        twin._bend_by(bend)
        return twin

    def within(self, is_kept: np.ndarray) -> Events:
        """Return the events of some rows of the loadings, which must hold all the ones."""
        return Events(self._outline.within(self.by_mode(is_kept)), self._groups, 1 / self._weight)

    @cached_property
    def _is_hole(self) -> np.ndarray:
        listed = self._straight
        if self._outline.share < 1 or len(self.sides) < self.order:  # a weight is not one cell's
            return np.zeros(len(listed), bool)
        return (listed.weights < 0) & self.is_seen[listed.rows, 0].all(axis=0)

    @property
    def holes(self) -> np.ndarray:
        """These are the rows of the missing cells by mode, if they are few enough to be listed."""
        return self._straight.rows[:, self._is_hole]

    def filled(self, chances: np.ndarray) -> Events:
        """Return the events without a bend, in which each of the `holes` is a one by this share."""
        twin, listed = copy.copy(self), self._straight
        is_hole = self._is_hole
        rows = np.hstack([self.ones.rows, self.holes])
        weights = np.append(self.ones.weights, -listed.weights[is_hole] * chances)
        twin.ones = self._cells(rows, weights)
        twin._straight = self._cells(listed.rows[:, ~is_hole], listed.weights[~is_hole])
        return twin.bent(None)

    def tallies(self, classes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of ones and of observed cells in each combination of classes."""
        ones, cells = np.zeros((2, *[count] * self.order))
        np.add.at(ones, tuple(classes[self.ones.rows]), self.ones.weights)
        np.add.at(cells, tuple(classes[self._straight.rows]), self._straight.weights)
        if spanned := self._outline.spanned:
            sizes = [
                np.bincount(*pair, count)
                for pair in zip(self.by_mode(classes), spanned, strict=True)
            ]
            cells += self._weight * self._outline.share * math.prod(np.ix_(*sizes))
        return _symmetrised(ones, self.sides), _symmetrised(cells, self.sides)

    def unshared(self) -> Events:
        """Return the same events, with a factor of its own for each of the shared modes."""
        free = Events(self._outline, self.sides, 1 / self._weight)
        return free.with_activity(self.activity).bent(self.bend)

    def with_activity(self, activity: Activity) -> Events:
        twin = copy.copy(self)
        twin.activity = activity
        return twin

    def scales(self, side: int, spreads: np.ndarray) -> np.ndarray:
        """Return what multiplies the prior of each loading, in columns with these spreads."""
        if not self.activity.spreads[side]:
            return np.ones((1, len(spreads)))
        return np.where(spreads > 0, self.activity.rates[self.spans[side]], 1.0)

    def beside(self, held: np.ndarray) -> Events:
        """Return the events in which these columns add to the ones' rates, but never move."""
        twin = copy.copy(self)
        twin.ones = replace(self.ones, floors=self.ones.rates(held))
        return twin

    def _cells(self, rows: np.ndarray, weights: np.ndarray) -> WeightedCells:
        return WeightedCells.of(rows, weights, self._along, self.height, self.kernels)

    def _merged(self, indices: np.ndarray, weight: np.ndarray | float) -> WeightedCells:
        """Return the cells in the order of their fibres, each as one with its mirrors."""
        indices, weights = indices.copy(), weight + np.zeros(indices.shape[1])
        for side in (list(side) for side in self.sides if len(side) > 1):
            indices[side] = np.sort(indices[side], axis=0)
        modes = sorted(range(self.order), key=lambda mode: mode == self._along)
        keys = np.ravel_multi_index(tuple(indices[modes]), [self.shape[mode] for mode in modes])
        _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        rows = indices[:, first] + [[span.start] for span in self._mode_spans]
        return self._cells(rows, np.bincount(cell, weights).astype(float))

    def span_of(self, mode: int) -> slice:
        return self._mode_spans[mode]

    def stacked(self, by_mode: Factors) -> np.ndarray:
        return np.concatenate([by_mode[side[0]] for side in self.sides])

    def by_mode(self, stacked: np.ndarray) -> list[np.ndarray]:
        return [stacked[span] for span in self._mode_spans]

    def is_shared(self, side: int) -> bool:
        return self.sides[side][0] in (self.shared or ())

    def n_roles(self, side: int) -> int:
        """Return in how many modes a side's loadings act."""
        return len(self.sides[side]) + self.is_shared(side)

    def _spanned_sums(self, loadings: np.ndarray, mode: int) -> np.ndarray:
        """Return for each class of a mode the other modes' products, over all spanned cells."""
        others = [0 if other == mode else other for other in range(self.order - 1, 0, -1)]
        last, *rest = (self._in_classes[m] @ loadings[self._mode_spans[m]] for m in others)
        sums = self.bend.table.swapaxes(mode, 0) @ (self._weight * self._outline.share * last)
        for totals in rest:
            sums = (sums * totals).sum(axis=-2)
        return sums

    def _in_mode(self, loadings: np.ndarray, mode: int) -> np.ndarray:
        """Return the derivative of the observed cells' summed rate in a mode's loadings."""
        total = np.dot(self._spanned_sums(loadings, mode).T, self._in_classes[mode]).T
        if len(self._listed):
            # Rounding must not leave a trace of exposure where all cells are missing.
            total += (1 + 1e-12) * self._listed.multiply(loadings, mode)[self._mode_spans[mode]]
        return total

    def exposure(self, loadings: np.ndarray, side: int) -> np.ndarray:
        """Return the derivative of the observed cells' summed rate in each loading of a side."""
        total = reduce(np.add, (self._in_mode(loadings, mode) for mode in self.sides[side]))
        return np.maximum(total, 0, out=total)

    def statistics(self, loadings: np.ndarray, counts: np.ndarray) -> Iterator[Statistics]:
        """Yield what the data say of each side, given the loadings as they are by then."""
        for sides in self.entities:
            found = [(counts[self.spans[k]], self.exposure(loadings, k)) for k in sides]
            if len(sides) > 1:  # a column of one shared mode also acts in the other
                both = np.array(found)
                both[..., 1:] += both[::-1][..., swapped(loadings.shape[1])[1:]]
                found = list(both)
            yield from ((k, *each) for k, each in zip(sides, found, strict=True))

    def damping(self, side: int, old: np.ndarray, new: np.ndarray) -> np.ndarray | float:
        """Return multipliers for new columns, whose scale would overshoot in several roles."""
        if (n_roles := self.n_roles(side)) == 1:
            return 1.0
        return ((old.sum(axis=0) + 1e-100) / (new.sum(axis=0) + 1e-100)) ** (1 - 1 / n_roles)

    def total_rates(self, loadings: np.ndarray) -> np.ndarray:
        """Return each column's rate, summed over the observed cells."""
        own = loadings[self._mode_spans[self._along]]
        return np.einsum("ir,ir->r", self._in_mode(loadings, self._along), own)

    def are_patterns(self, chances: np.ndarray) -> np.ndarray:
        """Tell for each column whether it has a member in every mode, and two in two modes."""
        members = self.by_mode((chances > 0.5) & self.is_seen)
        return are_wide(members) & np.all([marks.any(axis=0) for marks in members], axis=0)

    @cached_property
    def n_cells(self) -> np.ndarray:
        """Return each slice's number of observed cells, as a column."""
        ones = np.ones((self.height, 1))
        return np.concatenate([self.exposure(ones, k) for k in range(len(self.sides))])

    @cached_property
    def is_seen(self) -> np.ndarray:
        return self.n_cells > 0

    @cached_property
    def fibres(self) -> np.ndarray:
        """Return for each mode and one a number, which the other ones of its fibre share."""
        codes = np.random.default_rng(0).integers(1 << 64, size=self.height, dtype=np.uint64)
        own = codes[self.ones.rows]
        return np.unique(own.sum(axis=0) - own, return_inverse=True)[1].reshape(own.shape)
