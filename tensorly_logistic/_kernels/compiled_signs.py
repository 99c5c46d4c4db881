"""The numba kernels of the logit and probit links, from the ``fast`` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as single

from .._families.likelihood import LEAST_VARIANCE
from .._families.links import (
    FAR_IN_SINGLE,
    MILLS,
    MILLS_SCALE,
    QUADRATURE,
    SATURATION,
    far_curvature,
)
from .._util.compiling import inlined, kernel
from .fast_math import exp, horner, log1p, split

_TILE_CELLS = 1 << 15
_RUN = 512
_far_curvature = inlined(far_curvature)
_MILLS = tuple(map(single, MILLS))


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


@kernel
def _curvatures_in_place(signs: np.ndarray, values: np.ndarray) -> None:
    for cell in range(len(values)):
        decay = _decay(values[cell])
        values[cell] = (
            abs(single(signs[cell])) * decay / ((single(1) + decay) * (single(1) + decay))
        )


@inlined
def _probit_terms(miss: Any) -> tuple[Any, Any]:
    """The loss and its slope, from Mills' ratio as `links.MILLS` approximates it."""
    size = abs(miss)
    near = single(1) / (single(1) + single(MILLS_SCALE) * size)
    ratio, half_square = near * horner(_MILLS, near), size * size * single(0.5)
    density = exp(-min(half_square, single(SATURATION))) * single(0.3989422804014327)
    is_wrong, tail = miss > 0, density * ratio
    inverse = single(1) / (ratio if is_wrong else single(1) - tail)
    exponent, fraction = split(inverse)
    loss = log1p(fraction if is_wrong else tail * inverse)
    loss += exponent + half_square + single(0.9189385332046727) if is_wrong else single(0)
    return loss, inverse if is_wrong else density * inverse


@kernel
def _probit_run(signs: np.ndarray, values: np.ndarray) -> float:
    total = single(0)
    for cell in range(len(values)):
        sign = single(signs[cell])
        loss, slope = _probit_terms(sign * values[cell])
        total += abs(sign) * loss
        values[cell] = sign * slope
    return float(total)


@kernel
def _probit_curvatures_in_place(signs: np.ndarray, values: np.ndarray) -> None:
    for cell in range(len(values)):
        sign = single(signs[cell])
        miss = sign * values[cell]
        slope, far = _probit_terms(miss)[1], single(_far_curvature(max(miss, single(1))))
        values[cell] = abs(sign) * (far if miss > FAR_IN_SINGLE else slope * (slope - miss))


@kernel
def tile_in_place(task: int, signs: np.ndarray, values: np.ndarray) -> float:
    """Overwrite predictors with slopes (task 0) or curvatures (1); for the probit, 2 and 3."""
    total = 0.0
    if task == 0:
        total = _all_slopes_in_place(signs, values)
    elif task == 1:
        _curvatures_in_place(signs, values)
    elif task == 2:
        for start in range(0, len(values), _RUN):
            total += _probit_run(signs[start : start + _RUN], values[start : start + _RUN])
    else:
        _probit_curvatures_in_place(signs, values)
    return total


def in_place(
    task: int, signs: np.ndarray, values: list[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    return tile_in_place(task, signs.ravel(), values[0].ravel()), values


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
