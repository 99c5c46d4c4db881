"""These observations come from a listing whose absent cells are observed too."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from ..._families.codings import MISSING
from ..._kernels.boxes import Box, Indices, box_shape
from ..._util.backend import Tensor
from .along_fibres import AlongFibres, open_bundles
from .base import Observations
from .boxed import Boxed
from .cellwise import CellByCell
from .listed import Listed, Listing
from .sampled import Sampled

_MOST_STREAMED = 10**8  # cells; exact passes over more would take too long
_FEWEST_SAMPLED = 10**6  # zeros; fewer make quicker passes, but noisier sums


class Expanded(Boxed):
    """Each box is built when it is needed, so the tensor never exists whole."""

    def __init__(self, tensor: Listing) -> None:
        self._tensor, self._indices = tensor, tensor.indices()
        self._inside: dict[tuple[tuple[int, int], ...], tuple[np.ndarray, np.ndarray]] = {}
        super().__init__(tensor.shape, tensor.coding)

    def _listed_in(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat positions within the box of its listed cells, and their codes."""
        cells = np.arange(*np.searchsorted(self._indices[0], [box[0].start, box[0].stop]))
        for index, rows in zip(self._indices[1:], box[1:], strict=True):
            cells = cells[(index[cells] >= rows.start) & (index[cells] < rows.stop)]
        local = tuple(
            index[cells] - rows.start for index, rows in zip(self._indices, box, strict=True)
        )
        return np.ravel_multi_index(local, box_shape(box)), self._tensor.codes[cells]

    def read(self, box: Box) -> Tensor:
        key = tuple((rows.start, rows.stop) for rows in box)
        if key not in self._inside:
            self._inside[key] = self._listed_in(box)
        codes = np.full(box_shape(box), self._tensor.absent, self._tensor.codes.dtype)
        codes.put(*self._inside[key])
        return codes

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._tensor.codes_at(indices)

    def where(self, code: int) -> np.ndarray:
        is_listed = code != self._tensor.absent
        return np.array(self._tensor.indices(code)) if is_listed else super().where(code)

    def listed(self) -> Listed:
        return Listed(self._tensor) if self._tensor.has_absent_zeros else super().listed()


def _can_be_streamed(tensor: Listing) -> bool:
    n_cells = tensor.open_fibres.n_cells if tensor.zeros_along else math.prod(tensor.shape)
    return n_cells <= _MOST_STREAMED


def listed_observations(tensor: Listing) -> Observations:
    if tensor.absent == MISSING:
        return CellByCell(tensor.shape, tensor.keys, tensor.codes, tensor.coding)
    n_samples = tensor.zero_samples
    if n_samples == "all" or (n_samples == "auto" and _can_be_streamed(tensor)):
        return AlongFibres(Listed(tensor)) if tensor.zeros_along else Expanded(tensor)
    if not tensor.has_absent_zeros:
        raise ValueError(
            "A sparse tensor this large cannot have a fill value of 1. Swap its 0 and 1."
        )
    automatic = max(2 * int(np.count_nonzero(tensor.codes)), _FEWEST_SAMPLED)
    return Sampled(Listed(tensor), automatic if isinstance(n_samples, str) else n_samples)


def some_fibres(cells: Observations) -> tuple[Observations, int]:
    """Return some open fibres in full, and the number that each stands for."""
    listing, filters = cells.listed()
    stride = -(-listing.open_fibres.n_cells // _MOST_STREAMED)
    some: Observations = AlongFibres(Listed(listing), open_bundles(listing, stride))
    return reduce(Observations.select, filters, some).with_numbers(cells.numbers), stride


def in_full(cells: Observations) -> Observations | None:
    """Return the cells with all their zeros in the place of a sample, unless they are too many."""
    if not cells.is_sample:
        return cells
    listing, filters = cells.listed()
    if not _can_be_streamed(listing):
        return None
    whole = listed_observations(replace(listing, zero_samples="all"))
    return reduce(Observations.select, filters, whole)
