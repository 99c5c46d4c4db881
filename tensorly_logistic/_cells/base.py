"""Observations are the seam between the data and the solvers."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._families.base import MISSING, ONE, SIGNS, ZERO, Cells, Coding, Family, ones
from .._forms.forms import Factors, values_at
from .._util.backend import NUMPY, Tensor, to_host
from .._util.labels import Axes
from .listing import CellFilter, Listed, Listing
from .rules import NO_NUMBERS, Count, Indices, Numbers, Stored, Sums, Sweep

_MOST_VALUES = 4096  # distinct ones; with more, a table of them is hardly quicker than a pass

Result = TypeVar("Result")
Operator = Callable[[np.ndarray], np.ndarray]
Piece = tuple[Indices, Stored, list[np.ndarray]]

_SAMPLE = 1 << 17  # cells; more give a family more precise parameters, but slower updates
_SAMPLE_OF_SLICE = 1 << 13  # likewise, where each slice has its own


def code_counts(piece: Stored) -> Stored | None:
    """Return the distinct codes of the observed cells with their counts, unless they are many."""
    codes = piece.codes.ravel()
    if len(np.unique(codes[: 2 * _MOST_VALUES])) > _MOST_VALUES:
        return None
    if piece.counts is None:
        codes, counts = np.unique(codes, return_counts=True)
    else:
        codes, places = np.unique(codes, return_inverse=True)
        counts = np.bincount(places, piece.counts, len(codes))
    found = Stored(codes[codes != MISSING], counts=counts[codes != MISSING].astype(float))
    return found if len(found.codes) <= _MOST_VALUES else None


def merged(tables: list[Any]) -> Stored | None:
    """Return the `code_counts` of several pieces as one."""
    if any(table is None for table in tables):
        return None
    codes, counts = (np.concatenate([[], *(table[k] for table in tables)]) for k in (0, 2))
    return code_counts(Stored(codes, counts=counts))


def count_nonzero(coding: Coding, piece: Stored) -> int:
    return int(np.count_nonzero(coding.decode(piece.codes) != 0))


def weighted_sum(coding: Coding, function: Callable[[Cells], Any], piece: Stored) -> np.ndarray:
    """Return the sum of a function that gives an array by cell, or a list of such arrays."""
    cells = piece.unpacked(NUMPY, coding)
    found = function(cells)
    if isinstance(found, list):
        return np.array([cells.weighted(each).sum() for each in found], float)
    return cells.weighted(found).sum(dtype=float)


def ranges(coding: Coding, piece: Stored) -> np.ndarray:
    """Return the least and the greatest value among the observed cells, and then each number's."""
    observed = piece.codes != MISSING
    chosen = ... if observed.all() else observed
    arrays = [coding.decode(piece.codes), *piece.numbers.given]
    found = [np.broadcast_to(array, observed.shape)[chosen] for array in arrays]
    return np.array([(each.min(), each.max()) if each.size else [np.nan] * 2 for each in found])


class Batch(NamedTuple):
    """These are some observed cells, on the host."""

    indices: Indices
    codes: np.ndarray
    counts: np.ndarray | None = None  # how many cells each stands for; None means one


class Observations(ABC):
    """These are the observed cells of a tensor, however they are stored."""

    shape: tuple[int, ...]
    coding: Coding
    tally: np.ndarray  # their number and their sum
    numbers = NO_NUMBERS
    is_sample = False  # whether sums are estimates
    is_on_host = False  # whether passes run in NumPy on cells in memory, and so may overlap

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_observed(self) -> float:
        return float(self.tally[0])

    @property
    def mean(self) -> float:
        return float(self.tally[1] / self.tally[0])

    @cached_property
    def _memo(self) -> dict[Hashable, Any]:
        return {}

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Compute once something that depends on these cells and their numbers."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def with_numbers(self, numbers: Numbers) -> Observations:
        """Return the same cells with these weights, trials and offsets."""
        if not numbers.given and not self.numbers.given:
            return self
        twin = copy.copy(self)
        vars(twin).update(numbers=numbers, _memo={})
        return twin

    @cached_property
    def _code_counts(self) -> Stored | None:
        if self.coding == SIGNS:
            return Stored(np.array([ZERO, ONE]), counts=np.diff([0, *self.tally[::-1]])[::-1])
        return merged(list(self.map_pieces(code_counts)))

    @property
    def histogram(self) -> Stored | None:
        """Return one cell for each value, with its count, if few values are all that differs."""
        if any(array.size > 1 for array in self.numbers.given) or self._code_counts is None:
            return None
        return self._code_counts._replace(numbers=self.numbers.changed(np.ravel))

    def summaries(self, function: Callable[[Stored], Result]) -> Iterable[Result]:
        """Apply a function to the `histogram` if there is one, and else to each piece."""
        few = self.histogram
        return self.map_pieces(function) if few is None else [function(few)]

    @property
    def distinct_values(self) -> np.ndarray | None:
        """Return the sorted distinct values, or None if there are thousands."""
        return self._code_counts and self.coding.decode(self._code_counts.codes)

    @cached_property
    def information(self) -> float:
        """Count the cells without the commonest value, which among many values is taken as 0."""
        if self._code_counts is None:
            return sum(self.map_pieces(partial(count_nonzero, self.coding)))
        return float(np.sort(np.asarray(self._code_counts.counts))[:-1].sum())

    @property
    def extremes(self) -> Cells:
        """Return a cell for each combination of the least and greatest value and numbers."""

        def corners() -> Cells:
            found = np.hstack(list(self.summaries(partial(ranges, self.coding))))
            grids = np.meshgrid(
                *zip(np.fmin.reduce(found, 1), np.fmax.reduce(found, 1), strict=True)
            )
            rest = (grid.ravel().astype(float) for grid in grids)
            return Cells(next(rest), *self.numbers.changed(lambda _: next(rest)))

        return self.remembered("extremes", corners)

    @property
    def sample(self) -> tuple[list[np.ndarray], Cells]:
        """Return the indices and the cells of a bounded, even sample, the same each time."""

        def draw() -> tuple[list[np.ndarray], Cells]:
            n_slices = 0 if self.numbers.slices is None else self.numbers.slices.size
            share = max(_SAMPLE, _SAMPLE_OF_SLICE * n_slices) / self.n_observed
            picks = self._picked(1 if self.is_sample else share, np.random.default_rng(0))
            *indices, codes, counts = map(np.concatenate, zip(*picks, strict=True))
            return indices, Stored(codes, self.numbers.at(indices), counts).unpacked(
                NUMPY, self.coding
            )

        return self.remembered("sample", draw)

    def _picked(self, share: float, rng: np.random.Generator) -> Iterator[list[np.ndarray]]:
        """Yield about this share of the cells, as their indices, codes and counts."""
        for indices, codes, counts in self.batches():
            kept = rng.random(len(codes)) < share
            counts = np.ones(len(codes)) if counts is None else counts
            yield [array[kept & (codes != MISSING)] for array in (*indices, codes, counts)]

    def total(self, function: Callable[[Cells], Any]) -> Any:
        """Return the weighted sum of a function of the cells, in double precision."""
        if function is ones and self.numbers.weights is None:
            return self.n_observed
        part = partial(weighted_sum, self.coding, function)
        return self.remembered(function, lambda: sum(self.summaries(part)))

    def map_pieces(self, function: Callable[[Stored], Result]) -> Iterable[Result]:
        """Apply a function to all cells, a bounded piece at a time, as NumPy arrays."""
        pieces = (Stored(b.codes, self.numbers.at(b.indices), b.counts) for b in self.batches())
        return map(function, pieces)

    def pieces_with(self, tensors: Sequence[Factors]) -> Iterator[Piece]:
        """Yield bounded pieces on the host: their indices, cells and values of some CP tensors."""
        for indices, codes, counts in self.batches():
            values = [values_at(each, indices) for each in tensors]
            yield indices, Stored(codes, self.numbers.at(indices), counts), values

    def slice_counts(self, family: Family) -> list[np.ndarray]:
        """Return by mode the number of cells in each slice, counted by weight and trials."""
        if self.n_observed == self.size and not self.numbers.given:
            return [np.full(size, self.size / size) for size in self.shape]
        ones = [[np.ones((size, 1)) for size in self.shape]]
        (totals,) = self.sweep(Sweep(Count(family), ones, ones, "float32")).products
        return [total[:, 0] for total in totals]

    @abstractmethod
    def sweep(self, request: Sweep) -> Sums: ...

    @abstractmethod
    def gram(self, mode: int, family: Family, mean: float) -> Operator:
        """Return multiplication by ``U @ U.T``, where ``U`` unfolds the scores less their mean."""

    def select(self, keep: CellFilter) -> Observations:
        """Return the same tensor with every cell outside ``keep`` missing."""
        return self._selected(keep).with_numbers(self.numbers)

    @abstractmethod
    def _selected(self, keep: CellFilter) -> Observations: ...

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """Yield the observed cells, a bounded batch at a time."""

    @abstractmethod
    def codes_at(self, indices: Indices) -> np.ndarray:
        """Return the codes of the cells at flat index arrays."""

    def where(self, code: int) -> np.ndarray:
        """Return the cells that have this code, with a row for each mode."""
        if code != MISSING:
            found = (np.array(batch.indices)[:, batch.codes == code] for batch in self.batches())
            return np.hstack([np.empty((len(self.shape), 0), int), *found])
        is_missing = np.ones(self.shape, bool)
        for batch in self.batches():
            is_missing[tuple(batch.indices)] = False
        return np.array(np.nonzero(is_missing))

    def held_out(self, keep: CellFilter, training: Observations) -> Observations:
        """Return the cells in ``keep``, to be scored given ``training``, which has the others."""
        return self.select(keep)

    def filled(self) -> Observations:
        """Return the cells with a 0 in each missing one, or as they are if that would cost more."""
        return self

    def for_fitting(self, family: Family) -> Observations:
        """Return these cells, perhaps with a loss that is better to minimise than to report."""
        return self

    def for_scoring(self) -> Observations:
        """Undo `for_fitting`."""
        return self

    def redrawn(self) -> Observations:
        """Return the cells with a sample of zeros that no fit has seen, if they are sampled."""
        return self

    def whole(self) -> Tensor:
        """Return all codes as one array."""
        codes = np.zeros(self.shape, self.coding.code_of(np.nan).dtype)
        for batch in self.batches():
            codes[tuple(batch.indices)] = batch.codes
        return codes

    def listed(self) -> Listed:
        """Return the same cells as a list, without the zeros or the missing, whichever are more."""
        zero, codes = self.coding.code_of(0), np.ravel(to_host(self.whole(), None))
        absent = zero if np.count_nonzero(codes == zero) >= self.size - self.n_observed else MISSING
        keys = np.flatnonzero(codes != absent)
        return Listed(Listing(Axes(self.shape), keys, codes[keys], absent, coding=self.coding))

    def restrict(self, rows: Indices) -> Observations | None:
        """Return the sub-tensor at these rows of each mode, or None if it would not be faster."""
        return None
