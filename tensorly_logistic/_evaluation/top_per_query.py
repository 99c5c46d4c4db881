"""Find the best cells of every slice or fibre, by matrix products on bounded blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from .._forms.cp import row_products
from .._kernels.boxes import Indices
from .._util.limits import check_dense_result
from .._util.threads import map_in_order
from .cell_scores import CellScores

_BLOCK_CELLS = 1 << 21
_WIDEST = 1 << 16  # candidates in one block
_SPARE = 32  # leaders checked at first beyond 2 k, as known cells tend to score high

Eligible = Callable[[Indices], np.ndarray]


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
