"""The numba kernels of the Poisson and negative binomial families, from the ``fast`` extra."""

from __future__ import annotations

import numpy as np
from numpy import float32 as single

from .._families.base import LARGEST_EXPONENT
from .._util.compiling import kernel
from .fast_math import exp, log

_RUN = 512


@kernel
def _poisson_run(weights: np.ndarray, counts: np.ndarray, values: np.ndarray) -> float:
    """From the logs of the means over the counts to slopes, in place."""
    total = single(0)
    for cell in range(len(values)):
        log_ratio, count = values[cell], counts[cell]
        capped = min(log_ratio, single(LARGEST_EXPONENT))
        mean = max(count, single(1)) * exp(max(capped, single(-LARGEST_EXPONENT)))
        total += weights[cell] * (mean - count - count * log_ratio + mean * (log_ratio - capped))
        values[cell] = weights[cell] * (mean - count)
    return float(total)


@kernel
def _negative_binomial_run(
    weights: np.ndarray, counts: np.ndarray, values: np.ndarray, shape: single
) -> float:
    total = single(0)
    for cell in range(len(values)):
        log_ratio, count = values[cell], counts[cell]
        capped = min(log_ratio, single(LARGEST_EXPONENT))
        mean = max(count, single(1)) * exp(max(capped, single(-LARGEST_EXPONENT)))
        growth = log((mean + shape) / (count + shape)) + (log_ratio - capped)
        total += weights[cell] * ((count + shape) * growth - count * log_ratio)
        values[cell] = weights[cell] * shape * (mean - count) / (mean + shape)
    return float(total)


@kernel
def _slopes_in_place(
    tables: np.ndarray, shape: float, codes: np.ndarray, values: np.ndarray
) -> float:
    weights, counts, total = np.empty(_RUN, single), np.empty(_RUN, single), 0.0
    for start in range(0, len(values), _RUN):
        run, places = values[start : start + _RUN], codes[start : start + _RUN]
        for cell in range(len(run)):  # looking up does not vectorise, so it has its own loop
            place = np.uint32(places[cell])
            weights[cell], counts[cell] = tables[0, place], tables[1, place]
            run[cell] += tables[2, place]
        if shape:
            total += _negative_binomial_run(weights, counts, run, single(shape))
        else:
            total += _poisson_run(weights, counts, run)
    return total


def slopes(
    tables: np.ndarray, shape: float, codes: np.ndarray, values: list[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    """``shape`` is one over the dispersion, or 0 for Poisson."""
    return _slopes_in_place(tables, shape, codes.ravel(), values[0].ravel()), values
