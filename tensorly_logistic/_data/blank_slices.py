"""A slice of zeros is in no group, and a table padded with such slices has the same groups.

Some blank slices are to be expected, though. Without those, the rare ones of the other slices would
seem to avoid each other. So a search for members keeps as many as chance explains, by Chao's
(1984) estimate from the slices with one and with two ones, and sets the rest aside.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.boxes import Indices

_BEYOND_CHANCE = 2.0  # standard errors of the estimate, within which no slice is set aside


class Blanks(NamedTuple):
    """These are the slices of a mode that hold only one value."""

    is_blank: np.ndarray
    is_surplus: np.ndarray
    #: How many other values such a slice would hold if it were drawn again, as by Good and Turing.
    expected: float


def blanks_among(n_others: np.ndarray, n_cells: np.ndarray) -> Blanks:
    """Find the blank slices, given how many of each slice's cells hold another value."""
    is_blank = (n_others == 0) & (n_cells > 0)
    once, twice = (np.count_nonzero(n_others == count) for count in (1, 2))
    by_chance = int(np.ceil(once * (once + 1) / (2 * twice + 2)))
    variance = by_chance + by_chance**2 * (4 / (once + 1) + 1 / (twice + 1))
    if is_blank.sum() <= by_chance + _BEYOND_CHANCE * np.sqrt(variance):
        by_chance = len(is_blank)
    emptiest_first = np.flatnonzero(is_blank)[np.argsort(n_cells[is_blank], kind="stable")]
    is_surplus = np.isin(np.arange(len(is_blank)), emptiest_first[by_chance:])
    return Blanks(is_blank, is_surplus, (once + 0.5) / max(is_blank.sum(), 1))


@dataclass(frozen=True)
class Outside:
    """This filter lets the cells through that lie in none of the marked slices."""

    marks: Sequence[np.ndarray]  # by mode

    def __call__(self, indices: Indices) -> np.ndarray:
        first, *rest = (marks[index] for marks, index in zip(self.marks, indices, strict=True))
        for is_marked in rest:
            first = first | is_marked
        return ~first
