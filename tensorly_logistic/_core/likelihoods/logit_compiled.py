"""The numba kernels of the logit link, from the ``fast`` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as single

from ..runtime.compiling import inlined, kernel
from .base import LEAST_VARIANCE
from .fast_math import exp, log1p
from .links import QUADRATURE, SATURATION

_TILE_CELLS = 1 << 15
_RUN = 512


_QUADRATURE = tuple((single(node), single(mass)) for node, mass in QUADRATURE)


@inlined
def _decay(miss: Any) -> Any:
    """exp(-|miss|)"""
    return exp(-min(abs(miss), single(SATURATION)))


@kernel
def _slope_run(
    signs: np.ndarray, values: np.ndarray, decays: np.ndarray, products: np.ndarray
) -> float:
    """Overwrite ``values`` with slopes. The loss is max(miss, 0) + log(1 + exp(-|miss|)).

    The first term is returned. ``products`` gathers products of the second's arguments, less
    one, so that one logarithm serves many cells. Two short loops vectorise better than one.
    """
    for cell in range(len(values)):
        decays[cell] = _decay(values[cell])
    total = single(0)
    for cell in range(len(values)):
        sign, decay = single(signs[cell]), decays[cell]
        miss, counted = sign * values[cell], abs(sign) * decay
        products[cell] += counted + products[cell] * counted
        total += max(miss, single(0))
        values[cell] = sign * (single(1) if miss > 0 else decay) / (single(1) + decay)
    return float(total)


@kernel
def _slopes_in_place(signs: np.ndarray, values: np.ndarray) -> float:
    """For up to 100 runs of cells, beyond which the products could overflow."""
    decays, products, total = np.empty(_RUN, single), np.zeros(_RUN, single), 0.0
    for start in range(0, len(values), _RUN):
        total += _slope_run(
            signs[start : start + _RUN], values[start : start + _RUN], decays, products
        )
    for start in range(0, _RUN, 8):
        product = 1.0
        for cell in range(start, start + 8):
            product *= 1.0 + products[cell]
        total += np.log(product)
    return total


@kernel
def _all_slopes_in_place(signs: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(values), _TILE_CELLS):
        stop = start + _TILE_CELLS
        total += _slopes_in_place(signs[start:stop], values[start:stop])
    return total


def slope(signs: np.ndarray, values: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    return _all_slopes_in_place(signs.ravel(), values[0].ravel()), values


@kernel
def _curvatures_in_place(signs: np.ndarray, values: np.ndarray) -> None:
    for cell in range(len(values)):
        decay = _decay(values[cell])
        values[cell] = (
            abs(single(signs[cell])) * decay / ((single(1) + decay) * (single(1) + decay))
        )


@kernel
def sweep_logit(
    signs: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    probe_rows: np.ndarray,
    probe_columns: np.ndarray,
    curvature: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """`tiled.sweep_tiles` for the logit's slope or curvature, fused into one call."""
    height, width = signs.shape
    step = -(-height // -(-height * width // _TILE_CELLS))
    step = min(height, max(step, 2 * len(rows)))  # or else moving the columns' side dominates
    tall = np.ascontiguousarray(rows.T)
    probe_tall = tall if probe_rows is rows else np.ascontiguousarray(probe_rows.T)
    probe_wide = np.ascontiguousarray(probe_columns.T)
    by_row, by_column = np.empty_like(probe_tall), np.zeros_like(probe_columns)
    buffer, part, total = np.empty((step, width), single), np.empty_like(by_column), 0.0
    for start in range(0, height, step):
        stop = min(start + step, height)
        tile = buffer[: stop - start]
        np.dot(tall[start:stop], columns, tile)
        flat_signs, flat = signs[start:stop].ravel(), tile.ravel()
        if curvature:
            _curvatures_in_place(flat_signs, flat)
        else:
            total += _all_slopes_in_place(flat_signs, flat)
        if len(probe_rows):
            np.dot(tile, probe_wide, by_row[start:stop])
            by_column += np.dot(probe_tall[start:stop].T, tile, part)
    return total, by_row.T, by_column


@kernel
def _expectation_run(
    signs: np.ndarray, means: np.ndarray, squares: np.ndarray, scratch: np.ndarray
) -> float:
    n = len(means)
    spread, miss, loss, by_miss, by_spread = (
        scratch[0, :n],
        scratch[1, :n],
        scratch[2, :n],
        scratch[3, :n],
        scratch[4, :n],
    )
    for cell in range(n):
        spread[cell] = np.sqrt(
            abs(squares[cell] - means[cell] * means[cell]) + single(LEAST_VARIANCE)
        )
        miss[cell] = single(signs[cell]) * means[cell]
    scratch[2:] = 0
    for node, mass in _QUADRATURE:
        for cell in range(n):
            point = miss[cell] + node * spread[cell]
            decay = _decay(point)
            pull = mass * (single(1) if point > 0 else decay) / (single(1) + decay)
            loss[cell] += mass * (log1p(decay) + max(point, single(0)))
            by_miss[cell] += pull
            by_spread[cell] += node * pull
    total = single(0)
    for cell in range(n):
        sign = single(signs[cell])
        total += abs(sign) * loss[cell]
        squares[cell] = abs(sign) * by_spread[cell] / (single(2) * spread[cell])
        means[cell] = sign * by_miss[cell] - single(2) * means[cell] * squares[cell]
    return float(total)


def expected_slope(signs: np.ndarray, values: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    return _expectations_in_place(signs.ravel(), *map(np.ravel, values)), values


@kernel
def _expectations_in_place(signs: np.ndarray, means: np.ndarray, squares: np.ndarray) -> float:
    """`rules.ExpectedSlope` for the logit link, on flat arrays."""
    scratch, total = np.empty((5, _RUN), single), 0.0
    for start in range(0, len(means), _RUN):
        stop = start + _RUN
        total += _expectation_run(
            signs[start:stop], means[start:stop], squares[start:stop], scratch
        )
    return total
