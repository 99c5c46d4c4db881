"""Fit the sparse model whose support the evidence chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._bayes.evidence import Posterior
from .._bayes.likelihood import without_outcome_weights
from .._bayes.side.informing import Informer
from .._bayes.sparse.projection import Projection
from .._bayes.sparse.support import Beliefs, from_curvature, from_posterior, on_support, with_level
from .._bayes.spike_slab import evidence_for, sparse_posterior
from .._forms.parameters import Parameters, unit_columns
from .._models.inclusion import Inclusion
from .._objective.constraints import FixedDirections
from .._objective.problem import Group, Problem
from .._solvers.projected import refine
from .._solvers.stopping import BRIEF, CLOSE, STAGE, Fit, Stopping
from .._tuning.exchange import SearchResult
from .._tuning.family_parameters import refitted
from .._tuning.plan import SearchPlan
from .._tuning.ridge import AS_GOOD, WEAKEST_RIDGE
from .._tuning.turns import Solution, in_turns, solve_and_learn, whole_scale
from .._util.limits import holds_posterior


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


class _Judged(NamedTuple):
    problem: Problem  # with the family's parameters and the covariates' effects
    search: SearchResult
    beliefs: Beliefs
    posterior: Posterior | None
    findings: dict[str, Any]


def _judged(problem: Problem, plan: SearchPlan, free: Sequence[Group]) -> _Judged:
    """Return the chance of each loading, from a posterior if one fits in the memory."""
    if not holds_posterior(problem.cells.shape, plan.rank):
        problem, search, _ = solve_and_learn(
            problem, replace(plan, stopping=plan.stopping.rough(CLOSE))
        )
        beliefs = from_curvature(
            evidence_for(problem, search.fit.point, free, plan.rng(7)), search.fit.point
        )
        return _Judged(problem, search, beliefs, None, {"support_from": "curvature"})
    rough = replace(plan, stopping=plan.stopping.rough(STAGE))
    fit, (_, search, _) = sparse_posterior(problem, rough, free, Informer({}))
    beliefs = from_posterior(fit.problem, fit.posterior, search.fit.point)
    findings = {"support_from": "evidence", "evidence_bound": -fit.objective}
    return _Judged(
        replace(fit.problem, dtype=problem.dtype), search, beliefs, fit.posterior, findings
    )


def fit_by_evidence(
    asked: Problem, plan: SearchPlan, free: Sequence[Group], fdr: float | None
) -> Solution:
    """Return the problem with its support, the fit on that, and what to report of the choice."""
    plain = without_outcome_weights(asked)
    problem, search, beliefs, posterior, findings = _judged(plain, plan, free)
    problem, (start, chances) = on_support(problem, beliefs, fdr)
    if plain is not asked:  # such weights choose no member, but they do weigh in the loadings
        numbers = problem.cells.numbers._replace(weights=asked.cells.numbers.weights)
        problem, posterior = replace(problem, cells=problem.cells.with_numbers(numbers)), None
    has_penalty = plan.l2_reg is not None or any(c.is_fused for c in problem.constraints.values())
    if posterior is None or has_penalty:
        l2_reg = own_ridge(problem, start) if plan.l2_reg is None else plan.l2_reg
        problem, fit = in_turns(replace(problem, l2_reg=l2_reg), start, plan.stopping)
    else:
        problem, fit = _projected(problem, start, posterior, plan.stopping)
    problem, (point, chances) = with_level(problem, Beliefs(fit.point, chances), asked)
    if has_penalty and point is not fit.point:  # the ridge now holds the level too
        fit = fit._replace(objective=problem.objective(point) + problem.saturated_loss)
    fit, inclusion = (
        fit._replace(point=point),
        Inclusion(point.factors, Beliefs(point, chances).by_mode()),
    )
    return problem, search._replace(fit=fit), findings | {"fdr": fdr, "inclusion": inclusion}
