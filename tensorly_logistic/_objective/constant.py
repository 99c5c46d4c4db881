"""The best constant predictor is the root of the summed slope."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._families.base import LONGEST_STEP

_MOST_STEPS = 50  # only a loss without a minimum takes more
_PRECISION = 1e-5  # of the last step, which single precision can still resolve


def best_constant(terms: Callable[[float], np.ndarray], at: float) -> tuple[float, np.ndarray]:
    """Return it and its ``terms``, the loss and two derivatives, by bracketed Newton steps."""
    low, high = -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        _, slope, curvature = found = terms(at)
        step = float(np.clip(-slope / max(curvature, 1e-100), -LONGEST_STEP, LONGEST_STEP))
        if abs(step) <= min(_PRECISION * (1 + abs(at)), 0.1):
            return at + step, found
        low, high = (at, high) if slope < 0 else (low, at)
        at = at + step if low < at + step < high else (low + high) / 2
    return at, found
