"""Compiled passes take a tile's cells in short runs through their family's kernel.

They call that kernel by its address, so that one compiled pass serves every family.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy import float32 as single

from .._families import compiled
from .._families.codings import REAL_ZERO
from .._families.compiled import RUN, SLICE, TABLE_SIZE, TRIALS, VALUE, WEIGHT, plain_logit
from .._families.links import QUADRATURE
from .._util.compiling import c_function, inlined, kernel
from .rules import CURVATURE, LEAST_VARIANCE, ExpectedSlope, Rule
from .stored import Flat, Stored

# The task, the address and the parameters of a family's kernel, and whether that is the logit.
Job = tuple[int, int, np.ndarray, int]

_QUADRATURE = tuple((single(node), single(mass)) for node, mass in QUADRATURE)


@lru_cache(maxsize=16)
def job_of(rule: Rule) -> Job:
    name, parameters = rule.family.kernel() or ("", ())
    address = c_function(getattr(compiled, name), compiled.SIGNATURE).address
    return rule.task or 0, address, np.array([*parameters, 0, 0], single), int(name == "logit")


@intrinsic
def _call(typing_context: Any, address: Any, curves: Any, x: Any, table: Any, own: Any) -> Any:
    """Call the function of `compiled.SIGNATURE` at this address, on all of ``x``."""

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
    """Overwrite the inputs of `rules.ExpectedSlope` with its outputs."""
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
