"""Estimate how much the components that a fit could not detect add to a cell's log-odds."""

from __future__ import annotations

import math

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem
from .._tuning.residual import Overlaps

_FURTHER = 3  # components that are expected beyond those found, before the data rule them out


def undetected_std(problem: Problem, mean: Parameters, most: int) -> float:
    """Return the root mean square of the sum of the undetected components.

    A further component is weaker than all k that were found with the chance 1 / (k + 1), and
    then as likely to have any strength up to the weakest's. Below a strength of 1 it goes
    unseen, and there its mean square is a third of that at the limit.
    """
    limit = sum(map(math.sqrt, mean.shape)) ** 2 / diagonal_curvature(problem, mean).offset
    weakest = Overlaps(problem, mean).strengths.min() if mean.rank else 0.0
    n_unseen = _FURTHER / (mean.rank + 1) / max(weakest, 1)
    return math.sqrt(n_unseen * limit / 3)
