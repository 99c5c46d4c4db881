"""A whole fit: starts, the choice of penalty, then a solver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from .._core.parameters import Parameters
from .constraints import NonNegative
from .control import Control, Fit, Solver
from .irls import block_relaxation
from .joint import matched_to_bounds, project, refine, tighten
from .mm import majorise_minimise
from .power import default_n_starts, power_from, power_method
from .problem import Problem
from .reseeding import reseed
from .ridge import MILD_RIDGE, choose_ridge, has_ample_data, ramp, stage_control, stands_above_noise
from .sparsity import L0
from .starts import Starts

SOLVERS: dict[str, Solver] = {
    "lbfgs": refine,
    "joint": refine,
    "als": majorise_minimise,
    "power": power_from,
    "irls": block_relaxation,
}
_SMALL_TENSOR = 1 << 14  # cells


@dataclass(frozen=True)
class Plan:
    rank: int
    solver: str
    init: str | Parameters
    n_init: int | None
    svd: str
    l2_reg: float | None  # None asks for a search
    control: Control
    seed: int

    def rng(self, purpose: int) -> np.random.Generator:
        """Separate streams keep the starts the same whether or not a search runs."""
        return np.random.default_rng([self.seed, purpose])


def raw_starts(problem: Problem, plan: Plan, first: int = 0) -> Iterator[Parameters]:
    """The plan's starts from number ``first`` on. They ignore the constraints."""
    starts = Starts(problem.precise_to(1), plan.rank, plan.svd, plan.rng(0))
    for number in range(first, plan.n_init or 1):
        if isinstance(plan.init, Parameters):
            yield plan.init
        elif plan.init == "svd" and number % 2 == 0:
            yield starts.spectral(plan.rank, shuffled=number > 0)
        else:
            yield starts.random(plan.rank)


def _is_relaxable(problem: Problem) -> bool:
    return len(problem.unconstrained().constraints) < len(problem.constraints)


def _has_many_optima(problem: Problem, plan: Plan) -> bool:
    """Whether exact zeros make it worth leaving the start's neighbourhood. A given one is kept."""
    signed = any(isinstance(c, NonNegative) for c in problem.constraints.values())
    return isinstance(plan.init, str) and (signed or bool(problem.sparsities()))


def _feasible(problem: Problem, plan: Plan, start: Parameters) -> Parameters:
    """Fit without the constraints, then tighten them. A given start is only projected."""
    if not _is_relaxable(problem):
        return start
    if start is plan.init:
        return project(problem, start)
    mild = replace(problem, l2_reg=min(problem.l2_reg, MILD_RIDGE)).precise_to(1)
    control = plan.control.rough(15, 1e-3)
    return tighten(mild, refine(mild.unconstrained(), start, control).point, control)


def _best_of(problem: Problem, plan: Plan, starts: Iterable[Parameters], rounds: int) -> Parameters:
    """Fit each start roughly, and then try to better the best one's supports."""
    problem, control = problem.precise_to(1), stage_control(plan.control)
    best = min((refine(problem, start, control) for start in starts), key=lambda fit: fit.objective)
    rng = plan.rng(2)
    for _ in range(rounds if _has_many_optima(problem, plan) else 0):
        before, best = best, reseed(problem, best, control, rng, effort=8 if rounds > 1 else 2)
        if before.objective - best.objective < 1:
            break
    return best.point


def _search_start(plan: Plan, problem: Problem) -> Parameters:
    starts = [_feasible(problem, plan, s) for s in raw_starts(problem, plan)]
    return (
        _best_of(problem, plan, starts, rounds=1)
        if starts[1:] or _is_relaxable(problem)
        else starts[0]
    )


def settle_ridge(problem: Problem, plan: Plan) -> tuple[Problem, Parameters | None]:
    """The problem with its penalty, and the start that choosing it left behind."""
    if plan.l2_reg is not None:
        return replace(problem, l2_reg=plan.l2_reg), None
    if has_ample_data(problem, plan.rank) and not _is_relaxable(problem):
        start = next(raw_starts(problem, plan))
        if stands_above_noise(problem, start):
            return replace(problem, l2_reg=MILD_RIDGE), start
    new_start = partial(_search_start, plan)
    l2_reg, start = choose_ridge(
        problem.precise_to(1), plan.rank, new_start, plan.control, plan.rng(1)
    )
    return replace(problem, l2_reg=l2_reg), start


def _power(problem: Problem, plan: Plan) -> Fit:
    starts = Starts(problem.precise_to(1), 1, plan.svd, plan.rng(0))
    new_start = starts.sliced if plan.init == "svd" else partial(starts.random, 1)
    n_starts = plan.n_init or default_n_starts(plan.rank)
    return power_method(problem, plan.rank, new_start, n_starts, plan.control)


def _starting_points(problem: Problem, plan: Plan, warm: Parameters | None) -> Iterator[Parameters]:
    solver = SOLVERS[plan.solver]
    first = 0
    # Only the solver that made the search goes on from it; the paper's run as published.
    if warm is not None and solver is refine:
        yield warm
        first = 1
    for start in raw_starts(problem, plan, first):
        point = _feasible(problem, plan, start)
        yield point if start is plan.init else ramp(solver, problem, point, plan.control)


def _searched_start(problem: Problem, plan: Plan, starts: list[Parameters]) -> Parameters:
    """The best start for a problem with many optima."""
    if not problem.for_columns([0] * plan.rank).constrained_like(problem):
        control = plan.control.rough(plan.control.n_iter_max, plan.control.tol)
        return matched_to_bounds(problem, _best_of(problem, plan, starts, rounds=4), control)
    # Supports in a small tensor are largely luck, so a short run of the power method competes.
    discrete = any(isinstance(sparsity, L0) for sparsity in problem.sparsities().values())
    if discrete and problem.cells.size <= _SMALL_TENSOR and not problem.penalty.fusion:
        short = replace(plan, n_init=plan.n_init or 10, control=plan.control.rough(20, 1e-5))
        starts = [*starts, _power(problem, short).point]
    return _best_of(problem, plan, starts, rounds=4)


def _solve(
    problem: Problem, plan: Plan, warm: Parameters | None, extra: Sequence[Parameters]
) -> Fit:
    if warm is not None and not warm.weights().any():  # the search found no structure
        return (block_relaxation if problem.max_predictor else refine)(problem, warm, plan.control)
    if plan.solver == "power" and isinstance(plan.init, str):
        return _power(problem, plan)
    starts: Iterable[Parameters] = chain(_starting_points(problem, plan, warm), extra)
    if SOLVERS[plan.solver] is refine and _has_many_optima(problem, plan):
        starts = [_searched_start(problem, plan, list(starts))]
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
