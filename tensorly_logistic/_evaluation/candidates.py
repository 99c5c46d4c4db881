"""Cells may be suggested as new ones unless they are known, self-loops or mirrored pairs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, permutations, product

import numpy as np

from .._data.cells.listed import Listed
from .._data.containers.container import Data
from .._families.codings import MISSING
from .._kernels.boxes import Indices
from .._labels.axes import Axes
from .._labels.keys import name_the_same_entities, places_among
from .._models.base import LowRankModel, axes_of, record_of

_MOST_MIRRORS = 720  # the orders of six tied modes

Pair = tuple[int, int]


def _rows_in_other_mode(axes: Axes, source: int, target: int) -> np.ndarray:
    """Return each ``source`` slice's position in ``target``, or -1 if it has none."""
    if axes.labels_of(source) is None or axes.labels_of(target) is None:
        return np.arange(axes.shape[source])
    return places_among(axes.ticks(target), axes.ticks(source))


class Candidates:
    """The relations between a tensor's modes decide which cells are worth listing.

    ``model`` is the whole model, and ``axes`` are the tensor's, with the model's labels.
    """

    def __init__(self, data: Data, axes: Axes, model: LowRankModel) -> None:
        order, whole = axes_of(model).order_of(axes, "The tensor", "the model"), axes_of(model)
        self._data = data
        self._tied = [sorted(map(order.index, g)) for g in record_of(model).symmetric_modes]
        if math.prod(math.factorial(len(group)) for group in self._tied) > _MOST_MIRRORS:
            raise ValueError(
                f"The model's tied modes give each cell over {_MOST_MIRRORS} mirror images. "
                "Score the cells of interest with probabilities(at=...) instead."
            )
        shared = list(map(order.index, record_of(model).shared_modes))
        declared = [*self._tied, shared, () if data.listing is None else data.listing.shared]
        pairs = [
            (a, b)
            for a, b in combinations(range(len(order)), 2)
            if any(a in group and b in group for group in declared)
            or name_the_same_entities(axes.labels_of(a), axes.labels_of(b))
            or name_the_same_entities(whole.labels_of(order[a]), whole.labels_of(order[b]))
        ]
        self._same = {
            (a, b): _rows_in_other_mode(axes, a, b) for p in pairs for a, b in (p, p[::-1])
        }
        self._loop_free = [pair for pair in pairs if not self._has_loops(pair)]
        self.has_shared_modes = bool(pairs)

    def _are_nonzero(self, codes: np.ndarray) -> np.ndarray:
        return (codes != MISSING) & (self._data.cells.coding.decode(codes) != 0)

    def _are_loops(self, pair: Pair, cells: Indices) -> np.ndarray:
        return self._same[pair][cells[pair[0]]] == cells[pair[1]]

    def _has_loops(self, pair: Pair) -> bool:
        listing = self._data.listing
        if listing is not None and not self._are_nonzero(np.array(listing.absent)):
            return bool(self._are_loops(pair, Listed(listing).nonzero()).any())
        sizes = list(self._data.shape)
        sizes[pair[1]] = 1
        diagonal = np.indices(sizes).reshape(len(sizes), -1)
        diagonal[pair[1]] = self._same[pair][diagonal[pair[0]]]
        diagonal = diagonal[:, diagonal[pair[1]] >= 0]
        return bool(
            diagonal.size and self._are_nonzero(self._data.cells.codes_at(list(diagonal))).any()
        )

    def _mirrors(self, cells: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the cells with their tied modes in each other order, or -1 where there is none."""
        orders = product(*(permutations(group) for group in self._tied))
        next(orders)  # the cells themselves
        for order in orders:
            mirror = cells.copy()
            for group, sources in zip(self._tied, order, strict=True):
                for target, source in zip(group, sources, strict=True):
                    if source != target:
                        mirror[target] = self._same[source, target][cells[source]]
            yield mirror

    def _are_known(self, cells: np.ndarray, among: str) -> np.ndarray:
        if not cells.size:
            return np.zeros(0, bool)
        codes = self._data.cells.codes_at(list(cells))
        return self._are_nonzero(codes) if among == "zeros" else codes != MISSING

    def eligible(self, among: str, rows: Indices | None, indices: Indices) -> np.ndarray:
        """Tell which cells may be listed. Of mirrors, only the first within ``rows`` may."""
        cells, shape = np.array(indices), self._data.shape
        kept = ~self._are_known(cells, among)
        for pair in self._loop_free:
            kept &= ~self._are_loops(pair, list(cells))
        for mirror in self._mirrors(cells):
            asked = np.flatnonzero(kept & (mirror >= 0).all(axis=0))
            kept[asked] = ~self._are_known(mirror[:, asked], among)
            if rows is not None:
                own, other = (
                    np.ravel_multi_index(tuple(c[:, asked]), shape) for c in (cells, mirror)
                )
                within = [np.isin(i[asked], r) for i, r in zip(mirror, rows, strict=True)]
                kept[asked] &= ~(np.all(within, axis=0) & (other < own))
        return kept
