"""Evaluate CP and Tucker tensors in a backend's own operations, so that gradients pass."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any

from .._util.backend import Tensor, Tracking
from .._util.checks import check_dense_result
from .forms import whole_tensor

Cells = Sequence[Any] | None  # an index array for each mode, all of one shape; None is all


def cp_values(on: Tracking, weights: Tensor, factors: Sequence[Tensor], cells: Cells) -> Tensor:
    columns = [on.put(factors[0]) * on.put(weights), *map(on.put, factors[1:])]
    if cells is None:
        return whole_tensor(columns, on)
    rows = (matrix[on.index(index)] for matrix, index in zip(columns, cells, strict=True))
    return on.ops.sum(reduce(mul, rows), -1)


def tucker_values(on: Tracking, core: Tensor, factors: Sequence[Tensor], cells: Cells) -> Tensor:
    ops, product, shape = on.ops, on.put(core), [len(factor) for factor in factors]
    if cells is None:
        check_dense_result(shape)
        for factor in map(on.put, factors):  # each turns the first mode into the last
            product = ops.matmul(ops.reshape(product, (factor.shape[1], -1)).T, factor.T)
        return ops.reshape(product, tuple(shape))
    first, *rest = (on.put(f)[on.index(i).reshape(-1)] for f, i in zip(factors, cells, strict=True))
    product = ops.matmul(first, ops.reshape(product, (first.shape[1], -1)))
    for rows in rest:
        product = ops.sum(ops.reshape(product, (*rows.shape, -1)) * rows[:, :, None], 1)
    return ops.reshape(product, tuple(cells[0].shape))


def along(on: Tracking, vector: Tensor, mode: int, order: int, cells: Cells) -> Tensor:
    """Return each cell's entry of a vector over one mode, in a shape that broadcasts."""
    if cells is None:
        return on.ops.reshape(on.put(vector), tuple(-1 if m == mode else 1 for m in range(order)))
    return on.put(vector)[on.index(cells[mode])]
