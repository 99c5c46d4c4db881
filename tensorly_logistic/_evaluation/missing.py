"""Predict missing cells: fill them all in, or find the most probable without forming the tensor."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import combinations, count, permutations, product
from typing import Any

import numpy as np
from scipy.special import expit, logsumexp

from .._cells.listing import CellFilter, Listed
from .._cells.rules import Indices
from .._families.base import MISSING, SIGNS, Family
from .._forms.forms import Factors, row_products, whole_tensor
from .._io.container import Data, Filler
from .._io.covariates import Shifted
from .._io.read import read_cells
from .._model.base import (
    LowRankModel,
    aligned_to,
    averaging_of,
    axes_of,
    coding_of,
    filling_at,
    filling_in,
    log_odds_at,
    parameters_of,
    predictor_on,
    spec_of,
    with_spec,
)
from .._model.kinds import GeneralizedCPTensor, as_model, unlisted_chances
from .._model.scoring import open_for_model, read_pair, refuse_lost_offset
from .._util.backend import NUMPY, Placement, to_host
from .._util.checks import check_choice, check_dense_result, check_integer, check_number
from .._util.labels import At, Axes, cell_positions, name_the_same_entities, places_among
from .._util.listed_numbers import entries, filled, values_in
from .._util.results import Table
from .._util.threads import map_in_order, threaded
from .._util.types import ModelLike, Modes, TensorLike

_MOST_MIRRORS = 720  # the orders of six tied modes

Pair = tuple[int, int]

_BLOCK_CELLS = 1 << 21
_WIDEST = 1 << 16  # candidates in one block
_SPARE = 32  # leaders checked at first beyond 2 k, as known cells tend to score high

Eligible = Callable[[Indices], np.ndarray]

_LEAF_CELLS = 1 << 16  # smaller leaves skip more cells, but need more bounds


def _for_filling(model: GeneralizedCPTensor, data: Data, threshold: float | None) -> Any:
    """Return the model, and give a multinomial one the totals that observed cells suggest."""
    if threshold not in (0.5, None) and spec_of(model).family.slice_mode is None:
        raise ValueError("This model fills cells with their mean. Leave threshold unset.")
    if (mode := spec_of(model).family.share_mode) is None:
        return model
    model, shares = model.cp_copy(), to_host(model.probabilities())
    codes = to_host(data.cells.whole())
    seen, expected = (
        part.sum(mode, keepdims=True)
        for part in (data.cells.coding.decode(codes), shares * (codes != MISSING))
    )
    model.sizes = np.divide(seen, expected, np.ones(seen.shape), where=expected > 0)
    return model


@threaded()
def complete(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    threshold: float | None = 0.5,
    *,
    indices: Sequence[Any] | None = None,
    at: At = None,
) -> Any:
    """Return a copy of the tensor with its missing cells predicted and the rest untouched.

    Parameters
    ----------
    tensor, model, mask
        As in :func:`log_likelihood`.
    threshold : float or None
        A missing cell becomes 1 if its probability is at least this, and otherwise 0.
        None fills in the probability itself. Other families fill in their mean; for
        "multinomial", at the total that the fibre's observed cells suggest, or else as a share.
        With a family for each slice, the threshold holds for binary slices, ordinal ones get the
        level nearest their mean, and a table's columns keep their types. None gives means in all.
    indices, at : optional
        Return only these cells, as a plain array. See :meth:`LogisticCPTensor.predictor`.

    Returns
    -------
    array-like
        Of the tensor's own kind: dense, masked, labelled, sparse, or a lazy Dask array.
        A :class:`ListedTensor` gives a table with a row for each cell that is not 0. For
        counts or ratings whose absent cells are missing, it has a row for every cell.

    Examples
    --------
    >>> model = (np.array([3.0]), [np.ones((2, 1)), np.ones((2, 1))])
    >>> tlog.complete([[0, np.nan], [1, 1]], model)
    array([[0., 1.],
           [1., 1.]])
    """
    if threshold is not None:
        check_number("threshold", threshold, 0, 1)
    fitted = as_model(model)
    container = open_for_model(tensor, fitted)
    data = read_cells(container, mask, coding_of(fitted))
    fitted = aligned_to(fitted, data.axes)
    refuse_lost_offset(data, model, fitted)
    if isinstance(fitted, GeneralizedCPTensor) and coding_of(fitted) != SIGNS:
        fitted = _for_filling(fitted, data, threshold)
    at_cells = partial(filling_at, fitted, threshold=threshold)
    within = partial(filling_in, fitted, threshold=threshold)
    filler = Filler(data.cells.coding, data.placement, threshold, at_cells, within)
    positions = cell_positions(data.axes.filled_from(axes_of(fitted)), indices, at)
    return (
        container.completed(data, filler) if positions is None else filler.at(data.cells, positions)
    )


def with_usual_sizes(model: LowRankModel) -> LowRankModel:
    """Return the model with the average trials or exposure in cells whose own are unknown."""
    spec = spec_of(model)
    if (sizes := spec.sizes) is None or not np.isnan(entries(sizes)).any():
        return model
    return with_spec(model, replace(spec, sizes=filled(sizes, np.nanmean(entries(sizes)))))


class CellScores:
    """This turns the low-rank part of a model's predictor into scores."""

    def __init__(self, model: LowRankModel) -> None:
        spec, self.point = spec_of(model), parameters_of(model)
        self._family, constant = spec.family, np.zeros([1] * len(model.shape))
        self._shifts = constant if spec.covariates is None else spec.covariates.added_to(constant)
        self._sizes = constant + 1 if spec.sizes is None else spec.sizes
        if (mode := self._family.share_mode) is not None:
            own = np.asarray(self._shifts)
            whole = self.point.predictor(None, Placement(NUMPY)) + own
            self._shifts = own - logsumexp(whole, axis=mode, keepdims=True)
        self._is_own_score = self._family.coding == SIGNS or mode is not None
        self._is_plain = self._is_own_score and self._shifts.size == 1

    def _of(self, predictor: np.ndarray, sizes: np.ndarray, family: Family) -> np.ndarray:
        with np.errstate(over="ignore"):
            return predictor if self._is_own_score else family.mean(predictor, sizes)

    def __call__(self, low_rank: np.ndarray, cells: Callable[[], Indices]) -> np.ndarray:
        """Return the scores of some cells, whose indices are asked for only if they matter."""
        if self._is_plain:
            return low_rank
        indices = cells()
        return self._of(
            low_rank + values_in(self._shifts, indices),
            values_in(self._sizes, indices),
            self._family.at(indices, len(indices)),
        )

    def highest(self, low: float, high: float) -> float:
        """Return the most that a cell can score whose low-rank part lies in this range."""
        ends = np.array([low, high]) + self._shift_range
        return float(self._of(ends, self._most_size, self._family).max())

    @cached_property
    def _shift_range(self) -> np.ndarray:
        if isinstance(self._shifts, Shifted):
            return self._shifts.covariates.shift_range()
        return np.zeros(2) if self._is_plain else np.array([self._shifts.min(), self._shifts.max()])

    @cached_property
    def _most_size(self) -> np.ndarray:
        return entries(self._sizes).max()


def _predictions(model: LowRankModel, cells: Indices) -> np.ndarray:
    """Return the log-odds or the means of cells, after any averaging."""
    if coding_of(model) == SIGNS:
        return log_odds_at(model, cells)
    return to_host(filling_at(model, cells, None))


class _AveragedScores(CellScores):
    """A thin slice's own row sets no bound on its predictions, so all cells are scored."""

    def __init__(self, model: LowRankModel) -> None:
        super().__init__(model)
        self._model = model

    def __call__(self, low_rank: np.ndarray, cells: Callable[[], Indices]) -> np.ndarray:
        return _predictions(self._model, np.broadcast_arrays(*cells()))

    def highest(self, low: float, high: float) -> float:
        return math.inf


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
        self._tied = [sorted(map(order.index, g)) for g in spec_of(model).symmetric_modes]
        if math.prod(math.factorial(len(group)) for group in self._tied) > _MOST_MIRRORS:
            raise ValueError(
                f"The model's tied modes give each cell over {_MOST_MIRRORS} mirror images. "
                "Score the cells of interest with probabilities(at=...) instead."
            )
        shared = list(map(order.index, spec_of(model).shared_modes))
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


class Grid:
    """This numbers all combinations of some modes' rows in row-major order."""

    def __init__(self, modes: Sequence[int], rows: Indices) -> None:
        self._rows = {mode: rows[mode] for mode in modes}
        self._shape = [len(chosen) for chosen in self._rows.values()]
        self.size = math.prod(self._shape)

    def indices(self, numbers: np.ndarray) -> dict[int, np.ndarray]:
        places = (
            each.reshape(numbers.shape) for each in np.unravel_index(numbers.ravel(), self._shape)
        )
        return {m: rows[place] for (m, rows), place in zip(self._rows.items(), places, strict=True)}


def _leaders(
    scores: np.ndarray, k: int, eligible: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows and columns that include each row's ``k`` best eligible cells.

    Only a row's highest scores are checked, and more of them wherever too few were eligible.
    """
    rows, count, found = np.arange(len(scores)), 2 * k + _SPARE, []
    while len(rows):
        part, count = (
            scores if len(rows) == len(scores) else scores[rows],
            min(count, scores.shape[1]),
        )
        best = np.argpartition(part, -count, axis=1)[:, -count:]
        best = np.take_along_axis(best, np.argsort(-np.take_along_axis(part, best, 1), axis=1), 1)
        kept = eligible(rows.repeat(count), best.ravel()).reshape(best.shape)
        done = (kept.sum(axis=1) >= k) | (count == scores.shape[1])
        row, place = np.nonzero(kept & done[:, None] & (kept.cumsum(axis=1) <= k))
        found.append((rows[row], best[row, place]))
        rows, count = rows[~done], 8 * count
    row, column = map(np.concatenate, zip(*found, strict=True))
    return row, column


def best_per_query(
    scorer: CellScores, rows: Indices, per: Sequence[int], k: int, eligible: Eligible
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells, with a row for each mode, and the number of each one's query."""
    columns, modes = scorer.point.cp_columns(), range(len(rows))
    queries, others = Grid(per, rows), Grid([m for m in modes if m not in per], rows)
    if not queries.size or not others.size:
        return np.empty((len(columns), 0), np.int64), np.empty(0, np.int64)
    check_dense_result((queries.size, min(k, others.size), len(columns)))

    def cells(query: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
        by_mode = queries.indices(query) | others.indices(other)
        return [by_mode[mode] for mode in modes]

    def eligible_in_block(
        start: int, first: int, row: np.ndarray, column: np.ndarray
    ) -> np.ndarray:
        return eligible(cells(start + row, first + column))

    @lru_cache(maxsize=1)
    def candidates(first: int) -> np.ndarray:
        return row_products(
            columns, others.indices(np.arange(first, min(first + _WIDEST, others.size)))
        ).T

    def search(start: int) -> tuple[np.ndarray, np.ndarray]:
        left = row_products(
            columns, queries.indices(np.arange(start, min(start + height, queries.size)))
        )
        query, other, value = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        for first in range(0, others.size, _WIDEST):
            scores = left @ candidates(first)
            block = np.ogrid[start : start + len(scores), first : first + scores.shape[1]]
            scores = scorer(scores, partial(cells, *block))
            row, column = _leaders(scores, k, partial(eligible_in_block, start, first))
            query, other = np.append(query, start + row), np.append(other, first + column)
            value = np.append(value, scores[row, column])
            order = np.lexsort((-value, query))
            order = order[np.arange(len(order)) - np.searchsorted(query[order], query[order]) < k]
            query, other, value = query[order], other[order], value[order]
        return query, other

    height = max(1, _BLOCK_CELLS // min(others.size, _WIDEST))
    query, other = map(
        np.concatenate, zip(*map_in_order(search, range(0, queries.size, height)), strict=True)
    )
    return np.array(cells(query, other)), query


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
    unlisted_share: float | None = None,
) -> Table:
    """Return the ``k`` unobserved cells that are most likely to be ones, or largest on average.

    The search is exact, and skips regions that cannot hold a leader, so it also serves
    tensors far too large to form. A Bayesian model's cells are picked at the posterior mean, and
    then ordered by their averaged prediction. So are those of thin slices, if there are over two
    million cells to search. Unknown trials or exposure count as average.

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
    unlisted_share : float, optional
        The share of a graph's true facts that it leaves out. The table then has a further column,
        ``unlisted_probability``, as from :meth:`LogisticCPTensor.unlisted_probabilities`.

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
    axes, fitted = data.axes.filled_from(axes_of(fitted)), with_usual_sizes(fitted)
    k, candidates = check_integer("k", k, 1), Candidates(data, axes, as_model(model))
    among = _default_among(data, candidates) if among is None else among
    check_choice("among", among, ("missing", "zeros"))
    rows, per = _rows_within(axes, where), axes.modes(per, "per")
    if len(per) == len(rows):
        raise ValueError("per names every mode, which leaves nothing to rank. Leave one out.")
    is_small = math.prod(map(len, rows)) <= _BLOCK_CELLS
    scores = (_AveragedScores if is_small and averaging_of(fitted) else CellScores)(fitted)
    if per:
        cells, query = best_per_query(
            scores, rows, per, k, partial(candidates.eligible, among, None)
        )
    else:
        cells = _best_cells(scores, rows, k, candidates, among)
        query = np.zeros(cells.shape[1])
    name, means = "mean", _predictions(fitted, list(cells))
    if coding_of(fitted) == SIGNS:
        name, means = "probability", expit(means)
    order = np.lexsort((-means, query))
    table = Table(
        {axes.name(mode): axes.ticks(mode)[index[order]] for mode, index in enumerate(cells)}
    )
    table[f"{name}_" if name in table else name] = means[order]
    if unlisted_share is not None:
        log_odds = predictor_on(fitted, list(cells[:, order]), Placement(NUMPY))
        table["unlisted_probability"] = unlisted_chances(as_model(model), unlisted_share, log_odds)
    return table
