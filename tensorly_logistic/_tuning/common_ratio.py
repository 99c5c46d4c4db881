"""Choose one ratio for all modes as the paper does, by AIC along a path of falling ratios."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters
from .._objective.derivatives import without_negligible
from .._objective.problem import Problem, group_sum
from .._objective.problem_variants import constrained_like, sparsities, unconstrained
from .._solvers.projected import project, refine, secant_curvature
from .._solvers.stopping import STAGE
from .exchange import escape
from .plan import SearchPlan
from .ridge import MILD_RIDGE, ramp

_SHARES = (
    *(1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1),
    *(round(r / 10**k, 6) for k in (1, 2, 3) for r in (0.7, 0.5, 0.3, 0.2, 0.1)),
)
_SEARCH_EVERY = 3  # ratios; a weak sparse signal may be missing from the dense fit
_LOST = 0.5  # below 0.1, the path ends on losing this share of the best AIC's lead over a constant


def _aic(problem: Problem, point: Parameters) -> float:
    """Return AIC, up to a constant, counting also what the choice of supports has cost."""
    curvature = secant_curvature(problem, point)
    freedom = sum(np.count_nonzero(point.factors[group[0]]) for group in problem.groups)
    freedom -= (len(problem.groups) - 1) * np.count_nonzero(point.weights())
    search = sum(
        constraint.search_cost(point.factors[group[0]], group_sum(curvature.factors, group))
        for group, constraint in sparsities(problem).items()
    )
    return float(2 * problem.loss(point) + 2 * (freedom + search))


def choose_ratio(
    problem_at: Callable[[float], Problem], plan: SearchPlan
) -> tuple[float, Parameters]:
    """Return the best ratio and the fit at it.

    AIC presumes a fit near the maximum likelihood, so unless a ridge is given it is mild.
    """
    l2_reg = MILD_RIDGE if plan.l2_reg is None else plan.l2_reg
    stopping, rng = plan.stopping.rough(STAGE), plan.rng(3)
    dense = replace(unconstrained(problem_at(1.0)), l2_reg=l2_reg)
    point = ramp(refine, dense, next(plan.starts(dense)), plan.stopping)
    scored: list[tuple[float, float, Parameters]] = []
    kind = next(iter(sparsities(problem_at(1.0)).values()))
    for share in _SHARES:
        ratio = float(f"{kind.loosest(share):.2g}")  # an l1 ratio is the root of a share of entries
        problem = replace(problem_at(ratio), l2_reg=l2_reg).quick()
        if scored and constrained_like(problem, problem_at(scored[-1][1])):
            continue
        fit = refine(problem, project(problem, point), stopping)
        if (
            len(scored) % _SEARCH_EVERY == _SEARCH_EVERY - 1
            and isinstance(plan.init, str)
            and not problem.shared
        ):
            fit = escape(problem, fit, stopping, rng).fit
        point = without_negligible(problem, fit.point)
        scored.append((_aic(problem, point), ratio, point))
        lowest, latest = min(score for score, _, _ in scored), scored[-1][0]
        if share <= 0.1 and latest - lowest > _LOST * (2 * problem.null_loss - lowest) > 0:
            break
    _, ratio, point = min(scored, key=lambda entry: entry[0])
    return ratio, point
