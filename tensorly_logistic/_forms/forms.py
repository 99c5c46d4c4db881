"""A form is the seam between a predictor's structure and the sweeps that evaluate it.

The CP form is a sum of rank-one terms. The Tucker form is a core times a factor in each mode, and
its parts are the factors and then the core as one row. Its boxes have a single mode on one side, so
that their inner size is that mode's rank and not a product of ranks.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations
from operator import mul
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._util.backend import NUMPY, Ops, Placement, Tensor
from .._util.checks import check_dense_result

Factors = Sequence[np.ndarray]  # one (size, columns) matrix for each mode
Sides = tuple[Tensor, Tensor]  # (width, rows) and (width, columns): a box's predictor is A.T @ B
PullBack = Callable[[Sides], list[Tensor]]

BATCH_ENTRIES = 1 << 20  # of a temporary for listed cells: more save calls, but leave the cache
_MOST_SEARCHED = 10  # modes; beyond, only the layouts that keep their order are tried

# A matrix with a row for each index of the core's first mode, and the map from a derivative in
# it to those in the core and in the factors.
Contraction = tuple[Tensor, Callable[[Tensor], tuple[Tensor, list[Tensor]]]]

_CELL_COST = 8  # of the likelihood, in columns of a matrix product


class Layout(NamedTuple):
    """This says which modes make up a box's rows and which its columns."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    is_paired: bool = False  # row i takes slice i of each of its modes, not every combination


@lru_cache(maxsize=256)
def squarest_layout(shape: tuple[int, ...]) -> Layout:
    """Return the tall matrix view with the shortest sides, and if possible no transpose."""
    modes = range(len(shape))
    layouts = [
        Layout(rows, tuple(mode for mode in modes if mode not in rows))
        for count in range(1, len(shape))
        for rows in (
            combinations(modes, count) if len(shape) <= _MOST_SEARCHED else [tuple(modes[:count])]
        )
    ]

    def cost(layout: Layout) -> tuple[int, bool]:
        height, width = (math.prod(shape[mode] for mode in side) for side in layout[:2])
        return height + width + (width > 2 * height) * width, layout.rows + layout.columns != (
            *modes,
        )

    return min(layouts, key=cost)


class Form(ABC):
    """A form builds a tensor from *parts*: a matrix for each mode, and then any others.

    Subclasses are frozen dataclasses.
    """

    @abstractmethod
    def sides(self, ops: Ops, parts: Sequence[Tensor], layout: Layout) -> tuple[Sides, PullBack]:
        """Return a box as two matrices, and the map from their derivatives to the parts'.

        The parts, and the derivatives in them, are transposed, which keeps inner loops long.
        """

    def layout(self, shape: tuple[int, ...], widths: tuple[int, ...]) -> Layout:
        """Return the cheapest matrix view of a box, given the width of each mode's part."""
        return squarest_layout(shape)

    @abstractmethod
    def at_cells(self, parts: Factors, kernels: ModuleType | None) -> Cellwise:
        """Return the same tensor, prepared for evaluation in listed cells."""


class Cellwise(ABC):
    """This evaluates listed cells, whose ``rows`` index all the modes' matrices stacked."""

    @abstractmethod
    def values(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def derivatives(self, rows: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives of ``outputs @ values(rows)`` in each part."""


def khatri_rao(ops: Ops, factors: Sequence[Tensor]) -> Tensor:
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
    for_last = ops.matmul(khatri_rao(ops, head)[:, None, :], cube)[:, 0, :]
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

        rows = reduce(mul, left) if layout.is_paired else khatri_rao(ops, left)
        return (rows, khatri_rao(ops, right)), pull_back

    def at_cells(self, parts: Factors, kernels: ModuleType | None) -> Cellwise:
        return _ListedCP(parts, kernels)


CP = CPForm()


class _ListedCP(Cellwise):
    def __init__(self, factors: Factors, kernels: ModuleType | None) -> None:
        self._stacked = np.ascontiguousarray(np.vstack(factors))
        self._modes = tuple(range(len(factors)))
        self._ends = np.cumsum([len(factor) for factor in factors[:-1]])
        self._kernels = kernels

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
    if math.prod(map(len, columns)) <= min(4 * indices[0].size, BATCH_ENTRIES):
        return whole_tensor(columns, Placement(NUMPY))[tuple(indices)]  # one product is faster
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


def _crossed(ops: Ops, core: Tensor, factors: list[Tensor]) -> Contraction:
    """Return the core times transposed factors in all its modes but the first."""
    steps, product = [], core
    for k in reversed(range(len(factors))):  # so each product has long inner loops
        inner = math.prod(factor.shape[1] for factor in factors[k + 1 :])
        stack = ops.reshape(product, (-1, factors[k].shape[0], inner))
        steps.append(stack)
        product = (
            ops.matmul(stack[:, :, 0], factors[k])
            if inner == 1
            else ops.matmul(ops.transpose(factors[k]), stack)
        )

    def pull_back(slope: Tensor) -> tuple[Tensor, list[Tensor]]:
        by_factor = []
        for factor, stack in zip(factors, reversed(steps), strict=True):
            slope = ops.reshape(slope, (stack.shape[0], factor.shape[1], -1))
            if stack.shape[2] == 1:
                by_factor.append(ops.matmul(ops.transpose(stack[:, :, 0]), slope[:, :, 0]))
                slope = ops.matmul(slope[:, :, 0], ops.transpose(factor))
            else:
                by_factor.append(ops.sum(ops.matmul(stack, ops.transpose(slope, [0, 2, 1])), 0))
                slope = ops.matmul(factor, slope)
        return ops.reshape(slope, tuple(core.shape)), by_factor

    return ops.reshape(product, (core.shape[0], -1)), pull_back


def _paired(ops: Ops, core: Tensor, factors: list[Tensor]) -> Contraction:
    """Do as `_crossed` does, but take only column i of each factor for column i."""
    *others, last = factors
    flat, stacks = ops.reshape(core, (-1, last.shape[0])), []
    product = ops.matmul(flat, last)
    for factor in reversed(others):
        stack = ops.reshape(product, (-1, *factor.shape))
        stacks.append(stack)
        product = ops.sum(stack * factor, 1)

    def pull_back(slope: Tensor) -> tuple[Tensor, list[Tensor]]:
        by_factor = []
        for factor, stack in zip(others, reversed(stacks), strict=True):
            by_factor.append(ops.sum(stack * slope[:, None, :], 0))
            slope = ops.reshape(slope[:, None, :] * factor, (-1, factor.shape[1]))
        by_core = ops.reshape(ops.matmul(slope, ops.transpose(last)), tuple(core.shape))
        return by_core, [*by_factor, ops.matmul(ops.transpose(flat), slope)]

    return product, pull_back


@lru_cache(maxsize=256)
def _cheapest_layout(shape: tuple[int, ...], widths: tuple[int, ...]) -> Layout:
    """Choose a single mode of low rank, with many slices to share the core's products."""

    def cost(mode: int) -> float:
        return (widths[mode] + _CELL_COST) * (1 + (max(widths) + _CELL_COST) / shape[mode])

    single = min(reversed(range(len(shape))), key=cost)
    others = tuple(mode for mode in range(len(shape)) if mode != single)
    is_tall = shape[single] ** 2 > math.prod(shape)
    return Layout((single,), others) if is_tall else Layout(others, (single,))


@dataclass(frozen=True)
class TuckerForm(Form):
    def layout(self, shape: tuple[int, ...], widths: tuple[int, ...]) -> Layout:
        return _cheapest_layout(shape, widths)

    def sides(self, ops: Ops, parts: Sequence[Tensor], layout: Layout) -> tuple[Sides, PullBack]:
        *factors, flat = parts
        turn = 1 if len(layout.columns) == 1 else -1
        many, (single,) = (layout.rows, layout.columns)[::turn]
        core = ops.transpose(ops.reshape(flat, [f.shape[0] for f in factors]), [single, *many])
        contract = _paired if layout.is_paired else _crossed
        merged, back = contract(ops, core, [factors[mode] for mode in many])

        def pull_back(by_side: Sides) -> list[Tensor]:
            by_merged, by_single = by_side[::turn]
            by_core, by_factor = back(by_merged)
            order = [(single, *many).index(mode) for mode in range(len(factors))]
            by_core = ops.reshape(ops.transpose(by_core, order), (-1, 1))
            return [*([by_single, *by_factor][k] for k in order), by_core]

        sides = (merged, factors[single])
        return sides if turn == 1 else (sides[1], sides[0]), pull_back

    def at_cells(self, parts: Factors, kernels: ModuleType | None) -> Cellwise:
        return _ListedTucker(parts)


TUCKER = TuckerForm()


class _ListedTucker(Cellwise):
    def __init__(self, parts: Factors) -> None:
        self._stacks = [np.ascontiguousarray(factor.T) for factor in parts[:-1]]
        self._core = parts[-1].reshape(1, *map(len, self._stacks))
        self._starts = np.cumsum([0, *map(len, parts[:-2])])[:, None]
        self._step = max(64, BATCH_ENTRIES * len(self._stacks[-1]) // max(self._core.size, 1))

    def _contracted(self, indices: np.ndarray) -> Contraction:
        rows = [stack.take(i, axis=1) for stack, i in zip(self._stacks, indices, strict=True)]
        return _paired(NUMPY, self._core, rows)

    def values(self, rows: np.ndarray) -> np.ndarray:
        pieces = np.split(rows - self._starts, range(self._step, rows.shape[1], self._step), 1)
        return np.concatenate([self._contracted(p)[0][0] if p.size else [] for p in pieces])

    def derivatives(self, rows: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
        by_core, totals = np.zeros(self._core.shape), [np.zeros(s.T.shape) for s in self._stacks]
        for start in range(0, len(outputs), self._step):
            indices = rows[:, start : start + self._step] - self._starts
            piece, by_row = self._contracted(indices)[1](outputs[None, start : start + self._step])
            by_core += piece
            for total, index, slopes in zip(totals, indices, by_row, strict=True):
                total += NUMPY.sum_rows(slopes.T, index, len(total))
        return [*totals, by_core.reshape(1, -1)]
