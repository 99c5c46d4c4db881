"""Learn the covariates' effects, with the rest of the model refitted at each trial.

Taking turns would crawl where a covariate resembles a main effect or a component. A quasi-Newton
search on the profile of the objective does not.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._forms.parameters import Parameters
from .._objective.coefficients import (
    EFFECT_RIDGE,
    covariates_of,
    effect_gradient,
    effect_hessian,
    with_effects,
)
from .._objective.problem import Problem
from .._solvers.quasi_newton import Landscape, minimize
from .._solvers.stopping import Fit, Stopping

Refit = Callable[[Problem, Parameters], tuple[Problem, Fit]]

_FINER = 0.01  # than a small gain: the Hessian at a fixed point understates what a step can gain


class _Profile(Landscape):
    def __init__(self, problem: Problem, fit: Fit, refit: Refit, small_gain: float) -> None:
        self.problem, self.fit, self._refit = problem, fit, refit
        self._lowest = self._value(problem, fit)
        self.resolution = _FINER * small_gain / max(abs(self._lowest), 1) + 1e-15
        self._inverse = np.linalg.pinv(effect_hessian(problem, fit.point), hermitian=True)

    @staticmethod
    def _value(problem: Problem, fit: Fit) -> float:
        return fit.objective + EFFECT_RIDGE * float(np.sum(covariates_of(problem).effects ** 2)) / 2

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        problem, fit = self.problem, self.fit
        if np.any(x != covariates_of(problem).effects):
            problem, fit = self._refit(with_effects(problem, x), fit.point)
        if (value := self._value(problem, fit)) < self._lowest:
            self.problem, self.fit, self._lowest = problem, fit, value
        return value, effect_gradient(problem, fit.point)

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        return partial(np.matmul, self._inverse)


def with_best_effects(
    problem: Problem, start: Parameters, refit: Refit, stopping: Stopping
) -> tuple[Problem, Parameters]:
    """Return the problem with the best effects, and the point that goes with them."""
    if problem.covariates is None or not stopping.n_iter_max:
        return problem, start
    problem, fit = refit(problem, start)
    small_gain = stopping.small_gain(problem, fit.objective - problem.saturated_loss)
    profile, effects = _Profile(problem, fit, refit, small_gain), covariates_of(problem).effects
    minimize(profile, effects, stopping.n_iter_max, lambda _: small_gain, lambda _: False)
    return profile.problem, profile.fit.point
