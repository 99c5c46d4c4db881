"""Estimate how much the components that a fit could not detect add to a cell's predictor."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, softmax

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem
from .._tuning.residual import Overlaps


def expected_unseen(strengths: np.ndarray, most: int) -> float:
    """Return the expected number of components below a strength of 1, given those found.

    The true rank is as likely to be any up to ``most``. Strengths are uniform up to twice the mean
    of those found, or else up to 1. The number found is then binomial, and Bayes' rule inverts it.
    """
    found, unseen = len(strengths), np.arange(most - len(strengths) + 1)
    highest = max(2 * strengths.mean(), 1) if found else 1
    log_odds = gammaln(found + unseen + 1) - gammaln(unseen + 1) - unseen * math.log(highest)
    return float(softmax(log_odds) @ unseen)


def undetected_std(problem: Problem, mean: Parameters, most: int) -> float:
    """Return the root mean square of the undetected components, and of the offset's error.

    An undetected component has on average a third of the mean square at the limit of detection.
    """
    at_limit = sum(map(math.sqrt, mean.shape)) ** 2
    strengths = Overlaps(problem, mean).strengths if mean.rank else np.empty(0)
    squares = expected_unseen(strengths, most) * at_limit / 3 + problem.fit_offset
    return math.sqrt(squares / diagonal_curvature(problem, mean).offset)
