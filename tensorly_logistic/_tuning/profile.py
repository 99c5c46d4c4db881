"""Learn the covariates' effects, with the rest of the model refitted at each trial.

Taking turns would crawl where a covariate resembles a main effect or a component. A quasi-Newton
search on the profile of the objective does not.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from .._forms.parameters import Parameters
from .._models.covariates import FAR
from .._objective.coefficients import (
    EFFECT_RIDGE,
    covariates_of,
    effect_gradient,
    effect_hessian,
    reaches,
    with_effects,
)
from .._objective.problem import Problem
from .._objective.slopes import with_slopes_at
from .._solvers.quasi_newton import Landscape, minimize
from .._solvers.stopping import Fit, Stopping

Refit = Callable[[Problem, Parameters], tuple[Problem, Fit]]

_FINER = 0.01  # than a small gain: the Hessian at a fixed point understates what a step can gain
_MOST_TURNS = 30  # further ones only trade coefficients against components, which fits as well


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


def _with_best_alone(problem: Problem, point: Parameters, k: int) -> Problem:
    """Return the problem with the best effect of one covariate, found by bracketing.

    A far value gives the loss a sharp bend near an effect of 0, at which Newton steps stall.
    """
    effects, step = covariates_of(problem).effects, 1 / reaches(problem)[k]

    def moved(by: float) -> Problem:
        return with_effects(problem, effects + by * (np.arange(len(effects)) == k))

    def slope(by: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.arcsinh(np.nan_to_num(effect_gradient(moved(by), point)[k])))

    near, far = 0.0, -np.copysign(step, slope(0.0))
    while slope(far) * far < 0:  # the effects' ridge ends this
        near, far = far, 10 * far
    return moved(scipy.optimize.brentq(slope, near, far, xtol=step / 10, rtol=1e-2, disp=False))


def _with_best_slopes(
    problem: Problem, point: Parameters, refit: Refit, stopping: Stopping
) -> tuple[Problem, Parameters]:
    """Take turns, since a profile over every slice's coefficient would take too many fits."""
    for _ in range(min(_MOST_TURNS, stopping.n_iter_max)):
        problem, move = with_slopes_at(problem, point)
        problem, (point, *_) = refit(problem, point)
        if move**2 < stopping.tol:
            break
    return problem, point


def with_best_effects(
    problem: Problem, start: Parameters, refit: Refit, stopping: Stopping
) -> tuple[Problem, Parameters]:
    """Return the problem with the best effects, and the point that goes with them."""
    if problem.covariates is None or not stopping.n_iter_max:
        return problem, start
    if problem.covariates.varying:
        problem, start = _with_best_slopes(problem, start, refit, stopping)
        if len(covariates_of(problem).varying) == len(covariates_of(problem).names):
            return problem, start
    for k in np.flatnonzero(reaches(problem) > FAR**2):
        problem = _with_best_alone(problem, start, int(k))
    problem, fit = refit(problem, start)
    small_gain = stopping.small_gain(problem, fit.objective - problem.saturated_loss)
    profile, effects = _Profile(problem, fit, refit, small_gain), covariates_of(problem).effects
    minimize(profile, effects, stopping.n_iter_max, lambda _: small_gain, lambda _: False)
    return profile.problem, profile.fit.point
