"""Learn a family's own parameters, such as a dispersion, in turns with the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

from .._data.cells.base import Batch, Observations
from .._data.cells.boxed import InMemory
from .._families.base import Cells, Family, ones
from .._families.codings import MISSING
from .._forms.parameters import Parameters
from .._kernels.stored import Stored
from .._objective.problem import Problem
from .._solvers.additive import base_model, fit_additive
from .._solvers.projected import refine
from .._solvers.stopping import BRIEF, CLOSE, Fit, Stopping
from .._util.backend import NUMPY, Placement
from .exchange import SearchResult
from .plan import SearchPlan

_MOST_CELLS = 1 << 17  # a larger sample gives more precise parameters, but slower updates
_RESOLUTION = 1 / 32  # of pooled predictors; the bias in a parameter is about its square / 12
_MOST_SEARCHES = 4  # each costs a whole fit, and the parameters settle in two or three
_SETTLED = 0.1  # the change in a parameter, on its free scale, that is not worth a new search


Solution = tuple[Problem, SearchResult, dict[str, Any]]  # the last holds settings for `info`


def _some_cells(cells: Observations) -> tuple[list[np.ndarray], Cells]:
    """Return their indices, and the cells with weights that make them stand for all alike."""
    rng, picks = np.random.default_rng(0), []
    share = 1 if cells.is_sample else min(1, _MOST_CELLS / cells.n_observed)
    batches = cells.batches()
    if share < 1 / 4 and isinstance(cells, InMemory):  # then drawing positions is quicker
        keys = np.sort(rng.integers(cells.size, size=int(share * cells.size)))
        drawn = np.unravel_index(keys, cells.shape)
        batches, share = iter([Batch(drawn, cells.codes_at(drawn))]), 1
    for indices, codes, counts in batches:
        kept = (rng.random(len(codes)) < share) & (codes != MISSING)
        counts = np.ones(len(codes)) if counts is None else counts
        picks.append([array[kept] for array in (*indices, codes, counts)])
    *joined, codes, counts = map(np.concatenate, zip(*picks, strict=True))
    return joined, Stored(codes, cells.numbers.at(joined), counts).unpacked(NUMPY, cells.coding)


def some_cells(cells: Observations) -> tuple[list[np.ndarray], Cells]:
    """Return the indices and the cells of a bounded, even sample, which is the same each time."""
    return cells.remembered("sample", partial(_some_cells, cells))


def sampled_predictions(problem: Problem, point: Parameters) -> tuple[Cells, np.ndarray]:
    """Return a bounded, even sample of the cells, and their predictors with the offsets."""
    indices, cells = some_cells(problem.cells)
    return cells, cells.shifted(point.predictor(indices, Placement(NUMPY)))


def _pooled(cells: Cells, predictor: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Merge the cells that have the same value and nearly the same predictor."""
    values, kinds = np.unique(cells.values, return_inverse=True)
    keys = np.rint(predictor / _RESOLUTION).astype(np.int64) * len(values) + kinds
    keys, pool = np.unique(keys, return_inverse=True)
    weights, sums = (np.bincount(pool, cells.weighted(each)) for each in (ones(cells), predictor))
    return Cells(values[keys % len(values)], weights), sums / weights


def _likeliest(family: Family, cells: Cells, predictor: np.ndarray) -> Family:
    def total(function: Callable[[Cells], np.ndarray]) -> float:
        return float(cells.weighted(function(cells)).sum())

    def mean_loss(free: np.ndarray) -> float:
        trial = family.with_free(free)
        excess = total(lambda each: trial.excess_and_slope(NUMPY, each, predictor)[0])
        return (excess + trial.saturated_loss(total) + trial.prior()) / total(ones)

    options = {"eps": 1e-5, "gtol": 1e-6, "ftol": 1e-11, "maxiter": 50}
    found = scipy.optimize.minimize(mean_loss, family.free(), method="L-BFGS-B", options=options)
    return family.with_free(found.x)


def refitted(problem: Problem, point: Parameters) -> Problem:
    """Return the problem with the family's parameters that are likeliest at this point."""
    family = problem.family.with_mean_deviance(
        lambda: 2 * problem.quick().loss(point) / problem.cells.total(ones)
    ) or _likeliest(problem.family, *_pooled(*sampled_predictions(problem, point)))
    return replace(problem, family=family)


def whole_scale(problem: Problem, stopping: Stopping) -> tuple[Stopping, Callable[[Fit], Fit]]:
    """Return a stopping rule whose watcher sees whole objectives, and a way to give a fit those."""
    shift = problem.saturated_loss

    def shifted(fit: Fit) -> Fit:
        history = [value + shift for value in fit.history]
        return fit._replace(objective=fit.objective + shift, history=history)

    return replace(stopping, watch=lambda at, value: stopping.watch(at, value + shift)), shifted


def in_turns(problem: Problem, start: Parameters, stopping: Stopping) -> tuple[Problem, Fit]:
    """Refit the family and the factors in turns, reporting whole negative log likelihoods."""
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


def solve_and_learn(
    problem: Problem, plan: SearchPlan, solve: Callable[[Problem, SearchPlan], Solution]
) -> Solution:
    """Solve again until the parameters hold, since they set the scale of the best penalty."""
    stopping = plan.stopping
    if not len(problem.family.free()):
        watched, shifted = whole_scale(problem, stopping)
        solved, search, settings = solve(problem, replace(plan, stopping=watched))
        return solved, search._replace(fit=shifted(search.fit)), settings
    plan = replace(plan, stopping=stopping.rough(CLOSE))
    start = plan.given or base_model(problem.quick())
    problem = refitted(problem, start)
    for _ in range(_MOST_SEARCHES):
        solved, search, settings = solve(problem, plan)
        solved, fit = in_turns(solved, search.fit.point, stopping.rough(BRIEF))
        if np.abs(solved.family.free() - problem.family.free()).max() < _SETTLED:
            break
        problem, plan = replace(problem, family=solved.family), replace(plan, earlier=fit.point)
    solved, fit = in_turns(solved, fit.point, stopping)
    return solved, search._replace(fit=fit), settings


def null_loss(problem: Problem) -> float:
    """Return the loss of the best model without components, at the problem's dispersion."""
    if not problem.family.has_own_offset:
        return problem.loss(base_model(problem))
    problem = replace(problem, family=problem.family.prepared_for(problem.cells), fit_offset=True)
    point = base_model(problem)
    for _ in range(_MOST_SEARCHES * bool(point.effects)):
        problem = refitted(problem, point)
        point = fit_additive(problem, point)
    return problem.loss(point)
