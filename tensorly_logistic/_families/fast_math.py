"""Compute exp and log as float32 polynomials, since calls to the C library do not vectorise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as single

from .._util.compiling import inlined
from .links import interpolant

# Both are accurate to about 2e-7, the rounding error of float32.
_EXP2 = tuple(map(single, interpolant(np.exp2, 5, [-0.5, 0.5])))
_LOG1P_OVER_X = tuple(map(single, interpolant(lambda x: np.log1p(x) / x, 8, [0, 1])))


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
