"""Leave a poor optimum by exchanging components for terms of the residual.

A round looks for rank-one terms in the residual. If one is above noise, or stronger than the
weakest component, the best are added, the larger model is fitted roughly, and the components
that the others can best stand in for are dropped. A copy of the offset or of another
component is always such a one. The result is kept if its objective is lower.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from .._forms.parameters import Parameters
from .._objective.derivatives import without_negligible
from .._objective.problem import Problem
from .._objective.problem_variants import for_columns, is_sparse
from .._solvers.projected import matched_to_bounds, refine
from .._solvers.stopping import BRIEF, CLOSE, STAGE, Fit, Stopping
from .jumps import Jump, jumps_for
from .residual import CLEAR, GLANCE, THOROUGH, Overlaps, Terms, noise_levels, residual_terms

_COPY = 0.8  # a smaller share of its own marks a copy; a higher limit tries more exchanges
_ROUGH_LANDSCAPE = 5e-3  # of the loss; a lower limit restarts more fits, mostly in vain


class SearchResult(NamedTuple):
    """This is a fit, and what the search around it found."""

    fit: Fit
    exchanges: list[dict[str, Any]]
    residual_strength: float | None = None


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


class Searcher:
    """This keeps the best fit so far, and the record of how it was reached."""

    def __init__(self, problem: Problem, fit: Fit, stopping: Stopping) -> None:
        self.problem, self._stopping = problem, stopping
        self.fit = fit._replace(point=without_negligible(problem, fit.point))
        self.exchanges: list[dict[str, Any]] = []

    def _least_gain(self) -> float:
        """Return the least gain that is not luck: about the noise level of a dense term."""
        luck = 0.0 if is_sparse(self.problem) else float(np.sqrt(self.fit.point.shape).sum())
        return max(luck, self._small_gain())

    def _small_gain(self) -> float:
        return self._stopping.rough(STAGE).small_gain(self.problem, self.fit.objective)

    def improved_by(self, start: Parameters, replaced: list[str], keeps_any: bool = False) -> bool:
        """Fit from a start, and tell whether it gains clearly. ``keeps_any`` keeps less too."""
        trial = _settled(self.problem, start, self._stopping)
        gain = self.fit.objective - trial.objective
        is_clear = gain > self._least_gain()
        if is_clear or (keeps_any and gain > self._small_gain()):
            self.fit = trial
            self.exchanges.append({"replaced": replaced, "gain": float(gain)})
        return is_clear

    def exchange(self, rng: np.random.Generator, is_brief: bool = False) -> _Inspection:
        """Go on while it pays, and return the last look at the residual."""
        for _ in range(2 * self.fit.point.rank + 2):
            seen = _inspect(self.problem, self.fit.point, rng, is_brief)
            if is_brief and seen.terms.best <= 1:
                break
            trials = _exchanges(self.problem, self.fit.point, seen, self._stopping, rng)
            if not any(self.improved_by(*trial) for trial in trials):
                break
        return seen

    def jump(self, jumps: Sequence[Jump]) -> bool:
        """Take the jumps in turn, until all have failed in a row or a round is well over."""
        n_before, n_failed = len(self.exchanges), 0
        for jump in islice(cycle(jumps), len(jumps) + 2):
            start = jump.start(self.fit.point)
            n_failed = (
                0
                if start is not None and self.improved_by(start, [jump.replaces], keeps_any=True)
                else n_failed + 1
            )
            if n_failed == len(jumps):
                break
        return len(self.exchanges) > n_before


def escape(
    problem: Problem,
    fit: Fit,
    stopping: Stopping,
    rng: np.random.Generator,
    new_start: Callable[[], Parameters] | None = None,
    is_brief: bool = False,
) -> SearchResult:
    """Return the best rough fit that the search reaches. Jumps need ``new_start``."""
    searcher = Searcher(problem := problem.quick(), fit, stopping)
    # Any rotation of a matrix's components is open to the solver, so only a vanished one traps it.
    rotates = len(fit.point.shape) == 2 and not problem.constraints
    seen = searcher.exchange(rng, is_brief or (rotates and all(searcher.fit.point.weights())))
    is_rough = not rotates and _has_rival_optima(problem, searcher.fit, seen)
    if (
        new_start
        and is_rough
        and searcher.jump(jumps_for(problem, fit.point.rank, new_start, stopping, rng))
    ):
        seen = searcher.exchange(rng)
    return SearchResult(
        searcher.fit if searcher.exchanges else fit, searcher.exchanges, seen.terms.best
    )
