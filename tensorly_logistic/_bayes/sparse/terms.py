"""Add the terms that the bound pays for, and drop those that it does not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ..._families.base import LONGEST_STEP
from ..._forms.parameters import Factors, Parameters, cross_gram, partners, unit_columns
from ..._models.roles import LEVEL, are_wide, roles_of
from ..._objective.problem import Group, group_sum
from ..._objective.problem_variants import with_sparsity
from ..._objective.sparsity import L0
from ..._tuning.residual import THOROUGH, residual_terms
from ..evidence import Posterior
from ..fading import in_pairs
from .loadings import Fixed, Learned
from .slabs import Sites
from .state import Evidence, State, by_mode, mean_point, with_ones

_SHARES = np.geomspace(0.05, 1, 8)  # of a mode, that the candidates for a term keep
_SHORTLIST = 8  # candidates that get a posterior; more find little, and widen each pass
_MOST_LOADINGS = 1 << 18  # of all candidates in a mode; sorting more would outweigh the passes
_SWEEPS = 6  # in which a candidate's support settles
_OVERLAP = 0.2  # a cosine; terms that overlap more would explain the same cells twice


def _loss_savings(state: State) -> np.ndarray:
    """Return roughly how much the expected loss would fall without each term."""
    posterior, problem = state.posterior, state.evidence.problem
    rank, first = posterior.rank, with_ones(by_mode(posterior.factors, "mean"))[0]
    slopes = np.sum(state.slopes[0] * first, axis=0)
    hessian = np.einsum("irs,ir,is->rs", state.hessians(0), first, first)
    squares = np.sum(state.precisions((0,)) * by_mode(posterior.factors, "square")[0], axis=0)
    by_offset = (slopes[-1] - hessian[-1, :rank]) ** 2 / max(hessian[-1, -1], 1e-12) / 2
    return slopes[:rank] - hessian.diagonal()[:rank] + squares / 2 + problem.fit_offset * by_offset


def removal_gains(state: State) -> np.ndarray:
    """Return roughly by how much the bound would rise without each term, or pair of terms."""
    posterior = state.posterior
    gains = _loss_savings(state) + sum(each.divergence for each in posterior.factors.values())
    return gains if posterior.shared is None else gains + gains[partners(posterior.rank)]


def with_idle_partners_silenced(state: State) -> Posterior | None:
    """Shrink to nothing the terms that stay only for their partners, if there are any."""
    posterior: Posterior = state.posterior
    own = {g: posterior.factors[g] for g in state.evidence.learned if g is not posterior.shared}
    is_idle = _loss_savings(state) + sum(each.divergence for each in own.values()) > 0
    if posterior.shared is None or not is_idle.any():
        return None
    silenced = {g: each.scaled(np.where(is_idle, 1e-3, 1)) for g, each in own.items()}
    return replace(posterior, factors=posterior.factors | silenced)


def without(state: State, dropped: np.ndarray) -> Posterior:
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


def without_weakest(state: State) -> tuple[State, int]:
    """Return the state without the term, or pair of terms, that it misses least, and its place.

    The estimates make light of terms whose cells saturate, so terms are tried in their order
    until none is left that might be missed less.
    """
    gains, found = removal_gains(state), list[tuple[State, int]]()
    for gain in np.unique(gains)[::-1]:
        if any(state.objective - trial.objective >= gain for trial, _ in found):
            break
        dropped = gains == gain
        found.append((State(state.evidence, without(state, dropped)), int(dropped.argmax())))
    return min(found, key=lambda each: each[0].objective)


def _rivals(state: State) -> Iterator[np.ndarray]:
    """Yield sets of terms that the bound may not pay for, by estimates that need a try."""
    gains = removal_gains(state)
    levels = np.unique(gains[gains > 0])[::-1]  # the terms of a pair have one gain
    yield from [gains > 0] * (len(levels) > 1) + [gains == level for level in levels[:2]]


def _are_patterns(state: State) -> np.ndarray:
    """Mark the terms that relate some slices to others, in a way that the main effects cannot."""
    problem, chances = state.evidence.problem, state.posterior.inclusion()
    is_wide = are_wide([each > 0.5 for each in chances])
    means = by_mode(state.posterior.factors, "mean")
    if any(len(f) > 1 and m not in problem.effect_modes for m, f in enumerate(means)):
        return is_wide
    return is_wide & (roles_of(means, np.ones(len(is_wide)), problem.family.unlike_mode) != LEVEL)


def pruned(state: State) -> State:
    """Return the state without the terms that are no patterns, or that it is better off without."""
    if not state.posterior.rank:
        return state
    is_pattern = in_pairs(state.evidence.problem, _are_patterns(state))
    if not is_pattern.all():
        return State(state.evidence, without(state, ~is_pattern))
    trials = (State(state.evidence, without(state, dropped)) for dropped in _rivals(state))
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


def _fitted_alone(state: State, starts: Parameters) -> tuple[dict[Group, Learned], np.ndarray]:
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
    (precision, pull), last = sites_of(group), terms[group]
    gains = np.sum(pull * last.mean - precision * last.square / 2, axis=0) / len(group)
    return terms, gains - sum(each.divergence for each in terms.values())


def _best_apart(means: Factors, gains: np.ndarray) -> list[int]:
    """Return the terms that gain, best first, without those that overlap a better one."""
    units = list(map(unit_columns, means))
    cosines = np.abs(cross_gram(units, units))
    chosen: list[int] = []
    for k in np.argsort(-gains):
        if gains[k] > 0 and cosines[k, chosen].max(initial=0) < _OVERLAP:
            chosen.append(int(k))
    return chosen


def with_new_terms(state: State, room: int, rng: np.random.Generator) -> Posterior | None:
    """Return the posterior with up to ``room`` more terms, or None if no term pays its way."""
    old: Posterior = state.posterior
    starts = _candidates(state.evidence, mean_point(old), rng)
    if starts.rank == 0:
        return None
    terms, gains = _fitted_alone(state, starts)
    means = by_mode(terms, "mean")
    if not (chosen := _best_apart(means, gains)[:room]):
        return None
    # The quadratic says little of long steps, and overshoots where ones are rare.
    peaks = np.prod([np.abs(mean[:, chosen]).max(axis=0) for mean in means], axis=0)
    scales = np.minimum(LONGEST_STEP / peaks, 1) ** (1 / len(means))
    new = {group: each.columns(chosen).scaled(scales) for group, each in terms.items()}
    return replace(
        old, factors={g: old.factors[g].joined(new[g]) for g in new} if old.rank else new
    )
