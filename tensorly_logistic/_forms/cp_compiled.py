"""These numba kernels compute a CP tensor in listed cells."""

from __future__ import annotations

import numpy as np

from .._util.compiling import kernel


@kernel
def gather(modes: tuple[int, ...], stacked: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a CP tensor's values. Passing ``modes`` as a tuple unrolls the loops over them."""
    values = np.empty(rows.shape[1])
    for cell in range(len(values)):
        total = 0.0
        for r in range(np.uint32(stacked.shape[1])):
            term = 1.0
            for mode in range(len(modes)):
                term *= stacked[rows[mode, cell], r]
            total += term
        values[cell] = total
    return values


@kernel
def scatter(
    modes: tuple[int, ...], stacked: np.ndarray, rows: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    """Return the derivatives of ``outputs @ gather(...)`` in the stacked factors."""
    products = np.zeros_like(stacked)
    for cell in range(len(outputs)):
        for mode in range(len(modes)):
            for r in range(np.uint32(stacked.shape[1])):
                term = outputs[cell]
                for other in range(len(modes)):
                    if other != mode:
                        term *= stacked[rows[other, cell], r]
                products[rows[mode, cell], r] += term
    return products
