"""The seam between a predictor's structure and the sweeps that evaluate it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.backend import Ops, Tensor
from .parameters import Factors

Sides = tuple[Tensor, Tensor]  # (width, rows) and (width, columns): a box's predictor is A.T @ B
PullBack = Callable[[Sides], list[Tensor]]


class Layout(NamedTuple):
    """Which modes make up a box's rows and which its columns."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    is_paired: bool = False  # row i takes slice i of each of its modes, not every combination


class Form(ABC):
    """A tensor given by *parts*: a matrix with a row for each slice of each mode, then any others.

    Subclasses are frozen dataclasses.
    """

    @abstractmethod
    def sides(self, ops: Ops, parts: Sequence[Tensor], layout: Layout) -> tuple[Sides, PullBack]:
        """A box as two matrices, and the map from derivatives in those to ones in the parts.

        The parts, and the derivatives in them, are transposed, which keeps inner loops long.
        """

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
