"""The values of a CP tensor, in all cells or in some."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .backend import Placement, Tensor
from .limits import check_dense_result
from .parameters import Factors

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


def whole_tensor(columns: Factors, placement: Placement) -> Tensor:
    ops, shape = placement.ops, tuple(len(matrix) for matrix in columns)
    check_dense_result(shape)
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
