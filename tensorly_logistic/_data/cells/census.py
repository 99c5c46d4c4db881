"""These functions summarise one piece of a tensor, so that workers can run them side by side."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._families.base import Cells
from ..._families.codings import MISSING, Coding
from ..._kernels.stored import Stored
from ..._util.backend import NUMPY

_MOST_VALUES = 4096  # distinct ones; with more, a table of them is hardly quicker than a pass


def code_counts(piece: Stored) -> Stored | None:
    """Return the distinct codes of the observed cells with their counts, unless they are many."""
    codes = piece.codes.ravel()
    if len(np.unique(codes[: 2 * _MOST_VALUES])) > _MOST_VALUES:
        return None
    if piece.counts is None:
        codes, counts = np.unique(codes, return_counts=True)
    else:
        codes, places = np.unique(codes, return_inverse=True)
        counts = np.bincount(places, piece.counts, len(codes))
    found = Stored(codes[codes != MISSING], counts=counts[codes != MISSING].astype(float))
    return found if len(found.codes) <= _MOST_VALUES else None


def merged(tables: list[Any]) -> Stored | None:
    """Return the `code_counts` of several pieces as one."""
    if any(table is None for table in tables):
        return None
    codes, counts = (np.concatenate([[], *(table[k] for table in tables)]) for k in (0, 2))
    return code_counts(Stored(codes, counts=counts))


def count_nonzero(coding: Coding, piece: Stored) -> int:
    return int(np.count_nonzero(coding.decode(piece.codes) != 0))


def weighted_sum(coding: Coding, function: Callable[[Cells], Any], piece: Stored) -> np.ndarray:
    """Return the sum of a function that gives an array by cell, or a list of such arrays."""
    found = function(cells := piece.unpacked(NUMPY, coding))
    if isinstance(found, list):
        return np.array([cells.weighted(each).sum() for each in found], float)
    return cells.weighted(found).sum(dtype=float)


def ranges(coding: Coding, piece: Stored) -> np.ndarray:
    """Return the least and the greatest value among the observed cells, and then each number's."""
    observed = piece.codes != MISSING
    chosen = ... if observed.all() else observed
    arrays = [coding.decode(piece.codes), *piece.numbers.given]
    found = [np.broadcast_to(array, observed.shape)[chosen] for array in arrays]
    return np.array([(each.min(), each.max()) if each.size else [np.nan] * 2 for each in found])
