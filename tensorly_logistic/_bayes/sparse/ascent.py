"""Raise the evidence bound one factor at a time.

A pass gives the quadratic that matches the expected loss in each row of a factor. Under it the
best posterior of each column has a closed form, as in Wang and Stephens (2021).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from ..._forms.parameters import Parameters, as_in_mode
from ..._objective.problem import Group
from ..._solvers.lbfgs import RESOLUTION
from ..._solvers.stopping import Stopping
from ..evidence import Posterior
from .loadings import DENSE, Choice, FromSites, Known, Loadings
from .slabs import Sites
from .state import Evidence, State, mean_point

_RECONSIDER_EVERY = 4  # sweeps; comparing the kinds of prior costs several ordinary updates
_MOST_HALVINGS = 5  # of a step, at a pass each, before a factor is left as it is
_EFFECTS = Choice(DENSE[:1])


def _damped(old: Loadings, new: Sites, step: float) -> Sites:
    """Return sites part of the way to new ones. A start has sites that peak where it is."""
    own = (
        old.sites if isinstance(old, FromSites) else Sites(new.precision, new.precision * old.mean)
    )
    return own.towards(new, step)


def _new_loadings(state: State, group: Group, step: float, reconsiders: bool) -> Loadings:
    """Update the columns in turn, each given the changes in those before it."""
    old, rank = state.posterior.factors[group], state.posterior.rank
    slope, hessians = state.quadratic(group)
    sites = Sites(state.precisions(group), np.einsum("irr->ir", hessians) * old.mean - slope)
    sites = _damped(old, sites, step)
    new = old.refitted(state.evidence.choices[group], sites, reconsiders)
    for r in range(rank - 1):
        column = slice(r, r + 1)
        change = new.columns(column).at(sites.columns(column)).mean - old.mean[:, column]
        sites.pull[:, r + 1 :] -= step * hessians[:, r, r + 1 :] * change
    return new.at(sites)


def _updated(state: State, group: Group, step: float, reconsiders: bool) -> Posterior:
    """Return the posterior with new loadings for a group, then new effects and a new offset."""
    problem, old = state.evidence.problem, state.posterior
    factors, effects = dict(old.factors), dict(old.effects)
    if state.evidence.choices[group].kinds and old.rank:
        factors[group] = _new_loadings(state, group, step, reconsiders)
    change = factors[group].mean - old.factors[group].mean
    edges = {mode: state.hessians(mode)[:, -1] for mode in group}
    shifts = {m: np.sum(edges[m][:, :-1] * as_in_mode(group, m, change), axis=1) for m in group}
    total = state.slopes[group[0]][:, -1].sum() + sum(map(np.sum, shifts.values()))
    for modes in (modes for modes in effects if modes[0] in group):
        precision = np.maximum(sum(edges[m][:, -1:] for m in modes), 0)
        slope = np.sum([state.slopes[m][:, -1] + shifts[m] for m in modes], axis=0)
        effects[modes] = _new_effects(effects[modes], precision, slope - slope.mean(), step)
        moved = effects[modes].mean - old.effects[modes].mean
        total += np.vdot(precision, moved - moved.mean())
    newton = -total / max(edges[group[0]][:, -1].sum(), 1e-12)
    return Posterior(old.offset + problem.fit_offset * step * newton, factors, effects)


def _new_effects(old: Loadings, precision: np.ndarray, slope: np.ndarray, step: float) -> Loadings:
    sites = _damped(old, Sites(precision, precision * old.mean - slope[:, None]), step)
    return old.refitted(_EFFECTS, sites, reconsiders=False)


def _longest_step(group: Group) -> float:
    """Return 1, or less for tied modes, whose rows each move as if the others stood still."""
    return 2 / (len(group) + 1)


def started(evidence: Evidence, point: Parameters) -> State:
    """Return a posterior around a point, as uncertain as the curvature there says."""
    problem = evidence.problem
    peers = dict.fromkeys(map(problem.effect_peers.__getitem__, point.effects))
    factors = {group: Known(point.factors[group[0]]) for group in problem.groups}
    effects = {modes: Known(point.effects[modes[0]][:, None]) for modes in peers}
    state = State(evidence, Posterior(point.offset, dict(factors), dict(effects)))
    for group in problem.groups:
        state = State(evidence, _updated(state, group, 0.0, True))
    return state


def sweeps(state: State) -> Iterator[State]:
    """Yield the state after each round of the factors. A step is halved until it helps."""
    evidence = state.evidence
    steps = {group: _longest_step(group) for group in evidence.problem.groups}
    slack = RESOLUTION[evidence.problem.dtype]
    for number in count():
        for group, step in steps.items():
            for _ in range(_MOST_HALVINGS):
                reconsiders = number % _RECONSIDER_EVERY == 1
                trial = State(evidence, _updated(state, group, step, reconsiders))
                if trial.objective <= state.objective + slack * abs(state.objective):
                    state, step = trial, min(1.5 * step, _longest_step(group))
                    break
                step /= 2
            steps[group] = max(step, 2.0**-_MOST_HALVINGS)
        yield state


class Ascent(NamedTuple):
    state: State
    history: list[float]
    status: str


def ascend(start: State, stopping: Stopping) -> Ascent:
    """Sweep until two sweeps in a row gain little."""
    state, values, evidence = start, [start.objective], start.evidence
    for state in islice(sweeps(start), stopping.n_iter_max):
        values.append(state.objective)
        if stopping.watch(partial(mean_point, state.posterior), state.objective):
            return Ascent(state, values[1:], "stopped")
        gain, value = evidence.temperature * np.array([values[-3:][0] - values[-1], values[-1]])
        if len(values) > 2 and gain < 2 * stopping.small_gain(evidence.problem, value):
            return Ascent(state, values[1:], "converged")
    return Ascent(state, values[1:], "exhausted")
