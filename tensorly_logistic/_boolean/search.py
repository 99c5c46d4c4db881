"""Choose the parts by their evidence: drop, merge, add and split them while the ELBO rises."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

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
_ALIKE = 0.005  # a squared Hellinger distance, within which columns look the same to a move
_LEFT_IN_BACKGROUND = 0.2  # of its counts, when it becomes a part

SEARCH_EFFORT = (200, 3e-5)  # the sweeps and the tolerance with which two sets of parts compete
SEARCH_GAIN = 0.4  # nats in a sweep, below which all further ones would hardly decide a move


_Search = Search[PartsPosterior, Reached]


class Outcomes:
    """This remembers what moves gained, which holds while the columns that they touch look alike.

    Otherwise each accepted move would be followed by all the others that have failed before.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, list[tuple[np.ndarray, float]]] = defaultdict(list)

    def note(self, move: Hashable, columns: np.ndarray, gain: float) -> None:
        self._known[move, columns.shape].append((np.sqrt(columns, dtype=np.float32), gain))

    def gain(self, move: Hashable, columns: np.ndarray) -> float:
        """Return what the move last gained on columns like these, or else infinity."""
        roots, limit = np.sqrt(columns, dtype=np.float32), _ALIKE * columns.sum()
        for known, gain in reversed(self._known[move, columns.shape]):
            if np.square(known - roots).sum() <= limit:
                return gain
        return math.inf


class _Move(NamedTuple):
    name: Hashable
    columns: np.ndarray  # the counts or loadings by which it is known
    start: Callable[[], PartsPosterior]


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
        for array in state.by_slice if state.is_free[span, part].any() else ():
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
        counts = reached.state.counts[:, [0, *parts]].sum(axis=1, keepdims=True)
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

    def _search_from(self, start: PartsPosterior) -> _Search:
        return Search(self._patterns_only(self.ascent.run(start)), self._trial)

    def stages(self, start: PartsPosterior) -> Iterator[Reached]:
        """Yield the best fit, after each part has been tried for removal from the last."""
        search = self._search_from(start)
        for part in live_parts(self.events, search.best.state)[::-1]:
            if part in live_parts(self.events, search.best.state):
                search.accepts(self._dropped(search.best, part))
        yield search.best


@dataclass
class PartSearch(Pruning):
    """This also makes new parts, up to ``rank`` in all."""

    rank: int
    _outcomes: Outcomes = field(default_factory=Outcomes)

    def _without(self, state: PartsPosterior, part: int) -> PartsPosterior:
        return state.without(part)

    def _might_lead(self, search: _Search, base: Reached, name: Hashable, key: np.ndarray) -> bool:
        return base.bound + self._outcomes.gain(name, key) > search.best.bound + _CLEAR_GAIN

    def _accepts_any(
        self, search: _Search, base: Reached, moves: Iterable[_Move], margin: float = _CLEAR_GAIN
    ) -> bool:
        """Try moves from a base until one is accepted, except those that are known to fail."""
        for name, columns, start in moves:
            if self._might_lead(search, base, name, columns):
                found, lead = self._trial(start(), search.best)
                if lead > margin:
                    self._outcomes.note(name, columns, 0)  # it has nothing more to give
                    search.best = found
                    return True
                self._outcomes.note(name, columns, lead + search.best.bound - base.bound)
        return False

    def _merged(self, state: PartsPosterior, pair: tuple[int, int]) -> PartsPosterior:
        counts = state.counts[:, pair].sum(axis=1, keepdims=True)
        merged = PartsPosterior.at(self.events, with_counts(self.events, counts))
        return state.without(*pair).joined(merged)

    def _reductions(self, reached: Reached) -> Iterator[_Move]:
        """Drop each part from the smallest, and then join two that are alike in most modes."""
        state, counts = reached.state, reached.state.counts
        for part in 1 + np.argsort(counts[:, 1:].sum(axis=0)):
            yield _Move("drop", counts[:, part], partial(self._dropped, reached, part))
        alike = np.sort(cosines(self.events, state.mean), axis=0)[1:].prod(axis=0)
        pairs = sorted(combinations(range(1, state.rank + 1), 2), key=lambda pair: -alike[pair])
        for pair in pairs[:_MOST_MERGES]:
            yield _Move("merge", counts[:, pair].sum(axis=1), partial(self._merged, state, pair))

    def _shrink(self, search: _Search) -> bool:
        """Drop and merge while that pays, which leaves no need to begin again."""
        while self._accepts_any(search, search.best, self._reductions(search.best), 0):
            pass
        return False

    def _with_room(self, best: Reached) -> Reached:
        """Return the best fit, or without room for a further part the best with a part less."""
        if best.state.rank < self.rank:
            return best
        cheapest = max(self._reductions(best), key=lambda move: self._outcomes.gain(*move[:2]))
        return self.ascent.run_locally(cheapest.start())

    def _refresh(self, search: _Search) -> bool:
        """Start again from the members alone.

        Sweeps never win back a slice that a column has lost, nor ones that outsiders have taken
        from the background.
        """
        counts = search.best.state.counts
        counts = counts[:, np.argsort(counts.sum(axis=0))]
        if not self._might_lead(search, search.best, "refresh", counts):
            return False
        self._outcomes.note("refresh", counts, 0)
        state = with_own_background(self.events, search.best.state)
        state = with_exact_chances(self.events, state, n_rounds=1)
        # Caution frees a part from rows that it has swallowed, but can also cost it true ones.
        cautious, generous = state.chances > 0.5, state.chances > 0.5
        rows = max(self.events.spans, key=lambda span: span.stop - span.start)
        is_likely = state.mean > state.geometric / 2  # under the likeliest prior
        generous[rows] = (is_likely & self.events.is_seen)[rows]
        lists = (
            [cautious] if np.array_equal(cautious[:, 1:], generous[:, 1:]) else [cautious, generous]
        )
        return search.accepts_any((self._from_members(state, each) for each in lists), _CLEAR_GAIN)

    def _from_members(self, state: PartsPosterior, is_member: np.ndarray) -> PartsPosterior:
        kept = 1 + np.flatnonzero(self.events.are_patterns(is_member)[1:])
        members = (state.mean * is_member)[:, kept]
        start = beside(self.events, revived(members), has_background=state.is_free[0, 0])
        return PartsPosterior.with_background(self.events, start, state.are_even[[0, *kept]])

    def _promotions(self, search: _Search, base: Reached) -> Iterator[_Move]:
        """Make parts of the background's halves, since it can hide large groups."""
        events, state = self.events, base.state
        own, total = state.counts[:, :1], state.counts.sum(axis=1, keepdims=True) + 0.5
        names = ["first half", "second half"]
        names = ["both halves", *names] if state.rank + 2 <= self.rank else names
        if not own.any() or not any(self._might_lead(search, base, name, own) for name in names):
            return

        def start(*columns: np.ndarray) -> PartsPosterior:
            return PartsPosterior.with_background(events, np.hstack(columns)).joined(
                state.without(0)
            )

        left = with_counts(events, _LEFT_IN_BACKGROUND * own.sum() / total.sum() * total)
        for _, halves in halvings(events, state.geometric, [0]):
            first, second = np.hsplit(halves * (1 - _LEFT_IN_BACKGROUND) ** (1 / events.order), 2)
            options = {
                "both halves": (left, first, second),
                "first half": (left + second, first),
                "second half": (left + first, second),
            }
            yield from (_Move(name, own, partial(start, *options[name])) for name in names)

    def _addition(self, state: PartsPosterior, block: np.ndarray) -> _Move:
        part = PartsPosterior.at(self.events, block, is_even=True)
        return _Move("add", block, partial(state.joined, part))

    def _splits(self, search: _Search, base: Reached) -> Iterator[_Move]:
        state, counts = base.state, base.state.counts
        parts = range(1, state.rank + 1)
        untried = [k for k in parts if self._might_lead(search, base, "split", counts[:, k])]
        for part, two in halvings(self.events, state.geometric, untried):
            halves = PartsPosterior.at(self.events, two)
            yield _Move("split", counts[:, part], partial(state.without(part).joined, halves))

    def _grow(self, search: _Search) -> bool:
        """Add and split parts, for as long as there is room."""
        before, first = search.best, self._with_room(search.best)

        def base() -> Reached:
            return first if search.best is before else search.best

        def has_room() -> bool:
            return base().state.rank < self.rank

        self._accepts_any(search, first, self._promotions(search, first))
        for propose in (blocks, marked):
            for block in propose(self.events, base().state.mean) if has_room() else ():
                if has_room():
                    self._accepts_any(search, base(), [self._addition(base().state, block)])
        if has_room():
            self._accepts_any(search, base(), self._splits(search, base()))
        return search.best is not before

    def stages(self, start: PartsPosterior) -> Iterator[Reached]:
        """Yield the best fit that needs no new part, and then the best of all."""
        search = self._search_from(start)
        self._refresh(search)
        self._shrink(search)
        yield search.best
        yield search.climb([self._shrink, self._grow, self._refresh], _ROUNDS_PER_PART * self.rank)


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


def _from_given(ascent: GammaCavi, plan: PartsPlan, factors: Factors) -> Iterator[Reached]:
    events = ascent.events
    is_fixed = np.zeros((events.height, 1), bool)
    for mode in plan.fixed_modes:
        is_fixed[events.span_of(mode)] = True
    parts = events.stacked(factors)
    parts = np.where(is_fixed, parts, revived(parts))
    state = PartsPosterior.with_background(events, beside(events, parts, plan.has_background))
    state.is_free[:, 1:] &= ~is_fixed
    if plan.fixed_modes or events.shared:
        return Pruning(ascent).stages(state)
    live = state.columns([0, *live_parts(events, state)])
    return PartSearch(ascent, plan.rank).stages(live)


def _stages(ascent: GammaCavi, plan: PartsPlan) -> Iterator[Reached]:
    """Return the results of a search as it goes on, of which the last is the best."""
    events = ascent.events
    if not isinstance(plan.init, str):
        return _from_given(ascent, plan, plan.init)
    if events.shared:
        *_, free = _stages(replace(ascent, events=events.unshared()), plan)
        heaviest = 1 + np.argsort(-free.state.counts[:, 1:].sum(axis=0))
        factors = events.by_mode(free.state.mean[:, heaviest])
        return _from_given(ascent, plan, paired_parts(factors, events.shared, plan.rank))
    searches = [
        PartSearch(ascent, plan.rank).stages(PartsPosterior.with_background(events, start))
        for start in _starts(events, plan)
    ]
    return (max(stage, key=lambda each: each.bound) for stage in zip(*searches, strict=True))


def searched(ascent: GammaCavi, plan: PartsPlan) -> tuple[Events, PartsPosterior]:
    """Return the parts with the most evidence that the search finds, and their events.

    The first search has a plain background. If the slices' totals need more than that, parts may
    have been made of them, so a second search has a background that follows them. In a network
    whose parts have uneven members that result stands whatever its bound, which pays for the
    activities twice. Otherwise the busy nodes of a community would be listed apart.

    Neither search goes on to a further stage once it has lost.
    """
    plain = ascent.events
    for first in _stages(ascent, plan):
        if is_uneven := not have_even_members(plain, first.state):
            break
    n_parts, totals = len(live_parts(plain, first.state)), Totals(plain)
    if not (needs := totals.needs(anywhere=plan.follows_totals and n_parts > 0)):
        return plain, first.state
    events = totals.events(needs)
    # Where busy nodes have parts of their own and leave no room, it starts afresh.
    has_room = n_parts < plan.rank or not is_uneven
    if n_parts and has_room and not plan.fixed_modes and not plain.shared:
        members = first.state.mean * (first.state.chances > 0.5)
        plan = replace(plan, init=plain.by_mode(members[:, 1:]))
    for second in _stages(replace(ascent, events=events), plan):
        if second.bound <= first.bound and not is_uneven:
            break
    if (is_uneven and len(live_parts(events, second.state))) or second.bound > first.bound:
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
