"""From an unconstrained start to a good feasible one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from .._core.parameters import Parameters
from .constraints import NonNegative
from .joint import matched_to_bounds, project, refine, tighten
from .plan import Plan, raw_starts, run_power_method
from .problem import Problem
from .reseeding import reseed
from .ridge import MILD_RIDGE, stage_control
from .sparsity import L0

_SMALL_TENSOR = 1 << 14  # cells


def is_relaxable(problem: Problem) -> bool:
    return len(problem.fixed_groups()) < len(problem.constraints)


def has_many_optima(problem: Problem, plan: Plan) -> bool:
    """Whether exact zeros make it worth leaving the start's neighbourhood. A given one is kept."""
    signed = any(isinstance(c, NonNegative) for c in problem.constraints.values())
    return isinstance(plan.init, str) and (signed or bool(problem.sparsities()))


def feasible(problem: Problem, plan: Plan, start: Parameters) -> Parameters:
    """Fit without the constraints, then tighten them. A given start is only projected."""
    if not is_relaxable(problem):
        return start
    if start is plan.init:
        return project(problem, start)
    mild = replace(problem, l2_reg=min(problem.l2_reg, MILD_RIDGE)).quick()
    control = plan.control.rough(15, 1e-3)
    return tighten(mild, refine(mild.unconstrained(), start, control).point, control)


def _best_of(problem: Problem, plan: Plan, starts: Iterable[Parameters], rounds: int) -> Parameters:
    """Fit each start roughly, and then try to better the best one's supports."""
    problem, control = problem.quick(), stage_control(plan.control)
    best = min((refine(problem, start, control) for start in starts), key=lambda fit: fit.objective)
    rng = plan.rng(2)
    for _ in range(rounds if has_many_optima(problem, plan) else 0):
        before, best = best, reseed(problem, best, control, rng, effort=8 if rounds > 1 else 2)
        if before.objective - best.objective < 1:
            break
    return best.point


def start_for_fold(plan: Plan, problem: Problem) -> Parameters:
    starts = [feasible(problem, plan, s) for s in raw_starts(problem, plan)]
    return (
        _best_of(problem, plan, starts, rounds=1)
        if starts[1:] or is_relaxable(problem)
        else starts[0]
    )


def searched_start(problem: Problem, plan: Plan, starts: list[Parameters]) -> Parameters:
    """The best start for a problem with many optima."""
    if not problem.for_columns([0] * plan.rank).constrained_like(problem):
        control = plan.control.rough(plan.control.n_iter_max, plan.control.tol)
        return matched_to_bounds(problem, _best_of(problem, plan, starts, rounds=4), control)
    # Supports in a small tensor are largely luck, so a short run of the power method competes.
    discrete = any(isinstance(sparsity, L0) for sparsity in problem.sparsities().values())
    if discrete and problem.cells.size <= _SMALL_TENSOR and not problem.penalty.fusion:
        short = replace(plan, n_init=plan.n_init or 10, control=plan.control.rough(20, 1e-5))
        starts = [*starts, run_power_method(problem, short).point]
    return _best_of(problem, plan, starts, rounds=4)
