"""A whole fit: starts, the choice of penalty, then a solver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from .._core.parameters import Parameters
from .constrained_starts import (
    feasible,
    has_many_optima,
    is_relaxable,
    searched_start,
    start_for_fold,
)
from .control import Fit, Solver
from .irls import block_relaxation
from .joint import refine
from .mm import majorise_minimise
from .plan import Plan, raw_starts, run_power_method
from .power import power_from
from .problem import Problem
from .ridge import MILD_RIDGE, choose_ridge, has_ample_data, ramp, stands_above_noise

SOLVERS: dict[str, Solver] = {
    "lbfgs": refine,
    "joint": refine,
    "als": majorise_minimise,
    "power": power_from,
    "irls": block_relaxation,
}


def settle_ridge(problem: Problem, plan: Plan) -> tuple[Problem, Parameters | None]:
    """The problem with its penalty, and the start that choosing it left behind."""
    if plan.l2_reg is not None:
        return replace(problem, l2_reg=plan.l2_reg), None
    if has_ample_data(problem, plan.rank) and not is_relaxable(problem):
        start = next(raw_starts(problem, plan))
        if stands_above_noise(problem, start):
            return replace(problem, l2_reg=MILD_RIDGE), start
    new_start = partial(start_for_fold, plan)
    l2_reg, start = choose_ridge(problem.quick(), plan.rank, new_start, plan.control, plan.rng(1))
    return replace(problem, l2_reg=l2_reg), start


def _starting_points(problem: Problem, plan: Plan, warm: Parameters | None) -> Iterator[Parameters]:
    solver = SOLVERS[plan.solver]
    first = 0
    # Only the solver that made the search goes on from it; the paper's run as published.
    if warm is not None and solver is refine:
        yield warm
        first = 1
    for start in raw_starts(problem, plan, first):
        point = feasible(problem, plan, start)
        yield point if start is plan.init else ramp(solver, problem, point, plan.control)


def _solve(
    problem: Problem, plan: Plan, warm: Parameters | None, extra: Sequence[Parameters]
) -> Fit:
    if warm is not None and not warm.weights().any():  # the search found no structure
        return (block_relaxation if problem.max_predictor else refine)(problem, warm, plan.control)
    if plan.solver == "power" and isinstance(plan.init, str):
        return run_power_method(problem, plan)
    starts: Iterable[Parameters] = chain(_starting_points(problem, plan, warm), extra)
    if SOLVERS[plan.solver] is refine and has_many_optima(problem, plan):
        starts = [searched_start(problem, plan, list(starts))]
    fits = []
    for start in starts:
        fits.append(SOLVERS[plan.solver](problem, start, plan.control))
        if fits[-1].status == "stopped":
            break
    return min(fits, key=lambda fit: fit.objective)


def fit_model(
    problem: Problem, plan: Plan, also_from: Sequence[Parameters] = ()
) -> tuple[Problem, Fit]:
    """Return the problem that was solved, with its penalty, and the best fit to it."""
    problem, warm = settle_ridge(problem, plan)
    fit = _solve(problem, plan, warm, also_from)
    point = problem.without_negligible(fit.point)
    if np.count_nonzero(point.weights()) < np.count_nonzero(fit.point.weights()):
        fit = fit._replace(
            point=point, objective=problem.precise_to(plan.control.tol).objective(point)
        )
    return problem, fit
