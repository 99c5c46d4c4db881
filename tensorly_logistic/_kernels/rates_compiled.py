"""These numba kernels are the loops of `rates`."""

from __future__ import annotations

import math

import numpy as np

from .._families.noisy_or import LEAST_RATE
from .._util.compiling import kernel


@kernel
def allocate(
    modes: tuple[int, ...],
    stacked: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Do as `rates.allocate` does. Passing ``modes`` as a tuple unrolls the loops over them."""
    width = np.uint32(stacked.shape[1])
    gain, counts, terms = 0.0, np.zeros_like(stacked), np.empty(width)
    for cell in range(len(weights)):
        rate = LEAST_RATE
        for r in range(width):
            term = scales[cell]
            for mode in range(len(modes)):
                term *= stacked[rows[mode, cell], r]
            terms[r] = term
            rate += term
        chance = rate * (1 - rate / 2) if rate < 1e-5 else 1 - math.exp(-rate)
        gain += weights[cell] * (rate + math.log(chance))
        scale = weights[cell] / chance
        for mode in range(len(modes)):
            row = rows[mode, cell]
            for r in range(width):
                counts[row, r] += scale * terms[r]
    return gain, counts


@kernel
def multiply(
    modes: tuple[int, ...], stacked: np.ndarray, rows: np.ndarray, weights: np.ndarray, mode: int
) -> np.ndarray:
    """Do as `rates.multiply` does."""
    products = np.zeros_like(stacked)
    for cell in range(len(weights)):
        row = rows[mode, cell]
        for r in range(np.uint32(stacked.shape[1])):
            term = weights[cell]
            for other in range(len(modes) - 1):
                term *= stacked[rows[other + (other >= mode), cell], r]
            products[row, r] += term
    return products
