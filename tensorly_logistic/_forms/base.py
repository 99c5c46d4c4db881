"""The seam between a predictor's structure and the sweeps that evaluate it."""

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

_MOST_SEARCHED = 10  # modes; beyond, only the layouts that keep their order are tried


class Layout(NamedTuple):
    """Which modes make up a box's rows and which its columns."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    is_paired: bool = False  # row i takes slice i of each of its modes, not every combination


@lru_cache(maxsize=256)
def squarest_layout(shape: tuple[int, ...]) -> Layout:
    """The tall matrix view with the shortest Khatri-Rao products; ties avoid a transpose."""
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
    """A tensor given by *parts*: a matrix with a row for each slice of each mode, then any others.

    Subclasses are frozen dataclasses.
    """

    @abstractmethod
    def sides(self, ops: Ops, parts: Sequence[Tensor], layout: Layout) -> tuple[Sides, PullBack]:
        """A box as two matrices, and the map from derivatives in those to ones in the parts.

        The parts, and the derivatives in them, are transposed, which keeps inner loops long.
        """

    def layout(self, shape: tuple[int, ...], widths: tuple[int, ...]) -> Layout:
        """The cheapest matrix view of a box, given the number of columns in each mode's part."""
        return squarest_layout(shape)

    @abstractmethod
    def at_cells(self, parts: Factors, compiled: bool) -> Cellwise:
        """The same tensor, prepared for evaluation in listed cells."""


class Cellwise(ABC):
    """``rows`` holds, for each mode and cell, the cell's row in all the modes' matrices stacked."""

    @abstractmethod
    def values(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def derivatives(self, rows: np.ndarray, outputs: np.ndarray) -> list[np.ndarray]:
        """Of ``outputs @ values(rows)``, in each part."""
