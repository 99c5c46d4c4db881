"""Sweep a whole box in one numba call.

They give what `generic.sweep_box` does, in single precision, and hold no lock meanwhile.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as single

from .._forms.base import Sides
from .._util.compiling import kernel
from .runs import Job, derivatives
from .stored import Flat
from .thin_products import ROWS, copy_columns, multiply, widened

_TILE_CELLS = 1 << 15  # larger tiles share more overhead, but leave the cache
_FEWEST_BLOCKS = 4  # of rows in a tile, or else adding up the columns' side dominates


@kernel
def _sweep_matrix(
    job: Job,
    cells: Flat,
    rows: np.ndarray,
    columns: np.ndarray,
    probe_rows: np.ndarray,
    probe_columns: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the loss, and the outputs times each probe. Each side has a row for each cell."""
    height, width, n_probes = len(rows), len(columns), probe_rows.shape[1]
    step = min(height, ROWS * max(_TILE_CELLS // (ROWS * width), _FEWEST_BLOCKS))
    wide, tall, total = np.ascontiguousarray(columns.T), widened(probe_columns), 0.0
    by_row, by_column = np.empty((height, n_probes), single), np.zeros((n_probes, width), single)
    buffer, part = np.empty((step, width), single), np.empty_like(by_column)
    own_rows = np.empty((step, tall.shape[1]), single)
    for start in range(0, height, step):
        stop = min(start + step, height)
        tile = buffer[: stop - start]
        multiply(rows[start:stop], wide, tile)
        total += derivatives(job, cells, start * width, tile.ravel())
        if n_probes:
            multiply(tile, tall, own_rows[: stop - start])
            copy_columns(own_rows, by_row[start:stop])
            multiply(probe_rows[start:stop].T, tile, part)
            by_column += part
    return total, by_row, np.ascontiguousarray(by_column.T)


def sweep_sides(
    job: Job, cells: Flat, given: Sides, probes: list[Sides]
) -> tuple[float, list[Sides]]:
    """Return the loss and the products for the two sides of any form."""
    tall = [np.ascontiguousarray(side.T) for side in given]
    probe = probes[0] if probes else (given[0][:0], given[1][:0])
    probed = tall if probe[0] is given[0] else [np.ascontiguousarray(side.T) for side in probe]
    loss, by_row, by_column = _sweep_matrix(job, cells, *tall, *probed)
    return loss, [(by_row.T, by_column.T)] if probes else []


@kernel
def _products(stacked: np.ndarray, spans: np.ndarray) -> list[np.ndarray]:
    """Return the Khatri-Rao products of the first one, two, ... of these ranges of rows."""
    products = [stacked[spans[0, 0] : spans[0, 1]]]
    for k in range(1, len(spans)):
        head, factor = products[-1], stacked[spans[k, 0] : spans[k, 1]]
        product = np.empty((len(head) * len(factor), factor.shape[1]), single)
        for i in range(len(head)):
            for j in range(len(factor)):
                for r in range(np.uint32(factor.shape[1])):
                    product[i * len(factor) + j, r] = head[i, r] * factor[j, r]
        products.append(product)
    return products


@kernel
def _pull_back(
    slope: np.ndarray,
    products: list[np.ndarray],
    stacked: np.ndarray,
    spans: np.ndarray,
    out: np.ndarray,
) -> None:
    """Carry a slope from the last of `_products` to its factors, at ``out[spans[:, 2:]]``."""
    for k in range(len(spans) - 1, 0, -1):
        head, factor = products[k - 1], stacked[spans[k, 0] : spans[k, 1]]
        by_head, by_factor = np.zeros_like(head), np.zeros_like(factor)
        for i in range(len(head)):
            for j in range(len(factor)):
                for r in range(np.uint32(factor.shape[1])):
                    value = slope[i * len(factor) + j, r]
                    by_head[i, r] += value * factor[j, r]
                    by_factor[j, r] += value * head[i, r]
        out[spans[k, 2] : spans[k, 3]] = by_factor
        slope = by_head
    flat, target = slope.ravel(), out[spans[0, 2] : spans[0, 3]].ravel()
    for place in range(len(flat)):
        target[place] = flat[place]


@kernel
def sweep_cp(
    job: Job,
    cells: Flat,
    row_spans: np.ndarray,
    column_spans: np.ndarray,
    given: np.ndarray,
    probe: np.ndarray,
    is_own: bool,
) -> tuple[float, np.ndarray]:
    """Return the loss and the stacked products, for CP factors stacked as one matrix."""
    left, right = _products(given, row_spans), _products(given, column_spans)
    probe_left = left if is_own else _products(probe, row_spans)
    probe_right = right if is_own else _products(probe, column_spans)
    loss, by_row, by_column = _sweep_matrix(
        job, cells, left[-1], right[-1], probe_left[-1], probe_right[-1]
    )
    out = np.empty((max(row_spans[:, 3].max(), column_spans[:, 3].max()), probe.shape[1]), single)
    _pull_back(by_row, probe_left, probe, row_spans, out)
    _pull_back(by_column, probe_right, probe, column_spans, out)
    return loss, out
