"""Fit the offset and main effects while the components stay as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.optimize

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem, feasible_effects
from .preconditioner import additive_inverse


def fit_additive(problem: Problem, point: Parameters) -> Parameters:
    scales = np.sqrt(
        additive_inverse(problem, diagonal_curvature(problem, point, point.components([])))
    )
    ends = np.cumsum([len(effect) for effect in point.effects.values()], dtype=int)

    def moved(step: np.ndarray) -> Parameters:
        *changes, shift = np.split(step * scales, ends)
        pairs = zip(point.effects.items(), changes, strict=True)
        effects = feasible_effects(problem, {mode: e + change for (mode, e), change in pairs})
        return replace(point, offset=point.offset + float(shift[0]), effects=effects)

    def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = problem.objective_and_gradient(at := moved(step), at.components([]))
        return value, scales * np.concatenate([*slope.effects.values(), [slope.offset]])

    options = {"gtol": 1e-4, "ftol": 1e-7 if problem.dtype == "float32" else 1e-12, "maxls": 8}
    found = scipy.optimize.minimize(
        evaluate, 0 * scales, jac=True, method="L-BFGS-B", options=options
    )
    return moved(found.x)


def base_model(problem: Problem) -> Parameters:
    """Return the best model without components."""
    constant = problem.null_model(0)
    return fit_additive(problem, constant) if constant.effects else constant
