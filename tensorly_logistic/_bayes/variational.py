"""A variational fit starts from a ridge fit, raises the bound, and drops needless components."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters, from_pairs, pair_columns, partners
from .._forms.uncertainty import scaled_covariance
from .._objective.derivatives import curvature_products
from .._objective.problem import Group, Problem, group_sum
from .._solvers.quasi_newton import Position, minimize
from .._solvers.stopping import BRIEF, CLOSE, Stopping
from .._tuning.fitting import fit_model
from .._tuning.plan import SearchPlan
from .activity import Scaled
from .evidence import NegativeBound, Posterior
from .priors import Approximation, Moments, Normal, group_moments

START_RIDGE = 2.0  # a milder one keeps more weak terms, but lets rare ones saturate
_START_SHRINK = 0.1  # of the inverse Hessian, which is too wide where cells saturate
_LEAST_SQUARE = 1e-6  # of a column that has vanished while its partner lives
_TRIAL = (6, BRIEF[1])  # a longer one drops more weak terms, which still help to predict
_CHECK_EVERY = 4  # iterations; a look for faded components costs a third of one
_FADED = 0.02  # signal share of a square; a higher limit ends sooner, but drops weak terms


class VariationalFit(NamedTuple):
    posterior: Posterior
    objective: float  # minus the evidence bound
    history: list[float]
    status: str
    temperature: float = 1.0  # by which the loss was divided


def in_pairs(problem: Problem, by_component: np.ndarray) -> np.ndarray:
    """Return the larger value of each pair in shared modes, whose two stay or go together."""
    if problem.shared is None:
        return by_component
    return np.maximum(by_component, by_component[partners(len(by_component))])


def _initial(problem: Problem, point: Parameters) -> Posterior:
    point = point.components(in_pairs(problem, point.weights()) > 0)
    probe = [np.column_stack([pair_columns(f), np.ones(len(f))]) for f in point.factors]
    products = curvature_products(problem, point, probe)
    hessians = [from_pairs(product[:, :-1], point.rank) for product in products]
    factors: dict[Group, Approximation] = {}
    effects: dict[Group, Approximation] = {}
    for group in problem.groups:
        mean = point.factors[group[0]]
        hessian = group_moments(list(map(Moments, point.factors, hessians)), group)
        ridge = 1 / (np.mean(mean**2, axis=0) + _LEAST_SQUARE) + 1e-4 * hessian.variance
        covariance = np.linalg.inv(hessian.covariance + ridge[:, None] * np.eye(point.rank))
        factors[group] = Scaled.around(Normal.near(Moments(mean, _START_SHRINK * covariance)))
    for group in dict.fromkeys(map(problem.effect_peers.__getitem__, point.effects)):
        variance = 1 / (group_sum(products, group)[:, -1] + problem.effect_ridge)
        effects[group] = Normal.near(
            Moments(point.effects[group[0]][:, None], variance[:, None, None])
        )
    return Posterior(point.offset, factors, effects)


def _levels(problem: Problem, moments: list[Moments]) -> np.ndarray:
    """Return the part of each component's mean that the offset could take over."""
    return problem.fit_offset * np.prod([m.mean.mean(axis=0) for m in moments], axis=0)


def _signal_shares(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Return each component's squared mean, less its level, over its expected square."""
    moments = posterior.by_mode()
    squares = np.array([np.mean(m.mean**2, axis=0) for m in moments])
    whole = np.prod(squares + [m.variance.mean(axis=0) for m in moments], axis=0) + 1e-300
    return (squares.prod(axis=0) - _levels(problem, moments) ** 2) / whole


def has_faded(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Tell for each component whether it is nearly all doubt, and no signal."""
    return _signal_shares(problem, posterior) < _FADED


def reported_moments(problem: Problem, posterior: Posterior) -> tuple[Parameters, list[np.ndarray]]:
    """Return the moments, with zero for a faded component that stayed for its partner."""
    mean, covariances = posterior.moments(as_reported=True)
    if problem.shared is None:
        return mean, covariances
    shares = _signal_shares(problem, posterior)
    kept = (shares >= _FADED) | (shares == in_pairs(problem, shares))
    for mode in set(mean.free_modes) - set(problem.shared):
        mean = mean.with_factor([mode], mean.factors[mode] * kept)
        covariances[mode] = scaled_covariance(covariances[mode], kept)
    return replace(mean, offset=_keeping(problem, posterior, kept).offset), covariances


def _keeping(problem: Problem, posterior: Posterior, kept: np.ndarray) -> Posterior:
    offset = posterior.offset + float(_levels(problem, posterior.by_mode())[~kept].sum())
    return replace(posterior.components(np.flatnonzero(kept)), offset=offset)


def _raise_bound(problem: Problem, posterior: Posterior, stopping: Stopping) -> VariationalFit:
    """Maximise the bound. The status is "faded" once some component is worth dropping."""
    bound, iteration = NegativeBound(problem, posterior), count(1)
    is_stopped = False

    def can_drop(x: np.ndarray) -> bool:
        shares = in_pairs(problem, _signal_shares(problem, bound.posterior(x)))
        return bool(np.any(shares < _FADED))

    def watch(here: Position) -> bool:
        nonlocal is_stopped
        is_stopped = stopping.watch(lambda: bound.posterior(here.x).moments()[0], here.value)
        return is_stopped or (next(iteration) % _CHECK_EVERY == 0 and can_drop(here.x))

    small_gain = partial(stopping.small_gain, problem)
    end, history, status = minimize(
        bound, bound.flatten(posterior), stopping.n_iter_max, small_gain, watch
    )
    status = "faded" if status == "stopped" and not is_stopped else status
    return VariationalFit(bound.posterior(end.x), end.value, history, status)


def _without_weak(problem: Problem, fit: VariationalFit, stopping: Stopping) -> Posterior | None:
    """Return a posterior with fewer components, if that is at least as good."""
    shares = in_pairs(problem, _signal_shares(problem, fit.posterior))
    if np.any(shares < _FADED):
        return _keeping(problem, fit.posterior, shares >= _FADED)
    if len(shares) == 0:
        return None
    # Dropping a component leads to another local maximum, which ascent may not reach.
    smaller = _keeping(problem, fit.posterior, shares > shares.min())
    trial = _raise_bound(problem, smaller, stopping.rough(_TRIAL))
    return trial.posterior if trial.objective < fit.objective else None


def fit_posterior(problem: Problem, plan: SearchPlan) -> VariationalFit:
    """Fit under the normal prior in every mode."""
    stopping, problem = plan.stopping, problem.precise_to(plan.stopping.tol)
    _, start = fit_model(problem, replace(plan, l2_reg=START_RIDGE, stopping=stopping.rough(CLOSE)))
    posterior: Posterior | None = _initial(problem, start.fit.point)
    history: list[float] = []
    while posterior is not None:
        fit = _raise_bound(problem, posterior, stopping.spent(len(history)))
        history += fit.history
        finished = fit.status in ("stopped", "exhausted")
        posterior = None if finished else _without_weak(problem, fit, stopping)
    return fit._replace(history=history)
