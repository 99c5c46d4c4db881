"""Read observations from dense arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._families.codings import Coding, observed_in
from ..._kernels.boxes import Box, Indices, cut_into_boxes
from ..._util.backend import NUMPY, Ops, Tensor
from ..._util.threads import map_in_order
from .base import Observations
from .boxed import Boxed, InMemory, box_cells

_LARGEST_LOADED_MAP = 1 << 28  # larger memory-mapped tensors are read again in each sweep


def _read_box(
    coding: Coding, values: np.ndarray, mask: np.ndarray | None, box: Box, origin: Sequence[int]
) -> np.ndarray:
    def locate(index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i + rows.start + at for i, rows, at in zip(index, box, origin, strict=True))

    piece = values[box]
    piece = np.ma.filled(piece.astype(float), np.nan) if np.ma.is_masked(piece) else piece
    observed = None if mask is None else np.asarray(np.ma.filled(mask[box], 0))
    return coding.encode(NUMPY, np.asarray(piece), observed_in(NUMPY, observed, locate), locate)


def checked_codes(
    coding: Coding, values: np.ndarray, mask: np.ndarray | None, origin: Sequence[int]
) -> np.ndarray:
    """Convert box by box. ``origin`` is where the array lies in the user's tensor."""
    codes = np.empty(values.shape, coding.code_of(np.nan).dtype)

    def convert(box: Box) -> None:
        codes[box] = _read_box(coding, values, mask, box, origin)

    list(map_in_order(convert, cut_into_boxes(values.shape, box_cells(NUMPY) // 2)))
    return codes


class Mapped(Boxed):
    """This tensor stays on disk."""

    def __init__(self, values: np.ndarray, mask: np.ndarray | None, coding: Coding) -> None:
        self._values, self._mask = values, mask
        super().__init__(values.shape, coding)

    def read(self, box: Box) -> Tensor:
        return _read_box(self.coding, self._values, self._mask, box, [0] * len(box))

    def codes_at(self, indices: Indices) -> np.ndarray:
        observed = None if self._mask is None else self._mask[tuple(indices)] == 1
        return self.coding.encode(NUMPY, np.asarray(self._values[tuple(indices)]), observed, tuple)


def dense_observations(
    coding: Coding, ops: Ops, values: Any, mask: Any, dtype: str
) -> Observations:
    """Return an array's cells. ``dtype`` is the widest float type allowed on its device."""
    if ops is not NUMPY:
        codes = coding.encode(ops, values, observed_in(ops, mask), tuple)
        return InMemory(ops.gathered(codes), coding, ops, dtype)
    if isinstance(values, np.memmap) and values.size > _LARGEST_LOADED_MAP:
        return Mapped(values, mask, coding)
    return InMemory(checked_codes(coding, values, mask, [0] * values.ndim), coding)
