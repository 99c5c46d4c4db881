"""Sum non-negative CP terms over listed cells, by slice.

All factors are stacked in one matrix, and a cell is one row of that matrix for each mode.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from importlib import import_module
from typing import Any

import numpy as np

from .._families.noisy_or import LEAST_RATE
from .._util.threads import map_in_order
from .jit import with_kernels

_FEWEST_IN_BATCH = 1 << 13  # cells; fewer are not worth a thread
_EFFORT = 64  # a fit makes so many passes that a listed cell weighs as much as this many others


class _Batch:
    def __init__(
        self, rows: np.ndarray, weights: np.ndarray, scales: np.ndarray, height: int
    ) -> None:
        self.rows, self.weights, self._height = np.ascontiguousarray(rows), weights, height
        self.scales = scales

    @cached_property
    def _sums(self) -> list[Any]:
        """Return by mode the sparse matrix that adds up the cells of each slice, with weights."""
        from scipy.sparse import csc_matrix

        starts, shape = np.arange(len(self.weights) + 1), (self._height, len(self.weights))
        return [csc_matrix((self.weights, row, starts), shape) for row in self.rows]

    @cached_property
    def _all_sums(self) -> Any:
        return sum(self._sums[1:], self._sums[0])

    def terms(self, stacked: np.ndarray, skip: int | None = None) -> np.ndarray:
        loadings = (stacked.take(row, axis=0) for m, row in enumerate(self.rows) if m != skip)
        return reduce(lambda a, b: np.multiply(a, b, out=a), loadings)

    def allocate(self, stacked: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        terms = self.terms(stacked)
        rates = scales * np.einsum("cr->c", terms) + LEAST_RATE
        chances = -np.expm1(-rates)
        terms *= (scales / chances)[:, None]
        return self.weights @ (rates + np.log(chances)), self._all_sums @ terms

    def multiply(self, stacked: np.ndarray, mode: int) -> np.ndarray:
        return self._sums[mode] @ self.terms(stacked, mode)


class WeightedCells:
    """These are some cells with a weight each, which threads visit in batches.

    A cell's rate is the sum of its terms times its scale.
    """

    def __init__(
        self, rows: np.ndarray, weights: np.ndarray, height: int, scales: np.ndarray | None = None
    ) -> None:
        self.scales = np.ones(len(weights)) if scales is None else scales
        self.rows, self.weights, self.height = rows.astype(np.uint32, copy=False), weights, height
        # Each batch returns a matrix of all slices, so it must have more cells than slices.
        count = max(1, len(weights) // max(_FEWEST_IN_BATCH, 2 * height))
        pieces = [np.array_split(a, count, axis=-1) for a in (self.rows, weights, self.scales)]
        self._batches = [_Batch(r, w, s, height) for r, w, s in zip(*pieces, strict=True)]

    def __len__(self) -> int:
        return len(self.weights)

    def _each(self, name: str, stacked: np.ndarray, last: Callable[[_Batch], Any]) -> Iterable[Any]:
        stacked, modes = np.ascontiguousarray(stacked), tuple(range(len(self.rows)))

        def work(compiled: bool) -> list[Any]:
            function: Callable[..., Any] = getattr(
                import_module(f"{__name__}_compiled") if compiled else _Batch, name
            )

            def visit(batch: _Batch) -> Any:
                cells = (modes, stacked, batch.rows, batch.weights)
                return function(*(cells if compiled else (batch, stacked)), last(batch))

            return list(map_in_order(visit, self._batches))

        return with_kernels(_EFFORT * len(self), work)

    def allocate(self, stacked: np.ndarray) -> tuple[float, np.ndarray]:
        """Take the cells as ones, each of which hides a Poisson count of at least 1.

        Return the sum of log(exp(rate) - 1), and each slice's expected count from each term.
        """
        gains, counts = zip(*self._each("allocate", stacked, lambda b: b.scales), strict=True)
        return float(sum(gains)), reduce(np.add, counts)

    def multiply(self, stacked: np.ndarray, mode: int) -> np.ndarray:
        """Return for each slice of a mode the sum of its cells' loadings in the other modes."""
        return reduce(np.add, self._each("multiply", stacked, lambda _: mode))

    def rates(self, stacked: np.ndarray) -> np.ndarray:
        """Return the rate of each cell."""
        sums = map_in_order(lambda b: np.einsum("cr->c", b.terms(stacked)), self._batches)
        return self.scales * np.concatenate(list(sums)) + LEAST_RATE

    def reweighted(self, weights: np.ndarray) -> WeightedCells:
        return WeightedCells(self.rows, weights, self.height)
