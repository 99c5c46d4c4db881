"""Choose limits on sparsity: one ratio by AIC as the paper does, or a price for each loading.

Price the loadings, so that a search can drop those that are worth least.

Setting a loading a to zero raises the objective by about a**2 H / 2, where H is its penalised
curvature. A step of the path keeps the loadings for which that exceeds its price.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._forms.point import Parameters
from .._objective.constraints import L0
from .._objective.problem import (
    Group,
    Problem,
    can_flip,
    constrained_like,
    diagonal_curvature,
    group_sum,
    sparsities,
    unconstrained,
    with_sparsity,
    without_negligible,
)
from .descent import penalised_curvature, project, refine, secant_curvature
from .lbfgs import STAGE
from .ridge import MILD_RIDGE, ramp
from .search import escape
from .starts import SearchPlan

_SHARES = (
    *(1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1),
    *(round(r / 10**k, 6) for k in (1, 2, 3) for r in (0.7, 0.5, 0.3, 0.2, 0.1)),
)
_SEARCH_EVERY = 3  # ratios; a weak sparse signal may be missing from the dense fit
_LOST = 0.5  # below 0.1, the path ends on losing this share of the best AIC's lead over a constant

PRICES = tuple(0.125 * 2**k for k in range(8))  # up to 16 nats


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


def share_of_loadings(point: Parameters, groups: Sequence[Group]) -> float:
    """Return the share of nonzero loadings in these groups, among the living components."""
    alive = [point.factors[group[0]][:, point.weights() > 0] for group in groups]
    return float(sum(map(np.count_nonzero, alive)) / max(sum(factor.size for factor in alive), 1))


def bounded_by_supports(problem: Problem, point: Parameters, groups: Sequence[Group]) -> Problem:
    counts = {g: np.count_nonzero(point.factors[g[0]], axis=0) for g in groups}
    return with_sparsity(problem, {g: L0(np.maximum(count, 1.0)) for g, count in counts.items()})


def worths(
    problem: Problem, point: Parameters, groups: Sequence[Group]
) -> tuple[Parameters, dict[Group, np.ndarray]]:
    """Return the point with a Newton step for each zero, and each loading's a**2 H / 2 there."""
    curvature, slope = diagonal_curvature(problem, point), problem.objective_and_gradient(point)[1]
    found = {}
    for group in groups:
        factor, metric = point.factors[group[0]], penalised_curvature(problem, curvature, group)
        step = -group_sum(slope.factors, group) / metric
        factor = np.where(factor != 0, factor, step if can_flip(problem, group) else step.clip(0))
        point, found[group] = point.with_factor(group, factor), metric * factor**2 / 2
    return point, found


def column_prices(
    price: float, point: Parameters, worth: dict[Group, np.ndarray]
) -> dict[Group, np.ndarray]:
    """Return the price, raised for columns whose loadings are worth more than the others.

    Among very clear loadings, a barely significant one is likely noise. As in BIC, the charge
    grows with the logarithm of the information.
    """
    held = {group: point.factors[group[0]] != 0 for group in worth}
    totals = {group: np.sum(worth[group] * held[group], axis=0) for group in worth}
    overall = sum(map(np.sum, totals.values())) / max(sum(map(np.sum, held.values())), 1)
    means = {g: np.maximum(totals[g] / held[g].sum(axis=0).clip(1), overall) for g in worth}
    return {g: price * np.log(np.e + 2 * means[g]) / np.log(np.e + 2 * overall) for g in worth}
