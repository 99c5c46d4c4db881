"""Observations from dense arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.backend import NUMPY, Ops, Tensor
from .._core.threads import map_in_order
from .base import Box, Indices, Observations
from .boxes import cut_into_boxes
from .signs import to_signs
from .tiled import InMemory, Tiled, box_cells

_LARGEST_LOADED_MAP = 1 << 28  # larger memory-mapped tensors are read again in each sweep


def read_signs(ops: Ops, values: Tensor, mask: Tensor | None, box: Box) -> Tensor:
    piece, observed = values[box], None if mask is None else mask[box]

    def locate(index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i + rows.start for i, rows in zip(index, box, strict=True))

    if ops is NUMPY:
        piece = np.ma.filled(piece.astype(float), np.nan) if np.ma.is_masked(piece) else piece
        piece, observed = np.asarray(piece), None if observed is None else np.ma.filled(observed, 0)
    return to_signs(ops, piece, observed, locate)


class Mapped(Tiled):
    """A tensor that stays on disk."""

    def __init__(self, values: np.ndarray, mask: np.ndarray | None) -> None:
        self._values, self._mask = values, mask
        super().__init__(values.shape)

    def read(self, box: Box) -> Tensor:
        return read_signs(NUMPY, self._values, self._mask, box)

    def signs_at(self, indices: Indices) -> np.ndarray:
        mask = None if self._mask is None else self._mask[tuple(indices)]
        return to_signs(NUMPY, np.asarray(self._values[tuple(indices)]), mask, lambda at: at)


def dense_observations(ops: Ops, values: Any, mask: Any) -> Observations:
    shape = tuple(values.shape)
    if ops is not NUMPY:
        return InMemory(to_signs(ops, ops.detach(values), mask, lambda index: index), ops)
    if isinstance(values, np.memmap) and values.size > _LARGEST_LOADED_MAP:
        return Mapped(values, mask)
    signs = np.empty(shape, np.int8)

    def convert(box: Box) -> None:
        signs[box] = read_signs(ops, values, mask, box)

    list(map_in_order(convert, cut_into_boxes(shape, box_cells(ops) // 2)))
    return InMemory(signs)
