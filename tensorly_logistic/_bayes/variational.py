"""The variational fit: start from a ridge fit, raise the bound, drop what is not needed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from .._core.forms.parameters import Parameters, from_pairs, pair_columns
from .._objective.derivatives import curvature_products
from .._objective.penalty import EFFECT_RIDGE
from .._objective.problem import Group, Problem, group_sum
from .._search.fitting import fit_model
from .._search.plan import SearchPlan
from .._solvers.quasi_newton import Position, minimize
from .._solvers.stopping import Stopping
from .evidence import NegativeBound, Posterior
from .priors import Approximation, Moments, Normal

_START_RIDGE = 2.0
_START_SHRINK = 0.1  # of the inverse Hessian, which is too wide where cells saturate
_CHECK_EVERY = 4  # iterations between looks for faded components
_TRIAL = 6  # iterations in which a smaller model must catch up
_FADED = 0.02  # the share of a component's second moment that is signal


class VariationalFit(NamedTuple):
    posterior: Posterior
    objective: float  # minus the evidence bound
    history: list[float]
    status: str


def _initial(
    problem: Problem, point: Parameters, priors: Mapping[Group, type[Approximation]]
) -> Posterior:
    point = point.components(point.weights() > 0)
    probe = [np.column_stack([pair_columns(f), np.ones(len(f))]) for f in point.factors]
    products = curvature_products(problem, point, probe)
    factors, effects = {}, {}
    for group, family in priors.items():
        mean, hessians = (
            point.factors[group[0]],
            from_pairs(group_sum(products, group)[:, :-1], point.rank),
        )
        ridge = 1 / np.mean(mean**2, axis=0) + 1e-4 * np.einsum("irr->ir", hessians)
        covariance = np.linalg.inv(hessians + ridge[:, None] * np.eye(point.rank))
        factors[group] = family.near(Moments(mean, _START_SHRINK * covariance))
    for group in (group for group in problem.groups if group[0] in point.effects):
        variance = 1 / (group_sum(products, group)[:, -1] + EFFECT_RIDGE)
        effects[group] = Normal.near(
            Moments(point.effects[group[0]][:, None], variance[:, None, None])
        )
    return Posterior(point.offset, factors, effects)


def _signal_shares(posterior: Posterior) -> np.ndarray:
    """For each component, the squared norm of its mean over its expected squared norm."""
    moments = [family.moments() for family in posterior.by_mode()]
    signal = np.array([np.sum(m.mean**2, axis=0) for m in moments])
    return np.prod(signal / (signal + [m.variance.sum(axis=0) for m in moments] + 1e-300), axis=0)


def _raise_bound(problem: Problem, posterior: Posterior, stopping: Stopping) -> VariationalFit:
    """Also ends, with the status "faded", once some component is worth dropping."""
    bound, iteration, faded = NegativeBound(problem, posterior), count(1), False

    def watch(here: Position) -> bool:
        nonlocal faded
        if stopping.watch(lambda: bound.posterior(here.x).moments()[0], here.value):
            return True
        if next(iteration) % _CHECK_EVERY == 0:
            faded = bool(np.any(_signal_shares(bound.posterior(here.x)) < _FADED))
        return faded

    small_gain = partial(stopping.small_gain, problem)
    end, history, status = minimize(
        bound, bound.flatten(posterior), stopping.n_iter_max, small_gain, watch
    )
    return VariationalFit(bound.posterior(end.x), end.value, history, "faded" if faded else status)


def _without_weak(problem: Problem, fit: VariationalFit, stopping: Stopping) -> Posterior | None:
    """A posterior with fewer components, if that is at least as good."""
    shares = _signal_shares(fit.posterior)
    if np.any(shares < _FADED):
        return fit.posterior.components(np.flatnonzero(shares >= _FADED))
    if len(shares) == 0:
        return None
    # Dropping a component leads to another local maximum, which ascent may not reach.
    smaller = fit.posterior.components(np.delete(np.arange(len(shares)), shares.argmin()))
    trial = _raise_bound(problem, smaller, stopping.rough(_TRIAL, 1e-3))
    return trial.posterior if trial.objective < fit.objective else None


def fit_posterior(
    problem: Problem, plan: SearchPlan, priors: Mapping[Group, type[Approximation]]
) -> VariationalFit:
    stopping, problem = plan.stopping, problem.precise_to(plan.stopping.tol)
    start = fit_model(
        problem, replace(plan, l2_reg=_START_RIDGE, stopping=stopping.rough(200, 1e-4))
    )[1].fit
    posterior: Posterior | None = _initial(problem, start.point, priors)
    history: list[float] = []
    while posterior is not None:
        fit = _raise_bound(problem, posterior, stopping.spent(len(history)))
        history += fit.history
        finished = fit.status in ("stopped", "exhausted")
        posterior = None if finished else _without_weak(problem, fit, stopping)
    return fit._replace(history=history)
