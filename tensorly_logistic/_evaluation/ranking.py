"""Measure how high a model ranks held-out ones among the other cells of their fibres."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.cells.fibres import fibre_keys, find
from .._data.reading import read_data
from .._forms.base import Layout
from .._forms.parameters import Parameters
from .._labels.axes import Axes
from .._models.base import axes_of, parameters_of
from .._models.cp import as_model
from .._util.backend import NUMPY
from .._util.checks import as_list, check_integer
from .._util.threads import map_in_order, threaded
from .._util.types import ModelLike, Modes, TensorLike

_BLOCK_CELLS = 1 << 21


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


def _ones(tensor: Any, axes: Axes, what: str) -> np.ndarray:
    """Return the tensor's ones at the model's positions, with a row for each mode."""
    data = read_data(tensor)
    one, (order, rows) = data.cells.coding.code_of(1), axes.locate(data.axes, what, "the model")
    if data.listing is not None and data.listing.absent != one:
        found = np.array(data.listing.indices(one))
    else:
        found = np.hstack([np.array(b.indices)[:, b.codes == one] for b in data.cells.batches()])
    moved = [
        index if chosen is None else chosen[index]
        for index, chosen in zip(found, rows, strict=True)
    ]
    return np.array(moved)[np.argsort(order)]


def _by_fibre(cells: np.ndarray, shape: tuple[int, ...], mode: int, fibres: np.ndarray) -> Any:
    """Return a sparse boolean matrix of the cells in these fibres, with a row for each."""
    from scipy.sparse import csr_matrix

    row, found = find(fibres, fibre_keys(list(cells), shape, mode))
    entries = (np.ones(found.sum(), bool), (row[found], cells[mode][found]))
    return csr_matrix(entries, (len(fibres), shape[mode]))


def _rivals(
    point: Parameters, test: np.ndarray, known: np.ndarray, mode: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each test one's fibre, and four counts of other cells in that fibre.

    They are those that score higher and those that tie, first without the known ones, and
    then also without the test ones.
    """
    shape, columns = point.shape, point.columns()
    layout = Layout(tuple(m for m in range(len(shape)) if m != mode), (mode,), is_paired=True)
    fibres, fibre = np.unique(fibre_keys(list(test), shape, mode), return_inverse=True)
    tested, filtered = (_by_fibre(cells, shape, mode, fibres) for cells in (test, known))
    # Equal rows must tie exactly, which a matrix product does not promise.
    distinct, which = np.unique(columns[mode], axis=0, return_inverse=True)

    def count(start: int) -> np.ndarray:
        batch = slice(start, start + height)
        parts = [c[test[k, batch]] if k in layout.rows else c for k, c in enumerate(columns)]
        (left, _), _ = point.form.sides(NUMPY, [part.T for part in parts], layout)
        scores = (left.T @ distinct.T).take(which.ravel(), axis=1)
        own = (np.arange(len(scores)), test[mode, batch])
        value, counts = scores[own][:, None], []
        scores[own] = -np.inf
        for left_out in (filtered[fibre[batch]], tested[fibre[batch]]):
            scores[left_out.nonzero()] = -np.inf
            counts += [
                np.count_nonzero(scores > value, axis=1),
                np.count_nonzero(scores == value, axis=1),
            ]
        return np.array(counts)

    height = max(1, _BLOCK_CELLS // shape[mode])
    return fibre, np.hstack(list(map_in_order(count, range(0, test.shape[1], height))))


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
) -> Ranking:
    """Return filtered ranks of the test ones, as used for knowledge graphs and recommendations.

    Each one in ``test`` is ranked by its log-odds among the cells of its fibre, leaving out
    the other ones of ``test`` and ``known``. Precision and recall leave out only those of
    ``known``. A tie counts as half a place in ``mrr``, and by its chance in the rest.

    Parameters
    ----------
    test : array-like
        Any input that :func:`~tensorly_logistic.logistic_parafac` takes.
    model : LogisticCPTensor, CPTensor or (weights, factors)
    along : mode or list of modes
        The mode to rank, such as the items. With several, such as heads and tails, the
        results are pooled.
    known : array-like or list of them, optional
        Usually the training tensor, and any for validation.
    k : int or list of int

    Returns
    -------
    Ranking

    Examples
    --------
    >>> model = (None, [np.ones((1, 1)), np.array([[3.0], [2.0], [1.0]])])
    >>> tlog.metrics.ranking([[0, 0, 1]], model, along=1, known=[[1, 0, 0]], k=1)
    Ranking(mrr=0.5, hits={1: 0.0}, precision={1: 0.0}, recall={1: 0.0})
    """
    fitted, depths = as_model(model), [check_integer("Each k", n, 1) for n in as_list(k)]
    axes, point = axes_of(fitted), parameters_of(fitted)
    if not (modes := axes.modes(along, "along")):
        raise ValueError("along must name the mode to rank, such as the items.")
    if not (ones := _ones(test, axes, "test")).size:
        raise ValueError("test holds no ones, so there is nothing to rank. Check the split.")
    is_list = isinstance(known, (list, tuple)) and all(
        len(getattr(t, "shape", ())) == len(axes.shape) for t in known
    )
    others = as_list(known) if is_list or known is None else [known]
    excluded = np.hstack([ones[:, :0], *(_ones(tensor, axes, "known") for tensor in others)])
    found = [_rivals(point, ones, excluded, mode) for mode in modes]
    fibre = np.concatenate([f + n * ones.shape[1] for n, (f, _) in enumerate(found)])
    fibre = np.unique(fibre, return_inverse=True)[1]
    higher, tied, filtered_higher, filtered_tied = np.hstack([counts for _, counts in found])
    caught = {n: np.bincount(fibre, _chance_within(n, higher, tied)) for n in depths}
    return Ranking(
        mrr=float(np.mean(1 / (1 + filtered_higher + filtered_tied / 2))),
        hits={n: float(_chance_within(n, filtered_higher, filtered_tied).mean()) for n in depths},
        precision={n: float(caught[n].mean() / n) for n in depths},
        recall={n: float(np.mean(caught[n] / np.bincount(fibre))) for n in depths},
    )
