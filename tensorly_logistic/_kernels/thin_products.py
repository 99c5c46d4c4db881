"""Multiply matrices with one short side, for the sweeps of `whole_box`.

BLAS first copies both matrices into a layout of its own, which at the ranks of a decomposition
costs as much as the product. Here a block of the result stays in vector registers instead.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from .._util.compiling import kernel

LANES = 16 if "+avx512f" in codegen.get_host_cpu_features() else 8
ROWS = 8  # of a block: enough independent sums to keep two multiply-add units busy
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@intrinsic
def _block(typing_context: Any, left: Any, right: Any, out: Any, row: Any, column: Any) -> Any:
    """Compute the block of ``left @ right`` that begins here. Spare rows repeat the last."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kinds, (top, first) = signature.args, arguments[3:]
        arrays = [context.make_array(kinds[k])(context, builder, arguments[k]) for k in range(3)]

        def address(which: int, *index: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, kinds[which], arrays[which], index)

        def vector_at(which: int, i: Any) -> Any:
            return builder.bitcast(address(which, i, first), _VECTOR.as_pointer())

        height, depth = cgutils.unpack_tuple(builder, arrays[0].shape)
        last = builder.sub(height, height.type(1))
        rows = [builder.add(top, top.type(m)) for m in range(ROWS)]
        rows = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in rows]
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in rows]
        with cgutils.for_range(builder, depth) as loop:
            across = builder.load(vector_at(1, loop.index), align=4)
            for i, total in zip(rows, sums, strict=True):
                scale = _in_every_lane(builder, builder.load(address(0, i, loop.index)))
                term = builder.fmul(scale, across, flags=["fast"])
                builder.store(builder.fadd(builder.load(total), term, flags=["fast"]), total)
        for i, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), vector_at(2, i), align=4)

    return numba.void(left, right, out, numba.intp, numba.intp), generate


def _in_every_lane(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(None))


@kernel
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[:] = left @ right`` in float32. The last two are in row-major order."""
    width = right.shape[1]
    if width < LANES:
        np.dot(left, right, out)
        return
    for row in range(0, len(left), ROWS):
        for column in range(0, width, LANES):
            _block(left, right, out, row, min(column, width - LANES))


@kernel
def copy_columns(source: np.ndarray, target: np.ndarray) -> None:
    """Copy the columns that both have into each row of ``target``, faster than by slicing."""
    for i in range(len(target)):
        for r in range(np.uint32(min(source.shape[1], target.shape[1]))):
            target[i, r] = source[i, r]


@kernel
def widened(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix with columns of zeros, if it has too few to fill a vector."""
    wide = np.zeros((len(matrix), max(matrix.shape[1], LANES)), np.float32)
    copy_columns(matrix, wide)
    return wide
