"""Fitting one mode's rows while everything else stays fixed: a convex problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.optimize

from .._core.forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem


def _rows(point: Parameters, mode: int) -> np.ndarray:
    return np.column_stack(
        [point.factors[mode], *(e for m, e in point.effects.items() if m == mode)]
    )


def fit_rows(
    problem: Problem, point: Parameters, mode: int, ridge: np.ndarray, lowest: np.ndarray
) -> np.ndarray:
    """The best loadings, then the mode's main effect if it has one.

    ``ridge`` and ``lowest`` give the penalty and the lower limit for each of these columns.
    """
    scales = (_rows(diagonal_curvature(problem, point), mode) + ridge + 1e-8) ** -0.5

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        rows = flat.reshape(scales.shape) * scales
        effects = {m: rows[:, -1] if m == mode else e for m, e in point.effects.items()}
        moved = replace(
            point.with_factor([mode], rows[:, : point.factors[mode].shape[1]]), effects=effects
        )
        loss, slope = problem.loss_and_gradient(moved)
        return loss + np.sum(ridge * rows**2) / 2, (
            (_rows(slope, mode) + ridge * rows) * scales
        ).ravel()

    bounds = scipy.optimize.Bounds(np.broadcast_to(lowest, scales.shape).ravel())
    found = scipy.optimize.minimize(
        evaluate,
        np.zeros(scales.size),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-13, "gtol": 1e-5, "maxiter": 1000},
    )
    return found.x.reshape(scales.shape) * scales
