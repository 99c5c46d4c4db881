"""These observations are dense arrays, which are swept box by box."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, cast

import numpy as np

from .._families.base import MISSING, SIGNS, ZERO, Coding, Family, observed_in
from .._forms.forms import CP, Factors, Layout, whole_tensor
from .._util.backend import NUMPY, Ops, Placement, Tensor, to_host
from .._util.threads import map_in_order
from .base import Batch, Observations, Operator, Piece, Result
from .listing import CellFilter, Listed
from .rules import (
    Box,
    Flat,
    Indices,
    Numbers,
    Stored,
    Sums,
    Sweep,
    add_up,
    box_indices,
    centred_scores,
    cut_into_boxes,
)
from .sweep import PreparedPass, as_matrix, kernels_for, sweep_matrix

_SMALLEST_SHARED = 1 << 17  # fewer cells than this are not worth a second thread
_MOST_FOR_START = 1 << 28  # a larger tensor starts from an even spread of its fibres
_LARGEST_COPY = 1 << 26  # beyond this, a selection stores bits and not a second tensor

_LARGEST_LOADED_MAP = 1 << 28  # larger memory-mapped tensors are read again in each sweep

_LARGEST_BLOCK_COPY = 1 << 22  # cells; of a smaller tensor, one copy saves many slow look-ups


def box_cells(ops: Ops, device: Any = None) -> int:
    """Return the most cells in a box. NumPy tiles it further, other backends take it whole."""
    return 1 << 26 if ops.is_accelerator(device) else 1 << 19


@lru_cache(maxsize=16)
def _gram_product(ops: Ops, family: Family, dtype: str) -> Callable[..., Tensor]:
    def product(unfolded: Stored, mean: float, vectors: Tensor | None) -> Tensor:
        fibres = centred_scores(ops, family, unfolded, mean, dtype)
        right = ops.transpose(fibres)
        return ops.matmul(fibres, right if vectors is None else ops.matmul(right, vectors))

    return ops.compile(product)


class Boxed(Observations):
    """These cells can be read as codes, a box at a time."""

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

    def _stored(self, box: Box) -> Stored:
        return Stored(self.read(box), self.numbers.within(box))

    def box_matrix(self, position: int, layout: Layout, dtype: str) -> Stored:
        return as_matrix(self.ops, self.coding, self._stored(self.boxes[position]), layout, dtype)

    def _flat(self, position: int, layout: Layout) -> Flat:
        return self.box_matrix(position, layout, "float32").flattened()

    def map_pieces(self, function: Callable[[Stored], Result]) -> Iterable[Result]:
        def apply(box: Box) -> Result:
            return function(Stored(self.ops.fetch(self.read(box)), self.numbers.within(box)))

        return self._map(apply, self.boxes)

    def pieces_with(self, tensors: Sequence[Factors]) -> Iterator[Piece]:
        for box in self.boxes:
            within = ([f[rows] for f, rows in zip(each, box, strict=True)] for each in tensors)
            cells = Stored(self.ops.fetch(self.read(box)), self.numbers.within(box))
            yield box_indices(box), cells, [whole_tensor(each, Placement(NUMPY)) for each in within]

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        # Other backends bring threads of their own.
        return map_in_order(function, items) if self.ops is NUMPY else map(function, items)

    @cached_property
    def _prepared(self) -> PreparedPass:
        return PreparedPass(self.shape, self.boxes)

    def sweep(self, request: Sweep) -> Sums:
        can_compile = self.ops is NUMPY and request.dtype == "float32" and request.rule.can_compile
        kernels = kernels_for(request.rule.work(self.size)) if can_compile else None
        if kernels and request.form is CP and len(request.inputs) == 1:
            return self._prepared.sweep(kernels, request, self._flat)

        def part(position: int) -> tuple[Box, Sums]:
            box = self.boxes[position]
            layout = self._layout(request, box)
            matrix = self.box_matrix(position, layout, request.dtype)
            return box, sweep_matrix(self.ops, kernels, layout, matrix, request.within(box))

        return add_up(request, self._map(part, range(len(self.boxes))))

    def gram(self, mode: int, family: Family, mean: float) -> Operator:
        ops, size = self.ops, self.shape[mode]
        boxes = cut_into_boxes(self.shape, box_cells(ops, self.device) // 2, whole=mode)
        boxes = boxes[:: -(-self.size // _MOST_FOR_START)]

        is_fine = ops.dtype(self.read(boxes[0])) == "float64" and family.needs_double(self.extremes)
        dtype = "float64" if is_fine else "float32"
        product = _gram_product(ops, family, dtype)
        layout = Layout((mode,), tuple(m for m in range(len(self.shape)) if m != mode))

        def multiply(vectors: np.ndarray) -> np.ndarray:
            sent = ops.send(vectors.astype("float32"), self.device)
            whole = 2 * vectors.shape[1] >= size  # then the Gram matrix itself is cheaper

            def part(box: Box) -> np.ndarray:
                stored = Stored(self.read(box), self.numbers._replace(weights=None).within(box))
                unfolded = as_matrix(ops, self.coding, stored, layout, dtype)
                return ops.fetch(product(unfolded, mean, None if whole else sent))

            total = sum(self._map(part, boxes), np.zeros((size, size) if whole else vectors.shape))
            return total @ vectors if whole else total

        return multiply

    def _selected(self, keep: CellFilter) -> Observations:
        return Selected(self, keep)

    def filled(self) -> Observations:
        # A missing cell may lack its numbers too, and not every family admits a 0.
        can_fill = self.coding == SIGNS and not self.numbers.given
        return Filled(self) if can_fill and self.n_observed < self.size else self

    def batches(self) -> Iterator[Batch]:
        for box in self.boxes:
            codes = self.ops.fetch(self.read(box))
            local = np.nonzero(codes)
            indices = [index + rows.start for index, rows in zip(local, box, strict=True)]
            yield Batch(indices, codes[local])

    def where(self, code: int) -> np.ndarray:
        def within(box: Box) -> np.ndarray:
            return np.argwhere(self.ops.fetch(self.read(box)) == code) + [r.start for r in box]

        return np.vstack(list(self._map(within, self.boxes))).T


class InMemory(Boxed):
    """The codes are one array of any backend, whose device gets floats up to ``widest``."""

    def __init__(
        self, codes: Tensor, coding: Coding, ops: Ops = NUMPY, widest: str = "float64"
    ) -> None:
        self.codes, self._widest, self.is_on_host = codes, widest, ops is NUMPY
        super().__init__(codes.shape, coding, ops, ops.device(codes))

    def _with_codes(self, codes: Tensor, ops: Ops, widest: str) -> InMemory:
        return InMemory(codes, self.coding, ops, widest)

    def with_numbers(self, numbers: Numbers) -> Observations:
        return super().with_numbers(numbers.changed(np.asarray))

    def _on_host(self) -> Observations:
        cells = self._with_codes(self.ops.fetch(self.codes), NUMPY, "float64")
        return cells.with_numbers(self.numbers)

    def sweep(self, request: Sweep) -> Sums:
        if request.dtype == "float64" and self._widest == "float32":
            return self.remembered("host", self._on_host).sweep(request)
        return super().sweep(request)

    def read(self, box: Box) -> Tensor:
        return self.codes[box]

    def whole(self) -> Tensor:
        return self.codes

    def _picked(self, share: float, rng: np.random.Generator) -> Iterator[list[np.ndarray]]:
        if share >= 1 / 4:  # below that, drawing positions is quicker
            return super()._picked(share, rng)
        keys = np.sort(rng.integers(self.size, size=int(share * self.size)))
        drawn = np.unravel_index(keys, self.shape)
        codes = self.codes_at(drawn)
        return iter([[array[codes != MISSING] for array in (*drawn, codes, np.ones(len(keys)))]])

    def box_matrix(self, position: int, layout: Layout, dtype: str) -> Stored:
        has_floats = self.coding != SIGNS or bool(self.numbers.given)
        compute = partial(super().box_matrix, position, layout, dtype)
        return self.remembered((position, layout, has_floats and dtype), compute)

    def _flat(self, position: int, layout: Layout) -> Flat:
        return self.remembered((position, layout), partial(super()._flat, position, layout))

    def _selected(self, keep: CellFilter) -> Observations:
        if self.ops is NUMPY and self.size > _LARGEST_COPY:
            return super()._selected(keep)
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

        def taken(array: np.ndarray) -> np.ndarray:
            for mode, chosen in enumerate(rows):
                array = array.take(chosen, mode) if array.shape[mode] == self.shape[mode] else array
            return array

        return InMemory(taken(self.codes), self.coding).with_numbers(self.numbers.changed(taken))


class Selected(Boxed):
    """This is part of another tensor's cells, remembered at one bit a cell."""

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


class Filled(Boxed):
    """This is another tensor of 0s and 1s, with a 0 in each missing cell."""

    def __init__(self, parent: Boxed) -> None:
        self._parent = parent
        super().__init__(parent.shape, parent.coding, parent.ops, parent.device)

    def read(self, box: Box) -> Tensor:
        codes = self._parent.read(box)
        return codes + ZERO * self.ops.cast(codes == MISSING, "int8")

    def codes_at(self, indices: Indices) -> np.ndarray:
        codes = self._parent.codes_at(indices)
        return np.where(codes == MISSING, ZERO, codes)


def _read_box(
    coding: Coding, values: np.ndarray, mask: np.ndarray | None, box: Box, origin: Sequence[int]
) -> np.ndarray:
    def locate(index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i + rows.start + at for i, rows, at in zip(index, box, origin, strict=True))

    piece = values[box]
    piece = np.ma.filled(piece.astype(float), np.nan) if np.ma.is_masked(piece) else piece
    observed = None if mask is None else np.asarray(np.ma.filled(mask[box], 0))
    return coding.encode(NUMPY, np.asarray(piece), observed_in(NUMPY, observed, locate), locate)


def checked_codes(
    coding: Coding, values: np.ndarray, mask: np.ndarray | None, origin: Sequence[int]
) -> np.ndarray:
    """Convert box by box. ``origin`` is where the array lies in the user's tensor."""
    codes = np.empty(values.shape, coding.code_of(np.nan).dtype)

    def convert(box: Box) -> None:
        codes[box] = _read_box(coding, values, mask, box, origin)

    list(map_in_order(convert, cut_into_boxes(values.shape, box_cells(NUMPY) // 2)))
    return codes


class Mapped(Boxed):
    """This tensor stays on disk."""

    def __init__(self, values: np.ndarray, mask: np.ndarray | None, coding: Coding) -> None:
        self._values, self._mask = values, mask
        super().__init__(values.shape, coding)

    def read(self, box: Box) -> Tensor:
        return _read_box(self.coding, self._values, self._mask, box, [0] * len(box))

    def codes_at(self, indices: Indices) -> np.ndarray:
        observed = None if self._mask is None else self._mask[tuple(indices)] == 1
        return self.coding.encode(NUMPY, np.asarray(self._values[tuple(indices)]), observed, tuple)


def dense_observations(
    coding: Coding, ops: Ops, values: Any, mask: Any, dtype: str
) -> Observations:
    """Return an array's cells. ``dtype`` is the widest float type allowed on its device."""
    if ops is not NUMPY:
        codes = coding.encode(ops, values, observed_in(ops, mask), tuple)
        return InMemory(ops.gathered(codes), coding, ops, dtype)
    if isinstance(values, np.memmap) and values.size > _LARGEST_LOADED_MAP:
        return Mapped(values, mask, coding)
    return InMemory(checked_codes(coding, values, mask, [0] * values.ndim), coding)


def can_spare_fibres(shape: Sequence[int], mode: int) -> bool:
    """Tell whether other cells say anything of a held-out fibre, which in a matrix is a slice."""
    return sum(size > 1 for m, size in enumerate(shape) if m != mode) > 1


class WholeFibres(InMemory):
    uncut: int

    def __init__(self, codes: Tensor, coding: Coding, ops: Ops, widest: str, mode: int) -> None:
        self.uncut = mode
        super().__init__(codes, coding, ops, widest)

    @property
    def histogram(self) -> None:
        return None

    def map_pieces(self, function: Callable[[Stored], Result]) -> Iterable[Result]:
        """Apply a function to pieces that are matrices whose rows are fibres."""
        as_fibres = partial(as_matrix, NUMPY, self.coding, layout=self._fibres, dtype="float64")
        return super().map_pieces(lambda piece: function(as_fibres(piece)))

    def pieces_with(self, tensors: Sequence[Factors]) -> Iterator[Piece]:
        def as_fibres(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, self.uncut, -1).reshape(-1, self.shape[self.uncut])

        for indices, cells, values in super().pieces_with(tensors):
            yield (
                list(map(as_fibres, np.broadcast_arrays(*indices))),
                as_matrix(NUMPY, self.coding, cells, self._fibres, "float64"),
                list(map(as_fibres, values)),
            )

    @property
    def _fibres(self) -> Layout:
        return Layout(tuple(m for m in range(len(self.shape)) if m != self.uncut), (self.uncut,))

    def _with_codes(self, codes: Tensor, ops: Ops, widest: str) -> InMemory:
        return WholeFibres(codes, self.coding, ops, widest, self.uncut)

    def _layout(self, request: Sweep, box: Box) -> Layout:
        return self._fibres

    def _selected(self, keep: CellFilter) -> Observations:
        """Select each fibre by its first cell, unless fibres are whole slices."""
        if not can_spare_fibres(self.shape, self.uncut):
            return self._copy_with(keep)
        return self._copy_with(
            lambda cells: keep([index * (m != self.uncut) for m, index in enumerate(cells)])
        )

    def held_out(self, keep: CellFilter, training: Observations) -> Observations:
        test = cast(WholeFibres, self.select(keep))
        return (
            test if can_spare_fibres(self.shape, self.uncut) else _Remainder(test, self, training)
        )

    def restrict(self, rows: Indices) -> Observations | None:
        return None


class _Remainder(WholeFibres):
    """The loss of these parts of fibres is what they add to that of the other parts."""

    def __init__(self, test: WholeFibres, whole: Observations, training: Observations) -> None:
        vars(self).update(vars(test))
        self._whole, self._training = whole, training

    def sweep(self, request: Sweep) -> Sums:
        whole, training = self._whole.sweep(request), self._training.sweep(request)
        pairs = zip(whole.products, training.products, strict=True)
        return Sums(whole.loss - training.loss, [list(map(np.subtract, *pair)) for pair in pairs])


def _codes(cells: Observations, rows: Indices) -> np.ndarray:
    if cells.size > _LARGEST_BLOCK_COPY:
        return cells.codes_at(np.broadcast_arrays(*np.ix_(*rows)))
    codes = cells.remembered("codes", lambda: to_host(cells.whole(), None))
    for mode in sorted(range(len(rows)), key=lambda m: len(rows[m]) / cells.shape[m]):
        codes = codes.take(rows[mode], mode)
    return codes


def can_gather(cells: Observations, rows: Indices) -> bool:
    """Tell whether a block's cells can be read alone, and sooner than a pass visits them all."""
    is_apart = not cells.is_sample and not isinstance(cells, WholeFibres)
    return is_apart and math.prod(map(len, rows)) <= 4 * cells.n_observed


def block_matrix(cells: Observations, rows: Indices, mode: int, dtype: str) -> Stored:
    """Return the cells in these rows of each mode, as a matrix of one mode's slices."""
    numbers = cells.numbers.at(np.ix_(*rows)) if cells.numbers.given else cells.numbers
    layout = Layout((mode,), tuple(m for m in range(len(rows)) if m != mode))
    return as_matrix(NUMPY, cells.coding, Stored(_codes(cells, rows), numbers), layout, dtype)
