"""Shuffle the cells of a tensor so that its slices keep their totals.

Two slices of a mode *trade*: where they differ, it is drawn anew which has which value, with each
keeping its count. That is the curveball step of Strona et al. (2014), for any number of modes.
Every step leaves all tensors with these totals equally likely, and reads the same backwards.

That is how ones lie if slices differ by added log-odds. If they differ by multiplied rates, the
ones crowd a little more where busy slices meet, and the steps can be tilted to match.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from .._families.base import MISSING
from .._util.labels import Group
from .._util.listed_numbers import find
from .listing import Listing

_MOST_BINS = 8  # of nonzero values; with more, two slices would seldom have values to trade
_MOVES = 10  # of each value but the commonest, on average, which forget the start
_LONGEST_TRIAL = 200  # rounds, for totals or holes that leave hardly any freedom


class Ties(NamedTuple):
    """The modes of a group list the same entities. Cells are mirrored across ``symmetric`` ones."""

    symmetric: tuple[Group, ...] = ()
    shared: tuple[Group, ...] = ()

    def in_order(self, cells: np.ndarray) -> np.ndarray:
        """Return for each cell the one of its mirrors whose indices rise."""
        cells = cells.copy()
        for group in self.symmetric:
            cells[list(group)] = np.sort(cells[list(group)], axis=0)
        return cells

    def mirrors(self, cells: np.ndarray) -> Iterator[np.ndarray]:
        modes = [mode for group in self.symmetric for mode in group]
        for turned in product(*map(permutations, self.symmetric)):
            order = np.arange(len(cells))
            order[modes] = [mode for group in turned for mode in group]
            yield cells[order]

    def are_loops(self, cells: np.ndarray) -> np.ndarray:
        """Tell which cells tie an entity to itself."""
        found = np.zeros(cells.shape[1], bool)
        for group in (*self.symmetric, *self.shared):
            found |= np.any(np.diff(np.sort(cells[list(group)], axis=0), axis=0) == 0, axis=0)
        return found


def _bins(values: np.ndarray) -> np.ndarray:
    """Number the ranges within which values count as equal. Zero has the number 0."""
    nonzero = values[values != 0]
    edges = np.unique(nonzero)
    if len(edges) > _MOST_BINS:
        edges = np.quantile(nonzero, np.arange(1, _MOST_BINS) / _MOST_BINS)
    return (1 + np.searchsorted(edges, values)) * (values != 0)


def _permuted_within(classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random permutation of positions that keeps each in its class."""
    moved = np.empty(len(classes), np.int64)
    moved[np.argsort(classes)] = np.argsort(classes + rng.random(len(classes)))
    return moved


def _exchanges(
    classes: np.ndarray, rises: np.ndarray, gains: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Pair positions within classes, and mark those that exchange, by Metropolis's rule."""
    order = np.argsort(classes + rng.random(len(classes)))
    first, second = order[rng.integers(2) :][: (len(order) - 1) // 2 * 2].reshape(-1, 2).T
    differ = (classes[first] == classes[second]) & (rises[first] != rises[second])
    accepted = differ & (gains[first] + gains[second] > -rng.exponential(size=len(first)))
    turns = np.zeros(len(classes), bool)
    turns[first[accepted]] = turns[second[accepted]] = True
    return turns


class Shuffler:
    """This moves the listed values about. A state says in which cell each of them is.

    Mirrored cells are one, and loops stay where they are. Values never leave their slice of the
    ``held`` mode, which the trades in the other modes suffice to mix. ``log_rates`` tilt a shuffle
    of 0s and 1s. They are by mode, and add up to the logarithm of a cell's rate.
    """

    def __init__(
        self, listing: Listing, ties: Ties, held: int | None, log_rates: Sequence[np.ndarray] = ()
    ) -> None:
        self.listing, self.ties, self._log_rates = listing, ties, log_rates
        cells = np.array(listing.indices())
        is_free, is_known = ~ties.are_loops(cells), listing.codes != MISSING
        keys = self._keys(cells)
        self.start, first = np.unique(keys[is_free & is_known], return_index=True)
        self.codes = listing.codes[is_free & is_known][first]
        self._stays = ~(is_free & is_known)
        holes, counts = np.unique(keys[~is_known], return_counts=True)
        self._holes = holes[counts == math.prod(math.factorial(len(g)) for g in ties.symmetric)]
        self._bins = _bins(listing.coding.decode(np.append(self.codes, listing.absent)))
        tied = [mode for group in ties.symmetric for mode in group]
        single = [(m,) for m in range(len(listing.shape)) if m not in tied and m != held]
        self._groups = [*ties.symmetric, *single]

    def _keys(self, cells: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.ties.in_order(cells)), self.listing.shape)

    def _partners(self, group: Group, rng: np.random.Generator) -> np.ndarray:
        """Pair slices at random. Of a network's entities only some trade, and the rest have -1."""
        size = self.listing.shape[group[0]]
        n_pairs = max(size // (2 * len(group)), size > 1)
        pairs = rng.permutation(size)[: 2 * n_pairs].reshape(2, -1)
        partners = np.full(size, -1)
        partners[pairs] = pairs[::-1]
        return partners

    def _offers(self, state: np.ndarray, group: Group, partners: np.ndarray) -> np.ndarray:
        """Return rows of values that may move, their slices, their targets, and the values there.

        An unlisted target has the value -1. A pair of listed cells occurs once.
        """
        cells = np.array(np.unravel_index(state, self.listing.shape))
        is_trader = partners[cells[list(group)]] >= 0
        values = np.flatnonzero(is_trader.sum(axis=0) == 1)
        place = np.array(group)[is_trader[:, values].argmax(axis=0)], np.arange(len(values))
        cells = cells[:, values]
        own = cells[place]
        cells[place] = partners[own]
        targets, order = self._keys(cells), np.argsort(state)
        rows, is_listed = find(state[order], targets)
        is_open = ~find(self._holes, targets)[1] & (self.listing.absent != MISSING)
        allowed = np.where(is_listed, own < partners[own], is_open & ~self.ties.are_loops(cells))
        others = np.where(is_listed, order.take(rows, mode="clip"), -1)
        return np.array([values, own, targets, others])[:, allowed]

    def _tilt(self, keys: np.ndarray) -> np.ndarray:
        """Return the part of cells' log-odds that is not additive in their slices."""
        cells = np.unravel_index(keys, self.listing.shape)
        rates = np.exp(np.sum(list(map(np.take, self._log_rates, cells)), axis=0))
        return rates + np.log(exprel(-rates))

    def _trade(self, state: np.ndarray, rng: np.random.Generator) -> int:
        """Let the slices of a random mode trade, in place. Return how many values moved."""
        group = self._groups[rng.integers(len(self._groups))]
        partners = self._partners(group, rng)
        values, own, targets, others = self._offers(state, group, partners)
        bins = self._bins[[values, others]]
        pair, width = np.minimum(own, partners[own]), _MOST_BINS + 1
        classes = (pair * width + bins.min(axis=0)) * width + bins.max(axis=0)
        rises = (bins[0] < bins[1]) == (own == pair)
        if self._log_rates:
            gains = (bins[0] - bins[1]) * (self._tilt(targets) - self._tilt(state[values]))
            turns = _exchanges(classes, rises, gains, rng)
        else:
            turns = rises != rises[_permuted_within(classes, rng)]
        is_even = bins[0] == bins[1]
        moves = np.where(is_even, rng.random(len(own)) < 0.5, turns)
        is_swap = moves & (others >= 0)
        state[others[is_swap]] = state[values[is_swap]]
        state[values[moves]] = targets[moves]
        return int(np.count_nonzero(moves & ~is_even))

    def n_rounds(self, rng: np.random.Generator) -> int:
        """Return how many rounds suffice, by a trial, as stopping by a count of moves is biased."""
        counts = np.bincount(self._bins[:-1], minlength=1)
        if self.listing.absent != MISSING:
            counts = np.append(counts, self.listing.count(self.listing.absent))
        state, needed, count = self.start.copy(), counts.sum() - counts.max(), 0
        while needed > 0 and count < _LONGEST_TRIAL and len(state):
            needed -= self._trade(state, rng)
            count += 1
        return _MOVES * (count + 1) if count else 0

    def shuffled(self, state: np.ndarray, n_rounds: int, rng: np.random.Generator) -> np.ndarray:
        state = state.copy()
        for _ in range(n_rounds):
            self._trade(state, rng)
        return state

    def listing_at(self, state: np.ndarray) -> Listing:
        """Return the tensor in a state, with its mirrors, loops and holes."""
        old, cells = self.listing, np.array(np.unravel_index(state, self.listing.shape))
        keys, codes = [old.keys[self._stays]], [old.codes[self._stays]]
        for mirror in self.ties.mirrors(cells):
            is_observed = old.codes_at(list(mirror)) != MISSING
            keys.append(np.ravel_multi_index(tuple(mirror[:, is_observed]), old.shape))
            codes.append(self.codes[is_observed])
        return old.with_cells(np.concatenate(keys), np.concatenate(codes), old.absent)


class Permuter(Shuffler):
    """This puts each slice of the ``held`` mode in a random order of its own.

    The slices of one of the ``variables``, which gives the first of each's, get the same order.
    """

    def __init__(
        self, listing: Listing, ties: Ties, held: int, variables: np.ndarray | None
    ) -> None:
        keys = np.arange(math.prod(listing.shape))
        codes = listing.codes_at(np.unravel_index(keys, listing.shape))
        super().__init__(listing.with_cells(keys, codes, MISSING), ties, held)
        cells = np.array(np.unravel_index(self.start, listing.shape))
        self._slices = cells[held].copy()
        cells[held] = cells[held] if variables is None else np.take(variables, cells[held])
        self._draws = np.ravel_multi_index(tuple(cells), listing.shape)
        self._original = listing

    def n_rounds(self, rng: np.random.Generator) -> int:
        return 1

    def shuffled(self, state: np.ndarray, n_rounds: int, rng: np.random.Generator) -> np.ndarray:
        draws = rng.random(math.prod(self.listing.shape))[self._draws]
        moved = np.empty_like(state)
        moved[np.lexsort((draws, self._slices))] = self.start[
            np.argsort(self._slices, kind="stable")
        ]
        return moved

    def listing_at(self, state: np.ndarray) -> Listing:
        keys, old = np.arange(math.prod(self.listing.shape)), self._original
        codes = super().listing_at(state).codes_at(np.unravel_index(keys, old.shape))
        return old.with_cells(keys, codes, old.absent)
