"""The CP form is a sum of rank-one terms, whose parts are its factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from operator import mul

import numpy as np

from .._util.backend import Ops, Placement, Tensor
from .._util.limits import check_dense_result
from .base import BATCH_ENTRIES, Cellwise, Factors, Form, Layout, PullBack, Sides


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


def by_each_factor(by_product: Tensor, factors: list[Tensor]) -> list[Tensor]:
    """Carry a derivative in an elementwise product back to its factors."""
    return [reduce(mul, factors[:k] + factors[k + 1 :], by_product) for k in range(len(factors))]


@dataclass(frozen=True)
class CPForm(Form):
    def sides(self, ops: Ops, parts: Sequence[Tensor], layout: Layout) -> tuple[Sides, PullBack]:
        """Return as each side the Khatri-Rao product of its factors, or their plain product."""
        left, right = ([parts[mode] for mode in side] for side in (layout.rows, layout.columns))

        def pull_back(by_side: Sides) -> list[Tensor]:
            pieces = (
                by_each_factor(by_side[0], left)
                if layout.is_paired
                else _split_by_mode(ops, by_side[0], left)
            )
            pieces += _split_by_mode(ops, by_side[1], right)
            found = dict(zip(layout.rows + layout.columns, pieces, strict=True))
            return [found[mode] for mode in range(len(parts))]

        rows = reduce(mul, left) if layout.is_paired else _khatri_rao(ops, left)
        return (rows, _khatri_rao(ops, right)), pull_back

    def at_cells(self, parts: Factors, compiled: bool) -> Cellwise:
        return _ListedCP(parts, compiled)


CP = CPForm()


class _ListedCP(Cellwise):
    def __init__(self, factors: Factors, compiled: bool) -> None:
        self._stacked = np.ascontiguousarray(np.vstack(factors))
        self._modes = tuple(range(len(factors)))
        self._ends = np.cumsum([len(factor) for factor in factors[:-1]])
        self._kernels = import_module(f"{__name__}_compiled") if compiled else None

    def values(self, rows: np.ndarray) -> np.ndarray:
        if self._kernels:
            return self._kernels.gather(self._modes, self._stacked, rows)
        values = np.zeros(len(rows[0]))
        for column in np.ascontiguousarray(self._stacked.T):
            values += reduce(np.multiply, map(column.take, rows))
        return values

    def derivatives(self, rows: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
        if self._kernels:
            return np.split(
                self._kernels.scatter(self._modes, self._stacked, rows, outputs), self._ends
            )
        products = np.zeros(self._stacked.shape[::-1])
        for column, product in zip(np.ascontiguousarray(self._stacked.T), products, strict=True):
            loadings = list(map(column.take, rows))
            for mode, row in enumerate(rows):
                others = reduce(np.multiply, loadings[:mode] + loadings[mode + 1 :], outputs)
                product += np.bincount(row, others, len(column))
        return np.split(products.T, self._ends)


def row_products(columns: Factors, indices: Mapping[int, np.ndarray]) -> np.ndarray:
    """Return, for each cell of these modes, the product of its rows of their factors."""
    return reduce(mul, (columns[mode].take(index, axis=0) for mode, index in indices.items()))


def values_at(columns: Factors, indices: Sequence[np.ndarray]) -> np.ndarray:
    flat, values = [index.ravel() for index in indices], np.empty(indices[0].size)
    step = max(1, BATCH_ENTRIES // max(1, columns[0].shape[1]))
    for start in range(0, len(values), step):
        batch = {mode: index[start : start + step] for mode, index in enumerate(flat)}
        values[start : start + step] = np.einsum("ir->i", row_products(columns, batch))
    return values.reshape(indices[0].shape)


def whole_tensor(columns: Factors, placement: Placement) -> Tensor:
    ops, shape = placement.ops, tuple(len(matrix) for matrix in columns)
    check_dense_result(shape)
    # Split the modes where the two Khatri-Rao products have the fewest rows in all.
    heights = np.cumprod([1.0, *shape])
    middle = int(np.argmin(heights + heights[-1] / heights))

    def merged(matrices: Factors) -> Tensor:
        product = placement.put(np.ones((1, columns[0].shape[1])))
        for matrix in matrices:
            outer = product[:, None, :] * placement.put(matrix)[None, :, :]
            product = ops.reshape(outer, (product.shape[0] * len(matrix), matrix.shape[1]))
        return product

    matrix = ops.matmul(merged(columns[:middle]), ops.transpose(merged(columns[middle:])))
    return ops.reshape(matrix, shape)


def evaluate(
    columns: Factors, indices: Sequence[np.ndarray] | None, placement: Placement
) -> Tensor:
    """Return a CP tensor's values in the given cells, or else in all."""
    return (
        whole_tensor(columns, placement)
        if indices is None
        else placement.put(values_at(columns, indices))
    )
