"""Observations that are swept cell by cell, at a cost of entries times rank."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from types import ModuleType

import numpy as np

from .._core.backend import NUMPY
from .._core.threads import map_in_order
from .accelerator import with_kernels
from .base import CellFilter, Indices, Listed, Observations, Operator, Sums, Sweep, add_up
from .listed import MISSING, find
from .rules import Rule, centred

_BATCH = 1 << 17


def _gather(stacked: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A CP tensor's values, from its factors stacked and each cell's rows in that stack."""
    values = np.zeros(len(rows[0]))
    for column in np.ascontiguousarray(stacked.T):
        values += reduce(np.multiply, map(column.take, rows))
    return values


def _scatter(stacked: np.ndarray, rows: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The MTTKRPs of ``outputs``, stacked like the factors."""
    products = np.zeros(stacked.shape[::-1])
    for column, product in zip(np.ascontiguousarray(stacked.T), products, strict=True):
        loadings = list(map(column.take, rows))
        for mode, row in enumerate(rows):
            others = reduce(np.multiply, loadings[:mode] + loadings[mode + 1 :], outputs)
            product += np.bincount(row, others, len(column))
    return products.T


def fibre_keys(indices: Indices, shape: Sequence[int], mode: int) -> np.ndarray:
    """One number for each cell, shared by the cells that differ only along ``mode``."""
    return np.ravel_multi_index(tuple(i * (m != mode) for m, i in enumerate(indices)), shape)


class Entries(Observations):
    """Distinct cells in row-major order, each perhaps standing for several."""

    def __init__(
        self,
        shape: Sequence[int],
        keys: np.ndarray,
        signs: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        self.shape, self._keys, self._signs, self._weights = tuple(shape), keys, signs, weights
        self._starts = np.cumsum([0, *shape[:-1]])[:, None]
        self._batches = [slice(start, start + _BATCH) for start in range(0, len(keys), _BATCH)]
        self.n_observed = len(keys) if weights is None else float(weights.sum())
        self.n_ones = int(np.count_nonzero(signs < 0))

    def _indices(self, batch: slice = slice(None)) -> Indices:
        return np.unravel_index(self._keys[batch], self.shape)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        return [
            (np.array(self._indices(batch)) + self._starts).astype(np.uint32)
            for batch in self._batches
        ]

    def _rule_and_weights(self, rule: Rule, batch: slice) -> tuple[Rule, np.ndarray | float]:
        return rule, 1.0 if self._weights is None else self._weights[batch]

    def sweep(self, request: Sweep) -> Sums:
        return with_kernels(len(self._keys), partial(self._sweep_with, request))

    def _sweep_with(self, request: Sweep, kernels: ModuleType | None) -> Sums:
        gather: Callable[..., np.ndarray] = _gather
        scatter: Callable[..., np.ndarray] = _scatter
        if kernels:
            modes = tuple(range(len(self.shape)))
            gather, scatter = partial(kernels.gather, modes), partial(kernels.scatter, modes)
        inputs, probes = (
            [np.ascontiguousarray(np.vstack(cp)) for cp in cps]
            for cps in (request.inputs, request.probes)
        )

        def part(piece: tuple[slice, np.ndarray]) -> Sums:
            batch, rows = piece
            rule, weights = self._rule_and_weights(request.rule, batch)
            values = [gather(stacked, rows) for stacked in inputs]
            loss, outputs = rule(NUMPY, self._signs[batch].astype(float), values)
            products = [
                scatter(p, rows, weights * o) for p, o in zip(probes, outputs, strict=False)
            ]
            total = 0.0 if loss is None else float(np.sum(weights * loss))
            return Sums(total, [np.split(product, self._starts[1:, 0]) for product in products])

        everything = (slice(None),) * len(self.shape)
        parts = map_in_order(part, list(zip(self._batches, self._rows, strict=True)))
        return add_up(request, ((everything, sums) for sums in parts))

    def gram(self, mode: int) -> Operator:
        from scipy.sparse import csr_matrix

        indices = self._indices()
        fibres, fibre = np.unique(fibre_keys(indices, self.shape, mode), return_inverse=True)
        values = centred(self._signs.astype(float), self.rate) * (
            1 if self._weights is None else self._weights
        )
        unfolded = csr_matrix((values, (fibre, indices[mode])), (len(fibres), self.shape[mode]))

        def multiply(vectors: np.ndarray) -> np.ndarray:
            # A few vectors at a time: the intermediate has a row for each fibre.
            pieces = np.array_split(vectors, -(-vectors.shape[1] // 8), axis=1)
            return np.hstack([unfolded.T @ (unfolded @ piece) for piece in pieces])

        return multiply

    def select(self, keep: CellFilter) -> Observations:
        kept = keep(self._indices())
        return Entries(self.shape, self._keys[kept], self._signs[kept])

    def listed(self) -> Iterator[Listed]:
        for batch in self._batches:
            weights = None if self._weights is None else self._weights[batch]
            yield Listed(self._indices(batch), self._signs[batch] < 0, weights)

    def signs_at(self, indices: Indices) -> np.ndarray:
        place, found = find(self._keys, np.ravel_multi_index(tuple(indices), self.shape))
        return (
            np.where(found, self._signs[place], MISSING) if found.any() else np.zeros(found.shape)
        )
