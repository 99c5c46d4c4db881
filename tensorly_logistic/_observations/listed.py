"""A tensor given as a list of cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.checks import is_integer
from .base import Indices

ONE, MISSING, ZERO = -1, 0, 1  # the signs of cells


def find(sorted_keys: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key is among the sorted ones, and whether it is there at all."""
    if not len(sorted_keys):
        return np.zeros(keys.shape, np.intp), np.zeros(keys.shape, bool)
    place = np.searchsorted(sorted_keys, keys) % len(sorted_keys)
    return place, sorted_keys[place] == keys


@dataclass(frozen=True, repr=False, eq=False)
class ListedTensor:
    """A binary tensor held as a list of cells, from :func:`from_table` or :func:`from_sparse`.

    Pass it wherever a tensor or a mask is expected.
    """

    _axes: Axes
    _keys: np.ndarray  # sorted row-major positions of the cells that differ from the absent ones
    _signs: np.ndarray
    _absent: int
    _zero_samples: int | str = "auto"
    _shared: tuple[int, ...] = ()  # modes that list the same entities
    _closed: tuple[int, ...] = ()  # modes for which the user gave all labels
    _library: str = "pandas"  # in which tables are given back

    @classmethod
    def _of(
        cls,
        axes: Axes,
        keys: np.ndarray,
        signs: np.ndarray,
        absent: int,
        zero_samples: Any = "auto",
    ) -> ListedTensor:
        """From distinct keys in any order."""
        if not (is_integer(zero_samples) and zero_samples >= 100) and zero_samples not in (
            "auto",
            "all",
        ):
            raise ValueError(
                f"zero_samples must be 'auto', 'all' or at least 100, not {zero_samples!r}."
            )
        if absent != ZERO and zero_samples != "auto":
            raise ValueError(
                "zero_samples applies only where absent cells are zeros. Leave it out."
            )
        order = np.flatnonzero(signs != absent)
        order = order[np.argsort(keys[order], kind="stable")]
        return cls(axes, keys[order], signs[order].astype(np.int8), absent, zero_samples)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._axes.shape

    @property
    def dims(self) -> Sequence[Any] | None:
        """The modes' names, if they have any."""
        return self._axes.dims

    @property
    def labels(self) -> Sequence[np.ndarray | None] | None:
        """The labels of each mode, if there are any."""
        return self._axes.labels

    def _indices(self, sign: int | None = None) -> Indices:
        keys = self._keys if sign is None else self._keys[self._signs == sign]
        return np.unravel_index(keys, self.shape)

    def _count(self, sign: int) -> int:
        if sign == self._absent:
            return math.prod(self.shape) - len(self._keys)
        return int(np.count_nonzero(self._signs == sign))

    def _signs_at(self, indices: Indices) -> np.ndarray:
        place, found = find(self._keys, np.ravel_multi_index(tuple(indices), self.shape))
        signs = np.full(found.shape, self._absent, np.int8)
        signs[found] = self._signs[place[found]]
        return signs

    def _with_cells(self, keys: np.ndarray, signs: np.ndarray, absent: int) -> ListedTensor:
        cells = self._of(self._axes, keys, signs, absent)
        return replace(self, _keys=cells._keys, _signs=cells._signs, _absent=absent)

    def _moved(self, axes: Axes, order: Sequence[int], rows: Sequence[Any]) -> ListedTensor:
        """Placed in ``axes``: ``rows`` renumbers each mode, and ``order`` then permutes them."""
        pairs = zip(self._indices(), rows, strict=True)
        indices = [index if chosen is None else chosen[index] for index, chosen in pairs]
        keys = np.ravel_multi_index(tuple(indices[mode] for mode in order), axes.shape)
        return replace(self, _axes=axes)._with_cells(keys, self._signs, self._absent)

    def _masked(self, mask: ListedTensor) -> ListedTensor:
        if mask._absent == ZERO:
            return self._with_cells(mask._keys, self._signs_at(mask._indices()), MISSING)
        shown = ~find(mask._keys, self._keys)[1]
        keys = np.concatenate([self._keys[shown], mask._keys])
        signs = np.concatenate([self._signs[shown], np.full(len(mask._keys), MISSING)])
        return self._with_cells(keys, signs, self._absent)

    def __repr__(self) -> str:
        modes = " x ".join(f"{size} ({self._axes.name(m)})" for m, size in enumerate(self.shape))
        ones, zeros, missing = map(self._count, (ONE, ZERO, MISSING))
        return f"ListedTensor of {modes}: {ones:,} ones, {zeros:,} zeros, {missing:,} missing"


def read_absent(absent: Any, default: int) -> int:
    if absent is None:
        return default
    if isinstance(absent, str) and absent in ("zero", "zeros", "missing"):
        return MISSING if absent == "missing" else ZERO
    if isinstance(absent, (int, float)) and (absent == 0 or math.isnan(absent)):
        return ZERO if absent == 0 else MISSING
    raise ValueError(f"absent must be 'zero' or 'missing', not {absent!r}.")
