"""A minibatch holds some fibres, in all slices of their mode or in a sample that they share.

A sample holds the slices of the batch's own listed cells, which are the popular and so the hard
ones, and a uniform draw. Its log-odds are raised by minus the log of each slice's chance to be
in it, as in a case-control study, so that they estimate those of all cells.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._data.cells.along_fibres import Bundle, FibreIndex
from .._data.cells.fibres import fibre_keys
from .._data.cells.listed import Listed, Listing
from .._families.codings import MISSING, ONE
from .._util.listed_numbers import find

_MOST_FIBRES = 500  # in a batch; enough for efficient matrix products
_MOST_LISTED = 1 << 13  # cells in a batch, which bounds its sample of slices
_FEWEST_BATCHES = 24  # in an epoch; more steps learn faster, but use BLAS worse
_MOST_UNSAMPLED = 4096  # slices; scoring all is exact, but costs in step with their number
_UNIFORM_DRAWS = 500  # more sample the easy zeros better, but widen each batch


class Order(NamedTuple):
    """An order says what a minibatch is to hold, so that any thread can build it."""

    mode: int
    keys: np.ndarray
    seed: int


class Minibatch(NamedTuple):
    bundle: Bundle
    row_shifts: np.ndarray
    column_shifts: np.ndarray
    nonzero: list[np.ndarray]  # the indices of its cells that are not zero
    weights: np.ndarray | None = None


def directions(listing: Listing) -> tuple[int, ...]:
    """Return the modes along which fibres are taken: heads and tails, or a matrix's rows."""
    order = len(listing.shape)
    longest = sorted(range(order), key=lambda mode: (listing.shape[mode], mode))[-2:]
    return listing.zeros_along or ((1,) if order == 2 else tuple(sorted(longest)))


class _Direction:
    """These are the fibres along one mode: each with a listed cell, and some all zero."""

    def __init__(self, cells: Listed, mode: int) -> None:
        self._cells, self._mode, listing = cells, mode, cells.listing
        self.index, self._size = FibreIndex(listing, mode), listing.shape[mode]
        self._n_fibres, n_listed = math.prod(listing.shape) // self._size, len(self.index.keys)
        has_empty = listing.has_absent_zeros and not listing.zeros_along
        self._n_empty = (self._n_fibres - n_listed) * has_empty
        self._n_drawn = min(self._n_empty, n_listed)
        self._popularity = np.bincount(self.index.members.indices, minlength=self._size)
        self.n_visited = n_listed + self._n_drawn

    def _empty_fibres(self, rng: np.random.Generator) -> np.ndarray:
        shape = self._cells.listing.shape
        others = [1 if m == self._mode else size for m, size in enumerate(shape)]
        count = min(self._n_fibres, 2 * self.n_visited) * bool(self._n_drawn)
        drawn = np.unravel_index(rng.choice(self._n_fibres, count, replace=False), others)
        keys = fibre_keys(drawn, shape)
        return keys[~find(self.index.keys, keys)[1]][: self._n_drawn]

    def orders(self, height: int, rng: np.random.Generator) -> list[Order]:
        keys = np.concatenate([self.index.keys, self._empty_fibres(rng)])
        sizes = np.append(np.diff(self.index.members.indptr), np.zeros(self._n_drawn))
        shuffled = rng.permutation(len(keys))
        load = np.cumsum(np.maximum(1 / height, sizes[shuffled] / _MOST_LISTED))
        batch = (load * np.ceil(load[-1:]) / load[-1:] - 1e-6).astype(int)  # of even sizes
        pieces = np.split(keys[shuffled], 1 + np.flatnonzero(np.diff(batch)))
        return [Order(self._mode, np.sort(p), int(rng.integers(2**63))) for p in pieces if len(p)]

    def _columns(self, order: Order, own: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Return the slices to score, with None for all, and their shifts."""
        listing = self._cells.listing
        if listing.absent == MISSING:
            return (columns := np.unique(own)), np.zeros(len(columns))
        if self._size <= _MOST_UNSAMPLED or listing.zero_samples == "all":
            return None, np.zeros(self._size)
        drawn = np.random.default_rng(order.seed).integers(self._size, size=_UNIFORM_DRAWS)
        columns = np.union1d(own, drawn)
        unseen = (1 - len(order.keys) / self.n_visited) ** self._popularity[columns]
        return columns, -np.log1p(-np.exp(-_UNIFORM_DRAWS / self._size) * unseen)

    def minibatch(self, order: Order) -> Minibatch:
        row, column, codes = self.index.listed_in(order.keys)
        columns, column_shifts = self._columns(order, column)
        bundle = self.index.bundle(order.keys, columns)
        if self._cells.filters:
            bundle.codes[~self._cells.passes(bundle.indices())] = MISSING
        kept = (codes != MISSING) & (self._cells.listing.coding.decode(codes) != 0)
        nonzero = [
            column[kept] if m == self._mode else s[row[kept]] for m, s in enumerate(bundle.slices)
        ]
        passed = self._cells.passes(nonzero)
        is_empty = np.bincount(row, minlength=len(order.keys)) == 0
        row_shifts = is_empty * math.log(self._n_empty / self._n_drawn if self._n_drawn else 1)
        return Minibatch(bundle, row_shifts, column_shifts, [index[passed] for index in nonzero])


class Minibatches:
    """An epoch meets each 1 once in each direction, so its loss is a composite likelihood."""

    def __init__(self, cells: Listed, weights: Any = None) -> None:
        self.weights = weights  # of the ones; zeros have the weight 1
        self._by_mode = {mode: _Direction(cells, mode) for mode in directions(cells.listing)}
        self.n_directions = len(self._by_mode)
        n_fibres = sum(direction.n_visited for direction in self._by_mode.values())
        self._height = min(_MOST_FIBRES, -(-n_fibres // _FEWEST_BATCHES))

    def epoch(self, rng: np.random.Generator) -> list[Order]:
        orders = [o for each in self._by_mode.values() for o in each.orders(self._height, rng)]
        return [orders[k] for k in rng.permutation(len(orders))]

    def build(self, order: Order) -> Minibatch:
        batch = self._by_mode[order.mode].minibatch(order)
        if self.weights is None:
            return batch
        (mode, slices, codes), weights = batch.bundle, np.ones(batch.bundle.codes.shape, "float32")
        row, column = np.nonzero(codes == ONE)
        cells = tuple(each[column if m == mode else row] for m, each in enumerate(slices))
        weights[row, column] = self.weights[cells]
        return batch._replace(weights=weights)
