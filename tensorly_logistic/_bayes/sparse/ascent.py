"""Raise the evidence bound one factor at a time.

A pass gives the quadratic that matches the expected loss in each row of a factor. Under it the
best posterior of each column has a closed form, as in Wang and Stephens (2021).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ..._forms.parameters import Parameters, as_in_mode
from ..._objective.problem import Group
from ..._solvers.lbfgs import RESOLUTION
from ..._solvers.stopping import Stopping
from ..evidence import Posterior
from .draws import redrawn
from .loadings import DENSE, Choice, Fixed, FromSites, Learned, Loadings, Summarised
from .slabs import Sites
from .state import Evidence, State, mean_point
from .terms import pruned

_RECONSIDER_EVERY = 4  # sweeps; comparing the kinds of prior costs several ordinary updates
_MOST_HALVINGS = 5  # of a step, at a pass each, before a factor is left as it is
_AVERAGED = 8  # sweeps; the chances are exact given the other draws, so few are needed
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
    sites, hessians = _damped(old, state.sites(group), step), state.quadratic(group).covariance
    new = old.refitted(state.evidence.choices[group], sites, reconsiders)
    # A mean's slope in its pull is its variance, which is enough to foresee the changes.
    changes, responses = new.mean - old.mean, new.square - new.mean**2
    pushes, reach = np.zeros(changes.shape), np.abs(old.mean).max(axis=0)
    for r in range(rank - 1):
        change = changes[:, r] + (responses[:, r] * pushes[:, r]).clip(-reach[r], reach[r])
        pushes[:, r + 1 :] -= step * hessians[:, r, r + 1 :] * change[:, None]
    return new.at(sites._replace(pull=sites.pull + pushes))


def _updated(state: State, group: Group, reconsiders: bool, step: float) -> Posterior:
    """Return the posterior with new loadings for a group, then new effects and a new offset."""
    problem, old = state.evidence.problem, state.posterior
    factors, effects = dict(old.factors), dict(old.effects)
    if state.evidence.choices[group].kinds and old.rank:
        factors[group] = _new_loadings(state, group, step, reconsiders)
    change = factors[group].mean - old.factors[group].mean
    edges = {mode: state.edges(mode) for mode in group}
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


def started(evidence: Evidence, point: Parameters, is_shrunk: bool = False) -> State:
    """Return a posterior around a point, as uncertain as the curvature there says.

    The cells are taken to say just that point. But they say more than one that ``is_shrunk``, as
    a posterior mean is, and shrinking that again would wipe out the loadings of small slices.
    """
    problem = evidence.problem
    peers = dict.fromkeys(map(problem.effect_peers.__getitem__, point.effects))
    factors = {group: Fixed(point.factors[group[0]]) for group in problem.groups}
    effects = {modes: Fixed(point.effects[modes[0]][:, None]) for modes in peers}
    state = State(evidence, Posterior(point.offset, dict(factors), dict(effects)))
    for group in problem.groups:
        step = _longest_step(group) * is_shrunk
        state = State(evidence, _updated(state, group, reconsiders=True, step=step))
    return state


def _improved(state: State, move: Callable[[float], Posterior], step: float) -> tuple[State, float]:
    """Halve a step until it helps. Return the new state, and the step to try next time."""
    slack = RESOLUTION[state.evidence.problem.dtype] * abs(state.objective)
    for _ in range(_MOST_HALVINGS):
        if (trial := State(state.evidence, move(step), state)).objective <= state.objective + slack:
            return trial, 1.5 * step
        step /= 2
    return state, max(step, 2.0**-_MOST_HALVINGS)


def sweeps(state: State, is_sampling: bool = False) -> Iterator[State]:
    """Yield the state after each round of the factors.

    Every other round starts with new draws. One that ``is_sampling`` always draws, and keeps the
    kinds of prior.
    """
    steps = dict.fromkeys(state.evidence.problem.groups, 1.0)
    for number in count():
        if is_sampling or number % 2 == 0:
            drawn = redrawn(state)
            if drawn is not state.posterior or number % _RECONSIDER_EVERY == 2:
                state = State(state.evidence, drawn, state if number % 2 else None)
        reconsiders = number % _RECONSIDER_EVERY == 1 and not is_sampling
        for group, step in steps.items():
            move = partial(_updated, state, group, reconsiders)
            state, steps[group] = _improved(state, move, min(step, _longest_step(group)))
        yield state


class Ascent(NamedTuple):
    state: State
    history: list[float]
    status: str

    @property
    def last_gain(self) -> float:
        """This is what the last two sweeps gained."""
        return max(self.history[-3:][0] - self.history[-1], 0) if self.history else 0.0


def ascend(start: State, stopping: Stopping) -> Ascent:
    """Sweep until two sweeps in a row gain little, and drop needless terms on the way."""
    state, values, evidence, steps = start, [start.objective], start.evidence, sweeps(start)
    for number in range(1, stopping.n_iter_max + 1):
        state = next(steps)
        if number > 2 and number % 2 and (smaller := pruned(state)) is not state:
            state, steps = smaller, sweeps(smaller)
        values.append(state.objective)
        if stopping.watch(partial(mean_point, state.posterior), state.objective):
            return Ascent(state, values[1:], "stopped")
        if number > 3 and values[-3] - values[-1] < 2 * evidence.small_gain(stopping, values[-1]):
            return Ascent(state, values[1:], "converged")
    return Ascent(state, values[1:], "exhausted")


def _blended(old: Mapping[Group, Any], new: Mapping[Group, Any], share: float) -> dict[Group, Any]:
    return {
        key: Summarised.of(old[key]).blended(Summarised.of(each), share)
        if isinstance(each, Learned)
        else each
        for key, each in new.items()
    }


def averaged(state: State) -> tuple[Posterior, float]:
    """Return the posterior and minus its bound, both averaged over draws if any is in doubt."""
    mean, objective = state.posterior, state.whole_objective
    draws = [each.draws for each in mean.factors.values() if isinstance(each, Learned)]
    n_changes = sum(expit(-np.abs(d.log_odds[d.is_drawn])).sum() for d in draws if d is not None)
    later = islice(sweeps(state, is_sampling=True), _AVERAGED if n_changes > 0.5 else 0)
    for number, latest in enumerate(later, 2):
        new, share = latest.posterior, 1 / number
        objective += share * (latest.whole_objective - objective)
        mean = Posterior(
            mean.offset + share * (new.offset - mean.offset),
            _blended(mean.factors, new.factors, share),
            _blended(mean.effects, new.effects, share),
        )
    return mean, objective
