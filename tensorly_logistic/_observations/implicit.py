"""Observations from a listed tensor, whose absent cells may be observed too."""

from __future__ import annotations

import math

import numpy as np

from .._core.backend import Tensor
from .base import Box, Indices, Observations
from .boxes import box_shape
from .entries import Entries
from .listed import MISSING, ONE, ListedTensor
from .sampled import Sampled
from .tiled import Tiled

_MOST_STREAMED = 10**8
_FEWEST_SAMPLED = 10**6


class Streamed(Tiled):
    """Builds each box when it is needed, so the tensor never exists whole."""

    def __init__(self, tensor: ListedTensor) -> None:
        self._tensor, self._indices = tensor, tensor._indices()
        self._inside: dict[tuple[tuple[int, int], ...], tuple[np.ndarray, np.ndarray]] = {}
        super().__init__(tensor.shape)

    def _listed_in(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Positions within the box, and signs."""
        cells = np.arange(*np.searchsorted(self._indices[0], [box[0].start, box[0].stop]))
        for index, rows in zip(self._indices[1:], box[1:], strict=True):
            cells = cells[(index[cells] >= rows.start) & (index[cells] < rows.stop)]
        local = tuple(
            index[cells] - rows.start for index, rows in zip(self._indices, box, strict=True)
        )
        return np.ravel_multi_index(local, box_shape(box)), self._tensor._signs[cells]

    def read(self, box: Box) -> Tensor:
        key = tuple((rows.start, rows.stop) for rows in box)
        if key not in self._inside:
            self._inside[key] = self._listed_in(box)
        signs = np.full(box_shape(box), self._tensor._absent, np.int8)
        signs.put(*self._inside[key])
        return signs

    def signs_at(self, indices: Indices) -> np.ndarray:
        return self._tensor._signs_at(indices)


def listed_observations(tensor: ListedTensor) -> Observations:
    if tensor._absent == MISSING:
        return Entries(tensor.shape, tensor._keys, tensor._signs)
    n_samples = tensor._zero_samples
    if n_samples == "all" or (n_samples == "auto" and math.prod(tensor.shape) <= _MOST_STREAMED):
        return Streamed(tensor)
    if tensor._absent == ONE:
        raise ValueError(
            "A sparse tensor this large cannot have a fill value of 1. Swap its 0 and 1."
        )
    automatic = max(2 * tensor._count(ONE), _FEWEST_SAMPLED)
    return Sampled(tensor, automatic if isinstance(n_samples, str) else n_samples)
