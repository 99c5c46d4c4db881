"""Decide which cells compete in a ranking, and count those that beat each test cell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.cells.fibres import fibre_keys
from .._data.cells.listed import Listed
from .._data.containers.container import Data
from .._families.codings import MISSING
from .._forms.base import Layout
from .._labels.axes import Axes
from .._util.backend import NUMPY
from .._util.listed_numbers import find
from .._util.threads import map_in_order
from .cell_scores import CellScores

_BLOCK_CELLS = 1 << 21


def cells_of(
    data: Data, axes: Axes, what: str, with_zeros: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nonzero cells, with a row for each of the model's modes, and their values."""
    coding, listing = data.cells.coding, data.listing
    if listing is not None and listing.absent == MISSING and with_zeros:
        found = np.array(listing.indices())
    elif listing is not None and listing.absent != coding.code_of(1) and not with_zeros:
        found = np.array(Listed(listing).nonzero())
    else:
        batches = data.cells.batches()
        found = np.hstack(
            [np.array(b.indices)[:, with_zeros | (coding.decode(b.codes) != 0)] for b in batches]
        )
    values = coding.decode(data.cells.codes_at(list(found))) if found.size else np.empty(0)
    order, rows = axes.locate(data.axes, what, "the model")
    moved = [index if r is None else r[index] for index, r in zip(found, rows, strict=True)]
    return np.array(moved)[np.argsort(order)], np.asarray(values, float)


class Field(NamedTuple):
    """The cells that compete are those in ``rows`` and ``cells``, less the ``known`` ones."""

    known: np.ndarray
    rows: Mapping[int, np.ndarray]  # by mode; one that is not named has all
    cells: np.ndarray | None = None  # None stands for all

    def has(self, cells: np.ndarray) -> np.ndarray:
        """Tell for each of these cells whether it lies within ``rows``."""
        within = [np.isin(cells[mode], rows) for mode, rows in self.rows.items()]
        return np.all([np.ones(cells.shape[1], bool), *within], axis=0)


def _by_fibre(cells: np.ndarray, shape: Sequence[int], mode: int, fibres: np.ndarray) -> Any:
    """Return a sparse boolean matrix of the cells in these fibres, with a row for each."""
    from scipy.sparse import csr_matrix

    row, found = find(fibres, fibre_keys(list(cells), shape, mode))
    entries = (np.ones(found.sum(), bool), (row[found], cells[mode][found]))
    return csr_matrix(entries, (len(fibres), shape[mode]))


def count_rivals(
    scorer: CellScores, test: np.ndarray, field: Field, mode: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each test cell's fibre, and four counts of the other cells of the field in it.

    They are those that score higher and those that tie, first with the other test cells, and then
    without them.
    """
    point = scorer.point
    shape, columns = point.shape, point.columns()
    layout = Layout(tuple(m for m in range(len(shape)) if m != mode), (mode,), is_paired=True)
    fibres, fibre = np.unique(fibre_keys(list(test), shape, mode), return_inverse=True)
    tested, known = (_by_fibre(cells, shape, mode, fibres) for cells in (test, field.known))
    allowed = None if field.cells is None else _by_fibre(field.cells, shape, mode, fibres) + tested
    everyone = np.arange(shape[mode])
    barred = np.setdiff1d(everyone, field.rows.get(mode, everyone))
    # Equal rows must tie exactly, which a matrix product does not promise.
    distinct, which = np.unique(columns[mode], axis=0, return_inverse=True)

    def scores_of(batch: slice) -> np.ndarray:
        parts = [c[test[k, batch]] if k in layout.rows else c for k, c in enumerate(columns)]
        (left, _), _ = point.form.sides(NUMPY, [part.T for part in parts], layout)
        cells = [everyone if m == mode else test[m, batch, None] for m in range(len(shape))]
        return scorer((left.T @ distinct.T).take(which.ravel(), axis=1), lambda: cells)

    def count(start: int) -> np.ndarray:
        scores = scores_of(batch := slice(start, start + height))
        own = (np.arange(len(scores)), test[mode, batch])
        value, counts = scores[own][:, None], []
        scores[own] = scores[:, barred] = -np.inf
        if allowed is not None:
            scores[~allowed[fibre[batch]].toarray()] = -np.inf
        for left_out in (known[fibre[batch]], tested[fibre[batch]]):
            scores[left_out.nonzero()] = -np.inf
            counts += [np.count_nonzero(each, axis=1) for each in (scores > value, scores == value)]
        return np.array(counts)

    height = max(1, _BLOCK_CELLS // shape[mode])
    return fibre, np.hstack(list(map_in_order(count, range(0, test.shape[1], height))))
