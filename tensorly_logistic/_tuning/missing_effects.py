"""Tell whether a fit would predict better with main effects, which escape its ridge."""

from __future__ import annotations

import numpy as np

from .._forms.parameters import Parameters
from .._kernels.rules import Curvature, Slope
from .._objective.derivatives import slice_totals
from .._objective.problem import Problem
from .ridge import AS_GOOD
from .validation import EVIDENCE


def effects_that_would_help(problem: Problem, point: Parameters) -> list[int]:
    """Return the modes whose slices' means are still in the residual.

    The gain on new cells is estimated as by AIC: that of a Newton step in each slice's effect,
    less the effective number of effects.
    """
    modes = [mode for mode in range(len(point.shape)) if mode not in problem.effect_modes]
    if not modes or problem.l2_reg <= problem.effect_ridge or problem.family.share_mode is not None:
        return []
    problem = problem.quick()
    loss, slope = problem.sweep(Slope, point, [[np.ones((n, 1)) for n in point.shape]])
    curvatures = slice_totals(problem, Curvature, point)
    dispersion = problem.dispersion(point)

    def gain(mode: int) -> float:
        slopes, curvature = slope[0][mode][:, 0], curvatures[mode]
        terms = slopes**2 / 2 - dispersion * curvature
        return float(np.sum(terms / (curvature + problem.effect_ridge)))

    return [mode for mode in modes if gain(mode) > max(AS_GOOD * loss, EVIDENCE)]
