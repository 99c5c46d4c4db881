"""Find the most probable cells, by branch and bound, without forming the tensor."""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy.special import expit

from .._data.cells.listed import CellFilter
from .._data.containers.container import Data
from .._data.pairs import read_pair
from .._families.codings import SIGNS
from .._forms.cp import whole_tensor
from .._forms.parameters import Factors
from .._kernels.boxes import Indices
from .._labels.axes import Axes
from .._models.base import axes_of, coding_of, filling_at, log_odds_at
from .._models.cp import as_model
from .._models.table import Table
from .._util.backend import NUMPY, Placement, to_host
from .._util.checks import check_choice, check_integer
from .._util.threads import threaded
from .._util.types import ModelLike, Modes, TensorLike
from .candidates import Candidates
from .cell_scores import CellScores, with_usual_sizes
from .top_per_query import best_per_query

_LEAF_CELLS = 1 << 16  # smaller leaves skip more cells, but need more bounds


def _bounds(columns: Factors) -> tuple[float, float]:
    """Return the sums of the smallest and of the largest products that the ranges allow."""
    low = high = np.ones(columns[0].shape[1])
    for matrix in columns:
        corners = [a * b for a in (low, high) for b in (matrix.min(axis=0), matrix.max(axis=0))]
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    return float(low.sum()), float(high.sum())


def _halves(columns: Factors, rows: Indices) -> list[Indices]:
    """Split the rows in two, at the middle of the column whose range loosens the bound most."""
    peaks = np.array([np.abs(matrix).max(axis=0) for matrix in columns])
    slack = np.array(
        [
            np.ptp(matrix, axis=0) * np.delete(peaks, m, 0).prod(axis=0)
            for m, matrix in enumerate(columns)
        ]
    )
    mode, r = divmod(int(slack.argmax()), slack.shape[1])
    upper = columns[mode][:, r] > (columns[mode][:, r].min() + columns[mode][:, r].max()) / 2
    if upper.all() or not upper.any():  # all cells are alike
        mode = int(np.argmax([len(chosen) for chosen in rows]))
        upper = np.arange(len(rows[mode])) < len(rows[mode]) // 2
    return [[*rows[:mode], rows[mode][side], *rows[mode + 1 :]] for side in (upper, ~upper)]


class _Leaders:
    """These are the best cells seen so far."""

    def __init__(self, k: int, order: int, eligible: CellFilter) -> None:
        self._k, self._eligible = k, eligible
        self.values, self.cells = np.empty(0), np.empty((order, 0), np.int64)

    @property
    def to_beat(self) -> float:
        if len(self.values) < self._k:
            return -math.inf
        return self.values[-1] + 1e-9 * abs(self.values[-1]) + 1e-300

    def consider(self, values: np.ndarray, rows: Indices) -> None:
        local = np.nonzero(values > self.to_beat)
        if len(local[0]):
            cells = np.array([chosen[index] for chosen, index in zip(rows, local, strict=True)])
            kept = self._eligible(list(cells))
            values, cells = (
                np.append(self.values, values[local][kept]),
                np.hstack([self.cells, cells[:, kept]]),
            )
            best = np.argsort(-values, kind="stable")[: self._k]
            self.values, self.cells = values[best], cells[:, best]


def _search(scores: CellScores, rows: Indices, leaders: _Leaders) -> None:
    columns = scores.point.cp_columns()

    def cut(chosen: Indices) -> Factors:
        return [matrix[index] for matrix, index in zip(columns, chosen, strict=True)]

    ticket = count(0, -1)  # among equal bounds, go deep first
    waiting = [(-math.inf, next(ticket), rows)] if all(map(len, rows)) else []
    while waiting and -waiting[0][0] > leaders.to_beat:
        rows = heapq.heappop(waiting)[2]
        if math.prod(map(len, rows)) <= _LEAF_CELLS:
            low_rank = whole_tensor(cut(rows), Placement(NUMPY))
            leaders.consider(scores(low_rank, partial(np.ix_, *rows)), rows)
            continue
        for half in _halves(cut(rows), rows):
            heapq.heappush(waiting, (-scores.highest(*_bounds(cut(half))), next(ticket), half))


def _rows_within(axes: Axes, where: Mapping[Any, Any] | None) -> Indices:
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(f"where must be a dict such as {{mode: label}}, not {where!r}.")
    rows = [np.arange(size) for size in axes.shape]
    for key, value in (where or {}).items():
        mode = axes.mode(key, "where")
        rows[mode] = np.unique(axes.look_up(mode, value, "where", "the tensor"))
    return rows


def _best_cells(
    scores: CellScores, rows: Indices, k: int, candidates: Candidates, among: str
) -> np.ndarray:
    leaders = _Leaders(k, len(rows), partial(candidates.eligible, among, rows))
    _search(scores, rows, leaders)
    return leaders.cells


def _default_among(data: Data, candidates: Candidates) -> str:
    """Return "missing" if a missing cell could be suggested, as a masked diagonal cannot."""
    cells, listing = data.cells, data.listing
    if cells.n_observed == cells.size or (listing is not None and listing.has_absent_zeros):
        return "zeros"
    if not candidates.has_shared_modes:
        return "missing"
    flat = as_model(
        (None, [np.zeros((size, 1)) for size in data.shape])
    )  # any cell ends the search
    found = _best_cells(CellScores(flat), _rows_within(data.axes, None), 1, candidates, "missing")
    return "missing" if found.size else "zeros"


@threaded()
def most_probable(
    tensor: TensorLike,
    model: ModelLike,
    k: int = 10,
    *,
    mask: TensorLike | None = None,
    where: Mapping[Any, Any] | None = None,
    among: str | None = None,
    per: Modes = None,
) -> Table:
    """Return the ``k`` unobserved cells that are most likely to be ones, or largest on average.

    The search is exact, and skips regions that cannot hold a leader, so it also serves
    tensors far too large to form. A Bayesian model's cells are picked at the posterior mean, and
    then ordered by their averaged prediction. Unknown trials or exposure count as average.

    Modes share their entities if the model ties or shares them, if they are ``shared`` in
    :func:`from_table`, or if they have the same labels, other than 0, 1, 2, ... or 1, 2, 3, ...
    Self-loops between such modes are left out unless the tensor has some. A model with tied
    modes lists each pair once, and takes the mirror of a known cell as known.

    Parameters
    ----------
    tensor, model, mask
        As in :func:`log_likelihood`.
    k : int
    where : dict, optional
        ``{mode: label}`` or ``{mode: labels}``, with any list-like, keeps to those slices.
        Modes without labels take positions.
    among : {"missing", "zeros"}, optional
        "zeros" admits every cell that is not known to be nonzero. That is the default where
        absent cells are zeros, as in a table of facts, or where no missing cell is a candidate.
    per : mode or list of modes, optional
        List the ``k`` best for each slice or fibre of these modes, such as each user, one after
        another. This scores every cell within ``where``, a block at a time. A pair of tied
        entities can then appear for both.

    Returns
    -------
    Table
        A column of labels for each mode, and ``probability``, or ``mean`` in other families.

    Examples
    --------
    >>> model = (None, [np.array([[1.0], [2.0]]), np.array([[1.0], [-1.0]])])
    >>> tlog.most_probable([[np.nan, np.nan], [1, np.nan]], model, k=2)
    mode 0  mode 1  probability
         0       0       0.7311
         0       1       0.2689
    """
    data, fitted = read_pair(tensor, model, mask)
    axes, scores = (
        data.axes.filled_from(axes_of(fitted)),
        CellScores(fitted := with_usual_sizes(fitted)),
    )
    k, candidates = check_integer("k", k, 1), Candidates(data, axes, as_model(model))
    among = _default_among(data, candidates) if among is None else among
    check_choice("among", among, ("missing", "zeros"))
    rows, per = _rows_within(axes, where), axes.modes(per, "per")
    if len(per) == len(rows):
        raise ValueError("per names every mode, which leaves nothing to rank. Leave one out.")
    if per:
        cells, query = best_per_query(
            scores, rows, per, k, partial(candidates.eligible, among, None)
        )
    else:
        cells = _best_cells(scores, rows, k, candidates, among)
        query = np.zeros(cells.shape[1])
    if coding_of(fitted) == SIGNS:
        name, means = "probability", expit(log_odds_at(fitted, list(cells)))
    else:
        name, means = "mean", to_host(filling_at(fitted, list(cells), None))
    order = np.lexsort((-means, query))
    table = Table(
        {axes.name(mode): axes.ticks(mode)[index[order]] for mode, index in enumerate(cells)}
    )
    table[name + "_" * (name in table)] = means[order]
    return table
