"""A tensor given as a list of cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.likelihoods.base import MISSING, Coding
from .._core.likelihoods.signs import SIGNS
from .._core.runtime.checks import is_integer
from .._sweeps.boxes import Indices


def find(sorted_keys: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key is among the sorted ones, and whether it is there at all."""
    if not len(sorted_keys):
        return np.zeros(keys.shape, np.intp), np.zeros(keys.shape, bool)
    place = np.searchsorted(sorted_keys, keys) % len(sorted_keys)
    return place, sorted_keys[place] == keys


@dataclass(frozen=True, eq=False)
class Listing:
    """The cells that differ from the absent ones, by their sorted row-major positions."""

    axes: Axes
    keys: np.ndarray
    codes: np.ndarray
    absent: int  # the code of all other cells
    zero_samples: int | str = "auto"
    coding: Coding = SIGNS
    shared: tuple[int, ...] = ()  # modes that list the same entities
    closed: tuple[int, ...] = ()  # modes for which the user gave all labels
    library: str = "pandas"  # in which tables are given back

    @classmethod
    def of(
        cls, axes: Axes, keys: np.ndarray, codes: np.ndarray, absent: int, **rest: Any
    ) -> Listing:
        """From distinct keys in any order."""
        listing = cls(axes, keys, codes, absent, **rest).with_cells(keys, codes, absent)
        count = listing.zero_samples
        if not (is_integer(count) and int(count) >= 100) and count not in ("auto", "all"):
            raise ValueError(f"zero_samples must be 'auto', 'all' or at least 100, not {count!r}.")
        if count != "auto" and not listing.has_absent_zeros:
            raise ValueError(
                "zero_samples applies only where absent cells are zeros. Leave it out."
            )
        return listing

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes.shape

    @property
    def has_absent_zeros(self) -> bool:
        return bool(self.absent == self.coding.code_of(0))

    def indices(self, code: int | None = None) -> Indices:
        return np.unravel_index(
            self.keys if code is None else self.keys[self.codes == code], self.shape
        )

    def count(self, code: int) -> int:
        if code == self.absent:
            return math.prod(self.shape) - len(self.keys)
        return int(np.count_nonzero(self.codes == code))

    def codes_at(self, indices: Indices) -> np.ndarray:
        place, found = find(self.keys, np.ravel_multi_index(tuple(indices), self.shape))
        codes = np.full(found.shape, self.absent, self.codes.dtype)
        codes[found] = self.codes[place[found]]
        return codes

    def with_cells(self, keys: np.ndarray, codes: np.ndarray, absent: int) -> Listing:
        order = np.flatnonzero(codes != absent)
        order, dtype = (
            order[np.argsort(keys[order], kind="stable")],
            self.coding.code_of(np.nan).dtype,
        )
        return replace(self, keys=keys[order], codes=codes[order].astype(dtype), absent=absent)

    def moved(self, axes: Axes, order: Sequence[int], rows: Sequence[Any]) -> Listing:
        """Placed in ``axes``: ``rows`` renumbers each mode, and ``order`` then permutes them."""
        pairs = zip(self.indices(), rows, strict=True)
        indices = [index if chosen is None else chosen[index] for index, chosen in pairs]
        keys = np.ravel_multi_index(tuple(indices[mode] for mode in order), axes.shape)
        return replace(self, axes=axes).with_cells(keys, self.codes, self.absent)

    def selected(self, keep: Callable[[Indices], np.ndarray]) -> Listing:
        """The listed values outside ``keep`` become absent. Missing cells stay missing."""
        kept = keep(self.indices()) | (self.codes == MISSING)
        return replace(self, keys=self.keys[kept], codes=self.codes[kept])

    def masked(self, mask: Listing) -> Listing:
        if mask.has_absent_zeros:
            return self.with_cells(mask.keys, self.codes_at(mask.indices()), MISSING)
        shown = ~find(mask.keys, self.keys)[1]
        keys = np.concatenate([self.keys[shown], mask.keys])
        codes = np.concatenate([self.codes[shown], np.full(len(mask.keys), MISSING)])
        return self.with_cells(keys, codes, self.absent)


class ListedTensor:
    """A binary tensor held as a list of cells, from :func:`from_table` or :func:`from_sparse`.

    Pass it wherever a tensor or a mask is expected. Its attributes are the ``shape`` and, if it
    has them, the modes' names as ``dims`` and their ``labels``.
    """

    def __init__(self, listing: Listing) -> None:
        self._listing, axes = listing, listing.axes
        self.shape, self.dims, self.labels = axes.shape, axes.dims, axes.labels

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = ("_axes", "_keys", "_signs", "_absent", "_zero_samples")  # of release 0.1.0
        ListedTensor.__init__(self, state.get("_listing") or Listing(*map(state.__getitem__, old)))

    def __repr__(self) -> str:
        listing = self._listing
        modes = " x ".join(f"{size} ({listing.axes.name(m)})" for m, size in enumerate(self.shape))
        ones, zeros, missing = (listing.count(listing.coding.code_of(v)) for v in (1, 0, np.nan))
        return f"ListedTensor of {modes}: {ones:,} ones, {zeros:,} zeros, {missing:,} missing"


def listing_of(tensor: ListedTensor) -> Listing:
    return tensor._listing


def read_absent(absent: Any, default: float) -> float:
    """The value of absent cells: 0, NaN, or else the default."""
    if absent is None:
        return default
    if isinstance(absent, str) and absent in ("zero", "zeros", "missing"):
        return np.nan if absent == "missing" else 0.0
    if isinstance(absent, (int, float)) and (absent == 0 or math.isnan(absent)):
        return float(absent)
    raise ValueError(f"absent must be 'zero' or 'missing', not {absent!r}.")
