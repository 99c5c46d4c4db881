"""A sparse fit chooses its own bounds by a dense fit, a search for weak signals, and pruning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from .._objective.problem import Group, Problem
from .._objective.problem_variants import fixed_groups
from .._solvers.projected import refine
from .._solvers.stopping import CLOSE, STAGE
from .exchange import SearchResult
from .fitting import fit_model, without_vanished
from .plan import SearchPlan
from .pruning import Pruned, bounded_by_supports, choose_supports
from .residual import Overlaps
from .ridge import ridge_keeping_components
from .validation import Validation, with_validated_terms


def _with_weak_signals(
    dense: Pruned, groups: Sequence[Group], plan: SearchPlan, validation: Validation
) -> Pruned:
    """Add signals in few cells, which lie below a dense fit's noise but above a sparse one's."""
    problem, point = dense.problem, dense.point
    if not plan.searches or problem.shared or Overlaps(problem.quick(), point).strengths.min() >= 1:
        return dense
    train, test = validation.training(problem)[0], validation.testing(problem)[0]
    point = refine(train, point, plan.stopping.rough(STAGE)).point
    start = with_validated_terms(train, test, point, groups, plan.rng(5))
    if start is None:
        return dense
    problem = bounded_by_supports(problem, start, groups)
    if plan.l2_reg is None and not point.weights().any():  # then the ridge is one that kills all
        l2_reg, start = ridge_keeping_components(problem, validation, start, plan.stopping)
        problem = replace(problem, l2_reg=l2_reg)
    return Pruned(problem, refine(problem.quick(), start, plan.stopping.rough(STAGE)).point)


def fit_with_own_bounds(
    problem: Problem, plan: SearchPlan, groups: Sequence[Group]
) -> tuple[Problem, SearchResult]:
    """Return the problem with the bounds that it chose for ``groups``, and the fit."""
    validation, stopping = Validation(problem, plan.rng(1)), plan.stopping
    quiet = replace(plan, stopping=stopping.rough(CLOSE))
    problem, search = fit_model(problem, quiet, validation=validation)
    dense = _with_weak_signals(Pruned(problem, search.fit.point), groups, plan, validation)
    pruned = choose_supports(dense, groups, validation, stopping, may_ease=plan.l2_reg is None)
    fit = without_vanished(
        pruned.problem, refine(pruned.problem, pruned.point, stopping), stopping.tol
    )
    point = fit.point if fixed_groups(problem) else fit.point.components(fit.point.heaviest_first())
    return bounded_by_supports(pruned.problem, point, groups), search._replace(
        fit=fit._replace(point=point)
    )
