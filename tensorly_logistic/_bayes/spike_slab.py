"""A spike-and-slab fit goes from a dense fit, through a search, to an averaged posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters
from .._objective.constraints import Unconstrained
from .._objective.problem import Group, Problem
from .._solvers.stopping import CLOSE, Stopping
from .._tuning.plan import SearchPlan
from .._tuning.ridge import START_RIDGE
from .._tuning.turns import Solution, own_parameters, plain_fit, solve_and_learn, whole_scale
from .likelihood import Likelihood
from .nuisance import NuisanceParameters
from .side.informing import Informer
from .sparse.ascent import Ascent, ascend, averaged
from .sparse.levels import with_all_effects
from .sparse.loadings import DENSE, SPARSE, Choice
from .sparse.quadrature import integrated
from .sparse.search import Search, can_add_terms, has_known_columns
from .sparse.state import Evidence, State
from .variational import VariationalFit, fit_posterior

_NOISE = (100, 5e-4)  # iterations and tolerance, in which each slice's noise is learned


def _dense_start(problem: Problem, plan: SearchPlan) -> Solution:
    """Return the dense fit from which the search starts."""
    rough = replace(plan, stopping=plan.stopping.rough(CLOSE))
    if plan.l2_reg is None and not can_add_terms(problem, plan):  # a lost term would stay lost
        rough = replace(rough, l2_reg=START_RIDGE)
    if problem.family.slice_mode is None:
        return solve_and_learn(problem, rough)
    # The search takes each slice's noise as known, and only a posterior can tell that.
    free = replace(problem, constraints={})
    known = fit_posterior(free, replace(plan, stopping=plan.stopping.rough(_NOISE)), Informer({}))
    return plain_fit(replace(known.problem, constraints=problem.constraints), rough)


def _choice(problem: Problem, group: Group, may_be_sparse: bool) -> Choice:
    constraint = problem.constraints.get(group, Unconstrained())
    if constraint.is_fixed or constraint.is_fused:
        return Choice(())
    return Choice(SPARSE if may_be_sparse else DENSE, constraint.is_non_negative)


def evidence_for(
    problem: Problem, dense: Parameters, sparse: Sequence[Group], rng: np.random.Generator
) -> Evidence:
    """Return the problem's likelihood, with priors that allow zeros in the ``sparse`` groups."""
    choices = {group: _choice(problem, group, group in sparse) for group in problem.groups}
    return Evidence(problem.quick(), Likelihood.of(problem, dense).temperature, choices, rng)


def _converged(state: State, stopping: Stopping) -> Ascent:
    """Ascend in turns with the problem's own parameters, and report whole objectives."""
    known, history = NuisanceParameters(state.evidence.problem, state.posterior), list[float]()
    while True:
        evidence, problem, shift = (
            state.evidence,
            state.evidence.problem,
            state.evidence.saturated_loss,
        )
        state, more, status = ascend(
            state, whole_scale(problem, stopping.spent(len(history)), shift)[0]
        )
        history += [value + shift for value in more]
        if status != "converged" or not len(own_parameters(problem)):
            return Ascent(state, history, status)
        trial = State(
            replace(evidence, problem=known.refitted(problem, state.posterior)), state.posterior
        )
        gain = state.whole_objective - trial.whole_objective
        if gain < evidence.small_gain(stopping, state.objective):
            return Ascent(trial if gain > 0 else state, history, status)
        state = trial


def sparse_posterior(
    asked: Problem, plan: SearchPlan, sparse: Sequence[Group], informer: Informer
) -> tuple[VariationalFit, Solution]:
    """Return the posterior with zeros allowed in the ``sparse`` groups, and its dense start.

    It may have main effects that were not asked for, which are still to become a level.
    """
    is_free = plan.searches and not (has_known_columns(asked) or informer.known)
    has_level = is_free and asked.fit_offset and asked.family.unlike_mode is None
    problem, search, _ = start = _dense_start(with_all_effects(asked) if has_level else asked, plan)
    evidence = evidence_for(problem, search.fit.point, sparse, plan.rng(7))
    best = Search(evidence, asked, plan).best(search.fit.point)
    precise = replace(best.evidence, problem=best.evidence.problem.precise_to(plan.stopping.tol))
    state, history, status = _converged(
        State(precise, informer.regressed(best.posterior)), plan.stopping
    )
    posterior, objective = state.posterior, state.whole_objective
    if status != "stopped":
        posterior, objective = averaged(state)
        posterior = integrated(state, posterior)
    problem = state.evidence.problem
    return VariationalFit(
        problem, posterior, objective, history, status, evidence.temperature
    ), start
