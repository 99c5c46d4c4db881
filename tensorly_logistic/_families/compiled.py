"""Each family has one numba function here, which a compiled pass calls on a run of cells.

It gets pointers to the predictors, to a table with the rows below, and to its parameters. It
overwrites the predictors with weighted slopes, or curvatures, and returns the weighted excess. exp
and log are polynomials, since calls to the C library do not vectorise.

Import this only where `kernels_for` has allowed it. Kernels release the GIL and start no threads.
numba renews its cache when a kernel's own file changes, but not for the files that it imports.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numpy import float32 as single

from .base import LARGEST_EXPONENT
from .binary import FAR_IN_SINGLE, MILLS, MILLS_SCALE, SATURATION, far_curvature, interpolant
from .mixed import KINDS, ROW_SIZE

_FLAGS = {"nogil": True, "fastmath": True, "error_model": "numpy"}

inlined = numba.njit(inline="always", **_FLAGS)

# Both are accurate to about 2e-7, the rounding error of float32.
_EXP2 = tuple(map(single, interpolant(np.exp2, 5, [-0.5, 0.5])))
_LOG1P_OVER_X = tuple(map(single, interpolant(lambda x: np.log1p(x) / x, 8, [0, 1])))

# These are for double precision.
_LOG_2 = math.log(2)
_EXP = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_ATANH = tuple(2 / power for power in range(17, 0, -2))
_ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))

RUN = 512  # cells: enough to hide the cost of a call, and few enough for the first-level cache
VALUE, WEIGHT, TRIALS, _LOWER, _UPPER, _GAP, SLICE = range(0, 7 * RUN, RUN)
# The mixed family copies the cells of one kind to a second such table, and those to further rows.
_OWN_TABLE, _PREDICTOR, _FIRST, _SECOND, _PLACE, TABLE_SIZE = (k * RUN for k in (7, *range(14, 19)))
SIGNATURE = "float32(intp, intp, CPointer(float32), CPointer(float32), CPointer(float32))"

_ZERO, _ONE, _CAP = single(0), single(1), single(LARGEST_EXPONENT)
_MILLS = tuple(map(single, MILLS))
_far_curvature = inlined(far_curvature)

Derivatives = tuple[Any, Any, Any]  # a cell's excess, slope and curvature


def kernel(function: Callable[..., Any], compiler: Any = numba.njit) -> Any:
    """Compile a function, by default on first use, and cache its machine code on disk."""
    try:
        return compiler(cache=True, **_FLAGS)(function)
    except RuntimeError:  # numba can write to no folder, not even in the user's home
        return compiler(**_FLAGS)(function)


@cache
def c_function(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function now, so that other kernels can call it by its ``address``."""
    return kernel(function, lambda nogil, **flags: numba.cfunc(signature, **flags))


@inlined
def horner(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for position in range(1, len(coefficients)):
        total = total * x + coefficients[position]
    return total


@inlined
def exp(x: Any) -> Any:
    """Return exp(x), for x from -87 to 87."""
    power = x * single(1.4426950408889634)
    whole = np.rint(power)
    return horner(_EXP2, power - whole) * np.int32((np.int32(whole) + 127) << 23).view(single)


@inlined
def log1p(x: Any) -> Any:
    """Return log(1 + x), for x from 0 to 1."""
    return x * horner(_LOG1P_OVER_X, x)


@inlined
def split(x: Any) -> tuple[Any, Any]:
    """Return a and b such that log(x) = a + log1p(b), for x above 0."""
    bits = single(x).view(np.int32)
    fraction = np.int32((bits & 0x7FFFFF) | 0x3F800000).view(single) - single(1)
    return single(np.int32((bits >> 23) - 127)) * single(0.6931471805599453), fraction


@inlined
def log(x: Any) -> Any:
    whole, fraction = split(x)
    return whole + log1p(fraction)


@inlined
def double_exp(x: Any) -> Any:
    """Return exp(x) to 14 digits, for x from -700 to 700."""
    whole = np.rint(x * (1 / _LOG_2))
    power_of_2 = np.int64((np.int64(whole) + 1023) << 52).view(np.float64)
    return power_of_2 * horner(_EXP, x - whole * _LOG_2)


@inlined
def double_log(x: Any) -> Any:
    """Return log(x) to 14 digits, for a normal number above 0."""
    bits = np.float64(x).view(np.int64)
    whole = (bits - _ROOT_OF_HALF) >> 52
    fraction = np.int64(bits - (whole << 52)).view(np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    return whole * _LOG_2 + ratio * horner(_ATANH, ratio * ratio)


@inlined
def _each_cell(formula: Any, n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    total, own = _ZERO, (parameters[0], parameters[1])
    if curves:
        for i in range(n):
            x[i] = table[WEIGHT + i] * formula(x[i], table[VALUE + i], table, i, own)[2]
    else:
        for i in range(n):
            excess, slope, _ = formula(x[i], table[VALUE + i], table, i, own)
            total += table[WEIGHT + i] * excess
            x[i] = table[WEIGHT + i] * slope
    return total


@inlined
def _softplus(miss: Any) -> Derivatives:
    """Return log(1 + exp(miss)) and its first two derivatives."""
    decay = exp(-min(abs(miss), single(SATURATION)))
    share = _ONE / (_ONE + decay)
    slope = (_ONE if miss > 0 else decay) * share
    return max(miss, _ZERO) + log1p(decay), slope, decay * share * share


@inlined
def _logit(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    sign = _ONE - y - y
    loss, slope, curvature = _softplus(sign * x)
    return loss, sign * slope, curvature


@inlined
def _probit(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    """Return the terms from Mills' ratio, as `MILLS` approximates it."""
    sign = _ONE - y - y
    miss, near = sign * x, _ONE / (_ONE + single(MILLS_SCALE) * abs(x))
    ratio, half_square = near * horner(_MILLS, near), x * x * single(0.5)
    density = exp(-min(half_square, single(SATURATION))) * single(0.3989422804014327)
    is_wrong, tail = miss > 0, density * ratio
    inverse = _ONE / (ratio if is_wrong else _ONE - tail)
    exponent, fraction = split(inverse)
    loss = log1p(fraction if is_wrong else tail * inverse)
    loss += exponent + half_square + single(0.9189385332046727) if is_wrong else _ZERO
    slope, far = inverse if is_wrong else density * inverse, single(_far_curvature(max(miss, _ONE)))
    return loss, sign * slope, far if miss > FAR_IN_SINGLE else slope * (slope - miss)


@inlined
def _binomial(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    trials = table[TRIALS + i]
    rest, (loss, chance, curvature) = trials - y, _softplus(-abs(x))
    entropy = y * log(trials / max(y, _ONE)) + rest * log(trials / max(rest, _ONE))
    against = rest if x > 0 else y
    slope = against - trials * chance
    excess = trials * loss + against * abs(x) - entropy
    return excess, slope if x > 0 else -slope, trials * curvature


@inlined
def _log_ratio_and_mean(x: Any, y: Any) -> Derivatives:
    """Return what `log_ratio_and_mean` does, and the part of the first beyond the cap."""
    log_ratio = x - log(max(y, _ONE))
    capped = min(log_ratio, _CAP)
    return log_ratio, max(y, _ONE) * exp(max(capped, -_CAP)), log_ratio - capped


@inlined
def _poisson(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    log_ratio, mean, beyond = _log_ratio_and_mean(x, y)
    return mean - y - y * log_ratio + mean * beyond, mean - y, mean


@inlined
def _negative_binomial(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    shape, (log_ratio, mean, beyond) = own[0], _log_ratio_and_mean(x, y)
    change = abs(mean - y) / (min(mean, y) + shape)
    whole, fraction = split(_ONE + change)
    size = whole + log1p(fraction if whole else change)  # precise, as a large shape multiplies it
    growth, share = (size if mean > y else -size) + beyond, shape / (mean + shape)
    curvature = share * (y + shape) * (mean / (mean + shape))
    return (y + shape) * growth - y * log_ratio, share * (mean - y), curvature


@inlined
def _gaussian(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    precision, error = own[0], x - y * own[1]
    return precision * error * error * single(0.5), precision * error, precision


@inlined
def _gamma(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    shape, log_ratio = own[0], log(y) - x
    capped = max(min(log_ratio, _CAP), -_CAP)
    ratio = exp(capped)
    excess = ratio * (_ONE + abs(log_ratio - capped)) - _ONE - log_ratio
    return shape * excess, shape * (_ONE - ratio), shape


@inlined
def _ordinal(x: Any, y: Any, table: Any, i: int, own: Any) -> Derivatives:
    low, high = _softplus(table[_LOWER + i] - x), _softplus(x - table[_UPPER + i])
    return low[0] + high[0] + table[_GAP + i], high[1] - low[1], low[2] + high[2]


def logit(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_logit, n, curves, x, table, parameters)


def probit(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_probit, n, curves, x, table, parameters)


def binomial(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_binomial, n, curves, x, table, parameters)


def poisson(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_poisson, n, curves, x, table, parameters)


def negative_binomial(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_negative_binomial, n, curves, x, table, parameters)


def gaussian(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_gaussian, n, curves, x, table, parameters)


def gamma(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    return _each_cell(_gamma, n, curves, x, table, parameters)


def ordinal(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    """The parameters are the number of levels, then each one's lower edge and its three terms."""
    for level in range(int(parameters[0])):
        edge = parameters[1 + 4 * level] if level else single(-3e38)
        for row in range(3):
            term, first = parameters[2 + 4 * level + row], _LOWER + row * RUN
            for i in range(n):
                table[first + i] = term if table[VALUE + i] > edge else table[first + i]
    return _each_cell(_ordinal, n, curves, x, table, parameters)


@inlined
def _of_one_kind(
    formula: Any, kind: int, n: int, curves: int, x: Any, table: Any, rows: Any
) -> Any:
    """Gather the cells of one kind, so that its formula runs on them alone, in vector steps."""
    count, total = 0, _ZERO
    for i in range(n if rows[kind] else 0):
        table[_PLACE + count] = i
        count += rows[len(KINDS) + ROW_SIZE * np.intp(table[SLICE + i])] == kind
    for k in range(count):
        i = int(table[_PLACE + k])
        row = len(KINDS) + ROW_SIZE * np.intp(table[SLICE + i])
        table[_PREDICTOR + k], value = x[i] + rows[row + 1], table[VALUE + i]
        table[_FIRST + k], table[_SECOND + k] = rows[row + 2], rows[row + 3]
        table[_OWN_TABLE + VALUE + k], table[_OWN_TABLE + WEIGHT + k] = value, table[WEIGHT + i]
        table[_OWN_TABLE + TRIALS + k] = table[TRIALS + i]
        if kind == len(KINDS) - 1:  # ordinal, whose own parameters locate its levels' table
            level = start = np.intp(rows[row + 3])
            for edge in range(start + 4, start + 4 * np.intp(rows[row + 2]), 4):
                level += 4 * (value > rows[edge])
            for term in range(3):
                table[_OWN_TABLE + _LOWER + term * RUN + k] = rows[level + 1 + term]
    for k in range(count):
        own, weight = (table[_FIRST + k], table[_SECOND + k]), table[_OWN_TABLE + WEIGHT + k]
        terms = formula(table[_PREDICTOR + k], table[_OWN_TABLE + k], table, _OWN_TABLE + k, own)
        total += weight * terms[0]
        table[_PREDICTOR + k] = weight * (terms[2] if curves else terms[1])
    for k in range(count):
        x[np.intp(table[_PLACE + k])] = table[_PREDICTOR + k]
    return total


def mixed(n: int, curves: int, x: Any, table: Any, parameters: Any) -> Any:
    """The parameters are those of `SliceTables.for_kernel`."""
    total = _of_one_kind(_logit, 0, n, curves, x, table, parameters)
    total += _of_one_kind(_binomial, 1, n, curves, x, table, parameters)
    total += _of_one_kind(_poisson, 2, n, curves, x, table, parameters)
    total += _of_one_kind(_negative_binomial, 3, n, curves, x, table, parameters)
    total += _of_one_kind(_gaussian, 4, n, curves, x, table, parameters)
    total += _of_one_kind(_gamma, 5, n, curves, x, table, parameters)
    total += _of_one_kind(_ordinal, 6, n, curves, x, table, parameters)
    return _ZERO if curves else total


@kernel
def _plain_run(signs: np.ndarray, x: np.ndarray, decays: np.ndarray, products: np.ndarray) -> float:
    """Overwrite ``x`` with slopes. The loss is max(miss, 0) + log(1 + exp(-|miss|)).

    The first term is returned. ``products`` gathers products of the second's arguments, less
    one, so that one logarithm serves many cells. Two short loops vectorise better than one.
    """
    for i in range(len(x)):
        decays[i] = exp(-min(abs(x[i]), single(SATURATION)))
    total = _ZERO
    for i in range(len(x)):
        sign, decay = single(signs[i]), decays[i]
        miss, counted = sign * x[i], abs(sign) * decay
        products[i] += counted + products[i] * counted
        total += max(miss, _ZERO)
        x[i] = sign * (_ONE if miss > 0 else decay) / (_ONE + decay)
    return float(total)


@kernel
def plain_logit(curves: bool, signs: np.ndarray, x: np.ndarray) -> float:
    """Do what `logit` does on any number of cells without weights or offsets, a third faster."""
    decays, total, stretch = np.empty(RUN, single), 0.0, 100 * RUN  # or products could overflow
    for i in range(len(x) * curves):
        x[i] = abs(single(signs[i])) * _softplus(x[i])[2]
    for first in range(0, 0 if curves else len(x), stretch):
        products = np.zeros(RUN, single)
        for start in range(first, min(first + stretch, len(x)), RUN):
            run = slice(start, start + RUN)
            total += _plain_run(signs[run], x[run], decays, products)
        for start in range(0, RUN, 8):
            product = 1.0
            for i in range(start, start + 8):
                product *= 1.0 + products[i]
            total += np.log(product)
    return total
