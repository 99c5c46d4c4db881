"""Go from a predictor to what cells may hold: averaged over thin slices' rows, or drawn.

A thin slice has too few cells to place its row. Its cells are predicted by a mixture of its own
row, the rows of well-seen slices of its mode, and a constant. ``_rows/thin.py`` finds the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._cells.rules import Indices
from .._families.base import Cells, Family
from .._forms.point import Parameters
from .._objective.spec import Spec
from .._util.backend import NUMPY, Placement
from .._util.labels import Positions
from .record import Peers

_AT_ONCE = 1 << 15  # cells, each with a value for every peer
#: This takes predictors and their cells' indices. Predictors may have a further first axis.
Formula = Callable[[np.ndarray, Positions], Any]


class Alternatives(NamedTuple):
    """These are the other predictors of some cells: (peers and then the constant, cells)."""

    cells: np.ndarray  # as positions in the list that was asked about
    weights: np.ndarray
    shifts: np.ndarray  # from the cells' own predictor


@dataclass(frozen=True)
class Averaging:
    """Both kinds of point have the weights absorbed, and leave out the cells' covariates."""

    own: Parameters
    #: By mode, the point whose slices in that mode are the peers.
    points: Mapping[int, Parameters]
    peers: Mapping[int, Peers]
    family: Family

    def are_thin(self, indices: Indices) -> np.ndarray:
        marks = (each.places[indices[mode]] >= 0 for mode, each in self.peers.items())
        return sum(marks, np.zeros(np.broadcast_shapes(*map(np.shape, indices)), bool))

    def shifts(self, mode: int, indices: Indices) -> np.ndarray:
        """Return what each peer's row, and then the constant, would add to these cells."""
        constant = self.peers[mode].constant + self.family.origins_at(indices)
        own = self.own.predictor(indices, Placement(NUMPY))
        return np.vstack([self.points[mode].fibres(mode, indices), constant + 0 * own]) - own

    def _mixtures(self, indices: Indices) -> tuple[np.ndarray, Iterator[Alternatives]]:
        """Return the weight of each cell's own predictor, and the alternatives.

        A cell in several thin slices changes one row at a time, the less known ones more often.
        """
        doubts = {mode: each.doubts[indices[mode]] for mode, each in self.peers.items()}
        own = np.prod([1 - each for each in doubts.values()], axis=0)
        scales = (1 - own) / sum(doubts.values())

        def alternatives() -> Iterator[Alternatives]:
            for mode, peers in self.peers.items():
                for cells in in_chunks(np.flatnonzero(doubts[mode])):
                    chosen = [index[cells] for index in indices]
                    weights = peers.weights[peers.places[chosen[mode]]].T * scales[cells]
                    yield Alternatives(cells, weights, self.shifts(mode, chosen))

        return own, alternatives()

    def means(
        self, formula: Formula, values: np.ndarray, predictor: np.ndarray, positions: Positions
    ) -> np.ndarray:
        """Return a formula's ``values`` at the cells' own predictor, averaged in thin slices."""
        every = np.indices(predictor.shape, sparse=True) if positions is None else positions
        is_thin = np.broadcast_to(self.are_thin(every), predictor.shape)
        indices = [np.broadcast_to(index, is_thin.shape)[is_thin] for index in every]
        own, alternatives = self._mixtures(indices)
        predictor, values = predictor[is_thin], np.array(values, float)
        total = np.einsum("c,c...->c...", own, values[is_thin])
        for cells, weights, shifts in alternatives:
            found = formula(predictor[cells] + shifts, [index[cells] for index in indices])
            total[cells] += np.einsum("kc,kc...->c...", weights, found)
        values[is_thin] = total
        return values

    def losses(
        self, family: Family, indices: Indices, cells: Cells, predictor: np.ndarray
    ) -> np.ndarray:
        """Return what averaging adds to the loss of thin cells, in a problem with this family."""
        own, alternatives = self._mixtures(indices)
        plain = excesses(family, cells, predictor)
        with np.errstate(divide="ignore"):
            total = np.log(own) - plain
        for chosen, weights, shifts in alternatives:
            found = excesses(family, cells.taken(chosen), predictor[chosen] + shifts / family.unit)
            total[chosen] = np.logaddexp(total[chosen], logsumexp(-found, axis=0, b=weights))
        return -total - plain


def in_chunks(cells: np.ndarray) -> list[np.ndarray]:
    return [cells[start : start + _AT_ONCE] for start in range(0, len(cells), _AT_ONCE)]


def excesses(family: Family, cells: Cells, predictors: np.ndarray) -> np.ndarray:
    """Return the unweighted losses of listed cells, under one row of predictors or several."""
    cells = cells._replace(values=np.broadcast_to(cells.values, predictors.shape))
    return family.excess(NUMPY, cells, cells.shifted(predictors))


def _mirrored(cells: np.ndarray, means: Sequence[np.ndarray], group: Sequence[int]) -> np.ndarray:
    """Give mirrored cells one value, unless their sizes or covariates tell them apart."""
    indices = list(np.indices(cells.shape))
    for mode, index in zip(group, np.sort([indices[m] for m in group], axis=0), strict=True):
        indices[mode] = index
    first = tuple(indices)
    are_alike = all(np.allclose(each[first], each, 1e-4, 1e-4, equal_nan=True) for each in means)
    return cells[first] if are_alike else cells


def drawn_cells(
    spec: Spec, totals: np.ndarray | None, predictor: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return new values at a predictor. Shares are drawn at their fibres' ``totals``."""
    family, sizes = (
        spec.family.at(None, predictor.ndim),
        totals if spec.sizes is None else spec.sizes,
    )
    if sizes is None and family.share_mode is not None:
        raise ValueError(
            "This multinomial model does not know how many counts each fibre has. Set its sizes "
            "to those totals, as in model.sizes = 100."
        )
    sizes = np.broadcast_to(np.asarray(1.0 if sizes is None else sizes), predictor.shape)
    cells = np.where(np.isnan(sizes), np.nan, family.draw(rng, predictor, np.nan_to_num(sizes)))
    for group in spec.symmetric_modes if family.share_mode is None else ():
        cells = _mirrored(cells, (predictor, sizes), group)
    return cells
