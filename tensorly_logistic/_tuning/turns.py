"""Learn a family's own parameters and the covariates' effects in turns with the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._forms.parameters import Parameters
from .._objective.coefficients import with_learned
from .._objective.problem import Problem
from .._solvers.additive import base_model, fit_additive
from .._solvers.projected import refine
from .._solvers.stopping import BRIEF, CLOSE, Fit, Stopping
from .exchange import SearchResult
from .family_parameters import refitted
from .fitting import fit_model
from .plan import SearchPlan
from .profile import with_best_effects

_MOST_SEARCHES = 4  # each costs a whole fit, and the parameters settle in two or three
_SETTLED = 0.1  # the change in a parameter, on its free scale, that is not worth a new search
_TRUSTED = 1 / 3  # of a start; with more, a slice can keep a component to itself for long

Solution = tuple[Problem, SearchResult, dict[str, Any]]  # the last holds settings for `info`


@dataclass(frozen=True)
class Watched:
    """This gives a watcher the point when called, and knows the problem that it belongs to."""

    problem: Problem
    point: Callable[[], Parameters]

    def __call__(self) -> Parameters:
        return self.point()


def whole_scale(
    problem: Problem, stopping: Stopping, by: float | None = None
) -> tuple[Stopping, Callable[[Fit], Fit]]:
    """Return a stopping rule whose watcher sees whole objectives, and a way to give a fit those."""
    shift = problem.saturated_loss if by is None else by

    def shifted(fit: Fit) -> Fit:
        history = [value + shift for value in fit.history]
        return fit._replace(objective=fit.objective + shift, history=history)

    def watch(point: Callable[[], Parameters], value: float) -> bool:
        return stopping.watch(Watched(problem, point), value + shift)

    return replace(stopping, watch=watch), shifted


def _with_family(problem: Problem, start: Parameters, stopping: Stopping) -> tuple[Problem, Fit]:
    """Refit the family and the factors in turns, reporting whole negative log likelihoods."""
    if not len(problem.family.free()):
        watched, shifted = whole_scale(problem, stopping)
        return problem, shifted(refine(problem, start, watched))
    objective = problem.precise_to(stopping.tol).objective(start) + problem.saturated_loss
    fit = Fit(start, objective, [], "exhausted")
    while (budget := min(BRIEF[0], stopping.n_iter_max - len(fit.history))) > 0:
        before, problem = fit.objective, refitted(problem, fit.point)
        turn, shifted = whole_scale(problem, replace(stopping, n_iter_max=budget))
        fit = shifted(refine(problem, fit.point, turn)).after(fit)
        least = BRIEF[0] * stopping.small_gain(problem, fit.objective - problem.saturated_loss)
        if fit.status == "stopped" or (
            fit.status == "converged" and before - fit.objective <= least
        ):
            return problem, fit
    return problem, fit._replace(status="exhausted")


def in_turns(problem: Problem, start: Parameters, stopping: Stopping) -> tuple[Problem, Fit]:
    """Fit everything from a start. The watcher sees only the fit at the final effects."""
    refit = partial(_with_family, stopping=replace(stopping, watch=stopping.tick))
    return _with_family(*with_best_effects(problem, start, refit, stopping), stopping)


def own_parameters(problem: Problem) -> np.ndarray:
    """Return what a fit learns besides its point, on scales without bounds."""
    return np.append(
        problem.family.free(), problem.covariates.effects if problem.covariates else []
    )


def _additive(problem: Problem, start: Parameters) -> tuple[Problem, Fit]:
    point = fit_additive(problem, start)
    return problem, Fit(point, problem.objective(point) + problem.saturated_loss, [], "converged")


def _without_search(problem: Problem, plan: SearchPlan) -> tuple[Problem, Parameters]:
    """Return the best effects, at the given start or else at the model without components."""
    start = plan.given or base_model(problem.quick())
    return with_best_effects(problem, start, _additive, plan.stopping.rough(BRIEF))


def plain_fit(problem: Problem, plan: SearchPlan) -> Solution:
    return *fit_model(problem, plan), {}


def solve_and_learn(
    problem: Problem, plan: SearchPlan, solve: Callable[[Problem, SearchPlan], Solution] = plain_fit
) -> Solution:
    """Solve again until the parameters hold, since they set the scale of the best penalty."""
    stopping = plan.stopping
    if not len(own_parameters(problem)):
        watched, shifted = whole_scale(problem, stopping)
        solved, search, settings = solve(problem, replace(plan, stopping=watched))
        return solved, search._replace(fit=shifted(search.fit)), settings
    plan = replace(plan, stopping=stopping.rough(CLOSE))
    problem = refitted(*_without_search(problem, plan))
    for _ in range(_MOST_SEARCHES):
        solved, search, settings = solve(problem, plan)
        solved, fit = in_turns(solved, search.fit.point, stopping.rough(BRIEF))
        if np.abs(own_parameters(solved) - own_parameters(problem)).max() < _SETTLED:
            break
        problem, plan = replace(problem, family=solved.family), replace(plan, earlier=fit.point)
        if solved.covariates is not None:
            problem = with_learned(problem, solved.covariates)
    solved, fit = in_turns(solved, fit.point, stopping)
    return solved, search._replace(fit=fit), settings


def posterior_start(problem: Problem, plan: SearchPlan) -> Solution:
    """Return a fit from which a posterior can go on, at a rank that may be far too high.

    Such a fit cannot tell each slice's own noise. A guess that is too high would wipe out the
    components, and one too low is slow to rise. So the guess is the noise around a part of the fit.
    """
    if problem.family.slice_mode is None:
        return solve_and_learn(problem, plan)
    problem, search = fit_model(_without_search(problem, plan)[0], plan)
    point = search.fit.point.scaled(np.full(plan.rank, _TRUSTED)).balanced()
    search = search._replace(fit=search.fit._replace(point=point))
    return refitted(problem, point, is_plain=True), search, {}


def null_loss(problem: Problem) -> float:
    """Return the loss of the best model without components, at the problem's dispersion."""
    has_cuts, closely = problem.family.has_own_offset, Stopping(CLOSE[0], 1e-9)
    family = problem.family.for_null(problem.cells)
    problem = replace(problem, family=family, fit_offset=problem.fit_offset or has_cuts)

    def refit(problem: Problem, point: Parameters) -> tuple[Problem, Fit]:
        for _ in range(_MOST_SEARCHES * has_cuts):
            problem = refitted(problem, point := fit_additive(problem, point))
        return _additive(problem, point)

    point = base_model(problem)
    if problem.covariates is not None:
        problem, point = with_best_effects(problem, point, refit, closely)
    elif has_cuts and point.effects:
        problem, (point, *_) = refit(problem, point)
    return problem.loss(point)
