"""The values of a CP tensor, in all cells or in some."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence

import numpy as np

from .backend import Placement, Tensor
from .parameters import Factors

_BYTES_PER_CELL = 24  # a result in double precision, and its temporaries
_BATCH_ENTRIES = 1 << 20


def values_at(columns: Factors, indices: Sequence[np.ndarray]) -> np.ndarray:
    flat = [index.ravel() for index in indices]
    values = np.empty(len(flat[0]))
    step = max(1, _BATCH_ENTRIES // max(1, columns[0].shape[1]))
    for start in range(0, len(values), step):
        batch = slice(start, start + step)
        terms = columns[0].take(flat[0][batch], axis=0)
        for matrix, index in zip(columns[1:], flat[1:], strict=True):
            terms *= matrix.take(index[batch], axis=0)
        values[batch] = terms.sum(axis=1)
    return values.reshape(indices[0].shape)


def check_fits_in_memory(shape: Sequence[int]) -> None:
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # as on Windows
        memory = 64 * 10**9
    needed = _BYTES_PER_CELL * math.prod(shape)
    if needed > memory:
        raise MemoryError(
            f"A dense result of shape {tuple(shape)} needs about {needed / 1e9:,.0f} GB, more than "
            f"this machine's {memory / 1e9:,.0f} GB. Ask for some cells with indices=, or for the "
            "likeliest ones with most_probable."
        )


def whole_tensor(columns: Factors, placement: Placement) -> Tensor:
    ops, shape = placement.ops, tuple(len(matrix) for matrix in columns)
    check_fits_in_memory(shape)
    # Meeting in the middle keeps both Khatri-Rao products short.
    heights = np.cumprod([1.0, *shape])
    middle = int(np.argmin(heights + heights[-1] / heights))

    def merged(matrices: Factors) -> Tensor:
        product = placement.put(np.ones((1, columns[0].shape[1])))
        for matrix in matrices:
            outer = product[:, None, :] * placement.put(matrix)[None, :, :]
            product = ops.reshape(outer, (product.shape[0] * len(matrix), matrix.shape[1]))
        return product

    matrix = ops.matmul(merged(columns[:middle]), ops.transpose(merged(columns[middle:])))
    return ops.reshape(matrix, shape)
