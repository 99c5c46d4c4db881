"""NumPy sweeps a box in tiles, which are strips of its matrix that stay in the cache."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._forms.base import Sides
from .._util.backend import NUMPY
from .rules import CURVATURE, SLOPE, Rule
from .stored import Stored

_TILE_BYTES = 1 << 19  # larger tiles share more of NumPy's overhead, but leave the cache
_FEW_COMPONENTS = 32  # up to here column-major products are faster, and beyond it slower


def sweep_tiles(
    compiled: bool,
    rule: Rule,
    cells: Stored,
    inputs: list[Sides],
    probes: list[Sides],
) -> tuple[float, list[Sides]]:
    """Compute the loss and both sides' products while each tile is still in the cache."""
    if compiled and len(inputs) == 1:
        from . import runs, whole_box

        return whole_box.sweep_sides(runs.job_of(rule), cells.flattened(), inputs[0], probes)
    height, width = cells.codes.shape
    dtype = inputs[0][0].dtype
    n_tiles = -(-height * width * dtype.itemsize // _TILE_BYTES)
    step = -(-height // n_tiles)
    buffers = [np.empty((step, width), dtype) for _ in inputs]
    products = [_Products(*probe) for probe in probes]
    total = 0.0
    for start in range(0, height, step):
        tile = slice(start, start + step)
        values = [
            np.matmul(rows[:, tile].T, columns, out=buffer[: height - start])
            for (rows, columns), buffer in zip(inputs, buffers, strict=True)
        ]
        loss, outputs = on_tile(compiled, rule, cells.rows(tile), values)
        total += loss
        for product, output in zip(products, outputs, strict=False):
            product.add(tile, output)
    return total, [(product.by_row, product.by_column) for product in products]


class _Products:
    """This gathers an output matrix times each side of a probe, tile by tile."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        # For few components, BLAS is up to three times faster in column-major order.
        order: Any = "F" if len(rows) <= _FEW_COMPONENTS else "C"
        self._rows, self._columns = rows, np.asarray(columns, order=order)
        self.by_row, self.by_column = np.empty_like(rows, order=order), np.zeros_like(columns)

    def add(self, tile: slice, output: np.ndarray) -> None:
        np.matmul(output, self._columns.T, out=self.by_row.T[tile])
        self.by_column += self._rows[:, tile] @ output


def on_tile(
    compiled: bool, rule: Rule, tile: Stored, inputs: list[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    """Return a rule's summed loss and its outputs by the fastest way, which may work in place."""
    if compiled:
        from . import runs

        return runs.on_tile(rule, tile, inputs)
    if rule.task in (SLOPE, CURVATURE) and rule.family.in_place and not tile.numbers.given:
        return rule.family.in_place[rule.task](tile.codes, inputs)
    loss, outputs = rule(NUMPY, tile, inputs)
    return 0.0 if loss is None else float(loss.sum()), outputs
