"""Price the loadings, so that a search can drop those that are worth least.

Setting a loading a to zero raises the objective by about a**2 H / 2, where H is its penalised
curvature. A step of the path keeps the loadings for which that exceeds its price.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Group, Problem, group_sum
from .._objective.problem_variants import can_flip, with_sparsity
from .._objective.sparsity import L0
from .._solvers.preconditioner import penalised_curvature

PRICES = tuple(0.125 * 2**k for k in range(8))  # up to 16 nats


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
