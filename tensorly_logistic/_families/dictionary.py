"""Cells coded by their place in a table of the distinct kinds of cell.

A kind is a value, a size (its trials or exposure) and a weight. Counts and ratings have few
kinds, so a cell takes a byte or two, and what depends on the kind alone is computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._util.backend import Ops, Tensor, ops_of
from .likelihood import MISSING, Coding, Locate

MOST_KINDS = 1 << 24  # codes must be exact in single precision


class Kinds(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray


def _distinct(kinds: Kinds) -> Kinds:
    """In lexicographic order."""
    varying = [k for k, column in enumerate(kinds) if np.any(column != column[:1])]
    if varying in ([], [0]):  # the usual case, which a plain sort serves
        values = np.unique(kinds.values)
        return Kinds(values, *(column[:1].repeat(len(values)) for column in kinds[1:]))
    rows = np.array(kinds)[:, np.lexsort(kinds[::-1])]
    return Kinds(*rows[:, np.append(True, np.diff(rows).any(axis=0))])


def distinct_kinds(batches: Iterable[Kinds]) -> Kinds:
    found = Kinds(*np.empty((3, 0)))
    for batch in batches:
        found = _distinct(Kinds(*map(np.concatenate, zip(found, _distinct(batch), strict=True))))
        if len(found.values) >= MOST_KINDS:
            raise ValueError(
                f"The cells have over {MOST_KINDS:,} distinct values, weights and sizes. Round "
                "them to fewer digits."
            )
    return found


class Dictionary(Coding):
    """Code k is the kind k - 1. A tally holds the cells' number and sum, then each kind's count."""

    def __init__(self, kinds: Kinds, score: Callable[[Kinds], np.ndarray]) -> None:
        """``score`` gives what stands for each kind in a spectral start."""
        self.kinds, self._values = kinds, np.append(0, kinds.values)
        self._scores = np.append(0, score(kinds))
        self._dtype = next(
            t for t in ("int8", "int16", "int32") if len(self._values) <= np.iinfo(t).max
        )
        self._levels = [np.unique(column) for column in kinds]
        self._prefixes: list[np.ndarray] = []
        self._places(kinds)

    def _places(self, kinds: Kinds) -> np.ndarray:
        """Each column refines the place that those before it gave."""
        places = np.searchsorted(self._levels[0], kinds.values)
        varying = [k for k in (1, 2) if len(self._levels[k]) > 1]
        for step, k in enumerate(varying):
            keys = places * len(self._levels[k]) + np.searchsorted(self._levels[k], kinds[k])
            if step == len(self._prefixes):
                self._prefixes.append(np.unique(keys))
            places = np.searchsorted(self._prefixes[step], keys)
        return places

    def codes_of(self, kinds: Kinds) -> np.ndarray:
        """A weight of zero makes a cell missing."""
        return ((1 + self._places(kinds)) * (kinds.weights > 0)).astype(self._dtype)

    def settle(self, tally: np.ndarray) -> None:
        """Learn how common each kind is, once all cells are coded."""
        self.all_counts = self.counts(tally)
        self._scores[1:] -= self.all_counts @ self._scores[1:] / max(tally[0], 1)

    def encode(
        self,
        ops: Ops,
        values: Tensor,
        observed: Tensor | None,
        locate: Locate,
        are_stored: bool = False,
    ) -> Tensor:
        """The first kind with each value, or missing if there is none."""
        places = np.searchsorted(self.kinds.values, values) + 1
        found = self._values[places % len(self._values)] == values
        return np.where(found & (places < len(self._values)), places, MISSING).astype(self._dtype)

    def decode(self, codes: Tensor) -> Tensor:
        return self._values[np.asarray(codes, np.intp)]

    def as_floats(self, ops: Ops, codes: Tensor, dtype: str) -> Tensor:
        return codes  # they are only looked up

    def centred(self, codes: Tensor, mean: float) -> Tensor:
        ops = ops_of(codes)
        return ops.look_up(self._scores.astype(ops.dtype(codes)), ops.cast(codes, "int32"))

    def tally(self, ops: Ops, codes: Tensor, weights: np.ndarray | None = None) -> np.ndarray:
        counts = np.bincount(ops.fetch(codes).ravel(), weights, len(self._values))[1:]
        return np.concatenate([[counts.sum(), counts @ self.kinds.values], counts])

    def counts(self, tally: np.ndarray) -> np.ndarray:
        return tally[2 : 1 + len(self._values)]

    def information(self, tally: np.ndarray) -> float:
        """The number of cells without the commonest value."""
        places = np.searchsorted(self._levels[0], self.kinds.values)
        return float(tally[0] - np.bincount(places, self.counts(tally)).max(initial=0))
