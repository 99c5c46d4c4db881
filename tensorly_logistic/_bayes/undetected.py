"""Estimate how much the components that a fit could not detect add to a cell's predictor."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import softmax

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem
from .._tuning.residual import Overlaps


def expected_unseen(strengths: np.ndarray, most: int) -> float:
    """Return the expected number of components below a strength of 1, given those found.

    The true rank is as likely to be any up to ``most``. If strengths follow Zipf's law, the next
    after the k-th strongest falls short of it by a factor of s or more with the chance s**-k. Each
    further component must do so to go unseen, which gives their number a geometric distribution.
    """
    unseen = np.arange(most - len(strengths) + 1)
    weakest = max(strengths.min(), 1.0) if len(strengths) else 1.0
    return float(softmax(-unseen * len(strengths) * math.log(weakest)) @ unseen)


def undetected_std(problem: Problem, mean: Parameters, most: int) -> float:
    """Return the root mean square of the undetected components, and of the offset's error.

    An undetected component has on average a third of the mean square at the limit of detection.
    """
    at_limit = sum(map(math.sqrt, mean.shape)) ** 2
    strengths = Overlaps(problem, mean).strengths if mean.rank else np.empty(0)
    squares = expected_unseen(strengths, most) * at_limit / 3 + problem.fit_offset
    return math.sqrt(squares / diagonal_curvature(problem, mean).offset)
