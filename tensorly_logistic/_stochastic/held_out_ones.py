"""A stochastic fit sets some ones aside, and judges a model by how high it ranks them."""

from __future__ import annotations

import numpy as np

from .._data.cells.along_fibres import FibreIndex
from .._data.cells.fibres import fibre_keys
from .._data.cells.folds import Folds
from .._data.cells.listed import Listed
from .._forms.cp import row_products
from .._forms.parameters import Parameters
from .._objective.problem import Problem
from .._util.listed_numbers import find
from .._util.threads import map_in_order
from .minibatches import directions

_MOST_HELD_OUT = 2000  # more judge a round more surely, but take longer to rank
_FEWEST_FOLDS = 10  # so that small graphs keep nine tenths of their ones for training
_BLOCK_CELLS = 1 << 24  # a byte each
_TILE_FIBRES, _TILE_SLICES = 128, 2048  # so that one reading of a long factor serves many fibres


def _count_rivals(
    left: np.ndarray, right: np.ndarray, effect: np.ndarray, own: np.ndarray, is_zero: np.ndarray
) -> np.ndarray:
    """Count in each row of ``left @ right.T + effect`` the zeros as high as ``own``."""
    bar = ((left @ right[own].T).diagonal() + effect[own])[:, None]
    counts = np.zeros(len(left), int)
    for start in range(0, len(right), _TILE_SLICES):
        tile = slice(start, start + _TILE_SLICES)
        scores = left @ right[tile].T
        scores += effect[tile]
        counts += ((scores >= bar) & is_zero[:, tile]).sum(axis=1, dtype=np.uint16)
    return counts


class HeldOutOnes:
    """Each of these ones is ranked among the zeros of its fibre, in each direction."""

    def __init__(self, problem: Problem, cells: Listed, rng: np.random.Generator) -> None:
        listing, ones = cells.listing, cells.nonzero()
        # Under shared modes a fact's reverse is evidence for it, as it will be for new facts.
        groups = [g for g in problem.groups if g is not problem.shared]
        groups += [(mode,) for mode in problem.shared or ()]
        n_folds = int(np.clip(len(ones[0]) // _MOST_HELD_OUT, _FEWEST_FOLDS, 1 << 15))
        folds = Folds(listing.shape, groups, n_folds, rng).of(ones)
        chosen = np.flatnonzero(folds == folds.min())
        self.ones = [index[chosen] for index in ones]
        keys = fibre_keys(self.ones, listing.shape)
        rest = listing.selected(lambda at: ~find(keys, fibre_keys(at, listing.shape))[1])
        self.rest = Listed(rest, cells.filters) if len(chosen) < len(folds) else cells
        self._zero, self._blocks = listing.coding.code_of(0), []
        for mode in directions(listing):
            index, own = FibreIndex(listing, mode), np.arange(len(chosen))
            height = int(np.clip(_BLOCK_CELLS // listing.shape[mode], 1, _TILE_FIBRES))
            self._blocks += [(index, own[k : k + height]) for k in range(0, len(own), height)]

    def ranks(self, point: Parameters) -> np.ndarray:
        """Return the ranks. Ties count against a one, so that a constant model ranks badly."""
        factors = [factor.astype("float32", copy=False) for factor in point.factors]
        effects = [np.zeros(n, "float32") for n in point.shape]
        for mode, effect in point.effects.items():
            effects[mode][:] = effect

        def rank(block: tuple[FibreIndex, np.ndarray]) -> np.ndarray:
            index, cells = block[0], [each[block[1]] for each in self.ones]
            mode = index.mode
            left = row_products(factors, {m: i for m, i in enumerate(cells) if m != mode})
            is_zero = index.bundle(fibre_keys(cells, point.shape, mode)).codes == self._zero
            return 1 + _count_rivals(left, factors[mode], effects[mode], cells[mode], is_zero)

        return np.concatenate(list(map_in_order(rank, self._blocks)))
