"""Find the entities that are most like some others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._forms.parameters import unit_columns
from .._labels.keys import label_text
from .._models.base import axes_of
from .._models.cp import as_model
from .._util.checks import check_integer
from .._util.limits import check_dense_result
from .._util.threads import map_in_order, threaded
from .._util.types import Mode, ModelLike
from .geometry import slice_rows

_TILE_ENTRIES = 1 << 18  # larger tiles share more overhead, but leave the cache
_MOST_SHOWN = 10


@dataclass(frozen=True, repr=False)
class Similar:
    """:func:`similar` returns this. It has a row for each entity asked for, the nearest first."""

    #: The positions of the similar entities in their mode.
    indices: np.ndarray
    #: Their labels, or else their positions.
    labels: np.ndarray
    #: The cosines, from -1 to 1.
    scores: np.ndarray
    #: The labels that were asked for.
    queries: np.ndarray

    def __repr__(self) -> str:
        rows = zip(self.queries[:_MOST_SHOWN], self.labels, self.scores, strict=False)
        lines = [
            f"{label_text(query)}: "
            + ", ".join(f"{label_text(a)} ({b:.2f})" for a, b in zip(*pairs, strict=True))
            for query, *pairs in rows
        ]
        return "\n".join(
            lines + [f"... ({len(self.queries):,} in all)"] * (len(lines) < len(self.queries))
        )


def nearest(rows: np.ndarray, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for these rows the ``k`` others with the largest inner products, and those products.

    The rows are dealt to groups, of which a first pass keeps only the maximum. The best rows lie
    in the best groups, so only those are searched.
    """
    size, depth = rows.shape
    width = min(size, max(math.isqrt(size * (k + 1) * depth), k + 1))
    n_tiles = -(-size // width)
    tiles = np.resize(rows, (n_tiles, width, depth))  # the last is filled up with the first rows
    by_column = np.ascontiguousarray(tiles.transpose(0, 2, 1), "float32")
    n_groups = min(width, 2 * (k + 1))  # such a copy can make a second group look good

    def search(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = rows[own].astype("float32")
        best, scores = left @ by_column[0], np.empty((len(own), width), "float32")
        for tile in by_column[1:]:
            np.maximum(best, np.matmul(left, tile, out=scores), out=best)
        groups = np.argpartition(best, -n_groups, axis=1)[:, -n_groups:]
        found = (groups[:, :, None] + width * np.arange(n_tiles)).reshape(len(own), -1)
        exact = (rows.take(found, axis=0, mode="clip") @ rows[own, :, None])[..., 0]
        exact[(found >= size) | (found == own[:, None])] = -np.inf
        top = np.argpartition(exact, -k, axis=1)[:, -k:]
        found, exact = (np.take_along_axis(each, top, 1) for each in (found, exact))
        order = np.lexsort((found, -exact))
        return np.take_along_axis(found, order, 1), np.take_along_axis(exact, order, 1)

    height = max(1, min(_TILE_ENTRIES // width, 8 * _TILE_ENTRIES // (n_groups * n_tiles * depth)))
    parts = map_in_order(search, np.split(queries, range(height, len(queries), height)))
    indices, scores = map(np.concatenate, zip(*parts, strict=True))
    return indices, scores


@threaded()
def similar(model: ModelLike, mode: Mode, labels: Any = None, k: int = 10) -> Similar:
    """Return for some entities the ``k`` others whose predictions are most like theirs.

    The score is the cosine between two slices of the predictor, after each slice's own mean and
    the average slice are taken out, as in :func:`cluster_mode`. The search is exact.

    Parameters
    ----------
    model : a CP or Tucker model
    mode : int or name
    labels : label or list of labels, optional
        By default all of the mode's. A mode without labels takes positions.
    k : int
        A mode with fewer other entities gives them all.

    Returns
    -------
    Similar

    Examples
    --------
    >>> loadings = np.array([[1.0, 0.0], [0.0, 1.0], [0.9, 0.2], [-1.0, -1.0]])
    >>> tlog.similar((None, [loadings, np.eye(3, 2)]), mode=0, labels=0, k=2).indices
    array([[2, 3]])
    """
    axes = axes_of(fitted := as_model(model))
    mode, k = axes.mode(mode), check_integer("k", k, 1)
    size, ticks = axes.shape[mode], axes.ticks(mode)
    asked = np.arange(size) if labels is None else axes.look_up(mode, labels, "labels", "the model")
    check_dense_result(shape := (asked.size, min(k, size - 1)))
    indices, scores = np.empty(shape, np.int64), np.empty(shape)
    if indices.size:
        rows = np.ascontiguousarray(unit_columns(slice_rows(fitted, mode).T).T)
        indices, scores = nearest(rows, asked.ravel(), shape[1])
    return Similar(indices, ticks[indices], scores.clip(-1, 1), ticks[asked.ravel()])
