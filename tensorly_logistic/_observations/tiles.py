"""NumPy's sweep over a matrix of cells, in tiles that stay in the cache."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from .._core.backend import NUMPY, Tensor
from .._core.links import SATURATION, Logit
from .rules import Curvature, ExpectedSlope, Rule, Slope

Sides = tuple[Tensor, Tensor]  # Khatri-Rao products for the rows and for the columns
Kernel = Callable[[np.ndarray, list[np.ndarray]], tuple[float, list[np.ndarray]]]

_TILE_BYTES = 1 << 19
_FEW_COMPONENTS = 32


def sweep_tiles(
    compiled: ModuleType | None,
    rule: Rule,
    signs: np.ndarray,
    inputs: list[Sides],
    probes: list[Sides],
) -> tuple[float, list[Sides]]:
    """Compute the loss and both sides' products while each tile is still in the cache."""
    if compiled and rule in (Slope(Logit()), Curvature(Logit())):
        probe = probes[0] if probes else [side[:0] for side in inputs[0]]
        loss, *by_side = compiled.sweep_logit(
            signs, *inputs[0], *probe, isinstance(rule, Curvature)
        )
        return loss, [tuple(by_side)] if probes else []
    kernel = _kernel_for(rule, compiled)
    height, width = signs.shape
    dtype = inputs[0][0].dtype
    n_tiles = -(-signs.size * dtype.itemsize // _TILE_BYTES)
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
        loss, outputs = kernel(signs[tile], values)
        total += loss
        for product, output in zip(products, outputs, strict=False):
            product.add(tile, output)
    return total, [(product.by_row, product.by_column) for product in products]


class _Products:
    """An output matrix times each side of a probe, gathered tile by tile."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        # For few components, BLAS is up to three times faster in column-major order.
        order: Any = "F" if len(rows) <= _FEW_COMPONENTS else "C"
        self._rows, self._columns = rows, np.asarray(columns, order=order)
        self.by_row, self.by_column = np.empty_like(rows, order=order), np.zeros_like(columns)

    def add(self, tile: slice, output: np.ndarray) -> None:
        np.matmul(output, self._columns.T, out=self.by_row.T[tile])
        self.by_column += self._rows[:, tile] @ output


def _kernel_for(rule: Rule, compiled: ModuleType | None) -> Kernel:
    if compiled and rule == ExpectedSlope(Logit()):
        run = compiled.expectations_in_place
        return lambda signs, values: (run(signs.ravel(), *map(np.ravel, values)), values)
    return _logit_slope if rule == Slope(Logit()) else partial(_any_rule, rule)


def _any_rule(
    rule: Rule, signs: np.ndarray, values: list[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    loss, outputs = rule(NUMPY, signs.astype(values[0].dtype), values)
    return 0.0 if loss is None else float(loss.sum()), outputs


def _logit_slope(signs: np.ndarray, values: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    """`Slope` for the logit link, working in place."""
    miss = values[0]
    scratch = signs.astype(miss.dtype)
    miss *= scratch
    excess = float(np.maximum(miss - SATURATION, 0).sum()) if miss.max() > SATURATION else 0.0
    odds = np.exp(miss.clip(-SATURATION, SATURATION, out=miss), out=miss)
    signed_odds = np.multiply(scratch, odds, out=scratch)
    np.abs(signed_odds, out=odds)  # zero in missing cells, which so add no loss
    signed_odds /= odds + 1
    return excess + float(np.log1p(odds, out=odds).sum()), [signed_odds]
