"""Observations from dense arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.backend import NUMPY, Ops, Tensor
from .._core.threads import map_in_order
from .base import Box, Indices, Observations
from .boxes import cut_into_boxes
from .signs import to_signs
from .tiled import InMemory, Tiled, box_cells

_LARGEST_LOADED_MAP = 1 << 28  # larger memory-mapped tensors are read again in each sweep


def _read_signs(
    values: np.ndarray, mask: np.ndarray | None, box: Box, origin: Sequence[int]
) -> np.ndarray:
    def locate(index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i + rows.start + at for i, rows, at in zip(index, box, origin, strict=True))

    piece = values[box]
    piece = np.ma.filled(piece.astype(float), np.nan) if np.ma.is_masked(piece) else piece
    observed = None if mask is None else np.asarray(np.ma.filled(mask[box], 0))
    return to_signs(NUMPY, np.asarray(piece), observed, locate)


def checked_signs(values: np.ndarray, mask: np.ndarray | None, origin: Sequence[int]) -> np.ndarray:
    """Convert box by box. ``origin`` is where the array lies in the user's tensor."""
    signs = np.empty(values.shape, np.int8)

    def convert(box: Box) -> None:
        signs[box] = _read_signs(values, mask, box, origin)

    list(map_in_order(convert, cut_into_boxes(values.shape, box_cells(NUMPY) // 2)))
    return signs


class Mapped(Tiled):
    """A tensor that stays on disk."""

    def __init__(self, values: np.ndarray, mask: np.ndarray | None) -> None:
        self._values, self._mask = values, mask
        super().__init__(values.shape)

    def read(self, box: Box) -> Tensor:
        return _read_signs(self._values, self._mask, box, [0] * len(box))

    def signs_at(self, indices: Indices) -> np.ndarray:
        mask = None if self._mask is None else self._mask[tuple(indices)]
        return to_signs(NUMPY, np.asarray(self._values[tuple(indices)]), mask, lambda at: at)


def dense_observations(ops: Ops, values: Any, mask: Any, dtype: str) -> Observations:
    """``dtype`` is the widest float type that may be made on the device."""
    if ops is not NUMPY:
        return InMemory(ops.gathered(to_signs(ops, values, mask, lambda index: index)), ops, dtype)
    if isinstance(values, np.memmap) and values.size > _LARGEST_LOADED_MAP:
        return Mapped(values, mask)
    return InMemory(checked_signs(values, mask, [0] * values.ndim))
