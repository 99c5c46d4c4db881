"""Observations that are swept box by box."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np

from .._core.backend import NUMPY, Ops, Tensor
from .._core.threads import map_in_order
from .accelerator import with_kernels
from .base import Box, CellFilter, Indices, Listed, Observations, Operator, Sums, Sweep, add_up
from .block import Block, sweep_block
from .boxes import box_indices, cut_into_boxes
from .rules import centred
from .signs import count_signs

_SMALLEST_SHARED = 1 << 17  # fewer cells than this are not worth a second thread
_MOST_FOR_START = 1 << 28  # a larger tensor starts from an even spread of its fibres
_LARGEST_COPY = 1 << 26  # beyond this, a selection stores bits and not a second tensor


def box_cells(ops: Ops, device: Any = None) -> int:
    """NumPy tiles boxes further; other backends take a box in one step."""
    return 1 << 26 if ops.is_accelerator(device) else 1 << 19


@cache
def _gram_product(ops: Ops, mode: int) -> Callable[..., Tensor]:
    def product(signs: Tensor, rate: float, vectors: Tensor | None) -> Tensor:
        unfolded = ops.reshape(ops.moveaxis(signs, mode, 0), (signs.shape[mode], -1))
        fibres = centred(ops.cast(unfolded, "float32"), rate)
        right = ops.transpose(fibres)
        return ops.matmul(fibres, right if vectors is None else ops.matmul(right, vectors))

    return ops.compile(product)


class Tiled(Observations):
    """Cells that can be read as signs, a box at a time."""

    def __init__(self, shape: Sequence[int], ops: Ops = NUMPY, device: Any = None) -> None:
        self.shape = tuple(shape)
        self.ops, self.device = ops, device
        n_cells = box_cells(ops, device)
        if ops is NUMPY and self.size > _SMALLEST_SHARED:
            n_cells = min(n_cells, int(0.55 * self.size))
        self.boxes = cut_into_boxes(self.shape, n_cells)
        counts = list(self._map(lambda box: count_signs(ops, self.read(box)), self.boxes))
        self.n_observed, self.n_ones = map(sum, zip(*counts, strict=True))

    @abstractmethod
    def read(self, box: Box) -> Tensor: ...

    def _block(self, position: int) -> Block:
        box = self.boxes[position]
        return Block.of(self.ops, box, self.read(box))

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        # Other backends bring threads of their own.
        return map_in_order(function, items) if self.ops is NUMPY else map(function, items)

    def sweep(self, request: Sweep) -> Sums:
        can_compile = self.ops is NUMPY and request.dtype == "float32"
        run = partial(self._sweep_with, request)
        return with_kernels(self.size, run) if can_compile else run(None)

    def _sweep_with(self, request: Sweep, kernels: ModuleType | None) -> Sums:
        def part(position: int) -> tuple[Box, Sums]:
            block = self._block(position)
            return block.box, sweep_block(self.ops, kernels, block, request)

        return add_up(request, self._map(part, range(len(self.boxes))))

    def gram(self, mode: int, rate: float | None = None) -> Operator:
        ops, size = self.ops, self.shape[mode]
        centre = self.rate if rate is None else rate
        boxes = cut_into_boxes(self.shape, box_cells(ops, self.device) // 2, whole=mode)
        boxes = boxes[:: -(-self.size // _MOST_FOR_START)]

        product = _gram_product(ops, mode)

        def multiply(vectors: np.ndarray) -> np.ndarray:
            sent = ops.send(vectors.astype("float32"), self.device)
            whole = 2 * vectors.shape[1] >= size  # then the Gram matrix itself is cheaper

            def part(box: Box) -> np.ndarray:
                return ops.fetch(product(self.read(box), centre, None if whole else sent))

            total = sum(self._map(part, boxes), np.zeros((size, size) if whole else vectors.shape))
            return total @ vectors if whole else total

        return multiply

    def select(self, keep: CellFilter) -> Observations:
        return Selected(self, keep)

    def listed(self) -> Iterator[Listed]:
        for box in self.boxes:
            signs = self.ops.fetch(self.read(box))
            local = np.nonzero(signs)
            indices = [index + rows.start for index, rows in zip(local, box, strict=True)]
            yield Listed(indices, signs[local] < 0)


class InMemory(Tiled):
    """Signs held as one int8 array of any backend, whose device gets floats up to ``widest``."""

    def __init__(self, signs: Tensor, ops: Ops = NUMPY, widest: str = "float64") -> None:
        self.signs, self._widest = signs, widest
        super().__init__(signs.shape, ops, ops.device(signs))

    @cached_property
    def _on_host(self) -> InMemory:
        return InMemory(self.ops.fetch(self.signs))

    def sweep(self, request: Sweep) -> Sums:
        if request.dtype == "float64" and self._widest == "float32":
            return self._on_host.sweep(request)
        return super().sweep(request)

    def read(self, box: Box) -> Tensor:
        return self.signs[box]

    def whole(self) -> Tensor:
        return self.signs

    @cached_property
    def _blocks(self) -> list[Block]:
        return [Block.of(self.ops, box, self.signs[box]) for box in self.boxes]

    def _block(self, position: int) -> Block:
        return self._blocks[position]

    def select(self, keep: CellFilter) -> Observations:
        if self.ops is NUMPY and self.size > _LARGEST_COPY:
            return super().select(keep)
        kept = np.empty(self.shape, np.int8)
        for box in self.boxes:
            kept[box] = keep(box_indices(box))
        return InMemory(self.signs * self.ops.send(kept, self.device), self.ops, self._widest)

    def signs_at(self, indices: Indices) -> np.ndarray:
        sent = tuple(self.ops.send(index, self.device) for index in indices)
        return self.ops.fetch(self.signs[sent])

    def restrict(self, rows: Indices) -> Observations | None:
        # Each new shape would cost JAX a compilation, and PyTorch gains little.
        if self.ops is not NUMPY:
            return None
        signs = self.signs
        for mode, chosen in enumerate(rows):
            signs = signs.take(chosen, axis=mode)
        return InMemory(signs)


class Selected(Tiled):
    """Part of another tensor's cells, remembered at one bit a cell."""

    def __init__(self, parent: Tiled, keep: CellFilter) -> None:
        self._parent, self._keep = parent, keep
        self._bits = np.empty((*parent.shape[:-1], -(-parent.shape[-1] // 8)), np.uint8)
        for box in cut_into_boxes(parent.shape, box_cells(NUMPY), whole=len(parent.shape) - 1):
            self._bits[box[:-1]] = np.packbits(keep(box_indices(box)), axis=-1)
        super().__init__(parent.shape)

    def read(self, box: Box) -> Tensor:
        start, stop = box[-1].start, box[-1].stop
        bits = np.unpackbits(self._bits[(*box[:-1], slice(start // 8, -(-stop // 8)))], axis=-1)
        return self._parent.read(box) * bits.view(np.int8)[..., start % 8 :][..., : stop - start]

    def signs_at(self, indices: Indices) -> np.ndarray:
        return self._parent.signs_at(indices) * self._keep(indices)
