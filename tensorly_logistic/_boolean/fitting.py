"""These are the stages of a Boolean fit: start, search, converge, and settle on members."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._forms.parameters import Factors
from . import starts
from .activity import have_even_members, tied_sides, with_activity, with_new_activity
from .ascent import Ascent, Reached, State
from .events import Events
from .membership import chosen_members, on_support, with_exact_chances
from .pairs import in_pairs
from .search import Pruning, Search, live_parts, silenced

SEARCH_EFFORT = (200, 3e-5)  # the sweeps and the tolerance with which two sets of parts compete


@dataclass(frozen=True)
class Plan:
    rank: int
    init: str | Factors
    n_init: int
    has_background: bool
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

    A network is searched again with the activities, unless its parts have even members. Since
    those count the parts' own ties too, they blur even parts, and can hide a few small ones.
    """
    events, state = ascent.events, _best(ascent, plan).state
    if not tied_sides(events):
        return events, state
    if len(live_parts(events, state)) and have_even_members(events, state):
        return events, state
    corrected = replace(ascent, events=with_activity(events))
    found = _best(corrected, plan).state
    return (corrected.events, found) if len(live_parts(events, found)) else (events, state)


def settled(events: Events, state: State, fdr: float | None) -> State:
    """Return the state with its members' loadings alone, and each slice's chance to be one."""
    state = with_exact_chances(events, state)
    are_patterns = events.are_patterns(chosen_members(events, state, fdr))
    for part in (part for part in live_parts(events, state) if not are_patterns[part]):
        state = silenced(events, state, part)
    return on_support(events, state, chosen_members(events, state, fdr), learns=True)


def placed(events: Events, state: State) -> State:
    """Do as `settled` does for some new rows, under the priors as they are."""
    events = with_new_activity(events, state)
    state = with_exact_chances(events, Ascent(events, 50, 0, learns=False).run(state).state)
    return on_support(events, state, chosen_members(events, state, None), learns=False)
