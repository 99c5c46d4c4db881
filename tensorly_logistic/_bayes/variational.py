"""A variational fit starts from a ridge fit, raises the bound, and drops needless components."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from .._objective.problem import Problem
from .._solvers.quasi_newton import Position, minimize
from .._solvers.stopping import BRIEF, CLOSE, Stopping
from .._tuning.plan import SearchPlan
from .._tuning.ridge import START_RIDGE
from .._tuning.turns import own_parameters, posterior_start, whole_scale
from .evidence import NegativeBound, Posterior
from .fading import FADED, in_pairs, keeping, signal_shares
from .first_posterior import first_posterior
from .likelihood import Likelihood
from .nuisance import NuisanceParameters
from .side.informing import Informer

_ROUND = 8  # iterations after which priors and parameters are relearned, which restarts L-BFGS
_TRIAL = (6, BRIEF[1])  # a longer one drops more weak terms, which still help to predict
_TRIAL_WITH_NOISE = (24, BRIEF[1])  # each slice's own noise takes several rounds to follow
_CHECK_EVERY = 4  # iterations; a look for faded components costs a third of one


class VariationalFit(NamedTuple):
    problem: Problem  # with the family's parameters and the covariates' effects
    posterior: Posterior
    objective: float  # minus the evidence bound
    history: list[float]
    status: str
    temperature: float  # by which the loss was divided

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.problem, self.temperature)


def _raise_bound(
    likelihood: Likelihood, posterior: Posterior, stopping: Stopping
) -> tuple[VariationalFit, Callable[[], Posterior]]:
    """Maximise the bound. The status is "faded" once some component is worth dropping.

    The function that is returned too gives the posterior with relearned priors.
    """
    problem, heat, shift = likelihood.problem, likelihood.temperature, likelihood.saturated_loss
    bound, iteration = NegativeBound(likelihood, posterior), count(1)
    watcher, is_stopped = whole_scale(problem, stopping, shift)[0], False

    def can_drop(x: np.ndarray) -> bool:
        shares = in_pairs(problem, signal_shares(problem, bound.posterior(x)))
        return bool(np.any(shares < FADED))

    def watch(here: Position) -> bool:
        nonlocal is_stopped
        is_stopped = watcher.watch(lambda: bound.posterior(here.x).moments()[0], here.value)
        return is_stopped or (next(iteration) % _CHECK_EVERY == 0 and can_drop(here.x))

    small_gain = partial(likelihood.small_gain, stopping)
    end, values, status = minimize(
        bound, bound.flatten(posterior), stopping.n_iter_max, small_gain, watch
    )
    status = "faded" if status == "stopped" and not is_stopped else status
    history = [value + shift for value in values]
    fit = VariationalFit(problem, bound.posterior(end.x), end.value + shift, history, status, heat)
    return fit, partial(bound.relearned, end.x)


def _in_rounds(
    likelihood: Likelihood, posterior: Posterior, stopping: Stopping, known: NuisanceParameters
) -> VariationalFit:
    """Raise the bound, in turns with relearning all that its gradient leaves alone."""
    has_own = len(own_parameters(likelihood.problem))
    if not has_own and not any(each.learns for each in posterior.families):
        return _raise_bound(likelihood, posterior, stopping)[0]
    before, history = math.inf, list[float]()
    # Slices trade their noise for components in small steps, which take many rounds.
    length = _ROUND if likelihood.problem.family.slice_mode is None else _ROUND // 2
    while True:
        budget = min(length, stopping.n_iter_max - len(history))
        fit, relearned = _raise_bound(likelihood, posterior, replace(stopping, n_iter_max=budget))
        fit = fit._replace(history=(history := history + fit.history))
        small_gain = likelihood.small_gain(stopping, fit.objective - likelihood.saturated_loss)
        if fit.status in ("stopped", "faded"):
            return fit
        if before - fit.objective <= length * small_gain:
            return fit._replace(status="converged")
        if len(history) >= stopping.n_iter_max:
            return fit._replace(status="exhausted")
        likelihood = replace(likelihood, problem=known.refitted(fit.problem, fit.posterior))
        before, posterior = fit.objective, relearned()


def _without_weak(
    fit: VariationalFit, stopping: Stopping, known: NuisanceParameters
) -> tuple[Likelihood, Posterior] | None:
    """Return a posterior with fewer components and its likelihood, if that is at least as good."""
    shares = in_pairs(fit.problem, signal_shares(fit.problem, fit.posterior))
    if len(shares) == 0:
        return None
    has_faded = shares.min() < FADED
    is_kept = shares >= FADED if has_faded else shares > shares.min()
    likelihood, smaller = fit.likelihood, keeping(fit.problem, fit.posterior, is_kept)
    has_own_noise = fit.problem.family.slice_mode is not None
    if has_own_noise:  # a spare component holds some of that noise, which must go back
        likelihood = replace(likelihood, problem=known.refitted(fit.problem, smaller))
    if has_faded:
        return likelihood, smaller
    # Dropping a component leads to another local maximum, which ascent may not reach.
    if has_own_noise:
        trial = _in_rounds(likelihood, smaller, stopping.rough(_TRIAL_WITH_NOISE), known)
    else:
        trial = _raise_bound(likelihood, smaller, stopping.rough(_TRIAL))[0]
    return (trial.likelihood, trial.posterior) if trial.objective < fit.objective else None


def fit_posterior(problem: Problem, plan: SearchPlan, informer: Informer) -> VariationalFit:
    """Fit under normal priors, which side information may inform."""
    stopping, problem = plan.stopping, problem.precise_to(plan.stopping.tol)
    rough = replace(plan, l2_reg=START_RIDGE, stopping=stopping.rough(CLOSE))
    problem, search, _ = posterior_start(problem, rough)
    problem, point = problem.precise_to(stopping.tol), search.fit.point
    alive = point.components(in_pairs(problem, point.weights()) > 0)
    likelihood = Likelihood.of(problem, point)
    posterior = first_posterior(likelihood, alive, informer)
    known, history = NuisanceParameters(problem, posterior), list[float]()
    while True:
        fit = _in_rounds(likelihood, posterior, stopping.spent(len(history)), known)
        history += fit.history
        has_ended = fit.status in ("stopped", "exhausted")
        if has_ended or not (smaller := _without_weak(fit, stopping, known)):
            return fit._replace(history=history)
        likelihood, posterior = smaller
