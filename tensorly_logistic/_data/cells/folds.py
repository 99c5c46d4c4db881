"""Split the cells at random, reproducibly and without a tensor-sized table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._kernels.boxes import Indices
from ..._util.listed_numbers import find
from .base import Observations

_MOST_DEALT = 1 << 22  # cells that are dealt out one by one


class Folds:
    """A hash assigns cells to folds. Cells mirrored across tied modes hash alike."""

    def __init__(
        self,
        shape: Sequence[int],
        groups: Sequence[Sequence[int]],
        n_folds: int,
        rng: np.random.Generator,
        uncut: int | None = None,
    ) -> None:
        """Draw the hash, under which the fibres along ``uncut`` stay whole."""
        self.n_folds = n_folds
        self._codes: dict[int, np.ndarray] = {}
        for group in groups:
            codes = rng.integers(1 << 64, size=shape[group[0]], dtype=np.uint64)
            self._codes.update(dict.fromkeys(group, codes))
        if uncut is not None:
            self._codes[uncut] = np.zeros(shape[uncut], np.uint64)
        self._dealt_keys = np.empty(0, np.uint64)
        self._dealt_folds = np.empty(0, np.uint32)

    def _keys(self, indices: Indices) -> np.ndarray:
        first, *rest = (self._codes[mode][index] for mode, index in enumerate(indices))
        return sum(rest, first)

    def stratify(self, cells: Observations) -> None:
        """Deal zeros and other values out separately, so that each fold has its share of both.

        Among very many cells only the rarer kind is dealt: the hash evens out the rest.
        """
        if cells.information > _MOST_DEALT:
            return
        keys, kinds = [], []
        all_dealt = cells.n_observed <= _MOST_DEALT and not cells.is_sample
        for batch in cells.batches():
            nonzero = cells.coding.decode(batch.codes) != 0
            dealt = (nonzero == (cells.mean < 0.5)) | all_dealt
            keys.append(self._keys(batch.indices)[dealt])
            kinds.append(nonzero[dealt])
        # Mirrored cells share a key, and are dealt as one. Sorting random keys shuffles them.
        self._dealt_keys, unit = np.unique(np.concatenate(keys), return_inverse=True)
        order = np.lexsort((np.bincount(unit), np.bincount(unit, np.concatenate(kinds))))
        self._dealt_folds = np.empty(len(order), np.uint32)
        self._dealt_folds[order] = np.arange(len(order)) % self.n_folds

    def of(self, indices: Indices) -> np.ndarray:
        keys = self._keys(indices)
        mixed = keys.astype(np.uint32)
        mixed ^= mixed >> 16
        mixed *= np.uint32(0x45D9F3B)
        folds = ((mixed >> 16) * np.uint32(self.n_folds)) >> 16
        if len(self._dealt_keys):
            place, dealt = find(self._dealt_keys, keys)
            return np.where(dealt, self._dealt_folds[place], folds)
        return folds

    def split(self, cells: Observations, fold: int) -> tuple[Observations, Observations]:
        """Return the training cells and the test cells of a fold."""
        training = cells.select(_InFold(self, fold, False))
        return training, cells.held_out(_InFold(self, fold, True), training)


@dataclass(frozen=True)
class _InFold:
    folds: Folds
    fold: int
    inside: bool

    def __call__(self, indices: Indices) -> np.ndarray:
        return (self.folds.of(indices) == self.fold) == self.inside
