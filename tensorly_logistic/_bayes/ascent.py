"""Raise the ELBO by coordinate ascent (CAVI), and by adding and dropping terms.

A pass gives the quadratic that matches the expected loss in each row of a factor. Under it the best
posterior of each column has a closed form, as in Wang and Stephens (2021).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import count, islice, product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .._families.base import LONGEST_STEP
from .._forms.point import Parameters, as_in_mode, cross_gram, partners, unit_columns
from .._model.membership import LEVEL, are_crowded, are_wide, roles_of
from .._objective.constraints import L0
from .._objective.problem import group_sum, with_sparsity
from .._point.descent import RESOLUTION
from .._point.lbfgs import Stopping
from .._point.residual import THOROUGH, residual_terms
from .._util.backend import within
from .._util.labels import Group
from .._util.search import best_apart
from .bound import Posterior, in_pairs
from .mixture import Sites
from .slabs import DENSE, Choice, Fixed, FromSites, Learned, Loadings, Summarised
from .state import Evidence, MeanField, by_mode, mean_point, with_ones
from .trials import redrawn

_SHARES = np.geomspace(0.05, 1, 8)  # of a mode, that the candidates for a term keep
_SHORTLIST = 8  # candidates that get a posterior; more find little, and widen each pass
_MOST_LOADINGS = 1 << 18  # of all candidates in a mode; sorting more would outweigh the passes
_SWEEPS = 6  # in which a candidate's support settles
_OVERLAP = 0.2  # a cosine; terms that overlap more would explain the same cells twice

_RECONSIDER_EVERY = 4  # sweeps; comparing the kinds of prior costs several ordinary updates
_MOST_HALVINGS = 5  # of a step, at a pass each, before a factor is left as it is
_AVERAGED = 8  # sweeps; the chances are exact given the other draws, so few are needed
_EFFECTS = Choice(DENSE[:1])


def _loss_savings(state: MeanField) -> np.ndarray:
    """Return roughly how much the expected loss would fall without each term."""
    posterior, problem = state.posterior, state.evidence.problem
    rank, first = posterior.rank, with_ones(by_mode(posterior.factors, "mean"))[0]
    slopes = np.sum(state.slopes[0] * first, axis=0)
    hessian = np.einsum("rsi,ir,is->rs", state.hessians(0), first, first)
    squares = np.sum(state.precisions((0,)) * by_mode(posterior.factors, "square")[0], axis=0)
    by_offset = (slopes[-1] - hessian[-1, :rank]) ** 2 / max(hessian[-1, -1], 1e-12) / 2
    return slopes[:rank] - hessian.diagonal()[:rank] + squares / 2 + problem.fit_offset * by_offset


def removal_gains(state: MeanField) -> np.ndarray:
    """Return roughly by how much the bound would rise without each term, or pair of terms."""
    posterior = state.posterior
    gains = _loss_savings(state) + sum(each.divergence for each in posterior.factors.values())
    return gains if posterior.shared is None else gains + gains[partners(posterior.rank)]


def without(state: MeanField, dropped: np.ndarray) -> Posterior:
    """Return the posterior without these terms, whose levels go to the offset and main effects."""
    posterior, means = state.posterior, by_mode(state.posterior.factors, "mean")

    def totals(mode: int) -> tuple[np.ndarray, np.ndarray]:
        edge = state.edges(mode)
        return np.sum((edge[:, :-1] * means[mode])[:, dropped], axis=1), edge[:, -1] + 1e-12

    level = float(np.divide(*np.sum(totals(0), axis=1)))
    effects = dict(posterior.effects)
    for modes, effect in posterior.effects.items():
        if isinstance(effect, Learned):
            effects[modes] = effect.shifted(np.divide(*totals(modes[0]))[:, None] - level)
    moved = sum(len(m) * (effects[m].mean - e.mean).mean() for m, e in posterior.effects.items())
    offset = posterior.offset + state.evidence.problem.fit_offset * float(level + moved)
    return replace(posterior.components(np.flatnonzero(~dropped)), offset=offset, effects=effects)


def without_weakest(state: MeanField) -> tuple[MeanField, int]:
    """Return the state without the term, or pair of terms, that it misses least, and its place.

    The estimates make light of terms whose cells saturate, so terms are tried in their order
    until none is left that might be missed less.
    """
    gains, found = removal_gains(state), list[tuple[MeanField, int]]()
    for gain in np.unique(gains)[::-1]:
        if any(state.objective - trial.objective >= gain for trial, _ in found):
            break
        dropped = gains == gain
        found.append((MeanField(state.evidence, without(state, dropped)), int(dropped.argmax())))
    return min(found, key=lambda each: each[0].objective)


def _rivals(state: MeanField) -> Iterator[np.ndarray]:
    """Yield sets of terms that the bound may not pay for, by estimates that need a try."""
    gains = removal_gains(state)
    levels = np.unique(gains[gains > 0])[::-1]  # the terms of a pair have one gain
    if len(levels) > 1:
        yield gains > 0
    for level in levels[:2]:
        yield gains == level


def _are_patterns(state: MeanField) -> np.ndarray:
    """Mark the terms that relate some slices to others, in a way that the main effects cannot."""
    problem, chances = state.evidence.problem, state.posterior.inclusion()
    members, means = [each > 0.5 for each in chances], by_mode(state.posterior.factors, "mean")
    is_wide = are_wide(members) & ~are_crowded(members, mean_point(state.posterior).weights())
    if any(len(f) > 1 and m not in problem.effect_modes for m, f in enumerate(means)):
        return is_wide
    return is_wide & (roles_of(means, np.ones(len(is_wide)), problem.family.unlike_mode) != LEVEL)


def pruned(state: MeanField) -> MeanField:
    """Return the state without the terms that are no patterns, or that it is better off without."""
    if not state.posterior.rank:
        return state
    is_pattern = in_pairs(state.evidence.problem, _are_patterns(state))
    if not is_pattern.all():
        return MeanField(state.evidence, without(state, ~is_pattern))
    trials = (MeanField(state.evidence, without(state, dropped)) for dropped in _rivals(state))
    return next((trial for trial in trials if trial.objective < state.objective), state)


def _candidates(evidence: Evidence, point: Parameters, rng: np.random.Generator) -> Parameters:
    """Return rank-one terms of several widths that stand out in the residual."""
    problem, shape = evidence.problem, point.shape
    # The longest mode's slices have the fewest cells, so half the candidates leave it whole.
    longest = max(problem.groups, key=lambda group: shape[group[0]] * (len(group) == 1))
    shares = {g: np.append(_SHARES, _SHARES ** (g != longest)) for g in problem.groups}
    limits = {g: L0(np.ceil(each * shape[g[0]]).clip(2)) for g, each in shares.items()}
    thinned = with_sparsity(problem, limits)
    # With each further mode, a random start is less likely to lead to a given term.
    count = THOROUGH.n_candidates * 2 ** min(len(shape) - 2, 2)
    count = min(count, max(_MOST_LOADINGS // max(shape), 2 * len(_SHARES)))
    effort = THOROUGH._replace(n_candidates=count, is_gradual=True)
    point = point.joined(problem.null_model(1))  # a pass needs at least one column
    return residual_terms(thinned, point, effort, rng).point.components(slice(_SHORTLIST))


def _fitted_alone(state: MeanField, starts: Parameters) -> tuple[dict[Group, Learned], np.ndarray]:
    """Fit each term as if it alone were added, and return them with their gains in the bound."""
    evidence = state.evidence
    known = {group: Fixed(starts.factors[group[0]]) for group in evidence.choices}
    terms: dict[Group, Learned] = {}

    def sites_of(group: Group) -> Sites:
        probes = (by_mode({**known, **terms}, name) for name in ("mean", "square"))
        slopes, curvatures = evidence.products(state.posterior, *probes).products
        return Sites(np.maximum(group_sum(curvatures, group), 0), -group_sum(slopes, group))

    for number, group in product(range(_SWEEPS), known):
        old, sites = terms.get(group, known[group]), sites_of(group)
        if isinstance(old, Learned):
            sites = old.sites.towards(sites, 1 / len(group))
        terms[group] = old.refitted(evidence.choices[group], sites, reconsiders=number % 2 == 0)
    (precision, precision_mean), last = sites_of(group), terms[group]
    gains = np.sum(precision_mean * last.mean - precision * last.square / 2, axis=0) / len(group)
    return terms, gains - sum(each.divergence for each in terms.values())


def with_new_terms(state: MeanField, room: int, rng: np.random.Generator) -> Posterior | None:
    """Return the posterior with up to ``room`` more terms, or None if no term pays its way."""
    old: Posterior = state.posterior
    starts = _candidates(state.evidence, mean_point(old), rng)
    if starts.rank == 0:
        return None
    terms, gains = _fitted_alone(state, starts)
    means = by_mode(terms, "mean")
    units = list(map(unit_columns, means))
    chosen = best_apart(gains, cross_gram(units, units), _OVERLAP)[:room]
    if not chosen:
        return None
    # The quadratic says little of long steps, and overshoots where ones are rare.
    peaks = np.prod([np.abs(mean[:, chosen]).max(axis=0) for mean in means], axis=0)
    scales = np.minimum(LONGEST_STEP / peaks, 1) ** (1 / len(means))
    new = {group: each.columns(chosen).scaled(scales) for group, each in terms.items()}
    return replace(
        old, factors={g: old.factors[g].joined(new[g]) for g in new} if old.rank else new
    )


def _damped(old: Loadings, new: Sites, step: float) -> Sites:
    """Return sites part of the way to new ones. A start has sites that peak where it is."""
    own = (
        old.sites if isinstance(old, FromSites) else Sites(new.precision, new.precision * old.mean)
    )
    return own.towards(new, step)


def _new_loadings(state: MeanField, group: Group, step: float, reconsiders: bool) -> Loadings:
    """Update the columns in turn, each given the changes in those before it."""
    old, rank = state.posterior.factors[group], state.posterior.rank
    sites, choice = _damped(old, state.sites(group), step), state.evidence.choices[group]
    if isinstance(old, Learned) and not reconsiders:  # one step hardly changes the priors
        moved = old.at(sites)
        new = moved.relearned()
    else:
        new = moved = old.refitted(choice, sites, reconsiders)
    # A mean's slope in its precision_mean is its variance, which is enough to foresee the changes.
    changes, responses = (moved.mean - old.mean).T, (moved.square - moved.mean**2).T
    pushes, reach = np.zeros(changes.shape), np.abs(old.mean).max(axis=0).tolist()
    couplings = step * state.couplings(group)
    for r in range(rank - 1):
        change = changes[r] + within(responses[r] * pushes[r], -reach[r], reach[r])
        pushes[r + 1 :] -= couplings[r, r + 1 :] * change
    return new.at(sites._replace(precision_mean=sites.precision_mean + pushes.T))


def _updated(state: MeanField, group: Group, reconsiders: bool, step: float) -> Posterior:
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


def started(evidence: Evidence, point: Parameters, is_shrunk: bool = False) -> MeanField:
    """Return a posterior around a point, as uncertain as the curvature there says.

    The cells are taken to say just that point. But they say more than one that ``is_shrunk``, as
    a posterior mean is, and shrinking that again would wipe out the loadings of small slices.
    """
    problem = evidence.problem
    peers = dict.fromkeys(map(problem.effect_peers.__getitem__, point.effects))
    factors = {group: Fixed(point.factors[group[0]]) for group in problem.groups}
    effects = {modes: Fixed(point.effects[modes[0]][:, None]) for modes in peers}
    state = MeanField(evidence, Posterior(point.offset, dict(factors), dict(effects)))
    for group in problem.groups:
        step = _longest_step(group) * is_shrunk
        state = MeanField(evidence, _updated(state, group, reconsiders=True, step=step))
    return state


def _improved(
    state: MeanField, move: Callable[[float], Posterior], step: float
) -> tuple[MeanField, float]:
    """Halve a step until it helps. Return the new state, and the step to try next time."""
    slack = RESOLUTION[state.evidence.problem.dtype] * abs(state.objective)
    for _ in range(_MOST_HALVINGS):
        trial = MeanField(state.evidence, move(step), state)
        if trial.objective <= state.objective + slack:
            return trial, 1.5 * step
        step /= 2
    return state, max(step, 2.0**-_MOST_HALVINGS)


def sweeps(state: MeanField, is_sampling: bool = False) -> Iterator[MeanField]:
    """Yield the state after each round of the factors.

    Every other round starts with new draws. One that ``is_sampling`` always draws, and keeps the
    kinds of prior.
    """
    steps = dict.fromkeys(state.evidence.problem.groups, 1.0)
    for number in count():
        if is_sampling or number % 2 == 0:
            drawn = redrawn(state)
            if drawn is not state.posterior or number % _RECONSIDER_EVERY == 2:
                state = MeanField(state.evidence, drawn, state if number % 2 else None)
        reconsiders = number % _RECONSIDER_EVERY == 1 and not is_sampling
        for group, step in steps.items():
            move = partial(_updated, state, group, reconsiders)
            state, steps[group] = _improved(state, move, min(step, _longest_step(group)))
        yield state


class Sweeps(NamedTuple):
    state: MeanField
    history: list[float]
    status: str

    @property
    def last_gain(self) -> float:
        """This is what the last two sweeps gained."""
        return max(self.history[-3:][0] - self.history[-1], 0) if self.history else 0.0


def ascend(start: MeanField, stopping: Stopping, goal: float = math.inf) -> Sweeps:
    """Sweep until two sweeps in a row gain little, and drop needless terms on the way.

    It gives up once the sweeps that are left could not reach ``goal`` even at the latest pace.
    """
    state, values, evidence, steps = start, [start.objective], start.evidence, sweeps(start)
    for number in range(1, stopping.n_iter_max + 1):
        state = next(steps)
        if number > 2 and number % 2 and (smaller := pruned(state)) is not state:
            state, steps = smaller, sweeps(smaller)
        values.append(state.objective)
        if stopping.watch(partial(mean_point, state.posterior), state.objective):
            return Sweeps(state, values[1:], "stopped")
        if number > 3 and values[-3] - values[-1] < 2 * evidence.small_gain(stopping, values[-1]):
            return Sweeps(state, values[1:], "converged")
        reach = (stopping.n_iter_max - number) * max(values[-2] - values[-1], 0)
        if number > 1 and values[-1] - reach > goal:
            break
    return Sweeps(state, values[1:], "exhausted")


def _blended(old: Mapping[Group, Any], new: Mapping[Group, Any], share: float) -> dict[Group, Any]:
    return {
        key: Summarised.of(old[key]).blended(Summarised.of(each), share)
        if isinstance(each, Learned)
        else each
        for key, each in new.items()
    }


def by_chances(posterior: Posterior) -> Posterior:
    """Return the posterior in which a drawn loading counts by its chance, and not by its draw."""
    return replace(posterior, factors=_blended(posterior.factors, posterior.factors, 0))


def averaged(state: MeanField) -> tuple[Posterior, float]:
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
