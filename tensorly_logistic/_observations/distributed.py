"""Observations from a Dask array. Its chunks stay on the workers, at a bit or two a cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from .._core.backend import NUMPY
from .._core.checks import optional_import
from .base import Box, CellFilter, Indices, Listed, Observations, Operator, Sums, Sweep, add_up
from .boxes import box_indices, box_shape, cut_into_boxes, grid
from .dense import checked_signs
from .signs import count_signs
from .tiled import InMemory, box_cells

_MOST_FOR_START = 1 << 25  # cells gathered on one worker for the spectral start


@dataclass(frozen=True)
class _Chunk:
    box: Box
    counts: tuple[int, int]
    ones: np.ndarray
    observed: np.ndarray | None

    @classmethod
    def pack(cls, box: Box, signs: np.ndarray) -> _Chunk:
        counts = count_signs(NUMPY, signs)
        return cls(
            box,
            counts,
            np.packbits(signs < 0),
            None if counts[0] == signs.size else np.packbits(signs != 0),
        )

    def signs(self) -> np.ndarray:
        shape = box_shape(self.box)
        signs = np.unpackbits(self.ones, count=math.prod(shape)).view(np.int8)
        signs *= -2
        signs += (
            1
            if self.observed is None
            else np.unpackbits(self.observed, count=signs.size).view(np.int8)
        )
        return signs.reshape(shape)


def _read(box: Box, values: np.ndarray, mask: np.ndarray | None) -> _Chunk:
    return _Chunk.pack(box, checked_signs(values, mask, [rows.start for rows in box]))


def _counts(chunk: _Chunk) -> tuple[int, int]:
    return chunk.counts


def _sweep(request: Sweep, chunk: _Chunk) -> Sums:
    loss, products = InMemory(chunk.signs()).sweep(request)
    return Sums(loss, [[piece.astype(request.dtype) for piece in cp] for cp in products])


def _select(keep: CellFilter, chunk: _Chunk) -> _Chunk:
    signs = chunk.signs()
    for box in cut_into_boxes(signs.shape, box_cells(NUMPY)):
        signs[box] *= keep(
            [i + rows.start for i, rows in zip(box_indices(box), chunk.box, strict=True)]
        )
    return _Chunk.pack(chunk.box, signs)


def _look_up(indices: Indices, chunk: _Chunk) -> np.ndarray:
    return chunk.signs()[tuple(i - rows.start for i, rows in zip(indices, chunk.box, strict=True))]


def _thin(strides: Sequence[int], chunk: _Chunk) -> tuple[Box, np.ndarray]:
    """The chunk's share of the tensor with every n-th slice kept, and its place there."""
    pairs = list(zip(chunk.box, strides, strict=True))
    signs = chunk.signs()[tuple(slice(-rows.start % n, None, n) for rows, n in pairs)].copy()
    return tuple(slice(-(-rows.start // n), -(-rows.stop // n)) for rows, n in pairs), signs


def _assemble(*pieces: tuple[Box, np.ndarray]) -> InMemory:
    signs = np.empty([rows.stop for rows in pieces[-1][0]], np.int8)
    for box, piece in pieces:
        signs[box] = piece
    return InMemory(signs)


def _gram_product(mode: int, rate: float, vectors: np.ndarray, cells: InMemory) -> np.ndarray:
    return cells.gram(mode, rate)(vectors)


def _task(function: Callable[..., Any], *inputs: Any) -> Any:
    return optional_import("dask", "dask").delayed(function, name="logistic", pure=False)(*inputs)


def _compute(tasks: Sequence[Any]) -> Sequence[Any]:
    return optional_import("dask", "dask").compute(*tasks, optimize_graph=False)


class Distributed(Observations):
    """Uses whichever scheduler is Dask's default. A cluster recomputes any chunk it loses."""

    def __init__(self, edges: Sequence[Sequence[int]], chunks: Sequence[Any]) -> None:
        self.shape, self._edges, self._boxes = tuple(cuts[-1] for cuts in edges), edges, grid(edges)
        self._chunks = optional_import("dask", "dask").persist(*chunks)
        self.n_observed, self.n_ones = map(sum, zip(*_compute(self._each(_counts)), strict=True))

    @classmethod
    def from_array(cls, values: Any, mask: Any) -> Distributed:
        values = values.rechunk(tuple(tuple(n for n in sizes if n) for sizes in values.chunks))
        edges = [[0, *accumulate(sizes)] for sizes in values.chunks]
        masks = [None] * values.npartitions
        if mask is not None:
            masks = (
                optional_import("dask.array", "dask")
                .asarray(mask)
                .rechunk(values.chunks)
                .to_delayed()
                .ravel()
            )
        pieces = zip(grid(edges), values.to_delayed().ravel(), masks, strict=True)
        return cls(edges, [_task(partial(_read, box), *arrays) for box, *arrays in pieces])

    def _each(self, function: Callable[[_Chunk], Any]) -> list[Any]:
        return [_task(function, chunk) for chunk in self._chunks]

    def sweep(self, request: Sweep) -> Sums:
        compact = request.with_factors(lambda mode, factor: factor.astype(request.dtype))
        pairs = zip(self._boxes, self._chunks, strict=True)
        parts = _compute(
            [_task(partial(_sweep, compact.within(box)), chunk) for box, chunk in pairs]
        )
        return add_up(request, zip(self._boxes, parts, strict=True))

    def gram(self, mode: int) -> Operator:
        strides, sizes = [1] * len(self.shape), list(self.shape)
        others = [other for other in range(len(sizes)) if other != mode]
        while math.prod(sizes) > max(_MOST_FOR_START, sizes[mode]):
            longest = max(others, key=sizes.__getitem__)
            strides[longest] += 1 + strides[longest] // 8
            sizes[longest] = -(-self.shape[longest] // strides[longest])
        fibres = _task(_assemble, *self._each(partial(_thin, strides))).persist()
        return lambda vectors: _task(
            partial(_gram_product, mode, self.rate, vectors), fibres
        ).compute()

    def select(self, keep: CellFilter) -> Observations:
        return Distributed(self._edges, self._each(partial(_select, keep)))

    def listed(self) -> Iterator[Listed]:
        for box, chunk in zip(self._boxes, self._chunks, strict=True):
            for batch in InMemory(chunk.compute().signs()).listed():
                yield Listed(
                    [i + rows.start for i, rows in zip(batch.indices, box, strict=True)], batch.ones
                )

    def map_chunks(self, function: Callable[[Box, np.ndarray], np.ndarray], dtype: str) -> Any:
        """A lazy array of ``function(box, signs)`` for each chunk."""
        array = optional_import("dask.array", "dask")
        pieces = np.empty(len(self._boxes), object)
        for k, task in enumerate(self._each(lambda chunk: function(chunk.box, chunk.signs()))):
            pieces[k] = array.from_delayed(task, box_shape(self._boxes[k]), dtype)
        return array.block(pieces.reshape([len(cuts) - 1 for cuts in self._edges]).tolist())

    def signs_at(self, indices: Indices) -> np.ndarray:
        places = [
            np.searchsorted(cuts, i, "right") - 1
            for cuts, i in zip(self._edges, indices, strict=True)
        ]
        owner = np.ravel_multi_index(tuple(places), [len(cuts) - 1 for cuts in self._edges])
        asked = {k: owner == k for k in np.unique(owner)}
        tasks = [
            _task(partial(_look_up, [i[at] for i in indices]), self._chunks[k])
            for k, at in asked.items()
        ]
        signs = np.empty(len(owner), np.int8)
        for at, found in zip(asked.values(), _compute(tasks), strict=True):
            signs[at] = found
        return signs
