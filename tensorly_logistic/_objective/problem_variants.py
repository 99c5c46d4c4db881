"""Ask about a problem's constraints, or pose the same problem under other ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters
from .constraints import Constraint, NonNegative, Sparsity
from .fusion import variation_slope
from .problem import Group, Problem, group_sum


def can_flip(problem: Problem, group: Group) -> bool:
    return group not in problem.constraints or problem.constraints[group].can_flip


def fixed_groups(problem: Problem) -> list[Group]:
    return [g for g, c in problem.constraints.items() if c.is_fixed]


def unconstrained(problem: Problem) -> Problem:
    """Return the problem in which only the fixed modes remain constrained."""
    return replace(problem, constraints={g: problem.constraints[g] for g in fixed_groups(problem)})


def with_sparsity(problem: Problem, sparsities: Mapping[Group, Constraint]) -> Problem:
    """Return the problem with these limits in place of any others, and its signs kept."""
    new = {g: s if can_flip(problem, g) else NonNegative(s) for g, s in sparsities.items()}
    return replace(problem, constraints={**problem.constraints, **new})


def sparsities(problem: Problem) -> dict[Group, Sparsity]:
    return {group: c.sparsity for group, c in problem.constraints.items() if c.sparsity}


def is_sparse(problem: Problem) -> bool:
    """Tell whether there is a chosen support, or some bound is tight enough to bind."""
    sizes = problem.cells.shape
    if any(c.support is not None for c in problem.constraints.values()):
        return True
    return any(np.any(s.bounds < s.loosest(sizes[g[0]])) for g, s in sparsities(problem).items())


def moving_groups(problem: Problem) -> list[Group]:
    return [group for group in problem.groups if group not in fixed_groups(problem)]


def constrained_like(problem: Problem, other: Problem) -> bool:
    return all(c.same_as(other.constraints[group]) for group, c in problem.constraints.items())


def for_columns(problem: Problem, chosen: list[int]) -> Problem:
    constraints = {group: c.for_columns(chosen) for group, c in problem.constraints.items()}
    return replace(problem, constraints=constraints)


def proximal_view(
    problem: Problem, point: Parameters, slope: Parameters, group: Group
) -> tuple[Constraint, np.ndarray]:
    """Return a group's constraint, and the part of its gradient that `project` leaves out."""
    constraint, gradient = problem.constraints[group], group_sum(slope.factors, group)
    if not constraint.fusion:
        return constraint, gradient
    prices = problem.penalty.prices(point, group[0])
    return constraint.priced(prices), gradient - prices * variation_slope(point.factors[group[0]])
