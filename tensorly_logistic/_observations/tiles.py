"""NumPy's sweep over a matrix of cells, in tiles that stay in the cache."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np

from .._core.backend import NUMPY, Tensor
from .._core.links import SATURATION, Logit
from .rules import Curvature, Rule, Slope

Sides = tuple[Tensor, Tensor]  # Khatri-Rao products for the rows and for the columns
Kernel = Callable[[np.ndarray, list[np.ndarray]], tuple[float, list[np.ndarray]]]

_TILE_BYTES = 1 << 19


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
    kernel = _kernel_for(rule)
    height, width = signs.shape
    dtype = inputs[0][0].dtype
    n_tiles = -(-signs.size * dtype.itemsize // _TILE_BYTES)
    step = -(-height // n_tiles)
    buffers = [np.empty((step, width), dtype) for _ in inputs]
    # BLAS is up to three times faster on thin matrices when neither is transposed.
    wide = [np.ascontiguousarray(columns.T) for _, columns in probes]
    products = [
        (np.empty(rows.shape[::-1], dtype), np.zeros_like(columns)) for rows, columns in probes
    ]
    total = 0.0
    for start in range(0, height, step):
        tile = slice(start, start + step)
        values = [
            np.matmul(rows[:, tile].T, columns, out=buffer[: height - start])
            for (rows, columns), buffer in zip(inputs, buffers, strict=True)
        ]
        loss, outputs = kernel(signs[tile], values)
        total += loss
        for k, (by_row, by_column) in enumerate(products):
            np.matmul(outputs[k], wide[k], out=by_row[tile])
            by_column += probes[k][0][:, tile] @ outputs[k]
    return total, [(by_row.T, by_column) for by_row, by_column in products]


def _kernel_for(rule: Rule) -> Kernel:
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
