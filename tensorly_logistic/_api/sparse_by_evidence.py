"""Fit the sparse model whose support the evidence chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._bayes.sparse.projection import Projection
from .._bayes.sparse.rounds import converged_with_parameters
from .._bayes.sparse.search import best_posterior, can_add_terms, converged, evidence_for
from .._bayes.sparse.state import State
from .._bayes.sparse.support import Beliefs, from_curvature, from_posterior, on_support
from .._forms.parameters import Parameters, unit_columns
from .._models.inclusion import Inclusion
from .._objective.constraints import FixedDirections
from .._objective.problem import Group, Problem
from .._solvers.projected import refine
from .._solvers.stopping import BRIEF, CLOSE, STAGE, Fit, Stopping
from .._tuning.family_parameters import refitted
from .._tuning.plan import SearchPlan
from .._tuning.ridge import AS_GOOD, START_RIDGE, WEAKEST_RIDGE
from .._tuning.turns import Solution, in_turns, solve_and_learn, whole_scale
from .._util.limits import holds_posterior


def dense_start(problem: Problem, plan: SearchPlan) -> Solution:
    """Return the dense fit from which the search for a posterior starts."""
    rough = replace(plan, stopping=plan.stopping.rough(CLOSE))
    if plan.l2_reg is None and not can_add_terms(problem, plan):  # a lost term would stay lost
        rough = replace(rough, l2_reg=START_RIDGE)
    return solve_and_learn(problem, rough)


def _own_ridge(problem: Problem, point: Parameters) -> float:
    """Return the precision of the kept loadings, which is the ridge for new slices."""
    kept = np.concatenate([factor[factor != 0] for factor in point.factors])
    return float(len(kept) / (kept @ kept)) if len(kept) else problem.l2_reg


def _rescaled(problem: Problem, point: Parameters, stopping: Stopping) -> Parameters:
    """Return the point with the weights that fit the cells best."""
    held = {g: FixedDirections(unit_columns(point.factors[g[0]])) for g in problem.groups}
    return refine(replace(problem, constraints=held, l2_reg=WEAKEST_RIDGE), point, stopping).point


def _projected(
    problem: Problem, mean: Parameters, state: State, stopping: Stopping
) -> tuple[Problem, Fit]:
    """Return the model on the support that predicts most like the posterior.

    Caution shrinks its weights, and a sparse model is there to be read. So the posterior mean
    with unshrunk weights takes its place, if that predicts about as well.
    """
    projection, (watched, shifted) = Projection.of(problem, state), whole_scale(problem, stopping)
    fit, plain = refine(projection, mean, watched), _rescaled(problem, mean, stopping.rough(BRIEF))
    if (
        fit.status == "converged"
        and projection.quick().objective(plain) < (1 + AS_GOOD) * fit.objective
    ):
        fit = fit._replace(point=plain)
    problem = refitted(problem, fit.point)
    return replace(problem, l2_reg=_own_ridge(problem, fit.point)), shifted(fit)


def fit_by_evidence(
    problem: Problem, plan: SearchPlan, free: Sequence[Group], fdr: float | None
) -> Solution:
    """Return the problem with its support, the fit on that, and what to report of the choice."""
    problem, search, _ = dense_start(problem, plan)
    dense, state = search.fit.point, None
    evidence = evidence_for(problem, dense, free)
    findings: dict[str, Any] = {"support_from": "curvature", "fdr": fdr}
    if holds_posterior(dense.shape, plan.rank):
        state = converged(best_posterior(evidence, dense, plan), plan.stopping.rough(STAGE)).state
        if problem.covariates is not None:  # the dense fit's ridge has shrunk their effects too
            state = converged_with_parameters(state, plan.stopping.rough(STAGE)).state
            problem = replace(state.evidence.problem, dtype=problem.dtype)
        findings |= {"support_from": "evidence", "evidence_bound": -state.objective}
    beliefs = from_curvature(evidence, dense) if state is None else from_posterior(state, dense)
    problem, start = on_support(problem, beliefs, fdr)
    has_penalty = plan.l2_reg is not None or any(c.is_fused for c in problem.constraints.values())
    if state is None or has_penalty:
        l2_reg = _own_ridge(problem, start) if plan.l2_reg is None else plan.l2_reg
        problem, fit = in_turns(replace(problem, l2_reg=l2_reg), start, plan.stopping)
    else:
        problem, fit = _projected(problem, start, state, plan.stopping)
    findings["inclusion"] = Inclusion(
        fit.point.factors, Beliefs(fit.point, beliefs.chances).by_mode()
    )
    return problem, search._replace(fit=fit), findings
