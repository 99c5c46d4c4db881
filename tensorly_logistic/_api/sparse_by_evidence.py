"""Fit the sparse model whose support the evidence chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._bayes.bound import Posterior
from .._bayes.members import at_full_rank, at_refitted, beliefs_of, on_support
from .._bayes.side import Informer
from .._bayes.spike_slab import Projection, sparse_posterior
from .._forms.point import Parameters, unit_columns
from .._models.inclusion import Inclusion
from .._objective.constraints import FixedDirections
from .._objective.problem import Group, Problem
from .._point.descent import refine
from .._point.lbfgs import BRIEF, STAGE, Fit, Stopping
from .._point.nuisance import in_turns, refitted, whole_scale
from .._point.ridge import AS_GOOD, WEAKEST_RIDGE
from .._point.starts import SearchPlan
from .stages import Estimate


def own_ridge(problem: Problem, point: Parameters) -> float:
    """Return the precision of the kept loadings, which is the ridge for new slices."""
    kept = np.concatenate([factor[factor != 0] for factor in point.factors])
    return float(len(kept) / (kept @ kept)) if len(kept) else problem.l2_reg


def _rescaled(problem: Problem, point: Parameters, stopping: Stopping) -> Parameters:
    """Return the point with the weights that fit the cells best."""
    held = {g: FixedDirections(unit_columns(point.factors[g[0]])) for g in problem.groups}
    return refine(replace(problem, constraints=held, l2_reg=WEAKEST_RIDGE), point, stopping).point


def _projected(
    problem: Problem, mean: Parameters, posterior: Posterior, stopping: Stopping
) -> tuple[Problem, Fit]:
    """Return the model on the support that predicts most like the posterior.

    Caution shrinks its weights, and a sparse model is there to be read. So the posterior mean
    with unshrunk weights takes its place, if that predicts about as well.
    """
    projection, (watched, shifted) = (
        Projection.of(problem, posterior),
        whole_scale(problem, stopping),
    )
    fit, plain = refine(projection, mean, watched), _rescaled(problem, mean, stopping.rough(BRIEF))
    if (
        fit.status == "converged"
        and projection.quick().objective(plain) < (1 + AS_GOOD) * fit.objective
    ):
        fit = fit._replace(point=plain)
    problem = refitted(problem, fit.point)
    return replace(problem, l2_reg=own_ridge(problem, fit.point)), shifted(fit)


def fit_by_evidence(
    asked: Problem, plan: SearchPlan, free: Sequence[Group], fdr: float | None
) -> Estimate:
    """Return the fit on the support that the evidence chooses, with what to report of that."""
    rough = replace(plan, stopping=plan.stopping.rough(STAGE))
    found, search, _, chances = sparse_posterior(asked, rough, free, Informer({}))
    problem = replace(found.problem, dtype=asked.dtype)
    beliefs = at_full_rank(problem, beliefs_of(problem, found.posterior, chances), search.fit.point)
    problem, beliefs = on_support(problem, beliefs, fdr)
    is_fused = any(each.is_fused for each in problem.constraints.values())
    weights = asked.cells.numbers.weights  # which choose no member, but weigh in the loadings
    if plan.l2_reg is not None or is_fused or (weights is not None and weights.size > 1):
        l2_reg = own_ridge(problem, beliefs.point) if plan.l2_reg is None else plan.l2_reg
        problem, fit = in_turns(replace(problem, l2_reg=l2_reg), beliefs.point, plan.stopping)
    else:
        problem, fit = _projected(problem, beliefs.point, found.posterior, plan.stopping)
    beliefs = at_refitted(beliefs, fit.point)
    return Estimate(
        problem,
        search._replace(fit=fit),
        {"support_from": "evidence", "evidence_bound": -found.objective, "fdr": fdr},
        {"inclusion": Inclusion(beliefs.point.factors, beliefs.by_mode())},
        rank_used=found.posterior.rank,
    )
