"""These numba kernels sweep boxes and listed cells, in single precision and without a lock.

They give what `sweep_matrix` does. A tile's cells go in short runs through their family's kernel,
which is called by its address, so that one compiled pass serves every family.

The matrix products have one short side. BLAS first copies both matrices into a layout of its own,
which at the ranks of a decomposition costs as much as the product. Here a block of the result stays
in vector registers instead.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen
from numba.extending import intrinsic
from numpy import float32 as single

from .._families import compiled
from .._families.base import REAL_ZERO
from .._families.binary import QUADRATURE
from .._families.compiled import (
    RUN,
    SLICE,
    TABLE_SIZE,
    TRIALS,
    VALUE,
    WEIGHT,
    c_function,
    inlined,
    kernel,
    plain_logit,
)
from .._forms.forms import Sides
from .rules import CURVATURE, LEAST_VARIANCE, ExpectedSlope, Flat, Rule, Stored

LANES = 16 if "+avx512f" in codegen.get_host_cpu_features() else 8
ROWS = 8  # of a block: enough independent sums to keep two multiply-add units busy
_VECTOR = ir.VectorType(ir.FloatType(), LANES)

# The task, the address and the parameters of a family's kernel, and whether that is the logit.
Job = tuple[int, int, np.ndarray, int]

_QUADRATURE = tuple((single(node), single(mass)) for node, mass in QUADRATURE)

_TILE_CELLS = 1 << 15  # larger tiles share more overhead, but leave the cache
_FEWEST_BLOCKS = 4  # of rows in a tile, or else adding up the columns' side dominates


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
    """Copy the columns that both have into ``target``. Slicing is slower, and slow to compile."""
    for i in range(len(target)):
        for r in range(np.uint32(min(source.shape[1], target.shape[1]))):
            target[i, r] = source[i, r]


@kernel
def widened(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix with columns of zeros, if it has too few to fill a vector."""
    wide = np.zeros((len(matrix), max(matrix.shape[1], LANES)), np.float32)
    copy_columns(matrix, wide)
    return wide


@lru_cache(maxsize=16)
def job_of(rule: Rule) -> Job:
    name, parameters = rule.family.kernel() or ("", ())
    address = c_function(getattr(compiled, name), compiled.SIGNATURE).address
    return rule.task or 0, address, np.array([*parameters, 0, 0], single), int(name == "logit")


@intrinsic
def _call(typing_context: Any, address: Any, curves: Any, x: Any, table: Any, own: Any) -> Any:
    """Call the function of `SIGNATURE` at this address, on all of ``x``."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        arrays = [
            context.make_array(signature.args[k])(context, builder, given[k]) for k in (2, 3, 4)
        ]
        arguments = [arrays[0].nitems, given[1], *(array.data for array in arrays)]
        kind = ir.FunctionType(ir.FloatType(), [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(given[0], kind.as_pointer()), arguments)

    return numba.float32(numba.intp, numba.intp, x, table, own), generate


@inlined
def _load(cells: Flat, first: int, x: np.ndarray, table: np.ndarray) -> None:
    """Unpack a run as `Stored.unpacked` does, and add its offsets to the predictors."""
    signs, reals, weights, trials, offsets, slices = cells
    start, n = np.uintp(first), np.uintp(len(x))  # unsigned indices need no check for negatives
    value, weight = np.uintp(VALUE), np.uintp(WEIGHT)
    for i in range(n if len(signs) else np.uintp(0)):
        table[value + i] = single(1) if signs[start + i] < 0 else single(0)
        table[weight + i] = single(1) if signs[start + i] != 0 else single(0)
    for i in range(n if len(reals) else np.uintp(0)):
        code = reals[start + i]
        table[value + i] = single(0) if code == single(REAL_ZERO) else code if code else single(1)
        table[weight + i] = single(1) if code else single(0)
    for i in range(n if len(weights) else np.uintp(0)):
        table[weight + i] *= weights[start + i]
    for i in range(n if len(trials) else np.uintp(0)):
        table[np.uintp(TRIALS) + i] = trials[start + i]
    for i in range(n if len(slices) else np.uintp(0)):
        table[np.uintp(SLICE) + i] = slices[start + i]
    for i in range(n if len(offsets) else np.uintp(0)):
        x[i] += offsets[start + i]


@kernel
def derivatives(job: Job, cells: Flat, first: int, predictors: np.ndarray) -> float:
    """Overwrite the predictors of the cells from ``first`` on with slopes or curvatures."""
    if job[3] and not len(cells[2]) + len(cells[4]):
        return plain_logit(
            job[0] == CURVATURE, cells[0][first : first + len(predictors)], predictors
        )
    table, total = np.ones(TABLE_SIZE, single), 0.0
    for start in range(0, len(predictors), RUN):
        x = predictors[start : start + RUN]
        _load(cells, first + start, x, table)
        total += _call(job[1], job[0] == CURVATURE, x, table, job[2])
    return total


@kernel
def _expectations(
    job: Job, cells: Flat, raw: np.float32, means: np.ndarray, squares: np.ndarray
) -> float:
    """Overwrite the inputs of `ExpectedSlope` with its outputs."""
    table, scratch, total = np.ones(TABLE_SIZE, single), np.empty((5, RUN), single), 0.0
    for start in range(0, len(means), RUN):
        mean, square = means[start : start + RUN], squares[start : start + RUN]
        n = len(mean)
        x, centre, spread = scratch[0, :n], scratch[1, :n], scratch[2, :n]
        by_mean, by_spread = scratch[3, :n], scratch[4, :n]
        for i in range(n):
            spread[i] = np.sqrt(abs(square[i] - raw * mean[i] * mean[i]) + single(LEAST_VARIANCE))
            centre[i], by_mean[i], by_spread[i] = mean[i], 0, 0
        _load(cells, start, centre, table)
        for node, mass in _QUADRATURE:
            for i in range(n):
                x[i] = centre[i] + node * spread[i]
            total += mass * _call(job[1], 0, x, table, job[2])
            for i in range(n):
                by_mean[i] += mass * x[i]
                by_spread[i] += mass * node * x[i]
        for i in range(n):
            square[i] = by_spread[i] / (single(2) * spread[i])
            mean[i] = by_mean[i] - single(2) * raw * mean[i] * square[i]
    return total


def on_tile(rule: Rule, tile: Stored, inputs: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    """Return a rule's summed loss and its outputs, which overwrite the inputs."""
    job, cells = job_of(rule), tile.flattened()
    if isinstance(rule, ExpectedSlope):
        return _expectations(job, cells, single(rule.raw), *map(np.ravel, inputs)), inputs
    return derivatives(job, cells, 0, inputs[0].ravel()), inputs


@kernel
def _either_side(job: Job, table: np.ndarray, scratch: np.ndarray, n: int) -> float:
    """Return a run's loss around the first row of ``scratch`` by the second, with its slopes."""
    centre, spread, low, high = scratch[0, :n], scratch[1, :n], scratch[2, :n], scratch[3, :n]
    for i in range(n):
        low[i], high[i] = centre[i] - spread[i], centre[i] + spread[i]
    return (
        np.float64(_call(job[1], 0, low, table, job[2])) + _call(job[1], 0, high, table, job[2])
    ) / 2


@kernel
def _switched(
    job: Job, cells: Flat, rest: np.ndarray, multipliers: np.ndarray, options: np.ndarray
) -> np.ndarray:
    height, width = rest.shape[1:]
    found = np.zeros((len(options), 4, height))
    table, scratch = np.ones(TABLE_SIZE, single), np.empty((4, RUN), single)
    centre, spread, low, high = scratch[0], scratch[1], scratch[2], scratch[3]
    for row in range(height):
        for start in range(0, width, RUN):
            run = slice(start, start + RUN)
            own, variance, n = rest[0, row, run], rest[1, row, run], min(RUN, width - start)
            first, second, third = multipliers[0, run], multipliers[1, run], multipliers[2, run]
            _load(cells, row * width + start, own, table)
            for i in range(n):
                variance[i] = abs(variance[i]) + single(LEAST_VARIANCE)
                centre[i], spread[i] = own[i], np.sqrt(variance[i])
            without = _either_side(job, table, scratch, n)
            for k in range(len(options)):
                mean, square = options[k, 0, row], options[k, 1, row]
                for i in range(n):
                    centre[i] = own[i] + mean * first[i]
                    spread[i] = np.sqrt(
                        variance[i] + abs(square * second[i] - mean * mean * third[i])
                    )
                found[k, 0, row] += _either_side(job, table, scratch, n) - without
                slope = precision = curvature = single(0)
                for i in range(n):
                    bend = (high[i] - low[i]) / spread[i]
                    slope += (high[i] + low[i]) * first[i]
                    precision, curvature = precision + bend * second[i], curvature + bend * third[i]
                for place, total in enumerate((slope, precision, curvature)):
                    found[k, 1 + place, row] += total / 2
    return found


def switched(
    rule: Rule,
    tile: Stored,
    rest: np.ndarray,
    multipliers: np.ndarray,
    options: np.ndarray,
    *_: Any,
) -> np.ndarray:
    """Do as `trials._switched` does, and overwrite ``rest``."""
    return _switched(
        job_of(rule), tile.flattened(), rest, multipliers, np.ascontiguousarray(options)
    )


@kernel
def _sweep_matrix(
    job: Job,
    cells: Flat,
    rows: np.ndarray,
    columns: np.ndarray,
    probe_rows: np.ndarray,
    probe_columns: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the loss, and the outputs times each probe. Each side has a row for each cell."""
    height, width, n_probes = len(rows), len(columns), probe_rows.shape[1]
    step = min(height, ROWS * max(_TILE_CELLS // (ROWS * width), _FEWEST_BLOCKS))
    wide, tall, total = np.ascontiguousarray(columns.T), widened(probe_columns), 0.0
    by_row, by_column = np.empty((height, n_probes), single), np.zeros((n_probes, width), single)
    buffer, part = np.empty((step, width), single), np.empty(by_column.shape, single)
    own_rows = np.empty((step, tall.shape[1]), single)
    for start in range(0, height, step):
        stop = min(start + step, height)
        tile = buffer[: stop - start]
        multiply(rows[start:stop], wide, tile)
        total += derivatives(job, cells, start * width, tile.ravel())
        if n_probes:
            multiply(tile, tall, own_rows[: stop - start])
            copy_columns(own_rows, by_row[start:stop])
            multiply(probe_rows[start:stop].T, tile, part)
            by_column += part
    return total, by_row, np.ascontiguousarray(by_column.T)


def sweep_sides(
    job: Job, cells: Flat, given: Sides, probes: list[Sides]
) -> tuple[float, list[Sides]]:
    """Return the loss and the products for the two sides of any form."""
    tall = [np.ascontiguousarray(side.T) for side in given]
    probe = probes[0] if probes else (given[0][:0], given[1][:0])
    probed = tall if probe[0] is given[0] else [np.ascontiguousarray(side.T) for side in probe]
    loss, by_row, by_column = _sweep_matrix(job, cells, *tall, *probed)
    return loss, [(by_row.T, by_column.T)] if probes else []


@kernel
def _products(stacked: np.ndarray, spans: np.ndarray) -> list[np.ndarray]:
    """Return the Khatri-Rao products of the first one, two, ... of these ranges of rows."""
    products = [stacked[spans[0, 0] : spans[0, 1]]]
    for k in range(1, len(spans)):
        head, factor = products[-1], stacked[spans[k, 0] : spans[k, 1]]
        product = np.empty((len(head) * len(factor), factor.shape[1]), single)
        for i in range(len(head)):
            for j in range(len(factor)):
                for r in range(np.uint32(factor.shape[1])):
                    product[i * len(factor) + j, r] = head[i, r] * factor[j, r]
        products.append(product)
    return products


@kernel
def _pull_back(
    slope: np.ndarray,
    products: list[np.ndarray],
    stacked: np.ndarray,
    spans: np.ndarray,
    out: np.ndarray,
) -> None:
    """Carry a slope from the last of `_products` to its factors, at ``out[spans[:, 2:]]``."""
    for k in range(len(spans) - 1, 0, -1):
        head, factor = products[k - 1], stacked[spans[k, 0] : spans[k, 1]]
        by_head, by_factor = np.zeros(head.shape, single), np.zeros(factor.shape, single)
        for i in range(len(head)):
            for j in range(len(factor)):
                for r in range(np.uint32(factor.shape[1])):
                    value = slope[i * len(factor) + j, r]
                    by_head[i, r] += value * factor[j, r]
                    by_factor[j, r] += value * head[i, r]
        copy_columns(by_factor, out[spans[k, 2] : spans[k, 3]])
        slope = by_head
    copy_columns(slope, out[spans[0, 2] : spans[0, 3]])


@kernel
def sweep_cp(
    job: Job,
    cells: Flat,
    row_spans: np.ndarray,
    column_spans: np.ndarray,
    given: np.ndarray,
    probe: np.ndarray,
    is_own: bool,
) -> tuple[float, np.ndarray]:
    """Return the loss and the stacked products, for CP factors stacked as one matrix."""
    left, right = _products(given, row_spans), _products(given, column_spans)
    probe_left = left if is_own else _products(probe, row_spans)
    probe_right = right if is_own else _products(probe, column_spans)
    loss, by_row, by_column = _sweep_matrix(
        job, cells, left[-1], right[-1], probe_left[-1], probe_right[-1]
    )
    height = 0
    for spans in (row_spans, column_spans):
        for k in range(len(spans)):
            height = max(height, spans[k, 3])
    out = np.empty((height, probe.shape[1]), single)
    _pull_back(by_row, probe_left, probe, row_spans, out)
    _pull_back(by_column, probe_right, probe, column_spans, out)
    return loss, out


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
