"""A Boolean fit sees its data as events, which are the ones, and as the exposure to them.

The log likelihood is the sum of log(exp(rate) - 1) over the ones, less the sum of the rate over
all observed cells. The latter comes from column sums, corrected by a list of cells.

Loadings are one matrix. Its first column is the background, and each other one a part. It has a
block of rows for each *side*, which is a mode or several symmetric ones.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.cells.outline import Outline
from .._forms.parameters import Factors, SharedModes, consecutive, partners
from .._kernels.rates import WeightedCells
from .._models.roles import are_wide
from .._objective.problem import Group

Statistics = tuple[int, np.ndarray, np.ndarray]  # a side, its counts and its exposure


def swapped(width: int) -> np.ndarray:
    """Return each column's partner in shared modes. The background is its own."""
    return np.append(0, 1 + partners(width - 1))


class Activity(NamedTuple):
    """This says how busy the slices of tied modes are, beside an average one."""

    rates: np.ndarray  # a column, which is 1 in other modes
    spreads: np.ndarray  # by side, the variance of those rates, which is 0 in other modes
    cost: float = 0.0  # what the bound pays to know them


class Events:
    """A cell and its mirrors are listed once, and all cells weigh 1 / ``temperature``."""

    def __init__(self, outline: Outline, groups: Sequence[Group], temperature: float = 1.0) -> None:
        self._outline, self._weight, self.shape = outline, 1 / temperature, outline.shape
        self.shared = next((g for g in groups if isinstance(g, SharedModes)), None)
        self.sides = [s for g in groups for s in (zip(g) if g is self.shared else [g])]
        self.spans = consecutive(self.shape[side[0]] for side in self.sides)
        self.side_of = {mode: k for k, side in enumerate(self.sides) for mode in side}
        self.order, self.height = len(self.shape), self.spans[-1].stop
        self._together = [sorted({self.side_of[mode] for mode in group}) for group in groups]
        self.activity = Activity(np.ones((self.height, 1)), np.zeros(len(self.sides)))
        self.ones = self._merged(outline.ones, self._weight)
        self._listed = self._merged(outline.listed, outline.weights * self._weight)

    def unshared(self) -> Events:
        """Return the same events, with a factor of its own for each of the shared modes."""
        return Events(self._outline, self.sides, 1 / self._weight).with_activity(self.activity)

    def with_activity(self, activity: Activity) -> Events:
        twin = copy.copy(self)
        twin.activity = activity
        return twin

    def scales(self, side: int, spreads: np.ndarray) -> np.ndarray:
        """Return what multiplies the prior of each loading, in columns with these spreads."""
        if not self.activity.spreads[side]:
            return np.ones((1, len(spreads)))
        return np.where(spreads > 0, self.activity.rates[self.spans[side]], 1.0)

    def _merged(self, indices: np.ndarray, weight: np.ndarray | float) -> WeightedCells:
        indices, weights = indices.copy(), weight + np.zeros(indices.shape[1])
        if tied := [list(side) for side in self.sides if len(side) > 1]:
            for side in tied:
                indices[side] = np.sort(indices[side], axis=0)
            keys = np.ravel_multi_index(tuple(indices), self.shape)
            keys, cell = np.unique(keys, return_inverse=True)
            indices = np.array(np.unravel_index(keys, self.shape))
            weights = np.bincount(cell, weights).astype(float)
        indices += [[self.span_of(mode).start] for mode in range(self.order)]
        return WeightedCells(indices, weights, self.height)

    def span_of(self, mode: int) -> slice:
        return self.spans[self.side_of[mode]]

    def stacked(self, by_mode: Factors) -> np.ndarray:
        return np.concatenate([by_mode[side[0]] for side in self.sides])

    def by_mode(self, stacked: np.ndarray) -> list[np.ndarray]:
        return [stacked[self.span_of(mode)] for mode in range(self.order)]

    def is_shared(self, side: int) -> bool:
        return self.sides[side][0] in (self.shared or ())

    def n_roles(self, side: int) -> int:
        """Return in how many modes a side's loadings act."""
        return len(self.sides[side]) + self.is_shared(side)

    def exposure(self, loadings: np.ndarray, side: int) -> np.ndarray:
        """Return the derivative of the observed cells' summed rate in each loading of a side."""
        span, outline = self.spans[side], self._outline
        total = np.zeros(loadings[span].shape)
        for mode in self.sides[side]:
            if outline.spanned:
                pairs = enumerate(zip(outline.spanned, self.by_mode(loadings), strict=True))
                sums = math.prod(marks @ factor for m, (marks, factor) in pairs if m != mode)
                total += outline.spanned[mode][:, None] * (self._weight * outline.share * sums)
            if len(self._listed):
                # Rounding must not leave a trace of exposure where all cells are missing.
                total += (1 + 1e-12) * self._listed.multiply(loadings, mode)[span]
        return np.maximum(total, 0, out=total)

    def statistics(self, loadings: np.ndarray, counts: np.ndarray) -> Iterator[Statistics]:
        """Yield what the data say of each side, given the loadings as they are by then."""
        for sides in self._together:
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
        products = self.exposure(loadings, -1) * loadings[self.spans[-1]]
        return products.sum(axis=0) / len(self.sides[-1])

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
