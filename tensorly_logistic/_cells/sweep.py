"""Sweep one box of cells: whole on a backend, in tiles in NumPy, or in one compiled call.

The box is viewed as a matrix, on which each tensor is the product of its form's two sides.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import accumulate, pairwise
from types import ModuleType
from typing import Any

import numpy as np

from .._families.base import Coding
from .._forms.forms import Factors, Form, Layout, Sides, squarest_layout
from .._forms.point import consecutive
from .._util.backend import NUMPY, Ops, Tensor, to_host
from .._util.checks import check_choice
from .._util.threads import map_in_order
from .rules import CURVATURE, SLOPE, Box, Rule, Stored, Sums, Sweep, box_shape

Kernels = ModuleType | None  # the module `compiled`, or None for NumPy

SWITCH = "TENSORLY_LOGISTIC_NUMBA"
FEWEST_COMPILED = 1 << 17  # cells; with fewer, even loading the kernels takes longer than it saves
_TILE_BYTES = 1 << 19  # larger tiles share more of NumPy's overhead, but leave the cache
_NODE_COPIES = 4  # of a tile, that an expectation holds in NumPy
_FEW_COMPONENTS = 32  # up to here column-major products are faster, and beyond it slower


def kernels_for(n_cells: int, package: str | None = __package__) -> Kernels:
    """Return a package's kernels if a pass over so many cells should use them, or else None."""
    setting = check_choice(SWITCH, os.environ.get(SWITCH) or "auto", ("0", "1", "auto"))
    if setting == "0" or (setting == "auto" and (n_cells < FEWEST_COMPILED or not _has_numba())):
        return None
    if not _has_numba():
        raise ImportError(
            f"{SWITCH}=1 needs numba, from the 'fast' extra, without NUMBA_DISABLE_JIT. "
            "Install it, or unset this."
        )
    return import_module(".compiled", package)


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None and not import_module("numba").config.DISABLE_JIT


def sweep_tiles(
    kernels: Kernels,
    rule: Rule,
    cells: Stored,
    inputs: list[Sides],
    probes: list[Sides],
) -> tuple[float, list[Sides]]:
    """Compute the loss and both sides' products while each tile is still in the cache."""
    if kernels and len(inputs) == 1:
        return kernels.sweep_sides(kernels.job_of(rule), cells.flattened(), inputs[0], probes)
    height, width = cells.codes.shape
    dtype = inputs[0][0].dtype
    copies = 1 if kernels or len(inputs) == 1 else _NODE_COPIES
    n_tiles = -(-height * width * dtype.itemsize * copies // _TILE_BYTES)
    step = -(-height // n_tiles)
    buffers = [np.empty((step, width), dtype) for _ in inputs]
    products = [_Products(*probe) for probe in probes]
    total = 0.0
    for start in range(0, height, step):
        tile = slice(start, start + step)
        values = [
            np.matmul(rows[:, tile].T, columns, out=buffer[: height - start])
            for (rows, columns), buffer in zip(inputs, buffers, strict=True)
        ]
        loss, outputs = on_tile(kernels, rule, cells.rows(tile), values)
        total += loss
        for product, output in zip(products, outputs, strict=False):
            product.add(tile, output)
    return total, [(product.by_row, product.by_column) for product in products]


class _Products:
    """This gathers an output matrix times each side of a probe, tile by tile."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        # For few components, BLAS is up to three times faster in column-major order.
        order: Any = "F" if len(rows) <= _FEW_COMPONENTS else "C"
        self._rows, self._columns = rows, np.asarray(columns, order=order)
        self.by_row, self.by_column = np.empty_like(rows, order=order), np.zeros_like(columns)

    def add(self, tile: slice, output: np.ndarray) -> None:
        np.matmul(output, self._columns.T, out=self.by_row.T[tile])
        self.by_column += self._rows[:, tile] @ output


def on_tile(
    kernels: Kernels, rule: Rule, tile: Stored, inputs: list[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    """Return a rule's summed loss and its outputs by the fastest way, which may work in place."""
    if kernels:
        return kernels.on_tile(rule, tile, inputs)
    if rule.task in (SLOPE, CURVATURE) and rule.family.in_place and not tile.numbers.given:
        return rule.family.in_place[rule.task](tile.codes, inputs)
    loss, outputs = rule(NUMPY, tile, inputs)
    return 0.0 if loss is None else float(loss.sum()), outputs


def as_matrix(ops: Ops, coding: Coding, box: Stored, layout: Layout, dtype: str) -> Stored:
    """Return a box of cells as matrices on the codes' device, in the precision of a pass."""
    shape, device = tuple(box.codes.shape), ops.device(box.codes)
    height = math.prod(shape[mode] for mode in layout.rows)

    def matrix(ops: Ops, array: Tensor) -> Tensor:
        turned = ops.reshape(ops.transpose(array, [*layout.rows, *layout.columns]), (height, -1))
        return np.ascontiguousarray(turned) if ops is NUMPY else turned

    def sent(numbers: np.ndarray) -> Tensor:
        return ops.send(matrix(NUMPY, np.broadcast_to(numbers, shape).astype(dtype)), device)

    return Stored(matrix(ops, coding.narrowed(ops, box.codes, dtype)), box.numbers.changed(sent))


def _sweep_whole(
    ops: Ops, rule: Rule, cells: Stored, inputs: list[Sides], probes: list[Sides]
) -> tuple[Tensor, list[Sides]]:
    values = [ops.matmul(ops.transpose(rows), columns) for rows, columns in inputs]
    loss, outputs = rule(ops, cells, values)
    products = [
        (ops.matmul(columns, ops.transpose(output)), ops.matmul(rows, output))
        for output, (rows, columns) in zip(outputs, probes, strict=False)
    ]
    if loss is None:
        return 0.0, products
    return ops.sum(loss, axis=1), products  # the host adds up the rows, in double precision


def _sweep(
    ops: Ops,
    form: Form,
    layout: Layout,
    on_matrix: Callable[..., tuple[Tensor, list[Sides]]],
    cells: Stored,
    inputs: list[list[Tensor]],
    probes: list[list[Tensor]] | None,
) -> tuple[Tensor, list[list[Tensor]]]:
    given = [form.sides(ops, parts, layout) for parts in inputs]
    probed = given if probes is None else [form.sides(ops, parts, layout) for parts in probes]
    loss, by_side = on_matrix(cells, [sides for sides, _ in given], [sides for sides, _ in probed])
    return loss, [pull_back(found) for (_, pull_back), found in zip(probed, by_side, strict=False)]


def _prepared(
    ops: Ops, kernels: Kernels, rule: Rule, form: Form, layout: Layout
) -> Callable[..., Any]:
    on_matrix = (
        partial(sweep_tiles, kernels, rule) if ops is NUMPY else partial(_sweep_whole, ops, rule)
    )
    return ops.compile(partial(_sweep, ops, form, layout, on_matrix))


_remembered = lru_cache(maxsize=64)(_prepared)


def sweep_matrix(ops: Ops, kernels: Kernels, layout: Layout, cells: Stored, request: Sweep) -> Sums:
    """Sweep a matrix of cells, given just its own rows of the parts."""
    device = ops.device(cells.codes)

    def send(tensors: Sequence[Factors]) -> list[list[Tensor]]:
        return [
            [ops.send(np.ascontiguousarray(part.T, request.dtype), device) for part in parts]
            for parts in tensors
        ]

    probes = None if request.probes is request.inputs else send(request.probes)
    sweep = (_remembered if ops.compiles else _prepared)(
        ops, kernels, request.rule, request.form, layout
    )
    loss, products = sweep(cells, send(request.inputs), probes)
    total = loss if isinstance(loss, float) else float(to_host(loss).sum())
    return Sums(total, [[ops.fetch(piece).T for piece in parts] for parts in products])


def _stacked(factors: Factors) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate(factors, dtype=np.float32))


class PreparedPass:
    """The factors travel as one matrix, and each box is one call of the kernel `sweep_cp`."""

    def __init__(self, shape: Sequence[int], boxes: Sequence[Box]) -> None:
        self._modes = consecutive(shape)
        self._layouts = [squarest_layout(box_shape(box)) for box in boxes]
        # For each box and mode: its rows in the stacked factors, then in the box's own products.
        self._spans = [
            np.array(
                [
                    [whole.start + rows.start, whole.start + rows.stop, *own]
                    for whole, rows, own in zip(
                        self._modes, box, pairwise([0, *accumulate(box_shape(box))]), strict=True
                    )
                ]
            )
            for box in boxes
        ]
        self._sides = [
            (spans[list(layout.rows)], spans[list(layout.columns)])
            for spans, layout in zip(self._spans, self._layouts, strict=True)
        ]

    def sweep(
        self, kernels: ModuleType, request: Sweep, flat: Callable[[int, Layout], Any]
    ) -> Sums:
        job = kernels.job_of(request.rule)
        given = probe = _stacked(request.inputs[0])
        if not (is_own := request.probes is request.inputs):
            probe = _stacked(request.probes[0] if request.probes else [given[:, :0]])

        def part(k: int) -> tuple[float, np.ndarray]:
            cells = flat(k, self._layouts[k])
            return kernels.sweep_cp(job, cells, *self._sides[k], given, probe, is_own)

        if len(self._spans) == 1:
            loss, total = part(0)
            total = total.astype(float)
        else:
            loss, total = 0.0, np.zeros(probe.shape)
            for spans, (share, piece) in zip(
                self._spans, map_in_order(part, range(len(self._spans))), strict=True
            ):
                loss += share
                for start, stop, first, last in spans.tolist():
                    total[start:stop] += piece[first:last]
        return Sums(loss, [[total[rows] for rows in self._modes] for _ in request.probes])
