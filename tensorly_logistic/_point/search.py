"""Leave a poor optimum: by exchanging components, by jumping, or by regrowing.

An *exchange* looks for rank-one terms in the residual. If one is above noise, or stronger than the
weakest component, the best are added, the larger model is fitted roughly, and the components that
the others can best stand in for are dropped. A copy of the offset or of another component is always
such a one. A *jump* starts in another basin, where many optima are about as deep.

A Tucker core ties all columns together, and shared modes tie them in pairs. Such a model *regrows*
by the residual's best term, is fitted roughly, and is cut back to its rank where that costs least.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import cycle, islice
from typing import Any, NamedTuple, cast

import numpy as np

from .._forms.point import Parameters, SharedModes, cross_gram, partners, symmetrised, unit_columns
from .._forms.tucker import TuckerParameters
from .._objective.problem import Problem, for_columns, is_sparse, without_negligible
from .._util.search import Search
from .descent import descend, matched_to_bounds, refine, tighten
from .lbfgs import BRIEF, CLOSE, STAGE, Fit, Stopping
from .residual import CLEAR, GLANCE, SAME, THOROUGH, Overlaps, Terms, noise_levels, residual_terms
from .starts import REVERSE

# Times the ridge: cells then saturate less, and shallow optima merge. The second serves only if
# all components survive it.
_SMOOTHING = (3.0, 7.0)
_TIGHTNESS = 0.3  # of loosened bounds: at 0 supports start anew, and at 1 they cannot move
_FEWEST_RIVALS = 8  # at a low rank, more find weaker sparse signals, at a fit each

_COPY = 0.8  # a smaller share of its own marks a copy; a higher limit tries more exchanges
_ROUGH_LANDSCAPE = 5e-3  # of the loss; a lower limit restarts more fits, mostly in vain

_MOST_TERMS = 1024  # of a core written out; with more, a look costs more than the fit
_MOST_ROUNDS = 8


class Jump(NamedTuple):
    replaces: str
    start: Callable[[Parameters], Parameters | None]  # from the best point so far


def _smoothed(problem: Problem, stopping: Stopping, point: Parameters) -> Parameters:
    for factor in _SMOOTHING:
        smoother = replace(problem, l2_reg=factor * problem.l2_reg)
        fit = refine(smoother, point, stopping.rough(STAGE))
        if factor > _SMOOTHING[0] and not without_negligible(smoother, fit.point).weights().all():
            break
        point = fit.point
    return point


def _loosened(problem: Problem, stopping: Stopping, point: Parameters) -> Parameters:
    loose = {g: c.loosened(point.shape[g[0]], _TIGHTNESS) for g, c in problem.constraints.items()}
    point = refine(replace(problem, constraints=loose), point, stopping.rough(BRIEF)).point
    return tighten(problem, point, stopping.rough(BRIEF))


def _with_rival(
    problem: Problem, stopping: Stopping, rng: np.random.Generator, turn: int, point: Parameters
) -> Parameters | None:
    """Return the point with one component replaced by another term of the rest's residual.

    Turns go from the weakest component to the strongest, and then on to the next best terms.
    """
    choice, place = divmod(turn, point.rank)
    strengths = Overlaps(problem, point).strengths
    r = int(np.argsort(strengths)[place])
    rest = descend(
        problem, point.scaled(1.0 * (np.arange(point.rank) != r)), stopping.rough(BRIEF)
    ).point
    effort = THOROUGH if strengths[r] < 1 else GLANCE
    terms = residual_terms(for_columns(problem, [r]), rest, effort, rng).point
    new, old = ([unit_columns(f) for f in p.factors] for p in (terms, point))
    rivals = np.flatnonzero(np.abs(cross_gram(new, old)[:, r]) < SAME)
    if len(rivals) <= choice:
        return None
    order = np.arange(point.rank)
    order[r] = point.rank + rivals[choice]
    return rest.joined(terms).components(order)


def jumps_for(
    problem: Problem,
    rank: int,
    new_start: Callable[[], Parameters],
    stopping: Stopping,
    rng: np.random.Generator,
) -> list[Jump]:
    if not is_sparse(problem):
        smoothed = partial(_smoothed, problem, stopping)
        afresh = Jump("all", lambda _: smoothed(new_start()))
        return [afresh, Jump("all", smoothed), afresh]
    supports = Jump("supports", partial(_loosened, problem, stopping))
    turns = range(max(rank, _FEWEST_RIVALS))
    rivals = [Jump("weak", partial(_with_rival, problem, stopping, rng, turn)) for turn in turns]
    return [supports, Jump("all", lambda _: new_start()), *rivals]


class SearchResult(NamedTuple):
    """This is a fit, and what the search around it found."""

    fit: Fit
    exchanges: list[dict[str, Any]]
    residual_strength: float | None = None


_Proposal = tuple[Parameters, list[str]]  # a start, and what the components it replaces had been
_Search = Search[_Proposal, SearchResult]


class _Inspection(NamedTuple):
    overlaps: Overlaps
    terms: Terms

    @property
    def weakest(self) -> float:
        return float(self.overlaps.strengths.min())

    @property
    def weakest_place(self) -> int:
        return int(self.overlaps.strengths.argmin())


def _inspect(
    problem: Problem, point: Parameters, rng: np.random.Generator, is_brief: bool = False
) -> _Inspection:
    """Glance at the residual, and look for weak terms only if a component could be spared."""
    overlaps = Overlaps(problem, point)
    like_weakest = for_columns(problem, [int(overlaps.strengths.argmin())])
    terms = residual_terms(like_weakest, point, GLANCE, rng)
    in_doubt = overlaps.strengths.min() < CLEAR or overlaps.own_shares.min() < _COPY
    if terms.best < 1 and in_doubt and not is_brief:
        terms = residual_terms(like_weakest, point, THOROUGH, rng)
    return _Inspection(overlaps, terms)


def _pruned(problem: Problem, point: Parameters, rank: int) -> Parameters:
    """Zero the components that are needed least, until ``rank`` are left."""
    while np.count_nonzero(weights := point.weights()) > rank:
        overlaps = Overlaps(problem, point)
        point = overlaps.without(int(np.where(weights > 0, overlaps.strengths, np.inf).argmin()))
    return point


def _grown_and_pruned(
    problem: Problem, point: Parameters, seen: _Inspection, stopping: Stopping
) -> tuple[Parameters, np.ndarray]:
    """Return a start with some components exchanged, and their places."""
    rank, n_vanished = point.rank, int(np.sum(point.weights() == 0))
    terms = seen.terms.point.components(slice(1 + n_vanished))
    larger = for_columns(problem, [*range(rank), *[seen.weakest_place] * terms.rank])
    # Each Newton weight ignores the other terms, and an overshoot would send them all to zero.
    start = point.joined(terms.scaled(0.5))
    grown = refine(larger, start, stopping.rough(BRIEF)).point
    pruned = _pruned(larger, without_negligible(larger, grown), rank)
    newcomers = rank + np.flatnonzero(pruned.weights()[rank:])
    places, order = np.flatnonzero(pruned.weights()[:rank] == 0)[: len(newcomers)], np.arange(rank)
    order[places] = newcomers
    return pruned.components(order), places


def _exchanges(
    problem: Problem,
    point: Parameters,
    seen: _Inspection,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Iterator[tuple[Parameters, list[str]]]:
    """Yield the starts worth a trial, each with what the replaced components had been."""
    overlaps = seen.overlaps
    kinds = np.where(overlaps.own_shares < _COPY, "copy", "weak")
    kinds = np.where(point.weights() > 0, kinds, "vanished")
    if seen.terms.best > min(1, seen.weakest):
        start, places = _grown_and_pruned(problem, point, seen, stopping)
        yield start, kinds[places].tolist()
    if "copy" in kinds:  # two halves of one component can each look strong
        rest = overlaps.without(int(overlaps.own_shares.argmin()))
        rest = refine(problem, rest, stopping.rough(BRIEF)).point
        yield _grown_and_pruned(problem, rest, _inspect(problem, rest, rng), stopping)[0], ["copy"]


def _settled(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    stopping = stopping.rough(CLOSE)
    fit = refine(problem, matched_to_bounds(problem, start, stopping), stopping)
    return fit._replace(point=without_negligible(problem, fit.point))


def _has_rival_optima(problem: Problem, fit: Fit, seen: _Inspection) -> bool:
    """Tell whether one more term would change the loss much, but the model has no room.

    The rank, or the bounds, then force a choice among structures, and adding to one of them
    does not lead to another.
    """
    terms = seen.terms
    gain = (terms.best * noise_levels(terms.point)[0]) ** 2 / 2 if terms.point.rank else 0.0
    is_full = seen.weakest > (1 if terms.best > 1 else CLEAR) or is_sparse(problem)
    return is_full and gain > _ROUGH_LANDSCAPE * (fit.objective - problem.penalty(fit.point))


class _Optima:
    """These are the trial and the moves of a search among the optima of one problem."""

    def __init__(self, problem: Problem, stopping: Stopping, rng: np.random.Generator) -> None:
        self.problem, self._stopping, self._rng = problem, stopping, rng
        self.seen: _Inspection  # the last look at the residual
        self.strength: float | None = None  # of the best term in it

    def search_from(self, fit: Fit) -> _Search:
        start = fit._replace(point=without_negligible(self.problem, fit.point))
        return Search(SearchResult(start, []), self._trial)

    def _trial(self, proposal: _Proposal, rival: SearchResult) -> tuple[SearchResult, float]:
        start, replaced = proposal
        fit = _settled(self.problem, start, self._stopping)
        gain = float(rival.fit.objective - fit.objective)
        return SearchResult(fit, [*rival.exchanges, {"replaced": replaced, "gain": gain}]), gain

    def _small_gain(self, fit: Fit) -> float:
        return self._stopping.rough(STAGE).small_gain(self.problem, fit.objective)

    def _clear_gain(self, fit: Fit) -> float:
        """Return the least gain that is not luck: about the noise level of a dense term."""
        luck = 0.0 if is_sparse(self.problem) else float(np.sqrt(fit.point.shape).sum())
        return max(luck, self._small_gain(fit))

    def exchange(self, search: _Search, is_brief: bool = False) -> bool:
        fit = search.best.fit
        self.seen = _inspect(self.problem, fit.point, self._rng, is_brief)
        self.strength = self.seen.terms.best
        if is_brief and self.strength <= 1:
            return False
        proposals = _exchanges(self.problem, fit.point, self.seen, self._stopping, self._rng)
        return search.accepts_any(proposals, self._clear_gain(fit))

    def jump(self, search: _Search, jumps: Sequence[Jump]) -> bool:
        """Take the jumps in turn, until none has gained clearly or a round is well over."""
        first, n_failed = search.best, 0
        for jump in islice(cycle(jumps), len(jumps) + 2):
            fit = search.best.fit
            if (start := jump.start(fit.point)) is not None:
                search.accepts((start, [jump.replaces]), self._small_gain(fit))
            is_clear = fit.objective - search.best.fit.objective > self._clear_gain(fit)
            n_failed = 0 if is_clear else n_failed + 1
            if n_failed == len(jumps):
                break
        return search.best is not first

    def regrow(self, search: _Search) -> bool:
        problem, fit = self.problem, search.best.fit
        if (terms := _look(problem, fit.point, self._rng)) is None:
            return False
        self.strength = terms.best
        if terms.best <= _is_full(fit.point) or problem.constraints:  # spare room takes any term
            return False
        start = _regrown(
            problem, fit.point, terms.point.components([0]), self._stopping.rough(BRIEF)
        )
        return start is not None and search.accepts((start, ["weak"]), self._clear_gain(fit))

    def result(self, search: _Search, first: Fit) -> SearchResult:
        fit, exchanges, _ = search.best
        return SearchResult(fit if exchanges else first, exchanges, self.strength)


def escape(
    problem: Problem,
    fit: Fit,
    stopping: Stopping,
    rng: np.random.Generator,
    new_start: Callable[[], Parameters] | None = None,
    is_brief: bool = False,
) -> SearchResult:
    """Return the best rough fit that the search reaches. Jumps need ``new_start``."""
    problem, rank = problem.quick(), fit.point.rank
    optima, n_rounds = _Optima(problem, stopping, rng), 2 * rank + 2
    search = optima.search_from(fit)
    # Any rotation of a matrix's components is open to the solver, so only a vanished one traps it.
    rotates = len(fit.point.shape) == 2 and not problem.constraints
    is_brief = is_brief or (rotates and all(search.best.fit.point.weights()))
    search.climb([partial(optima.exchange, is_brief=is_brief)], n_rounds)
    if new_start and not rotates and _has_rival_optima(problem, search.best.fit, optima.seen):
        jumps = jumps_for(problem, rank, new_start, stopping, rng)
        search.climb([optima.exchange], n_rounds if optima.jump(search, jumps) else 0)
    return optima.result(search, fit)


def _look(problem: Problem, point: Parameters, rng: np.random.Generator) -> Terms | None:
    """Return the best terms of the residual, in which no mode is tied to another."""
    terms = [part[:, : -1 - len(point.effects)] for part in point.cp_columns()]
    if terms[0].shape[1] > _MOST_TERMS:
        return None
    untied = replace(problem, groups=tuple((m,) for m in range(len(terms))), constraints={})
    as_cp = Parameters(point.offset, terms, point.effects)
    found = residual_terms(untied, as_cp, GLANCE, rng)
    return (
        found if found.best > 1 or _is_full(point) else residual_terms(untied, as_cp, THOROUGH, rng)
    )


def _is_full(point: Parameters) -> bool:
    """Tell whether no direction has vanished, or in shared modes no whole pair."""
    if point.cores:
        return point.rank_in_use() == tuple(
            point.cores[0].shape[m] for m in sorted(point.free_modes)
        )
    return bool(np.all(point.weights() + point.weights()[partners(point.rank)] > 0))


def _with_pair(
    problem: Problem, shared: SharedModes, point: Parameters, term: Parameters, stopping: Stopping
) -> Parameters | None:
    """Return the point with the term and its reverse in the place of the pair needed least."""
    entities = np.hstack([term.factors[mode] for mode in shared])
    pair = replace(term.components([0, 0]), shared=shared).with_factor(shared, entities)
    larger = replace(
        point, shared=shared, factors=pair.scaled(np.array([1, REVERSE])).joined(point).factors
    )
    larger, pairs = refine(problem, larger, stopping).point, np.arange(larger.rank) // 2
    rests = [larger.components(pairs != k) for k in range(larger.rank // 2)]
    best = min(rests, key=problem.objective)
    return None if best is rests[0] else best


def _with_directions(
    problem: Problem, point: TuckerParameters, term: Parameters, stopping: Stopping
) -> Parameters:
    """Return the leading part of the fit whose factors have the term's columns too."""
    factors, places = list(point.factors), [column[:, 0] for column in term.factors]
    for group in point.groups:
        wider = np.hstack([point.factors[group[0]], *(term.factors[mode] for mode in group)])
        for place, mode in enumerate(group, -len(group)):
            factors[mode], places[mode] = wider, np.eye(wider.shape[1])[place]
    core = symmetrised(reduce(np.multiply.outer, places), point.symmetric)
    core[leading := tuple(map(slice, point.core.shape))] += point.core
    larger = refine(problem, replace(point, factors=factors, cores=[core]), stopping).point
    found = cast(TuckerParameters, larger).canonical()
    kept = [factor[:, rows] for factor, rows in zip(found.factors, leading, strict=True)]
    return replace(found, factors=kept, cores=[found.core[leading]]).balanced()


def _regrown(
    problem: Problem, point: Parameters, term: Parameters, stopping: Stopping
) -> Parameters | None:
    if isinstance(point, TuckerParameters):
        return _with_directions(problem, point, term, stopping)
    return _with_pair(problem, cast(SharedModes, problem.shared), point, term, stopping)


def regrow(
    problem: Problem, fit: Fit, stopping: Stopping, rng: np.random.Generator
) -> SearchResult:
    """Return the best rough fit that regrowing reaches. Under constraints it only looks."""
    optima = _Optima(problem.quick(), stopping, rng)
    search = optima.search_from(fit)
    search.climb([optima.regrow], _MOST_ROUNDS)
    return optima.result(search, fit)
