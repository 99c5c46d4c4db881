"""Split the cells at random or by whole slices and fibres, without a tensor-sized table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from .._util.checks import check_integer
from .._util.labels import Axes
from .._util.listed_numbers import find
from .base import Observations
from .rules import Indices

_MOST_DEALT = 1 << 22  # cells that are dealt out one by one

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _slice_codes(
    shape: Sequence[int],
    groups: Sequence[Sequence[int]],
    variables: np.ndarray | None,
    rng: np.random.Generator,
) -> dict[int, np.ndarray]:
    """Return random numbers by mode, alike for tied modes and for the columns of one variable."""
    found: dict[int, np.ndarray] = {}
    for group in groups:
        found |= dict.fromkeys(group, rng.integers(1 << 64, size=shape[group[0]], dtype=np.uint64))
    return found if variables is None else found | {1: found[1][variables]}


class Folds:
    """A hash assigns cells to folds. Cells mirrored across tied modes hash alike."""

    def __init__(
        self,
        shape: Sequence[int],
        groups: Sequence[Sequence[int]],
        n_folds: int,
        rng: np.random.Generator,
        uncut: int | None = None,
        variables: np.ndarray | None = None,
    ) -> None:
        """Draw the hash, under which the fibres along ``uncut`` stay whole."""
        self.n_folds = n_folds
        self._codes = _slice_codes(shape, groups, variables, rng)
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


class Holes(NamedTuple):
    """A unit has one index in each of ``modes``, and leaves ``keep`` cells in training."""

    modes: tuple[int, ...]
    keep: int


def read_holes(hold_out: Any, keep: Any, axes: Axes) -> Holes | None:
    """Check the two arguments. None stands for single cells."""
    keep = check_integer("keep", keep, 0)
    if hold_out is None:
        if keep:
            raise ValueError("keep needs hold_out, such as hold_out=(0,) for slices of mode 0.")
        return None
    modes = axes.modes(hold_out, "hold_out")
    if not 0 < len(set(modes)) == len(modes) < len(axes.shape):
        raise ValueError(
            f"hold_out must name some modes once each, but not all, and is {hold_out!r}. "
            "Leave it out to hold out single cells."
        )
    return Holes(tuple(modes), keep)


def _mixed(keys: np.ndarray) -> np.ndarray:
    return (keys ^ (keys >> np.uint64(32))) * _MIXER


class Units:
    """Each unit with a cell to spare has a place in [0, 1), evenly spaced and in random order.

    An entity of tied modes is one unit in all its roles, so a cell can lie in several units.
    """

    def __init__(
        self,
        cells: Observations,
        groups: Sequence[Sequence[int]],
        holes: Holes,
        rng: np.random.Generator,
        variables: np.ndarray | None = None,
    ) -> None:
        if holes.keep and cells.is_sample:
            raise ValueError(
                "This sparse tensor's zeros are only sampled, so keep cannot draw from its cells. "
                "Use keep=0, or zero_samples='all'."
            )
        self._keep, self._codes = holes.keep, _slice_codes(cells.shape, groups, variables, rng)
        choices = (combinations(g, len(set(g) & set(holes.modes))) for g in groups)
        self._roles = [sum(choice, ()) for choice in product(*choices)]
        self._keys, self._first_spared = self._census(cells)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, indices: Indices, modes: Sequence[int]) -> np.ndarray:
        first, *rest = (self._codes[mode][indices[mode]] for mode in modes)
        return _mixed(sum(rest, first))

    def _census(self, cells: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Return the units' sorted keys, and in each the lowest cell key that is not kept."""
        (units, keys), rank = np.empty((2, 0), np.uint64), np.empty(0, int)
        for indices, _, _ in cells.batches():
            own = self._key(indices, range(len(indices)))
            units = np.concatenate([units, *(self._key(indices, modes) for modes in self._roles)])
            keys = np.concatenate([keys, *[own] * len(self._roles)])
            order = np.lexsort((keys, units))
            units, keys = units[order], keys[order]
            is_new = np.ones(len(keys), bool)  # a cell and its mirror count as one
            is_new[1:] = (keys[1:] != keys[:-1]) | (units[1:] != units[:-1])
            units, keys = units[is_new], keys[is_new]
            rank = np.arange(len(units)) - np.searchsorted(units, units)
            is_low = rank <= self._keep
            units, keys, rank = units[is_low], keys[is_low], rank[is_low]
        return units[rank == self._keep], keys[rank == self._keep]

    def places(self, indices: Indices) -> Iterator[np.ndarray]:
        """Yield by role the place of each cell's unit, or -1 where the cell stays in training."""
        own = self._key(indices, range(len(indices)))
        for modes in self._roles:
            keys = self._key(indices, modes)
            at, is_known = find(self._keys, keys)
            # A sample of cells misses some units, whose random keys then serve as places.
            places = np.where(is_known, (at + 0.5) / len(self), keys / 2.0**64)
            is_spared = (is_known & (own >= self._first_spared[at])) | (self._keep == 0)
            yield np.where(is_spared, places, -1)

    def check_count(self, least: int, advice: str) -> None:
        if len(self) < least:
            raise ValueError(
                f"Only {len(self)} of the slices or fibres that hold_out names have more than "
                f"keep={self._keep} observed cells, and {least} are needed. {advice}"
            )


@dataclass(frozen=True)
class InUnits:
    """This filter passes the cells whose units lie between two places, or all the others."""

    units: Units
    start: float
    stop: float
    is_test: bool = True

    def __call__(self, indices: Indices) -> np.ndarray:
        inside = [(self.start <= each) & (each < self.stop) for each in self.units.places(indices)]
        return np.any(inside, axis=0) == self.is_test
