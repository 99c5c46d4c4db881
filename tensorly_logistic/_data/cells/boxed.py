"""Observations that are swept box by box."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..._families.likelihood import Coding
from ..._forms.base import Layout
from ..._forms.cp import CP
from ..._kernels.boxes import Box, Indices, box_indices, cut_into_boxes
from ..._kernels.generic import BoxMatrix, sweep_box
from ..._kernels.prepared import PreparedPass
from ..._kernels.request import Sums, Sweep, add_up
from ..._util.backend import NUMPY, Ops, Tensor
from ..._util.jit import with_kernels
from ..._util.threads import map_in_order
from .base import Batch, Observations, Operator
from .listed import CellFilter, Listed

_SMALLEST_SHARED = 1 << 17  # fewer cells than this are not worth a second thread
_MOST_FOR_START = 1 << 28  # a larger tensor starts from an even spread of its fibres
_LARGEST_COPY = 1 << 26  # beyond this, a selection stores bits and not a second tensor


def box_cells(ops: Ops, device: Any = None) -> int:
    """NumPy tiles boxes further; other backends take a box in one step."""
    return 1 << 26 if ops.is_accelerator(device) else 1 << 19


@lru_cache(maxsize=16)
def _gram_product(ops: Ops, coding: Coding, mode: int) -> Callable[..., Tensor]:
    def product(codes: Tensor, mean: float, vectors: Tensor | None) -> Tensor:
        unfolded = ops.reshape(ops.moveaxis(codes, mode, 0), (codes.shape[mode], -1))
        fibres = coding.centred(ops.cast(unfolded, "float32"), mean)
        right = ops.transpose(fibres)
        return ops.matmul(fibres, right if vectors is None else ops.matmul(right, vectors))

    return ops.compile(product)


class Boxed(Observations):
    """Cells that can be read as codes, a box at a time."""

    uncut: int | None = None  # a mode that every box holds whole

    def __init__(
        self, shape: Sequence[int], coding: Coding, ops: Ops = NUMPY, device: Any = None
    ) -> None:
        self.shape, self.coding = tuple(shape), coding
        self.ops, self.device = ops, device
        n_cells = box_cells(ops, device)
        if ops is NUMPY and self.size > _SMALLEST_SHARED:
            n_cells = min(n_cells, int(0.55 * self.size))
        self.boxes = cut_into_boxes(self.shape, n_cells, self.uncut)
        self.tally = np.sum(
            list(self._map(lambda box: coding.tally(ops, self.read(box)), self.boxes)), axis=0
        )

    @abstractmethod
    def read(self, box: Box) -> Tensor: ...

    def _layout(self, request: Sweep, box: Box) -> Layout:
        return request.layout(box)

    def box_matrix(self, position: int, layout: Layout) -> BoxMatrix:
        box = self.boxes[position]
        return BoxMatrix.of(self.ops, box, self.read(box), layout)

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        # Other backends bring threads of their own.
        return map_in_order(function, items) if self.ops is NUMPY else map(function, items)

    @cached_property
    def _prepared(self) -> PreparedPass:
        return PreparedPass(self.shape, self.boxes)

    def sweep(self, request: Sweep) -> Sums:
        can_compile = self.ops is NUMPY and request.dtype == "float32"
        run = partial(self._sweep_with, request)
        return with_kernels(self.size * request.effort, run) if can_compile else run(False)

    def _sweep_with(self, request: Sweep, compiled: bool) -> Sums:
        task = request.rule.task(request.rule.likelihood.kernels(compiled))
        if task is not None and request.form is CP:
            return self._prepared.sweep(task, request, self.box_matrix)

        def part(position: int) -> tuple[Box, Sums]:
            matrix = self.box_matrix(position, self._layout(request, self.boxes[position]))
            return matrix.box, sweep_box(self.ops, compiled, matrix, request)

        return add_up(request, self._map(part, range(len(self.boxes))))

    def gram(self, mode: int, mean: float | None = None) -> Operator:
        ops, size = self.ops, self.shape[mode]
        centre = self.mean if mean is None else mean
        boxes = cut_into_boxes(self.shape, box_cells(ops, self.device) // 2, whole=mode)
        boxes = boxes[:: -(-self.size // _MOST_FOR_START)]

        product = _gram_product(ops, self.coding, mode)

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

    def batches(self) -> Iterator[Batch]:
        for box in self.boxes:
            codes = self.ops.fetch(self.read(box))
            local = np.nonzero(codes)
            indices = [index + rows.start for index, rows in zip(local, box, strict=True)]
            yield Batch(indices, codes[local])


class InMemory(Boxed):
    """Codes held as one array of any backend, whose device gets floats up to ``widest``."""

    def __init__(
        self, codes: Tensor, coding: Coding, ops: Ops = NUMPY, widest: str = "float64"
    ) -> None:
        self.codes, self._widest = codes, widest
        self._matrices: dict[tuple[int, Layout], BoxMatrix] = {}
        super().__init__(codes.shape, coding, ops, ops.device(codes))

    def _with_codes(self, codes: Tensor, ops: Ops, widest: str) -> InMemory:
        return InMemory(codes, self.coding, ops, widest)

    @cached_property
    def _on_host(self) -> InMemory:
        return self._with_codes(self.ops.fetch(self.codes), NUMPY, "float64")

    def sweep(self, request: Sweep) -> Sums:
        if request.dtype == "float64" and self._widest == "float32":
            return self._on_host.sweep(request)
        return super().sweep(request)

    def read(self, box: Box) -> Tensor:
        return self.codes[box]

    def whole(self) -> Tensor:
        return self.codes

    def box_matrix(self, position: int, layout: Layout) -> BoxMatrix:
        if (position, layout) not in self._matrices:
            self._matrices[position, layout] = super().box_matrix(position, layout)
        return self._matrices[position, layout]

    def select(self, keep: CellFilter) -> Observations:
        if self.ops is NUMPY and self.size > _LARGEST_COPY:
            return super().select(keep)
        return self._copy_with(keep)

    def _copy_with(self, keep: CellFilter) -> Observations:
        kept = np.empty(self.shape, np.int8)
        for box in self.boxes:
            kept[box] = keep(box_indices(box))
        return self._with_codes(
            self.codes * self.ops.send(kept, self.device), self.ops, self._widest
        )

    def codes_at(self, indices: Indices) -> np.ndarray:
        sent = tuple(self.ops.send(index, self.device) for index in indices)
        return self.ops.fetch(self.codes[sent])

    def restrict(self, rows: Indices) -> Observations | None:
        # Each new shape would cost JAX a compilation, and PyTorch gains little.
        if self.ops is not NUMPY:
            return None
        codes = self.codes
        for mode, chosen in enumerate(rows):
            codes = codes.take(chosen, axis=mode)
        return InMemory(codes, self.coding)


class Selected(Boxed):
    """Part of another tensor's cells, remembered at one bit a cell."""

    def __init__(self, parent: Boxed, keep: CellFilter) -> None:
        self._parent, self._keep = parent, keep
        self._bits = np.empty((*parent.shape[:-1], -(-parent.shape[-1] // 8)), np.uint8)
        for box in cut_into_boxes(parent.shape, box_cells(NUMPY), whole=len(parent.shape) - 1):
            self._bits[box[:-1]] = np.packbits(keep(box_indices(box)), axis=-1)
        super().__init__(parent.shape, parent.coding)

    def read(self, box: Box) -> Tensor:
        start, stop = box[-1].start, box[-1].stop
        bits = np.unpackbits(self._bits[(*box[:-1], slice(start // 8, -(-stop // 8)))], axis=-1)
        return self._parent.read(box) * bits.view(np.int8)[..., start % 8 :][..., : stop - start]

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._parent.codes_at(indices) * self._keep(indices)

    def listed(self) -> Listed:
        return self._parent.listed().where(self._keep)
