"""Measure how high a model ranks held-out cells among the other cells of their fibres."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._cells.listing import Listed, fibre_keys
from .._families.base import MISSING
from .._forms.forms import Layout
from .._io.container import Data
from .._io.read import read_cells, read_data
from .._io.sparse import ListedInput
from .._model.base import LowRankModel, axes_of, coding_of, spec_of
from .._model.kinds import as_model
from .._model.scoring import open_for_model, with_covariates_in
from .._util.backend import NUMPY
from .._util.checks import as_list, check_choice, check_integer
from .._util.labels import Axes
from .._util.listed_numbers import find
from .._util.threads import map_in_order, threaded
from .._util.types import ModelLike, Modes, TensorLike
from .missing import CellScores, with_usual_sizes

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
    return _in_model(found, data.axes, axes, what), np.asarray(values, float)


def _in_model(cells: Any, given: Axes, axes: Axes, what: str) -> np.ndarray:
    order, rows = axes.locate(given, what, "the model")
    moved = [index if r is None else r[index] for index, r in zip(cells, rows, strict=True)]
    return np.array(moved)[np.argsort(order)]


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
        batch = slice(start, start + height)
        scores = scores_of(batch)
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


@dataclass(frozen=True)
class Ranking:
    """:func:`~tensorly_logistic.metrics.ranking` returns this. The dicts are by ``k``."""

    #: The mean of 1 / rank over the test ones.
    mrr: float
    #: The share of the test ones whose rank is at most k.
    hits: dict[int, float]
    #: The share of a fibre's k best cells that are test ones, averaged over the fibres with any.
    precision: dict[int, float]
    #: The share of a fibre's test ones that are among its k best cells, averaged likewise.
    recall: dict[int, float]
    #: A fibre's test values among its k best cells, each over log2(1 + rank), as a share of the
    #: most that any order would give. It is averaged likewise.
    ndcg: dict[int, float] = field(default_factory=dict)
    #: The precisions at a fibre's test ones among its k best cells, summed, and divided by k or
    #: by the number of its test ones if that is less. It is averaged likewise.
    map: dict[int, float] = field(default_factory=dict)


def _cells(tensor: Any, model: LowRankModel, what: str, with_zeros: bool = False) -> Any:
    data = read_cells(open_for_model(tensor, model), None, coding_of(model))
    return cells_of(data, axes_of(model), what, with_zeros)


def _loops(tensor: Any, model: LowRankModel) -> np.ndarray:
    """Return the self-ties of a network that lists none, which are no candidates."""
    container = open_for_model(tensor, model)
    if not isinstance(container, ListedInput):
        return np.empty((len(model.shape), 0), int)
    cells = np.unravel_index(container.original.loops(), container.axes.shape)
    return _in_model(cells, container.axes, axes_of(model), "test")


def _known_cells(known: Any, model: LowRankModel, with_zeros: bool) -> np.ndarray:
    order = len(model.shape)
    is_list = isinstance(known, (list, tuple)) and all(
        len(getattr(tensor, "shape", ())) == order for tensor in known
    )
    tensors = as_list(known) if is_list or known is None else [known]
    found = (_cells(tensor, model, "known", with_zeros)[0] for tensor in tensors)
    return np.hstack([np.empty((order, 0), int), *found])


def _field(model: LowRankModel, modes: Sequence[int], known: Any, among: Any) -> Field:
    axes, is_named = axes_of(model), isinstance(among, str)
    is_missing = is_named and check_choice("among", among, ("missing", "zeros")) == "missing"
    if is_missing and known is None:
        raise ValueError("among='missing' needs known=, the tensor whose missing cells compete.")
    has_no_zero = spec_of(model).family.has_own_offset  # the lowest rating is a rating too
    left_out = _known_cells(known, model, is_missing or has_no_zero)
    if among is None or is_named:
        return Field(left_out, {})
    if not isinstance(among, Mapping):
        is_nested = isinstance(among, list) and all(isinstance(item, list) for item in among)
        if len(getattr(among, "shape", ())) > 1 or is_nested:
            return Field(left_out, {}, cells_of(read_data(among), axes, "among")[0])
        among = dict.fromkeys(modes, among)
    found = {axes.mode(key, "among"): labels for key, labels in among.items()}
    return Field(left_out, {m: axes.look_up(m, v, "among", "the model") for m, v in found.items()})


class _Places:
    """Each test cell has a fibre, a gain, and the four counts of `count_rivals`."""

    def __init__(self, fibre: np.ndarray, gains: np.ndarray, counts: np.ndarray) -> None:
        self._fibre, self._gains = np.unique(fibre, return_inverse=True)[1], gains
        self._higher, self._tied, self._filtered_higher, self._filtered_tied = counts
        self._sizes = np.bincount(self._fibre)

    def _by_fibre(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._fibre, values)

    def mrr(self) -> float:
        return float(np.mean(1 / (1 + self._filtered_higher + self._filtered_tied / 2)))

    def hits(self, k: int) -> float:
        return float(_chance_within(k, self._filtered_higher, self._filtered_tied).mean())

    def precision(self, k: int) -> float:
        return float(self._by_fibre(_chance_within(k, self._higher, self._tied)).mean() / k)

    def recall(self, k: int) -> float:
        caught = self._by_fibre(_chance_within(k, self._higher, self._tied))
        return float(np.mean(caught / self._sizes))

    def ndcg(self, k: int) -> float:
        ends = self._higher + self._tied + 1
        k = min(k, max(ends.max(), self._sizes.max()))
        totals = np.append(0, np.cumsum(1 / np.log2(2 + np.arange(k))))
        discounts = (totals[ends.clip(max=k)] - totals[self._higher.clip(max=k)]) / (self._tied + 1)
        best = np.argsort(np.lexsort((-self._gains, self._fibre)))
        best -= (np.cumsum(self._sizes) - self._sizes)[self._fibre]
        ideal = self._by_fibre(self._gains * (best < k) / np.log2(2 + best))
        return float(np.mean(self._by_fibre(self._gains * discounts) / ideal))

    def map(self, k: int) -> float:
        ends = self._higher + self._tied + 1
        precisions = 1 - (self._filtered_higher + self._filtered_tied) / ends
        sums = self._by_fibre(precisions * _chance_within(k, self._higher, self._tied))
        return float(np.mean(sums / self._sizes.clip(max=k)))


def _chance_within(k: int, higher: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Return the chance that a cell is among the best ``k``, with ties broken at random."""
    return np.clip((k - higher) / (tied + 1), 0, 1)


@threaded()
def ranking(
    test: TensorLike,
    model: ModelLike,
    along: Modes,
    known: TensorLike | Sequence[TensorLike] | None = None,
    k: int | Iterable[int] = (1, 3, 10),
    *,
    among: Any = None,
) -> Ranking:
    """Return filtered ranks of the test ones, as used for knowledge graphs and recommendations.

    Each one in ``test`` is ranked by its predicted mean among the cells of its fibre, leaving out
    the other ones of ``test`` and ``known``. All but ``mrr`` and ``hits`` leave out only those of
    ``known``. A tie counts as half a place in ``mrr``, and by its chance in the rest. In counts
    and ratings every value above 0 counts as a one, and is its gain in ``ndcg``. A Bayesian model
    ranks at its posterior mean.

    Parameters
    ----------
    test : array-like
        Any input that a fit takes.
    model : a CP or Tucker model, or (weights, factors)
    along : mode or list of modes
        The mode to rank, such as the items. With several, such as heads and tails, the
        results are pooled.
    known : array-like or list of them, optional
        Usually the training tensor, and any for validation.
    k : int or list of int
    among : {"zeros", "missing"}, mask, labels or dict, optional
        The candidates. As in :func:`~tensorly_logistic.most_probable`, the default "zeros" admits
        every cell that is not a known one, and "missing" only those that ``known`` lacks. A mask
        admits the test ones and its own, such as sampled negatives. Labels of the ranked mode, or
        ``{mode: labels}``, keep to those slices, and leave out the test ones elsewhere.

    Returns
    -------
    Ranking

    Examples
    --------
    >>> model = (None, [np.ones((1, 1)), np.array([[3.0], [2.0], [1.0]])])
    >>> found = tlog.metrics.ranking([[0, 0, 1]], model, along=1, known=[[1, 0, 0]], k=(1, 2))
    >>> found.mrr, found.hits, found.map
    (0.5, {1: 0.0, 2: 1.0}, {1: 0.0, 2: 0.5})
    """
    fitted = with_usual_sizes(as_model(model))
    depths = [check_integer("Each k", n, 1) for n in as_list(k)]
    if not (modes := axes_of(fitted).modes(along, "along")):
        raise ValueError("along must name the mode to rank, such as the items.")
    (ones, gains), rivals = _cells(test, fitted, "test"), _field(fitted, modes, known, among)
    rivals = rivals._replace(known=np.hstack([rivals.known, _loops(test, fitted)]))
    if not (kept := (gains > 0) & rivals.has(ones)).any():
        raise ValueError("test holds no ones, so there is nothing to rank. Check the split.")
    ones, scorer = ones[:, kept], CellScores(with_covariates_in(test, fitted))
    fibres, counts = zip(*(count_rivals(scorer, ones, rivals, mode) for mode in modes), strict=True)
    fibre = np.concatenate([each + n * ones.shape[1] for n, each in enumerate(fibres)])
    places = _Places(fibre, np.tile(gains[kept], len(modes)), np.hstack(counts))
    scores = (places.hits, places.precision, places.recall, places.ndcg, places.map)
    return Ranking(places.mrr(), *({n: score(n) for n in depths} for score in scores))
