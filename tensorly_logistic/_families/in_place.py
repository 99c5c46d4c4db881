"""These NumPy kernels of the logit and probit links overwrite the predictors."""

from __future__ import annotations

import math

import numpy as np

from .._util.backend import NUMPY
from .links import FAR_IN_SINGLE, LINKS, MILLS, MILLS_SCALE, SATURATION, far_curvature

Answer = tuple[float, list[np.ndarray]]

_FEWEST_MERGED = 2048  # cells; with fewer, the calls cost more than the logarithms that they save


def _sum_of_log1p(odds: np.ndarray, log_largest: float) -> float:
    """Save logarithms by log1p(a) + log1p(b) = log1p(a + b + a b), while that cannot overflow."""
    room = math.log(np.finfo(odds.dtype).max) / (max(log_largest, 0) + 1)
    while room > 2 and odds.size % 2 == 0 and odds.size > _FEWEST_MERGED:
        first, second = odds.reshape(2, -1)
        odds, room = first * second, room / 2
        odds += first
        odds += second
    return float(NUMPY.log1p(odds).sum())


def _logit_slope(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    """Return the loss log(1 + exp(miss)) and its slope, with one exponential a cell."""
    miss = values[0]
    scratch = signs.astype(miss.dtype)
    miss *= scratch
    worst = float(miss.max())
    excess = float(np.maximum(miss - SATURATION, 0).sum()) if worst > SATURATION else 0.0
    odds = np.exp(miss.clip(-SATURATION, SATURATION, out=miss), out=miss)
    signed_odds = np.multiply(scratch, odds, out=scratch)
    np.abs(signed_odds, out=odds)  # zero in missing cells, which so add no loss
    loss = excess + _sum_of_log1p(odds, min(worst, SATURATION))
    signed_odds /= np.add(odds, 1, out=odds)
    return loss, [signed_odds]


def _logit_curvature(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    odds = np.exp(values[0].clip(-SATURATION, SATURATION, out=values[0]), out=values[0])
    whole = odds + 1
    whole *= whole
    odds /= whole
    odds *= signs != 0
    return 0.0, [odds]


def _probit_terms(miss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss and its slope, in float32 by a polynomial that is faster than SciPy."""
    if miss.dtype != np.float32:
        return LINKS["probit"].loss_and_slope(NUMPY, miss)
    near = np.abs(miss)
    near *= MILLS_SCALE
    near += 1
    ratio = MILLS[0] * np.reciprocal(near, out=near)
    for coefficient in MILLS[1:]:
        ratio += coefficient
        ratio *= near
    log_density = np.square(miss, out=near)
    log_density *= -0.5
    log_density -= math.log(2 * math.pi) / 2
    slope = np.exp(log_density.clip(-SATURATION))
    tail = slope * ratio
    slope /= 1 - tail
    loss = np.negative(NUMPY.log1p(np.negative(tail, out=tail)), out=tail)
    wrong = np.flatnonzero(miss > 0)
    ratio = ratio.take(wrong)
    loss.put(wrong, -np.log(ratio) - log_density.take(wrong))
    slope.put(wrong, 1 / ratio)
    return loss, slope


def _probit_slope(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    factors = signs.astype(values[0].dtype)
    loss, slope = _probit_terms(np.multiply(values[0], factors, out=values[0]))
    slope *= factors
    loss *= np.abs(factors, out=factors)
    return float(loss.sum()), [slope]


def _probit_curvature(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    miss = values[0] * signs
    if miss.dtype != np.float32:
        return 0.0, [LINKS["probit"].curvature(NUMPY, miss) * (signs != 0)]
    slope, is_far = _probit_terms(miss)[1], miss > FAR_IN_SINGLE
    curvature = slope * (slope - miss) * (signs != 0)
    curvature[is_far] = far_curvature(miss[is_far])
    return 0.0, [curvature]


KERNELS = {
    "logit": (_logit_slope, _logit_curvature),
    "probit": (_probit_slope, _probit_curvature),
}
