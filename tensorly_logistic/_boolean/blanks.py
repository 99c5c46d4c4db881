"""Search without the slices of zeros that chance does not explain, and put them back after."""

from __future__ import annotations

import numpy as np

from .._data.blank_slices import blanks_among
from .ascent import State
from .events import Events


def _are_full(events: Events) -> np.ndarray:
    """Mark the slices whose observed cells are all ones."""
    ones = events.ones
    totals = np.bincount(ones.rows.ravel(), np.tile(ones.weights, events.order), events.height)
    return totals > (1 - 1e-9) * events.n_cells[:, 0]


class BlankSlices:
    """This maps between the events of all slices and those of the ones that are searched."""

    def __init__(self, events: Events, may_set_aside: bool) -> None:
        self.whole = events
        self.is_kept = np.ones(events.height, bool)
        self._most_ones = np.full(events.height, np.inf)  # that a slice may be expected to have
        n_ones = np.bincount(events.ones.rows.ravel(), minlength=events.height)
        for spans in ([events.spans[side] for side in sides] for sides in events.entities):
            ones, cells = (
                np.sum([each[s] for s in spans], axis=0) for each in (n_ones, events.n_cells)
            )
            blanks = blanks_among(ones, cells[:, 0])
            for span in spans if may_set_aside and blanks.is_surplus.any() else ():
                self.is_kept[span] = ~blanks.is_surplus
                self._most_ones[span][blanks.is_blank] = blanks.expected / len(spans)
        self.searched = events if self.is_kept.all() else events.within(self.is_kept)
        is_full = _are_full(self.searched)
        #: Whether the ones fill a single block, which is then a part among the blank slices.
        self.is_one_block = bool(is_full.all())
        # Without the blank slices, some others might hold only ones, and so seem to be in no part.
        if np.any(is_full & ~_are_full(events)[self.is_kept]):
            self.is_kept[:], self._most_ones[:], self.searched = True, np.inf, events

    def put_back(self, state: State) -> State:
        """Return the state of all slices, in which blank ones have next to no background."""
        if self.searched is self.whole:
            return state
        arrays = [np.zeros((self.whole.height, state.rank + 1), each.dtype) for each in state[:4]]
        for array, known in zip(arrays, state, strict=False):
            array[self.is_kept] = known
        background = arrays[0][:, :1]
        for side, span in enumerate(self.whole.spans):
            is_kept, loadings = self.is_kept[span], background[span, 0]
            loadings[~is_kept] = loadings[is_kept].mean()
            exposure = self.whole.exposure(background, side)[:, 0] + 1e-100
            np.minimum(loadings, self._most_ones[span] / exposure, out=loadings)
        return State._make([*arrays, state.priors])
