"""Choosing how sparse to be, by AIC along a path of falling ratios."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.parameters import Parameters
from .fitting import Plan, raw_starts, settle_ridge
from .joint import project, refine
from .problem import Problem, group_sum
from .ridge import MILD_RIDGE, ramp, stage_control

_DECADE = (0.9, 0.8, 0.7, 0.6, 0.5, 0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.1)
RATIOS = (
    1.0,
    *_DECADE,
    *(round(r / 10**k, 6) for k in (1, 2, 3) for r in (0.7, 0.5, 0.3, 0.2, 0.1)),
)
_PATIENCE = 4  # ratios past the best, and worse than no sparsity, before the path ends


def _aic(problem: Problem, point: Parameters) -> float:
    """AIC, up to a constant, counting also what the choice of supports has cost."""
    curvature = problem.diagonal_curvature(point)
    freedom = sum(np.count_nonzero(point.factors[group[0]]) for group in problem.groups)
    freedom -= (len(problem.groups) - 1) * np.count_nonzero(point.weights())
    search = sum(
        constraint.search_cost(point.factors[group[0]], group_sum(curvature.factors, group))
        for group, constraint in problem.constraints.items()
    )
    return float(2 * problem.loss(point) + 2 * (freedom + search))


def _dense_fit(problem: Problem, plan: Plan) -> tuple[float, Parameters]:
    dense, point = settle_ridge(problem.unconstrained(), plan)
    if point is not None and not point.weights().any():
        # A signal too weak for the dense model may still show in a sparse one.
        dense, point = replace(dense, l2_reg=MILD_RIDGE), None
    if point is None:
        point = ramp(refine, dense, next(raw_starts(dense, plan)), plan.control)
    return dense.l2_reg, refine(dense, point, stage_control(plan.control)).point


def choose_ratio(problem_at: Callable[[float], Problem], plan: Plan) -> tuple[float, Parameters]:
    """Return the best ratio and the fit at it."""
    l2_reg, point = _dense_fit(problem_at(1.0), plan)
    scored: list[tuple[float, float, Parameters]] = []
    for ratio in RATIOS:
        problem = replace(problem_at(ratio), l2_reg=l2_reg).precise_to(1)
        if scored and problem.constrained_like(problem_at(scored[-1][1])):
            continue
        point = refine(problem, project(problem, point), plan.control.rough(40, 3e-4)).point
        point = problem.without_negligible(point)
        scored.append((_aic(problem, point), ratio, point))
        scores = [score for score, _, _ in scored]
        if len(scores) - 1 - np.argmin(scores) >= _PATIENCE and scores[-1] > scores[0] + 1:
            break
    _, ratio, point = min(scored, key=lambda entry: entry[0])
    return ratio, point
