"""A fibre is a line of cells that differ in one mode only."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels.boxes import Indices
from ..._util.listed_numbers import find

_COUNTED_AT_ONCE = 256  # fibres


def fibre_keys(indices: Indices, shape: Sequence[int], along: int | None = None) -> np.ndarray:
    """Return a number for each cell, shared by those that differ only in mode ``along``."""
    return np.ravel_multi_index(tuple(i * (m != along) for m, i in enumerate(indices)), shape)


class OpenFibres:
    """These are the fibres along some modes that pass through any of the given cells."""

    def __init__(self, shape: Sequence[int], cells: Indices, modes: Sequence[int]) -> None:
        self._shape, self._crossings = shape, dict[tuple[int, int], Any]()
        self.keys = {mode: np.unique(fibre_keys(cells, shape, mode)) for mode in modes}

    def along(self, mode: int, indices: Indices) -> np.ndarray:
        """Tell whether each cell lies in an open fibre along this mode."""
        return find(self.keys[mode], fibre_keys(indices, self._shape, mode))[1]

    def cover(self, indices: Indices) -> np.ndarray:
        return np.any([self.along(mode, indices) for mode in self.keys], axis=0)

    def _crossed_by(self, earlier: int, mode: int, keys: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return a sparse matrix of where ``earlier`` fibres cross, and each key's row in it.

        Fibres cross only within a plane of the two modes, so there is a row for each plane.
        """
        from scipy.sparse import csr_matrix

        if (earlier, mode) not in self._crossings:
            theirs = np.unravel_index(self.keys[earlier], self._shape)
            planes, row = np.unique(fibre_keys(theirs, self._shape, mode), return_inverse=True)
            shape = (len(planes) + 1, self._shape[mode])  # the last row is for all other planes
            matrix = csr_matrix((np.ones(len(row), bool), (row, theirs[mode])), shape)
            self._crossings[earlier, mode] = planes, matrix
        planes, matrix = self._crossings[earlier, mode]
        ours = np.unravel_index(keys, self._shape)
        row, found = find(planes, fibre_keys(ours, self._shape, earlier))
        return matrix, np.where(found, row, len(planes))

    def taken(self, mode: int, keys: np.ndarray) -> np.ndarray:
        """Return a matrix of the cells in these fibres that an earlier mode's fibres cover."""
        taken = np.zeros((len(keys), self._shape[mode]), bool)
        for earlier in (other for other in self.keys if other < mode):
            matrix, rows = self._crossed_by(earlier, mode, keys)
            taken |= matrix[rows].toarray()
        return taken

    @cached_property
    def n_cells(self) -> int:
        """Count the cells of all open fibres, each once."""
        total, modes = 0, sorted(self.keys)
        for count, mode in enumerate(modes):
            keys = self.keys[mode]
            total += len(keys) * self._shape[mode]
            if count == 1:  # the usual case, which needs no look at the cells
                matrix, rows = self._crossed_by(modes[0], mode, keys)
                total -= int(np.diff(matrix.indptr)[rows].sum(dtype=np.int64))
            elif count > 1:
                pieces = np.array_split(keys, 1 + len(keys) // _COUNTED_AT_ONCE)
                total -= sum(int(np.count_nonzero(self.taken(mode, piece))) for piece in pieces)
        return total
