"""A Boolean fit passes over lists of cells, which it keeps as sparse matrices of their fibres.

The cells of a fibre differ in one mode only, so they share the product of all other loadings. A
pass is then a product with a sparse matrix, and a little work for each fibre.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._cells.sweep import Kernels
from .._families.binary import LEAST_RATE
from .._util.threads import map_in_order

_FEWEST_IN_BATCH = 1 << 15  # cells; fewer are not worth a thread
_FULL_ENOUGH = 1 / 8  # of the fibres' cells, from which a dense matrix beats a sparse one


def hidden_counts(
    sums: np.ndarray, scales: np.ndarray, floors: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the ones' sum of log(exp(rate) - 1), and the count that a term gets for each unit."""
    rates = scales * sums + floors
    chances = -np.expm1(-rates)
    return float(weights @ (rates + np.log(chances))), weights * scales / chances


class _ByFibre:
    """This holds the cells' weights in a matrix with a row for each fibre."""

    def __init__(self, matrix: Any, transposed: Any) -> None:
        self.matrix, self.transposed = matrix, transposed
        self._last = np.empty(0), np.empty(0)

    def times(self, own: np.ndarray) -> np.ndarray:
        """Return each fibre's weighted sum of loadings, which all other modes of a sweep share."""
        given, product = self._last
        if not np.array_equal(given, own):
            product = self.matrix @ own
            if product.size <= self.matrix.size:  # or it would take most of the memory
                self._last = own.copy(), product
        return product


class Fibres:
    """These are cells in runs, within which they differ only in the mode ``along``."""

    def __init__(self, rows: np.ndarray, along: int, height: int, kernels: Kernels) -> None:
        others = np.delete(rows, along, axis=0)
        is_first = np.ones(rows.shape[1], bool)
        is_first[1:] = np.any(others[:, 1:] != others[:, :-1], axis=0)
        self._heads = np.ascontiguousarray(others[:, is_first])
        self._starts = np.append(np.flatnonzero(is_first), len(is_first)).astype(np.uint32)
        self._places = np.ascontiguousarray(rows[along])
        self._along, self._height, self.kernels = along, height, kernels
        last = int(self._places.max(initial=0))
        first = int(self._places.min(initial=last))
        self._span = slice(first, last + 1)
        self._shape = self._heads.shape[1], self._span.stop - first
        self._is_dense = len(self._places) >= _FULL_ENOUGH * math.prod(self._shape)

    @cached_property
    def _sparse(self) -> tuple[Any, Any]:
        from scipy.sparse import csr_matrix

        entries = np.ones(len(self._places)), self._places - self._span.start, self._starts
        matrix = csr_matrix(entries, self._shape)
        return matrix, matrix.T

    @cached_property
    def _adders(self) -> list[Any]:
        """These add up the fibres of each slice: in each other mode, and last in all of them."""
        from scipy.sparse import csc_matrix

        count = self._heads.shape[1]
        by_mode = [
            csc_matrix((np.ones(count), head, np.arange(count + 1)), (self._height, count))
            for head in self._heads
        ]
        return [*by_mode, sum(by_mode[1:], by_mode[0])]

    @cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(self._heads.shape[1]), np.diff(self._starts))

    @cached_property
    def _in_matrix(self) -> np.ndarray:
        return self._owners * self._shape[1] + (self._places - self._span.start)

    def by_fibre(self, weights: np.ndarray) -> _ByFibre:
        if self._is_dense:
            matrix = np.zeros(self._shape)
            matrix.ravel()[self._in_matrix] = weights
            return _ByFibre(matrix, matrix.T)
        matrix, transposed = map(copy.copy, self._sparse)  # a new one would be checked again
        matrix.data = transposed.data = weights
        return _ByFibre(matrix, transposed)

    def _shared(self, stacked: np.ndarray) -> np.ndarray:
        return reduce(np.multiply, (stacked.take(head, axis=0) for head in self._heads))

    def sums(self, stacked: np.ndarray) -> np.ndarray:
        """Return the sum of each cell's terms."""
        if self._is_dense:
            return (self._shared(stacked) @ stacked[self._span].T).take(self._in_matrix)
        if self.kernels:
            return self.kernels.sums(stacked, self._heads, self._starts, self._places)
        shared = self._shared(stacked).take(self._owners, axis=0)
        return np.einsum("cr,cr->c", shared, stacked.take(self._places, axis=0))

    def shares(self, stacked: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return for each slice of every mode the weighted sum of its cells' terms."""
        if self.kernels and not self._is_dense:
            return self.kernels.shares(stacked, self._heads, self._starts, self._places, weights)
        cells, shared, own = self.by_fibre(weights), self._shared(stacked), stacked[self._span]
        found = self._adders[-1] @ (shared * (cells.matrix @ own))
        found[self._span] += own * (cells.transposed @ shared)
        return found

    def products(self, stacked: np.ndarray, matrix: _ByFibre, mode: int) -> np.ndarray:
        """Return for each slice of a mode the weighted sum of its cells' other loadings."""
        if mode == self._along:
            found = np.zeros(stacked.shape)
            found[self._span] = matrix.transposed @ self._shared(stacked)
            return found
        own = mode - (mode > self._along)
        others = (stacked.take(head, axis=0) for k, head in enumerate(self._heads) if k != own)
        return self._adders[own] @ reduce(np.multiply, others, matrix.times(stacked[self._span]))


@dataclass(frozen=True)
class WeightedCells:
    """These are some cells with a weight each, which threads visit in batches.

    A cell's rate is its floor, plus the sum of its terms times its scale.
    """

    rows: np.ndarray
    weights: np.ndarray
    scales: np.ndarray
    floors: np.ndarray
    batches: list[tuple[slice, Fibres]]

    @classmethod
    def of(
        cls, rows: np.ndarray, weights: np.ndarray, along: int, height: int, kernels: Kernels
    ) -> WeightedCells:
        """Keep the cells in their order, which is quickest if that is by fibre."""
        rows, size = rows.astype(np.uint32, copy=False), len(weights)
        # Each batch returns a matrix of all slices, so it must have more cells than slices.
        count = max(1, size // max(_FEWEST_IN_BATCH, 2 * height))
        spans = [slice(size * k // count, size * (k + 1) // count) for k in range(count)]
        batches = [(span, Fibres(rows[:, span], along, height, kernels)) for span in spans]
        return cls(rows, weights, np.ones(size), np.full(size, LEAST_RATE), batches)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def _matrices(self) -> list[tuple[Fibres, _ByFibre]]:
        return [(fibres, fibres.by_fibre(self.weights[span])) for span, fibres in self.batches]

    def _each(self, visit: Callable[[slice, Fibres], Any]) -> Any:
        return map_in_order(lambda batch: visit(*batch), self.batches)

    def allocate(self, stacked: np.ndarray) -> tuple[float, np.ndarray]:
        """Take the cells as ones, each of which hides a Poisson count of at least 1.

        Return the sum of log(exp(rate) - 1), and each slice's expected count from each term.
        """
        stacked = np.ascontiguousarray(stacked)

        def visit(span: slice, fibres: Fibres) -> tuple[float, np.ndarray]:
            count = fibres.kernels.hidden_counts if fibres.kernels else hidden_counts
            own = self.scales[span], self.floors[span], self.weights[span]
            gain, multipliers = count(fibres.sums(stacked), *own)
            return gain, fibres.shares(stacked, multipliers)

        gain, counts = 0.0, np.zeros(stacked.shape, order="F")
        for own_gain, own_counts in self._each(visit):
            gain += own_gain
            counts += own_counts
        return gain, counts

    def multiply(self, stacked: np.ndarray, mode: int) -> np.ndarray:
        """Return for each slice of a mode the sum of its cells' loadings in the other modes."""
        stacked = np.ascontiguousarray(stacked)
        found = map_in_order(lambda each: each[0].products(stacked, each[1], mode), self._matrices)
        return reduce(np.add, found)

    def rates(self, stacked: np.ndarray) -> np.ndarray:
        """Return the rate of each cell."""
        stacked = np.ascontiguousarray(stacked)
        sums = self._each(lambda _, fibres: fibres.sums(stacked))
        return self.scales * np.concatenate(list(sums)) + self.floors

    def reweighted(self, weights: np.ndarray) -> WeightedCells:
        return replace(self, weights=weights)
