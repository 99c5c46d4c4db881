"""The chunks of a Dask array stay on the workers, packed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain
from operator import attrgetter
from typing import Any

import numpy as np

from .._families.base import Coding, Family
from .._util.backend import NUMPY
from .._util.checks import optional_import
from .base import Batch, Observations, Operator, Result
from .dense import InMemory, box_cells, checked_codes
from .listing import CellFilter
from .rules import (
    NO_NUMBERS,
    Box,
    Indices,
    Numbers,
    Stored,
    Sums,
    Sweep,
    add_up,
    box_indices,
    box_shape,
    cut_into_boxes,
    grid,
)

_MOST_FOR_START = 1 << 25  # cells gathered on one worker for the spectral start


@dataclass(frozen=True)
class _Chunk:
    box: Box
    coding: Coding
    tally: np.ndarray
    packed: Any
    numbers: Numbers = NO_NUMBERS

    @classmethod
    def pack(cls, box: Box, coding: Coding, codes: np.ndarray) -> _Chunk:
        return cls(box, coding, coding.tally(NUMPY, codes), coding.pack(codes))

    def codes(self) -> np.ndarray:
        return self.coding.unpack(self.packed, box_shape(self.box))

    def cells(self) -> Observations:
        return InMemory(self.codes(), self.coding).with_numbers(self.numbers)


def _read(coding: Coding, box: Box, values: np.ndarray, mask: np.ndarray | None) -> _Chunk:
    return _Chunk.pack(
        box, coding, checked_codes(coding, values, mask, [rows.start for rows in box])
    )


def _sweep(request: Sweep, chunk: _Chunk) -> Sums:
    loss, products = chunk.cells().sweep(request)
    return Sums(loss, [[piece.astype(request.dtype) for piece in cp] for cp in products])


def _where(code: int, chunk: _Chunk) -> np.ndarray:
    return np.argwhere(chunk.codes() == code) + [rows.start for rows in chunk.box]


def _select(keep: CellFilter, chunk: _Chunk) -> _Chunk:
    codes = chunk.codes()
    for box in cut_into_boxes(codes.shape, box_cells(NUMPY)):
        codes[box] *= keep(
            [i + rows.start for i, rows in zip(box_indices(box), chunk.box, strict=True)]
        )
    return _Chunk.pack(chunk.box, chunk.coding, codes)


def _map_pieces(function: Callable[[Stored], Result], chunk: _Chunk) -> list[Result]:
    return list(chunk.cells().map_pieces(function))


def _look_up(indices: Indices, chunk: _Chunk) -> np.ndarray:
    return chunk.codes()[tuple(i - rows.start for i, rows in zip(indices, chunk.box, strict=True))]


def _thin(strides: Sequence[int], chunk: _Chunk) -> tuple[Box, np.ndarray]:
    """Return the chunk's share of the tensor with every n-th slice kept, and its place there."""
    pairs = list(zip(chunk.box, strides, strict=True))
    codes = chunk.codes()[tuple(slice(-rows.start % n, None, n) for rows, n in pairs)].copy()
    return tuple(slice(-(-rows.start // n), -(-rows.stop // n)) for rows, n in pairs), codes


def _assemble(coding: Coding, numbers: Numbers, *pieces: tuple[Box, np.ndarray]) -> Observations:
    codes = np.empty([rows.stop for rows in pieces[-1][0]], pieces[0][1].dtype)
    for box, piece in pieces:
        codes[box] = piece
    return InMemory(codes, coding).with_numbers(numbers)


def _gram_product(arguments: Any, vectors: np.ndarray, cells: Observations) -> np.ndarray:
    return cells.gram(*arguments)(vectors)


def _task(function: Callable[..., Any], *inputs: Any) -> Any:
    return optional_import("dask", "dask").delayed(function, name="logistic", pure=False)(*inputs)


def _compute(tasks: Sequence[Any]) -> Sequence[Any]:
    return optional_import("dask", "dask").compute(*tasks, optimize_graph=False)


class Distributed(Observations):
    """These cells use Dask's default scheduler. A cluster recomputes any chunk that it loses."""

    def __init__(
        self, edges: Sequence[Sequence[int]], chunks: Sequence[Any], coding: Coding
    ) -> None:
        self.coding = coding
        self.shape, self._edges, self._boxes = tuple(cuts[-1] for cuts in edges), edges, grid(edges)
        self._chunks = optional_import("dask", "dask").persist(*chunks)
        self.tally = np.sum(_compute(self._each(attrgetter("tally"))), axis=0)

    @classmethod
    def from_array(cls, values: Any, mask: Any, coding: Coding) -> Distributed:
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
        return cls(
            edges, [_task(partial(_read, coding, box), *arrays) for box, *arrays in pieces], coding
        )

    def _each(self, function: Callable[[_Chunk], Any]) -> list[Any]:
        return [_task(function, chunk) for chunk in self._chunks]

    def sweep(self, request: Sweep) -> Sums:
        compact = request.with_parts(lambda _, part: part.astype(request.dtype))
        pairs = zip(self._boxes, self._chunks, strict=True)
        parts = _compute(
            [_task(partial(_sweep, compact.within(box)), chunk) for box, chunk in pairs]
        )
        return add_up(request, zip(self._boxes, parts, strict=True))

    def gram(self, mode: int, family: Family, mean: float) -> Operator:
        strides, sizes = [1] * len(self.shape), list(self.shape)
        others = [other for other in range(len(sizes)) if other != mode]
        while math.prod(sizes) > max(_MOST_FOR_START, sizes[mode]):
            longest = max(others, key=sizes.__getitem__)
            strides[longest] += 1 + strides[longest] // 8
            sizes[longest] = -(-self.shape[longest] // strides[longest])
        numbers = self.numbers.within(tuple(slice(None, None, stride) for stride in strides))
        pieces = self._each(partial(_thin, strides))
        fibres = _task(partial(_assemble, self.coding, numbers), *pieces).persist()
        product = partial(_gram_product, (mode, family, mean))
        return lambda vectors: _task(partial(product, vectors), fibres).compute()

    def _selected(self, keep: CellFilter) -> Observations:
        return Distributed(self._edges, self._each(partial(_select, keep)), self.coding)

    def with_numbers(self, numbers: Numbers) -> Observations:
        """Give each chunk its own numbers, so that passes need not send them."""
        if not numbers.given and not self.numbers.given:
            return self
        numbers = numbers.changed(np.asarray)
        chunks = [
            _task(partial(replace, numbers=numbers.within(box)), chunk)
            for box, chunk in zip(self._boxes, self._chunks, strict=True)
        ]
        cells = Distributed(self._edges, chunks, self.coding)
        cells.numbers = numbers
        return cells

    def map_pieces(self, function: Callable[[Stored], Result]) -> Iterable[Result]:
        return chain(*_compute(self._each(partial(_map_pieces, function))))

    def batches(self) -> Iterator[Batch]:
        for box, chunk in zip(self._boxes, self._chunks, strict=True):
            for batch in chunk.compute().cells().batches():
                yield Batch(
                    [i + rows.start for i, rows in zip(batch.indices, box, strict=True)],
                    batch.codes,
                )

    def where(self, code: int) -> np.ndarray:
        return np.vstack(_compute(self._each(partial(_where, code)))).T

    def map_chunks(self, function: Callable[[Box, np.ndarray], np.ndarray], dtype: str) -> Any:
        """Return a lazy array of ``function(box, codes)`` for each chunk."""
        array = optional_import("dask.array", "dask")
        pieces = np.empty(len(self._boxes), object)
        for k, task in enumerate(self._each(lambda chunk: function(chunk.box, chunk.codes()))):
            pieces[k] = array.from_delayed(task, box_shape(self._boxes[k]), dtype)
        return array.block(pieces.reshape([len(cuts) - 1 for cuts in self._edges]).tolist())

    def codes_at(self, indices: Indices) -> np.ndarray:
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
        codes = np.empty(len(owner), self.coding.code_of(np.nan).dtype)
        for at, found in zip(asked.values(), _compute(tasks), strict=True):
            codes[at] = found
        return codes
