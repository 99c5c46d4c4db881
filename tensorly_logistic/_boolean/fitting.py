"""These are the stages of a Boolean fit: start, search, converge, and settle on members."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._forms.parameters import Factors
from . import starts
from .activity import Totals, have_even_members, with_new_activity
from .ascent import Ascent, Reached, State
from .events import Events
from .membership import with_exact_chances, with_own_background
from .pairs import in_pairs
from .search import Pruning, Search, live_parts, silenced
from .support import chances_of_holes, chosen_members, on_support

SEARCH_EFFORT = (200, 3e-5)  # the sweeps and the tolerance with which two sets of parts compete


@dataclass(frozen=True)
class Plan:
    rank: int
    init: str | Factors
    n_init: int
    has_background: bool
    follows_totals: bool  # whether the background may take any spread of totals
    fixed_modes: Collection[int]
    rng: np.random.Generator


def _starts(events: Events, plan: Plan) -> Iterator[np.ndarray]:
    for number in range(plan.n_init):
        if plan.init == "svd" and number == 0:
            yield starts.by_division(events, plan.rank, plan.has_background)
        else:
            yield starts.at_random(events, plan.rank, plan.has_background, plan.rng)


def _from_given(ascent: Ascent, plan: Plan, factors: Factors) -> Reached:
    events = ascent.events
    is_fixed = np.zeros((events.height, 1), bool)
    for mode in plan.fixed_modes:
        is_fixed[events.span_of(mode)] = True
    parts = events.stacked(factors)
    parts = np.where(is_fixed, parts, starts.revived(parts))
    state = State.with_background(events, starts.beside(events, parts, plan.has_background))
    state.is_free[:, 1:] &= ~is_fixed
    if plan.fixed_modes or events.shared:
        return Pruning(ascent).best_from(state)
    live = state.columns([0, *live_parts(events, state)])
    return Search(ascent, plan.rank).best_from(live)


def _best(ascent: Ascent, plan: Plan) -> Reached:
    if not isinstance(plan.init, str):
        return _from_given(ascent, plan, plan.init)
    if shared := ascent.events.shared:
        free = _best(replace(ascent, events=ascent.events.unshared()), plan)
        heaviest = 1 + np.argsort(-free.counts[:, 1:].sum(axis=0))
        factors = ascent.events.by_mode(free.state.mean[:, heaviest])
        return _from_given(ascent, plan, in_pairs(factors, shared, plan.rank))
    states = (State.with_background(ascent.events, each) for each in _starts(ascent.events, plan))
    return max(map(Search(ascent, plan.rank).best_from, states), key=lambda each: each.bound)


def searched(ascent: Ascent, plan: Plan) -> tuple[Events, State]:
    """Return the parts with the most evidence that the search finds, and their events.

    The first search has a plain background. If the slices' totals need more than that, parts may
    have been made of them, so the search goes on with a background that follows them. In a network
    whose parts have uneven members that result stands whatever its bound, which pays for the
    activities twice. Otherwise the busy nodes of a community would be listed apart.
    """
    plain, first = ascent.events, _best(ascent, plan)
    n_parts, totals = len(live_parts(plain, first.state)), Totals(plain)
    if not (needs := totals.needs(anywhere=plan.follows_totals and n_parts > 0)):
        return plain, first.state
    events = totals.events(needs)
    # It starts afresh where it could only drop the first parts: without room, or with shared modes.
    if 0 < n_parts < plan.rank and not plan.fixed_modes and not plain.shared:
        members = first.state.mean * (first.state.chances > 0.5)
        plan = replace(plan, init=plain.by_mode(members[:, 1:]))
    second = _best(replace(ascent, events=events), plan)
    is_uneven = len(live_parts(events, second.state)) and not have_even_members(plain, first.state)
    if is_uneven or second.bound > first.bound:
        return events, second.state
    return plain, first.state


def settled(events: Events, state: State, fdr: float | None) -> State:
    """Return the state with its members' loadings alone, and each slice's chance to be one."""
    state = with_exact_chances(events, with_own_background(events, state))
    are_patterns = events.are_patterns(chosen_members(events, state, fdr))
    for part in (part for part in live_parts(events, state) if not are_patterns[part]):
        state = silenced(events, state, part)
    filled = events.filled(chances_of_holes(events, state))
    return on_support(filled, state, chosen_members(events, state, fdr), learns=True)


def placed(events: Events, state: State) -> State:
    """Do as `settled` does for some new rows, under the priors as they are."""
    events = with_new_activity(events, state)
    state = with_exact_chances(
        events, Ascent(events, 50, 0, learns=False).run(state).state, learns=False
    )
    return on_support(events, state, chosen_members(events, state, None), learns=False)
