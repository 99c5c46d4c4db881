"""A tensor can be given as a list of cells, or of fibres: lines of cells along one mode."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._families.base import MISSING, SIGNS, Coding, recoding_advice
from .._util.backend import NUMPY
from .._util.checks import is_integer
from .._util.frames import table_from
from .._util.labels import Axes, label_array, places_among
from .._util.listed_numbers import find
from .rules import Indices

_COUNTED_AT_ONCE = 256  # fibres

CellFilter = Callable[[Indices], np.ndarray]

_MOST_LOOPS = 1 << 22  # more would outweigh the listed cells in memory, so they stay zeros
_PROBES = 32  # cells of a slice; if filters drop them all, the slice is taken as dropped


def fibre_keys(indices: Indices, shape: Sequence[int], along: int | None = None) -> np.ndarray:
    """Return a number for each cell, shared by those that differ only in mode ``along``."""
    return np.ravel_multi_index(tuple(i * (m != along) for m, i in enumerate(indices)), shape)


class OpenFibres:
    """These are the fibres along some modes that pass through any of the given cells."""

    def __init__(self, shape: Sequence[int], cells: Indices, modes: Sequence[int]) -> None:
        self._shape, self._crossings = shape, dict[tuple[int, int], Any]()
        self.keys = {mode: np.unique(fibre_keys(cells, shape, mode)) for mode in modes}

    def along(self, mode: int, indices: Indices) -> np.ndarray:
        """Tell whether each cell lies in an open fibre along this mode."""
        return find(self.keys[mode], fibre_keys(indices, self._shape, mode))[1]

    def cover(self, indices: Indices) -> np.ndarray:
        return np.any([self.along(mode, indices) for mode in self.keys], axis=0)

    def _crossed_by(self, earlier: int, mode: int, keys: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return a sparse matrix of where ``earlier`` fibres cross, and each key's row in it.

        Fibres cross only within a plane of the two modes, so there is a row for each plane.
        """
        from scipy.sparse import csr_matrix

        if (earlier, mode) not in self._crossings:
            theirs = np.unravel_index(self.keys[earlier], self._shape)
            planes, row = np.unique(fibre_keys(theirs, self._shape, mode), return_inverse=True)
            shape = (len(planes) + 1, self._shape[mode])  # the last row is for all other planes
            matrix = csr_matrix((np.ones(len(row), bool), (row, theirs[mode])), shape)
            self._crossings[earlier, mode] = planes, matrix
        planes, matrix = self._crossings[earlier, mode]
        ours = np.unravel_index(keys, self._shape)
        row, found = find(planes, fibre_keys(ours, self._shape, earlier))
        return matrix, np.where(found, row, len(planes))

    def taken(self, mode: int, keys: np.ndarray) -> np.ndarray:
        """Return a matrix of the cells in these fibres that an earlier mode's fibres cover."""
        taken = np.zeros((len(keys), self._shape[mode]), bool)
        for earlier in (other for other in self.keys if other < mode):
            matrix, rows = self._crossed_by(earlier, mode, keys)
            taken |= matrix[rows].toarray()
        return taken

    @cached_property
    def n_cells(self) -> int:
        """Count the cells of all open fibres, each once."""
        total, modes = 0, sorted(self.keys)
        for count, mode in enumerate(modes):
            keys = self.keys[mode]
            total += len(keys) * self._shape[mode]
            if count == 1:  # the usual case, which needs no look at the cells
                matrix, rows = self._crossed_by(modes[0], mode, keys)
                total -= int(np.diff(matrix.indptr)[rows].sum(dtype=np.int64))
            elif count > 1:
                pieces = np.array_split(keys, 1 + len(keys) // _COUNTED_AT_ONCE)
                total -= sum(int(np.count_nonzero(self.taken(mode, piece))) for piece in pieces)
        return total


@dataclass(frozen=True, eq=False)
class Listing:
    """This holds the cells that differ from the absent ones, by sorted row-major position.

    With ``zeros_along``, absent cells are zeros only in the fibres along those modes that hold
    another value, and missing elsewhere. Listed zeros then count too.
    """

    axes: Axes
    keys: np.ndarray
    codes: np.ndarray
    absent: int  # the code of all other cells
    zero_samples: int | str = "auto"
    coding: Coding = SIGNS
    shared: tuple[int, ...] = ()  # modes that list the same entities
    closed: tuple[int, ...] = ()  # modes for which the user gave all labels
    library: str = "pandas"  # in which tables are given back
    levels: tuple[Any, ...] = ()  # the names of the values 0, 1, ..., if they were categories
    not_binary: str = ""  # where the user's table first has a value other than 0 or 1
    zeros_along: tuple[int, ...] = ()
    home: tuple[str, Any] | None = None  # the backend and the device of the array that was read
    scale: tuple[float, ...] = ()  # all values that a cell may have, if numbers were categories
    covariates: tuple[tuple[Any, ListedTensor], ...] = ()  # further columns of the table, by name
    network: str = ""  # "directed" or "undirected", if it was read from a graph
    has_no_loops: bool = False  # whether no cell was listed that ties an entity to itself
    may_omit_zeros: bool = False  # whether absent cells are missing by default, and no value is 0

    @classmethod
    def of(
        cls, axes: Axes, keys: np.ndarray, codes: np.ndarray, absent: int, **rest: Any
    ) -> Listing:
        """Return a checked listing of distinct keys in any order."""
        return cls(axes, keys, codes, absent, **rest).checked()

    def checked(self) -> Listing:
        listing, count = self.with_cells(self.keys, self.codes, self.absent), self.zero_samples
        if not (is_integer(count) and int(count) >= 100) and count not in ("auto", "all"):
            raise ValueError(f"zero_samples must be 'auto', 'all' or at least 100, not {count!r}.")
        if count != "auto" and not listing.has_absent_zeros:
            raise ValueError(
                "zero_samples applies only where absent cells are zeros. Leave it out."
            )
        return listing

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes.shape

    @property
    def has_absent_zeros(self) -> bool:
        return bool(self.absent == self.coding.code_of(0))

    @cached_property
    def is_nonzero(self) -> np.ndarray:
        """Tell for each listed cell whether it has a value other than zero."""
        return (self.codes != MISSING) & (self.coding.decode(self.codes) != 0)

    @cached_property
    def open_fibres(self) -> OpenFibres:
        cells = np.unravel_index(self.keys[self.is_nonzero], self.shape)
        return OpenFibres(self.shape, cells, self.zeros_along)

    def indices(self, code: int | None = None) -> Indices:
        return np.unravel_index(
            self.keys if code is None else self.keys[self.codes == code], self.shape
        )

    def count(self, code: int) -> int:
        n_absent = n_unlisted = math.prod(self.shape) - len(self.keys)
        if self.zeros_along and code in (self.absent, MISSING):
            n_absent = self.open_fibres.n_cells - int(self.open_fibres.cover(self.indices()).sum())
        unlisted = n_absent * (code == self.absent) + (n_unlisted - n_absent) * (code == MISSING)
        return int(np.count_nonzero(self.codes == code)) + int(unlisted)

    def slice_counts(self, mode: int) -> np.ndarray:
        """Count each slice's zeros and other values. Where open fibres cross, each counts."""
        size, count = self.shape[mode], np.zeros(self.shape[mode])
        for along, keys in self.open_fibres.keys.items() if self.zeros_along else ():
            through = np.bincount(np.unravel_index(keys, self.shape)[mode], minlength=size)
            count += len(keys) if along == mode else through * self.shape[along]
        whole = count if self.zeros_along else math.prod(self.shape) / size
        return np.maximum(whole - np.bincount(self.indices(MISSING)[mode], minlength=size), 0)

    def tally(self) -> np.ndarray:
        """Return the number and the sum of all observed cells, listed or not."""
        differ, absent = self.codes != self.absent, np.full(1, self.absent, self.codes.dtype)
        return self.coding.tally(NUMPY, self.codes[differ]) + self.count(
            self.absent
        ) * self.coding.tally(NUMPY, absent)

    def codes_at(self, indices: Indices) -> np.ndarray:
        place, found = find(self.keys, np.ravel_multi_index(tuple(indices), self.shape))
        codes = np.full(found.shape, self.absent, self.codes.dtype)
        if self.zeros_along:
            codes *= self.open_fibres.cover(indices)
        codes[found] = self.codes[place[found]]
        return codes

    def values_at(self, indices: Indices) -> np.ndarray:
        """Return the values of these cells, with NaN for the missing ones."""
        codes = self.codes_at(indices)
        return np.where(codes == MISSING, np.nan, self.coding.decode(codes))

    def with_cells(self, keys: np.ndarray, codes: np.ndarray, absent: int) -> Listing:
        along = self.zeros_along if absent == self.absent else ()
        order = np.flatnonzero((codes != absent) | bool(along))
        order, dtype = (
            order[np.argsort(keys[order], kind="stable")],
            self.coding.code_of(np.nan).dtype,
        )
        return replace(
            self,
            keys=keys[order],
            codes=codes[order].astype(dtype),
            absent=absent,
            zeros_along=along,
        )

    def loops(self) -> np.ndarray:
        """Return the keys of the cells that tie an entity to itself, if those say nothing."""
        if not self.has_no_loops or not self.has_absent_zeros or self.zeros_along:
            return np.empty(0, np.int64)
        first, second = self.shared
        sizes = [1 if mode == second else size for mode, size in enumerate(self.shape)]
        if math.prod(sizes) > max(_MOST_LOOPS, len(self.keys)):
            return np.empty(0, np.int64)
        cells = np.indices(sizes).reshape(len(sizes), -1)
        cells[second] = places_among(*map(self.axes.ticks, (second, first)))[cells[first]]
        return np.ravel_multi_index(tuple(cells[:, cells[second] >= 0]), self.shape)

    def without_loops(self) -> Listing:
        """Return the listing in which the `loops` are missing."""
        if not len(keys := np.setdiff1d(self.loops(), self.keys)):
            return self
        codes = np.append(self.codes, np.full(len(keys), MISSING))
        return self.with_cells(np.append(self.keys, keys), codes, self.absent)

    def recoded(self, coding: Coding) -> Listing:
        if coding == self.coding:
            return self
        codes = np.append(self.codes, self.absent)
        values = np.where(codes == MISSING, np.nan, self.coding.decode(codes))
        if self.network and coding == SIGNS:
            values = _as_ties(values)

        def locate(at: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(map(int, np.unravel_index(self.keys[at], self.shape)))

        try:
            codes = coding.encode(NUMPY, values, None, locate)
        except ValueError as error:
            if not self.not_binary:
                raise
            advice = recoding_advice(np.unique(values[codes != MISSING]), "column")
            raise ValueError(f"{self.not_binary} This needs 0 or 1. {advice}") from error
        return replace(self, codes=codes[:-1], absent=codes[-1], coding=coding)

    def compacted(self) -> Listing:
        """Return the listing with a byte for each value, if all are 0 or 1."""
        is_binary = np.isin(self.coding.decode(self.codes), (0, 1)).all() and not self.levels
        return self.recoded(SIGNS) if is_binary else self

    def moved(self, axes: Axes, order: Sequence[int], rows: Sequence[Any]) -> Listing:
        """Return the listing with each mode renumbered by ``rows``, then permuted by ``order``."""
        pairs = zip(self.indices(), rows, strict=True)
        indices = [index if chosen is None else chosen[index] for index, chosen in pairs]
        keys = np.ravel_multi_index(tuple(indices[mode] for mode in order), axes.shape)
        along = tuple(k for k, mode in enumerate(order) if mode in self.zeros_along)
        return replace(self, axes=axes, zeros_along=along).with_cells(keys, self.codes, self.absent)

    def selected(self, keep: CellFilter) -> Listing:
        """Make the listed values outside ``keep`` absent. Missing cells stay missing."""
        kept = keep(self.indices()) | (self.codes == MISSING)
        return replace(self, keys=self.keys[kept], codes=self.codes[kept])

    def hiding(self, keep: CellFilter) -> Listing:
        """Return the listing in which all cells outside ``keep`` are missing, listed or not."""
        keys = np.arange(math.prod(self.shape))
        cells = np.unravel_index(keys, self.shape)
        absent = MISSING if self.zeros_along else self.absent
        return self.with_cells(keys, self.codes_at(cells) * keep(cells), absent)

    def masked(self, mask: Listing) -> Listing:
        """Make the cells where the mask is 0 missing. They no longer make their fibres open."""
        if mask.has_absent_zeros:
            visible = self.selected(lambda cells: mask.coding.decode(mask.codes_at(cells)))
            return self.with_cells(mask.keys, visible.codes_at(mask.indices()), MISSING)
        shown = ~find(mask.keys, self.keys)[1]
        keys = np.concatenate([self.keys[shown], mask.keys])
        codes = np.concatenate([self.codes[shown], np.full(len(mask.keys), MISSING)])
        return self.with_cells(keys, codes, self.absent)


def _as_ties(weights: np.ndarray) -> np.ndarray:
    """Return a one for each edge with a weight."""
    if np.any(weights < 0):
        raise ValueError(
            "The graph has negative weights, which a fit of 0s and 1s would take for ties. Drop "
            "those edges, give each sign a graph in a dict of layers, or use generalized_parafac."
        )
    return np.sign(weights)


class Listed(NamedTuple):
    """Only the cells of this listing that pass all filters are observed."""

    listing: Listing
    filters: tuple[CellFilter, ...] = ()

    def where(self, keep: CellFilter) -> Listed:
        return Listed(self.listing, (*self.filters, keep))

    def passes(self, indices: Indices) -> np.ndarray:
        passed = np.ones(np.broadcast_shapes(*(index.shape for index in indices)), bool)
        for keep in self.filters:
            passed &= keep(indices)
        return passed

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self.listing.codes_at(indices) * self.passes(indices)

    def slice_counts(self, mode: int) -> np.ndarray:
        """Count as if the filters took whole slices, or else an even share, as folds do."""
        counts, shape = self.listing.slice_counts(mode), self.listing.shape
        if not self.filters:
            return counts
        rng = np.random.default_rng(0)
        cells = [rng.integers(size, size=(_PROBES, shape[mode])) for size in shape]
        cells[mode] = np.arange(shape[mode])[None]
        return counts * self.passes(cells).any(axis=0)

    def nonzero(self) -> Indices:
        """Return the observed cells whose value is not zero."""
        cells = np.unravel_index(self.listing.keys[self.listing.is_nonzero], self.listing.shape)
        passed = self.passes(cells)
        return [index[passed] for index in cells]


class ListedTensor:
    """This tensor is a list of cells, from :func:`from_table` or :func:`from_sparse`.

    Pass it wherever a tensor or a mask is expected. Its attributes are the ``shape`` and, if it
    has them, the modes' names as ``dims`` and their ``labels``.
    """

    def __init__(self, listing: Listing) -> None:
        self._listing, axes = listing, listing.axes
        self.shape, self.dims, self.labels = axes.shape, axes.dims, axes.labels

    def to_table(self) -> Any:
        """Return the listed cells as a table with a column of labels for each mode, and ``value``.

        Any covariates follow. A listed cell that is missing has an empty value. The table is of
        the library that the tensor was read from, or else of pandas.

        Examples
        --------
        >>> import pandas as pd
        >>> likes = pd.DataFrame({"who": ["a", "b"], "what": ["tea", "milk"]})
        >>> tlog.from_table(likes, ["who", "what"]).to_table()
          who  what  value
        0   a   tea    1.0
        1   b  milk    1.0
        """
        listing = self._listing
        axes, cells = listing.axes, listing.indices()
        columns = {axes.name(mode): axes.ticks(mode)[index] for mode, index in enumerate(cells)}
        values = listing.values_at(cells)
        if listing.levels:
            values = label_array([*listing.levels, None])[np.nan_to_num(values, nan=-1).astype(int)]
        covariates = {name: each._listing.values_at(cells) for name, each in listing.covariates}
        columns["value_" if "value" in columns | covariates else "value"] = values
        return table_from(columns | covariates, listing.library)

    def __getitem__(self, key: Any) -> NoReturn:
        raise TypeError(
            "A ListedTensor cannot be indexed, so scikit-learn cannot split it. Compare models "
            "with cross_validate or select_model, or select rows of the table before from_table."
        )

    def __repr__(self) -> str:
        listing = self._listing.without_loops()
        modes = " x ".join(f"{size} ({listing.axes.name(m)})" for m, size in enumerate(self.shape))
        zeros, missing = (listing.count(listing.coding.code_of(v)) for v in (0, np.nan))
        others = math.prod(self.shape) - zeros - missing
        kind = "ones" if listing.coding == SIGNS else "nonzeros"
        along = " and ".join(map(listing.axes.name, listing.zeros_along))
        return (
            f"ListedTensor of {modes}: {others:,} {kind}, {zeros:,} zeros"
            f"{f' along {along}' * bool(along)}, {missing:,} missing"
        )


def listing_of(tensor: ListedTensor) -> Listing:
    return tensor._listing


def read_absent(absent: Any, default: float, zeros_along: Sequence[int] = ()) -> float:
    """Return the value of absent cells: 0, NaN, or else the default."""
    if zeros_along and (absent is not None or default == 1):
        raise ValueError(
            "zeros_along says which absent cells are zeros and which are missing, so it cannot "
            "combine with absent= or a fill value of 1. Leave one of them out."
        )
    if zeros_along:
        return 0.0
    if absent is None:
        return default
    if isinstance(absent, str) and absent in ("zero", "zeros", "missing"):
        return np.nan if absent == "missing" else 0.0
    if isinstance(absent, (int, float)) and (absent == 0 or math.isnan(absent)):
        return float(absent)
    raise ValueError(f"absent must be 'zero' or 'missing', not {absent!r}.")
