"""These observations are swept cell by cell, at a cost of their number times the rank."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._families.base import Family
from ..._families.codings import MISSING, Coding
from ..._kernels.boxes import Box, Indices
from ..._kernels.jit import with_kernels
from ..._kernels.request import Sums, Sweep, add_up
from ..._kernels.rules import Rule
from ..._kernels.stored import NO_NUMBERS, Stored, centred_scores
from ..._labels.axes import Axes
from ..._util.backend import NUMPY
from ..._util.listed_numbers import find
from ..._util.threads import map_in_order
from .base import Batch, Observations, Operator
from .fibres import fibre_keys
from .listed import CellFilter, Listed, Listing

_BATCH = 1 << 17  # cells; larger batches share more overhead, but leave threads idle


def sparse_gram(
    indices: Indices, cells: Stored, shape: Sequence[int], mode: int, family: Family, mean: float
) -> Operator:
    """Return `Observations.gram` for a tensor whose other cells are all at the mean."""
    from scipy.sparse import csr_matrix

    unweighted = cells._replace(numbers=cells.numbers._replace(weights=None))
    values = centred_scores(NUMPY, family, unweighted, mean, "float64")
    fibres, fibre = np.unique(fibre_keys(indices, shape, mode), return_inverse=True)
    unfolded = csr_matrix((values, (fibre, indices[mode])), (len(fibres), shape[mode]))

    def multiply(vectors: np.ndarray) -> np.ndarray:
        # A few vectors at a time: the intermediate has a row for each fibre.
        pieces = np.array_split(vectors, -(-vectors.shape[1] // 8), axis=1)
        return np.hstack([unfolded.T @ (unfolded @ piece) for piece in pieces])

    return multiply


class CellList(NamedTuple):
    keys: np.ndarray
    codes: np.ndarray
    counts: np.ndarray | None  # how many cells each stands for, if not one


class CellByCell(Observations):
    """These are distinct cells in row-major order, each perhaps standing for several."""

    def __init__(
        self,
        shape: Sequence[int],
        keys: np.ndarray,
        codes: np.ndarray,
        coding: Coding,
        counts: np.ndarray | None = None,
    ) -> None:
        self.shape, self.coding, self._list = tuple(shape), coding, CellList(keys, codes, counts)
        self.tally = coding.tally(NUMPY, codes, counts)

    @cached_property
    def _batches(self) -> list[slice]:
        return [slice(start, start + _BATCH) for start in range(0, len(self._list.keys), _BATCH)]

    def _indices(self, batch: slice = slice(None)) -> Indices:
        return np.unravel_index(self._list.keys[batch], self.shape)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        starts = np.cumsum([0, *self.shape[:-1]])[:, None]
        return [
            (np.array(self._indices(batch)) + starts).astype(np.uint32) for batch in self._batches
        ]

    def _stored(self, batch: slice) -> Stored:
        numbers = self.numbers.at(self._indices(batch)) if self.numbers.given else NO_NUMBERS
        counts = None if self._list.counts is None else self._list.counts[batch]
        return Stored(self._list.codes[batch], numbers, counts)

    def _as_swept(self, rule: Rule, batch: slice) -> tuple[Rule, Stored]:
        return rule, self.remembered(batch.start, partial(self._stored, batch))

    def sweep(self, request: Sweep) -> Sums:
        return with_kernels(len(self._list.keys), partial(self._sweep_with, request))

    def _sweep_with(self, request: Sweep, compiled: bool) -> Sums:
        inputs, probes = (
            [request.form.at_cells(parts, compiled) for parts in tensors]
            for tensors in (request.inputs, request.probes)
        )

        def part(piece: tuple[slice, np.ndarray]) -> tuple[Box, Sums]:
            batch, rows = piece
            rule, cells = self._as_swept(request.rule, batch)
            loss, outputs = rule(NUMPY, cells, [tensor.values(rows) for tensor in inputs])
            products = [p.derivatives(rows, o) for p, o in zip(probes, outputs, strict=False)]
            return (), Sums(0.0 if loss is None else float(np.sum(loss)), products)

        return add_up(
            request, map_in_order(part, list(zip(self._batches, self._rows, strict=True)))
        )

    def gram(self, mode: int, family: Family, mean: float) -> Operator:
        return sparse_gram(
            self._indices(), self._stored(slice(None)), self.shape, mode, family, mean
        )

    def listed(self) -> Listed:
        return Listed(
            Listing(
                Axes(self.shape), self._list.keys, self._list.codes, MISSING, coding=self.coding
            )
        )

    def _selected(self, keep: CellFilter) -> Observations:
        kept = keep(self._indices())
        return CellByCell(self.shape, self._list.keys[kept], self._list.codes[kept], self.coding)

    def batches(self) -> Iterator[Batch]:
        for batch in self._batches:
            weights = None if self._list.counts is None else self._list.counts[batch]
            yield Batch(self._indices(batch), self._list.codes[batch], weights)

    def codes_at(self, indices: Indices) -> np.ndarray:
        place, found = find(self._list.keys, np.ravel_multi_index(tuple(indices), self.shape))
        return (
            np.where(found, self._list.codes[place], MISSING)
            if found.any()
            else np.zeros(found.shape)
        )
