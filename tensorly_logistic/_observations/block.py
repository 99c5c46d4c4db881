"""One sweep over one box of cells: the path that every backend shares.

The box is a matrix, so each CP tensor is one product of two Khatri-Rao matrices.
These are held as (rank, length) arrays, which keeps elementwise loops long.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._core.backend import NUMPY, Ops, Tensor, to_host
from .base import Box, Sums, Sweep
from .boxes import Layout, box_shape, squarest_layout
from .rules import Rule
from .tiles import Sides, sweep_tiles


class Block(NamedTuple):
    box: Box
    layout: Layout
    signs: Tensor  # int8 matrix

    @classmethod
    def of(cls, ops: Ops, box: Box, signs: Tensor) -> Block:
        shape = box_shape(box)
        layout = squarest_layout(shape)
        height = int(np.prod([shape[mode] for mode in layout.rows]))
        matrix = ops.reshape(ops.transpose(signs, [*layout.rows, *layout.columns]), (height, -1))
        return cls(box, layout, np.ascontiguousarray(matrix) if ops is NUMPY else matrix)


def _khatri_rao(ops: Ops, factors: Sequence[Tensor]) -> Tensor:
    product = factors[0]
    for factor in factors[1:]:
        product = ops.reshape(product[:, :, None] * factor[:, None, :], (factor.shape[0], -1))
    return product


def _split_by_mode(ops: Ops, merged: Tensor, factors: Sequence[Tensor]) -> list[Tensor]:
    """Carry a derivative in a Khatri-Rao product back to its factors."""
    if len(factors) == 1:
        return [merged]
    *head, last = factors
    cube = ops.reshape(merged, (last.shape[0], -1, last.shape[1]))
    for_head = ops.matmul(cube, last[:, :, None])[:, :, 0]
    for_last = ops.matmul(_khatri_rao(ops, head)[:, None, :], cube)[:, 0, :]
    return [*_split_by_mode(ops, for_head, head), for_last]


def _sweep_whole(
    ops: Ops, rule: Rule, signs: Tensor, inputs: list[Sides], probes: list[Sides]
) -> tuple[Tensor, list[Sides]]:
    values = [ops.matmul(ops.transpose(rows), columns) for rows, columns in inputs]
    loss, outputs = rule(ops, ops.cast(signs, ops.dtype(values[0])), values)
    products = [
        (ops.matmul(columns, ops.transpose(output)), ops.matmul(rows, output))
        for output, (rows, columns) in zip(outputs, probes, strict=False)
    ]
    if loss is None:
        return 0.0, products
    return ops.sum(loss, axis=1), products  # the host adds up the rows, in double precision


def _sweep(
    ops: Ops,
    rule: Rule,
    layout: Layout,
    on_matrix: Callable[..., tuple[Tensor, list[Sides]]],
    signs: Tensor,
    inputs: list[list[Tensor]],
    probes: list[list[Tensor]] | None,
) -> tuple[Tensor, list[list[Tensor]]]:
    def sides(cp: list[Tensor]) -> Sides:
        rows, columns = (_khatri_rao(ops, [cp[mode] for mode in side]) for side in layout)
        return rows, columns

    def by_mode(cp: list[Tensor], merged: Sides) -> list[Tensor]:
        found: dict[int, Tensor] = {}
        for side, product in zip(layout, merged, strict=True):
            pieces = _split_by_mode(ops, product, [cp[mode] for mode in side])
            found.update(zip(side, pieces, strict=True))
        return [found[mode] for mode in range(len(cp))]

    input_sides = [sides(cp) for cp in inputs]
    probe_sides = input_sides if probes is None else [sides(cp) for cp in probes]
    loss, merged = on_matrix(rule, signs, input_sides, probe_sides)
    return loss, list(map(by_mode, inputs if probes is None else probes, merged))


@lru_cache(maxsize=128)
def _prepared(
    ops: Ops, kernels: ModuleType | None, rule: Rule, layout: Layout
) -> Callable[..., Any]:
    on_matrix = partial(sweep_tiles, kernels) if ops is NUMPY else partial(_sweep_whole, ops)
    return ops.compile(partial(_sweep, ops, rule, layout, on_matrix))


def sweep_block(ops: Ops, kernels: ModuleType | None, block: Block, request: Sweep) -> Sums:
    """Sweep a block, given the factors of the whole tensor."""
    local, device = request.within(block.box), ops.device(block.signs)

    def send(tensors: Sequence[Sequence[np.ndarray]]) -> list[list[Tensor]]:
        return [
            [ops.send(np.ascontiguousarray(factor.T, request.dtype), device) for factor in cp]
            for cp in tensors
        ]

    probes = None if local.probes is local.inputs else send(local.probes)
    sweep = _prepared(ops, kernels, request.rule, block.layout)
    loss, products = sweep(block.signs, send(local.inputs), probes)
    total = loss if isinstance(loss, float) else float(to_host(loss).sum())
    return Sums(total, [[ops.fetch(piece).T for piece in cp] for cp in products])
