"""Sweep one box of cells by the path that every backend shares.

The box is viewed as a matrix, on which each tensor is the product of its form's two sides.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._families.codings import Coding
from .._forms.base import Form, Layout, Sides
from .._forms.parameters import Factors
from .._util.backend import NUMPY, Ops, Tensor, to_host
from .request import Sums, Sweep
from .rules import Rule
from .stored import Stored
from .tiled import sweep_tiles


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
    ops: Ops, compiled: bool, rule: Rule, form: Form, layout: Layout
) -> Callable[..., Any]:
    on_matrix = (
        partial(sweep_tiles, compiled, rule) if ops is NUMPY else partial(_sweep_whole, ops, rule)
    )
    return ops.compile(partial(_sweep, ops, form, layout, on_matrix))


_remembered = lru_cache(maxsize=64)(_prepared)


def sweep_matrix(ops: Ops, compiled: bool, layout: Layout, cells: Stored, request: Sweep) -> Sums:
    """Sweep a matrix of cells, given just its own rows of the parts."""
    device = ops.device(cells.codes)

    def send(tensors: Sequence[Factors]) -> list[list[Tensor]]:
        return [
            [ops.send(np.ascontiguousarray(part.T, request.dtype), device) for part in parts]
            for parts in tensors
        ]

    probes = None if request.probes is request.inputs else send(request.probes)
    sweep = (_remembered if ops.compiles else _prepared)(
        ops, compiled, request.rule, request.form, layout
    )
    loss, products = sweep(cells, send(request.inputs), probes)
    total = loss if isinstance(loss, float) else float(to_host(loss).sum())
    return Sums(total, [[ops.fetch(piece).T for piece in parts] for parts in products])
