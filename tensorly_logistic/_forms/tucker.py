"""The Tucker form is a core multiplied by a factor in each mode.

Its parts are the factors, and then the core as one row. A box's matrix has a single mode on one
side, so that its inner size is that mode's rank and not a product of ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor
from .base import BATCH_ENTRIES, Cellwise, Factors, Form, Layout, PullBack, Sides

# A matrix with a row for each index of the core's first mode, and the map from a derivative in
# it to those in the core and in the factors.
Contraction = tuple[Tensor, Callable[[Tensor], tuple[Tensor, list[Tensor]]]]

_CELL_COST = 8  # of the likelihood, in columns of a matrix product


def _crossed(ops: Ops, core: Tensor, factors: list[Tensor]) -> Contraction:
    """Return the core times transposed factors in all its modes but the first."""
    steps, product = [], core
    for k in reversed(range(len(factors))):  # so each product has long inner loops
        inner = math.prod(factor.shape[1] for factor in factors[k + 1 :])
        steps.append(stack := ops.reshape(product, (-1, factors[k].shape[0], inner)))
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
        stacks.append(stack := ops.reshape(product, (-1, *factor.shape)))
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

    def at_cells(self, parts: Factors, compiled: bool) -> Cellwise:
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
