"""A form is the seam between a predictor's structure and the sweeps that evaluate it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._util.backend import Ops, Tensor

Factors = Sequence[np.ndarray]  # one (size, columns) matrix for each mode
Sides = tuple[Tensor, Tensor]  # (width, rows) and (width, columns): a box's predictor is A.T @ B
PullBack = Callable[[Sides], list[Tensor]]

BATCH_ENTRIES = 1 << 20  # of a temporary for listed cells: more save calls, but leave the cache
_MOST_SEARCHED = 10  # modes; beyond, only the layouts that keep their order are tried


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
    def at_cells(self, parts: Factors, compiled: bool) -> Cellwise:
        """Return the same tensor, prepared for evaluation in listed cells."""


class Cellwise(ABC):
    """This evaluates listed cells, whose ``rows`` index all the modes' matrices stacked."""

    @abstractmethod
    def values(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def derivatives(self, rows: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives of ``outputs @ values(rows)`` in each part."""
