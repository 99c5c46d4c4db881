"""An outline says where the ones are and which cells are observed, by the shortest lists."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._families.codings import MISSING, ONE
from .base import Observations
from .expanded import in_full
from .listed import Listed

_PROBES = 1 << 18  # cells, which tell the share that filters let through to a fifth of a percent


class Outline(NamedTuple):
    """A list of cells has a row for each mode."""

    shape: tuple[int, ...]
    ones: np.ndarray
    #: The missing cells among the spanned ones. Without those, all observed cells.
    listed: np.ndarray
    #: What each listed cell adds to the observed ones: -1 or 1, unless there is a share.
    weights: np.ndarray | float
    #: By mode, the slices whose every combination is observed unless it is listed.
    spanned: Sequence[np.ndarray] | None = None
    #: The even share of the unlisted cells that is observed, in a fold of a vast tensor.
    share: float = 1.0

    def moved(
        self, shape: tuple[int, ...], order: Sequence[int], rows: Sequence[np.ndarray]
    ) -> Outline:
        """Return the outline in a larger tensor, whose mode ``order[k]`` has ``rows[k]``."""
        back = np.argsort(order)
        ones, listed = (np.array([rows[k][cells[k]] for k in back]) for cells in self[1:3])
        spanned = self.spanned and [
            np.isin(np.arange(shape[order[k]]), rows[k][self.spanned[k]]) for k in back
        ]
        return Outline(shape, ones, listed, self.weights, spanned, self.share)

    def within(self, marks: Sequence[np.ndarray]) -> Outline:
        """Return the outline of the marked slices alone, which must hold all the ones."""
        is_in = np.all(list(map(np.take, marks, self.listed)), axis=0)
        places = [np.cumsum(each) - 1 for each in marks]
        ones, listed = (
            np.array(list(map(np.take, places, cells)))
            for cells in (self.ones, self.listed[:, is_in])
        )
        weights = self.weights[is_in] if isinstance(self.weights, np.ndarray) else self.weights
        spanned = self.spanned and [a[b] for a, b in zip(self.spanned, marks, strict=True)]
        shape = tuple(int(each.sum()) for each in marks)
        return Outline(shape, ones, listed, weights, spanned, self.share)


def _of_vast(cells: Listed) -> Outline:
    """Take filters to drop whole slices and an even share of the rest, as folds do."""
    listing, rng = cells.listing, np.random.default_rng(0)
    if listing.zeros_along:
        raise ValueError(
            "The Boolean fit would have to list all the zeros that zeros_along gives, and they are "
            "too many. Leave out zeros_along, or use logistic_parafac."
        )
    spanned = [cells.slice_counts(mode) > 0 for mode in range(len(listing.shape))]
    share = cells.passes([rng.choice(np.flatnonzero(each), _PROBES) for each in spanned]).mean()
    listed = np.array(listing.indices())
    weights = ((listing.codes != MISSING) & cells.passes(list(listed))) - share
    counts = np.all([*map(np.take, spanned, listed), weights != 0], axis=0)
    ones = np.array(cells.nonzero())
    return Outline(listing.shape, ones, listed[:, counts], weights[counts], spanned, float(share))


def outline_of(cells: Observations) -> Outline:
    """Return the outline of binary cells, without a look at any sample of them."""
    if (exact := in_full(cells)) is None:
        return _of_vast(cells.listed())
    shape, ones = exact.shape, exact.where(ONE)
    if 2 * exact.n_observed > exact.size:
        holes = exact.where(MISSING) if exact.n_observed < exact.size else ones[:, :0]
        return Outline(shape, ones, holes, -1.0, [np.ones(size, bool) for size in shape])
    observed = [ones[:, :0], *(np.array(batch.indices) for batch in exact.batches())]
    return Outline(shape, ones, np.hstack(observed), 1.0)
