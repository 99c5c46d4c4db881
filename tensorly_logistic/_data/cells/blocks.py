"""Sweep a block, which is every combination of some slices of each mode."""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.boxes import Box, Indices, cut_into_boxes
from ..._kernels.generic import as_matrix, sweep_matrix
from ..._kernels.request import Sums, Sweep, add_up
from ..._kernels.stored import Stored
from ..._util.backend import NUMPY, to_host
from .base import Observations
from .whole_fibres import WholeFibres

_PIECE = 1 << 18  # cells that are gathered at once
_LARGEST_COPY = 1 << 22  # cells; of a smaller tensor, one copy saves many slow look-ups


def _codes(cells: Observations, rows: Indices) -> np.ndarray:
    if cells.size > _LARGEST_COPY:
        return cells.codes_at(np.broadcast_arrays(*np.ix_(*rows)))
    codes = cells.remembered("codes", lambda: to_host(cells.whole(), None))
    for mode in np.argsort([len(each) / n for each, n in zip(rows, cells.shape, strict=True)]):
        codes = codes.take(rows[mode], mode)
    return codes


def _sweep_all(cells: Observations, rows: Indices, request: Sweep) -> Sums:
    def padded(mode: int, part: np.ndarray) -> np.ndarray:
        whole = np.zeros((cells.shape[mode], part.shape[1]))
        whole[rows[mode]] = part
        return whole

    loss, products = cells.sweep(request.with_parts(padded))
    return Sums(loss, [[p[r] for p, r in zip(each, rows, strict=True)] for each in products])


def sweep_block(cells: Observations, rows: Indices, request: Sweep) -> Sums:
    """Answer a request whose parts have only these rows."""
    shape = [len(each) for each in rows]
    if cells.is_sample or isinstance(cells, WholeFibres) or math.prod(shape) > 4 * cells.n_observed:
        return _sweep_all(cells, rows, request)

    def part(box: Box) -> tuple[Box, Sums]:
        within, layout = (
            [each[span] for each, span in zip(rows, box, strict=True)],
            request.layout(box),
        )
        stored = Stored(_codes(cells, within), cells.numbers.at(np.ix_(*within)))
        matrix = as_matrix(NUMPY, cells.coding, stored, layout, request.dtype)
        return box, sweep_matrix(NUMPY, False, layout, matrix, request.within(box))

    return add_up(request, map(part, cut_into_boxes(shape, _PIECE)))
