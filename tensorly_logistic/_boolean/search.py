"""Choose the parts by their evidence: drop, merge, add and split them while the ELBO rises."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from .._forms.forms import Factors
from .._util.search import Search
from .ascent import GammaCavi, PartsPosterior, Reached
from .background import Totals, have_even_members, with_new_activity
from .events import Events, swapped
from .members import (
    chances_of_holes,
    chosen_members,
    on_members,
    with_exact_chances,
    with_own_background,
)
from .moves import (
    at_random,
    beside,
    blocks,
    by_division,
    cosines,
    halvings,
    marked,
    paired_parts,
    revived,
    with_counts,
)

_CLEAR_GAIN = 0.5  # nats that a larger model must win by, so that no move undoes another
_ROUNDS_PER_PART = 3  # at most; a search seldom needs more than one
_MOST_MERGES = 3  # of the pairs that overlap most, which are tried in a round
_LEFT_IN_BACKGROUND = 0.2  # of its counts, when it becomes a part

SEARCH_EFFORT = (200, 3e-5)  # the sweeps and the tolerance with which two sets of parts compete


_Search = Search[PartsPosterior, Reached]


def live_parts(events: Events, state: PartsPosterior) -> np.ndarray:
    """Return the columns of the parts that have a rate anywhere."""
    is_live = np.all([factor[:, 1:].any(axis=0) for factor in events.by_mode(state.mean)], axis=0)
    return 1 + np.flatnonzero(is_live)


def silenced(events: Events, state: PartsPosterior, part: int) -> PartsPosterior:
    """Return the state with a part held at zero. Loadings that serve another part stay."""
    state, partner = state.copy(), swapped(state.rank + 1)[part]
    is_needed = events.shared and partner != part and partner in live_parts(events, state)
    for side, span in enumerate(events.spans):
        columns = ([] if is_needed else [part, partner]) if events.is_shared(side) else [part]
        for array in state[:4] if state.is_free[span, part].any() else ():
            array[span, columns] = 0
    return state


@dataclass
class Pruning:
    """This drops parts, and leaves the others in their places."""

    ascent: GammaCavi

    @property
    def events(self) -> Events:
        return self.ascent.events

    def _without(self, state: PartsPosterior, part: int) -> PartsPosterior:
        return silenced(self.events, state, part)

    def _are_levels(self, state: PartsPosterior) -> np.ndarray:
        """Mark the columns that leave out slices of one mode at most, as a background could."""
        has_outsiders = self.events.by_mode((state.chances <= 0.5) & self.events.is_seen)
        is_level = np.sum([marks.any(axis=0) for marks in has_outsiders], axis=0) < 2
        return is_level & state.is_free[:, 0].any()

    def _in_background(self, reached: Reached, parts: np.ndarray) -> PartsPosterior:
        """Return the state with a new background, which has the counts of these parts too."""
        counts = reached.counts[:, [0, *parts]].sum(axis=1, keepdims=True)
        background = PartsPosterior.with_background(self.events, with_counts(self.events, counts))
        return background.joined(reached.state.without(0))

    def _patterns_only(self, reached: Reached) -> Reached:
        """Drop each part that lies within one slice or so, or that is a level."""
        while True:
            state, parts = reached.state, live_parts(self.events, reached.state)
            levels = parts[self._are_levels(state)[parts]]
            narrow = parts[~self.events.are_patterns(state.chances)[parts]]
            unwanted = np.union1d(levels, narrow)
            if not len(unwanted):
                return reached
            state = self._in_background(reached, levels) if len(levels) else state
            for part in unwanted[::-1]:
                state = self._without(state, part)
            reached = self.ascent.run(state)

    def _trial(self, state: PartsPosterior, rival: Reached) -> tuple[Reached, float]:
        reached, lead = self.ascent.race(state, rival)
        valid = self._patterns_only(reached) if lead > 0 else reached
        return valid, lead + valid.bound - reached.bound

    def _dropped(self, reached: Reached, part: int) -> PartsPosterior:
        """Return the state without a part, whose counts go to the background."""
        has_background = reached.state.is_free[:, 0].any()
        state = self._in_background(reached, np.array([part])) if has_background else reached.state
        return self._without(state, part)

    def _drop_each(self, search: _Search) -> None:
        """Try to drop each part, from the last."""
        for part in live_parts(self.events, search.best.state)[::-1]:
            if part in live_parts(self.events, search.best.state):
                search.accepts(self._dropped(search.best, part))

    def _search_from(self, start: PartsPosterior) -> _Search:
        return Search(self._patterns_only(self.ascent.run(start)), self._trial)

    def best_from(self, start: PartsPosterior) -> Reached:
        search = self._search_from(start)
        self._drop_each(search)
        return search.best


@dataclass
class PartSearch(Pruning):
    """This also makes new parts, up to ``rank`` in all."""

    rank: int
    _smaller: Reached = field(init=False)  # the best that has a part less

    def _without(self, state: PartsPosterior, part: int) -> PartsPosterior:
        return state.without(part)

    def _merges(self, reached: Reached) -> Iterator[PartsPosterior]:
        """Join two parts that are alike in all modes but one."""
        state = reached.state
        alike = np.sort(cosines(self.events, state.mean), axis=0)[1:].prod(axis=0)
        pairs = sorted(combinations(range(1, state.rank + 1), 2), key=lambda pair: -alike[pair])
        for pair in pairs[:_MOST_MERGES]:
            counts = reached.counts[:, pair].sum(axis=1, keepdims=True)
            merged = PartsPosterior.at(self.events, with_counts(self.events, counts))
            yield state.without(*pair).joined(merged)

    def _drop_and_merge(self, search: _Search) -> bool:
        """Drop parts and merge two, from the smallest. Tell whether fewer are left."""
        reached = search.best
        if not reached.state.rank:
            return False
        order = np.append(0, 1 + np.argsort(-reached.counts[:, 1:].sum(axis=0)))
        in_order = reached._replace(
            state=reached.state.columns(order), counts=reached.counts[:, order]
        )
        search.best, search.runner_up = in_order, None
        self._drop_each(search)
        search.accepts_any(self._merges(search.best))
        return search.best.state.rank != reached.state.rank

    def _shrink(self, search: _Search) -> bool:
        """Drop and merge while that pays, which leaves no need to begin again."""
        search.climb([self._drop_and_merge])
        self._smaller = search.runner_up[1] if search.runner_up else search.best
        return False

    def _refresh(self, search: _Search) -> bool:
        """Start again from the members alone.

        Sweeps never win back a slice that a column has lost, nor ones that outsiders have taken
        from the background.
        """
        state = with_own_background(self.events, search.best.state)
        state = with_exact_chances(self.events, state, n_rounds=1)
        # Caution frees a part from rows that it has swallowed, but can also cost it true ones.
        cautious, generous = state.chances > 0.5, state.chances > 0.5
        rows = max(self.events.spans, key=lambda span: span.stop - span.start)
        is_likely = state.mean > state.geometric / 2  # under the likeliest prior
        generous[rows] = (is_likely & self.events.is_seen)[rows]
        starts = (self._from_members(state, is_member) for is_member in (cautious, generous))
        return search.accepts_any(starts, _CLEAR_GAIN)

    def _from_members(self, state: PartsPosterior, is_member: np.ndarray) -> PartsPosterior:
        kept = 1 + np.flatnonzero(self.events.are_patterns(is_member)[1:])
        members = (state.mean * is_member)[:, kept]
        start = beside(self.events, revived(members), has_background=state.is_free[0, 0])
        return PartsPosterior.with_background(self.events, start, state.are_even[[0, *kept]])

    def _promotions(self, reached: Reached) -> Iterator[PartsPosterior]:
        """Make parts of the background's halves, since it can hide large groups."""
        events, parts = self.events, reached.state.without(0)
        own, total = reached.counts[:, :1], reached.counts.sum(axis=1, keepdims=True) + 0.5
        if not own.any():
            return
        left = with_counts(events, _LEFT_IN_BACKGROUND * own.sum() / total.sum() * total)
        options = []
        for _, halves in halvings(events, reached.state.geometric, slice(1)):
            first, second = np.hsplit(halves * (1 - _LEFT_IN_BACKGROUND) ** (1 / events.order), 2)
            options += [[left, first, second], [left + second, first], [left + first, second]]
        for columns in options:
            if reached.state.rank + len(columns) - 1 <= self.rank:
                yield PartsPosterior.with_background(events, np.hstack(columns)).joined(parts)

    def _grow(self, search: _Search) -> bool:
        """Add and split parts. Without room, that starts from the best with a part less."""
        events, before = self.events, search.best
        first = before if before.state.rank < self.rank else self._smaller

        def base() -> PartsPosterior:
            return first.state if search.best is before else search.best.state

        search.accepts_any(self._promotions(first), _CLEAR_GAIN)
        for propose in (blocks, marked):
            for block in propose(events, base().mean) if base().rank < self.rank else ():
                if base().rank < self.rank:
                    part = PartsPosterior.at(events, block, is_even=True)
                    search.accepts(base().joined(part), _CLEAR_GAIN)
        state = base()
        halves = halvings(events, state.geometric) if state.rank < self.rank else []
        split = (state.without(part).joined(PartsPosterior.at(events, two)) for part, two in halves)
        search.accepts_any(split, _CLEAR_GAIN)
        return search.best is not before

    def best_from(self, start: PartsPosterior) -> Reached:
        search = self._search_from(start)
        self._refresh(search)
        return search.climb([self._shrink, self._refresh, self._grow], _ROUNDS_PER_PART * self.rank)


@dataclass(frozen=True)
class PartsPlan:
    rank: int
    init: str | Factors
    n_init: int
    has_background: bool
    follows_totals: bool  # whether the background may take any spread of totals
    fixed_modes: Collection[int]
    rng: np.random.Generator


def _starts(events: Events, plan: PartsPlan) -> Iterator[np.ndarray]:
    for number in range(plan.n_init):
        if plan.init == "svd" and number == 0:
            yield by_division(events, plan.rank, plan.has_background)
        else:
            yield at_random(events, plan.rank, plan.has_background, plan.rng)


def _from_given(ascent: GammaCavi, plan: PartsPlan, factors: Factors) -> Reached:
    events = ascent.events
    is_fixed = np.zeros((events.height, 1), bool)
    for mode in plan.fixed_modes:
        is_fixed[events.span_of(mode)] = True
    parts = events.stacked(factors)
    parts = np.where(is_fixed, parts, revived(parts))
    state = PartsPosterior.with_background(events, beside(events, parts, plan.has_background))
    state.is_free[:, 1:] &= ~is_fixed
    if plan.fixed_modes or events.shared:
        return Pruning(ascent).best_from(state)
    live = state.columns([0, *live_parts(events, state)])
    return PartSearch(ascent, plan.rank).best_from(live)


def _best(ascent: GammaCavi, plan: PartsPlan) -> Reached:
    if not isinstance(plan.init, str):
        return _from_given(ascent, plan, plan.init)
    if shared := ascent.events.shared:
        free = _best(replace(ascent, events=ascent.events.unshared()), plan)
        heaviest = 1 + np.argsort(-free.counts[:, 1:].sum(axis=0))
        factors = ascent.events.by_mode(free.state.mean[:, heaviest])
        return _from_given(ascent, plan, paired_parts(factors, shared, plan.rank))
    states = (
        PartsPosterior.with_background(ascent.events, each) for each in _starts(ascent.events, plan)
    )
    return max(map(PartSearch(ascent, plan.rank).best_from, states), key=lambda each: each.bound)


def searched(ascent: GammaCavi, plan: PartsPlan) -> tuple[Events, PartsPosterior]:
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


def settled(events: Events, state: PartsPosterior, fdr: float | None) -> PartsPosterior:
    """Return the state with its members' loadings alone, and each slice's chance to be one."""
    state = with_exact_chances(events, with_own_background(events, state))
    are_patterns = events.are_patterns(chosen_members(events, state, fdr))
    for part in (part for part in live_parts(events, state) if not are_patterns[part]):
        state = silenced(events, state, part)
    filled = events.filled(chances_of_holes(events, state))
    return on_members(filled, state, chosen_members(events, state, fdr), learns=True)


def placed(events: Events, state: PartsPosterior) -> PartsPosterior:
    """Do as `settled` does for some new rows, under the priors as they are."""
    events = with_new_activity(events, state)
    state = with_exact_chances(
        events, GammaCavi(events, 50, 0, learns=False).run(state).state, learns=False
    )
    return on_members(events, state, chosen_members(events, state, None), learns=False)
