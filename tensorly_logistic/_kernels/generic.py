"""One sweep over one box of cells: the path that every backend shares.

The box is viewed as a matrix, on which each tensor is the product of its form's two sides.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._forms.base import Form, Layout, Sides
from .._forms.parameters import Factors
from .._util.backend import NUMPY, Ops, Tensor, to_host
from .boxes import Box, box_shape
from .request import Sums, Sweep
from .rules import Rule
from .tiled import sweep_tiles


class BoxMatrix(NamedTuple):
    box: Box
    layout: Layout
    codes: Tensor

    @classmethod
    def of(cls, ops: Ops, box: Box, codes: Tensor, layout: Layout) -> BoxMatrix:
        shape = box_shape(box)
        height = int(np.prod([shape[mode] for mode in layout.rows]))
        matrix = ops.reshape(ops.transpose(codes, [*layout.rows, *layout.columns]), (height, -1))
        return cls(box, layout, np.ascontiguousarray(matrix) if ops is NUMPY else matrix)


def _sweep_whole(
    ops: Ops, rule: Rule, codes: Tensor, inputs: list[Sides], probes: list[Sides]
) -> tuple[Tensor, list[Sides]]:
    values = [ops.matmul(ops.transpose(rows), columns) for rows, columns in inputs]
    loss, outputs = rule(
        ops, rule.likelihood.coding.as_floats(ops, codes, ops.dtype(values[0])), values
    )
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
    codes: Tensor,
    inputs: list[list[Tensor]],
    probes: list[list[Tensor]] | None,
) -> tuple[Tensor, list[list[Tensor]]]:
    given = [form.sides(ops, parts, layout) for parts in inputs]
    probed = given if probes is None else [form.sides(ops, parts, layout) for parts in probes]
    loss, by_side = on_matrix(codes, [sides for sides, _ in given], [sides for sides, _ in probed])
    return loss, [pull_back(found) for (_, pull_back), found in zip(probed, by_side, strict=False)]


def _prepared(
    ops: Ops, compiled: bool, rule: Rule, form: Form, layout: Layout
) -> Callable[..., Any]:
    on_matrix = (
        partial(sweep_tiles, compiled, rule) if ops is NUMPY else partial(_sweep_whole, ops, rule)
    )
    return ops.compile(partial(_sweep, ops, form, layout, on_matrix))


_remembered = lru_cache(maxsize=64)(_prepared)  # it keeps each likelihood and its tables alive


def sweep_box(ops: Ops, compiled: bool, matrix: BoxMatrix, request: Sweep) -> Sums:
    """Sweep one box, given the parts of the whole tensors."""
    return sweep_matrix(ops, compiled, matrix.layout, matrix.codes, request.within(matrix.box))


def sweep_matrix(ops: Ops, compiled: bool, layout: Layout, codes: Tensor, request: Sweep) -> Sums:
    """Sweep a matrix of cells, given just its own rows of the parts."""
    device = ops.device(codes)

    def send(tensors: Sequence[Factors]) -> list[list[Tensor]]:
        return [
            [ops.send(np.ascontiguousarray(part.T, request.dtype), device) for part in parts]
            for parts in tensors
        ]

    probes = None if request.probes is request.inputs else send(request.probes)
    sweep = (_remembered if ops.compiles else _prepared)(
        ops, compiled, request.rule, request.form, layout
    )
    loss, products = sweep(codes, send(request.inputs), probes)
    total = loss if isinstance(loss, float) else float(to_host(loss).sum())
    return Sums(total, [[ops.fetch(piece).T for piece in parts] for parts in products])
