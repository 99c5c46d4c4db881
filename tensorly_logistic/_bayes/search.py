"""Search for the best posterior, from a signed start and from blocks.

Slices differ in how busy they are, and that must not pass for a pattern. So the search has main
effects in every mode that could have them, and keeps those that the evidence pays for. Slices that
hold a single value are left to their main effects altogether.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from enum import Enum
from operator import attrgetter

import numpy as np

from .._cells.base import Observations
from .._cells.rules import Slope
from .._families.base import SIGNS
from .._families.numeric import Poisson
from .._forms.point import Parameters
from .._model.membership import Blanks, Outside, blanks_among
from .._objective.constraints import OnSupport
from .._objective.problem import Problem, slice_totals, with_sparsity
from .._point.descent import refine
from .._point.lbfgs import BRIEF, CLOSE
from .._point.starts import SearchPlan, Stream
from .._util.labels import Group
from .._util.search import Search, proposing
from .ascent import (
    Sweeps,
    ascend,
    started,
    with_new_terms,
    without_weakest,
)
from .bound import Posterior, in_pairs, mirrored_share
from .codings import (
    as_blocks,
    described,
    fair_objective,
    principal,
    rotated,
    simplest,
    standard_error,
    uncentred,
)
from .slabs import Summarised
from .state import Evidence, MeanField, mean_point

_CHARGE = 3.0  # nats, as for a column with zeros; with less, even slices would often get effects
_SHIFTS = 6  # steps in the effects of blank slices, whose totals are nearly exponential in them

_TRIAL = (4, BRIEF[1])  # sweeps in which a rival must catch up
_EASING = (10, CLOSE[1])  # iterations; with more, a start's loadings saturate their cells
_EASED_RIDGE = 0.2
_SPARE = 1.5  # a term that earns this many times its price on top of it is not tried for removal
_WITHIN_REACH = 4.0  # standard errors, which blocks can gain on a rival after their first sweeps
_OBJECTIVE = attrgetter("objective")


def _without(state: MeanField, dropped: Group) -> MeanField:
    old, evidence = state.posterior, state.evidence
    effects = {modes: effect for modes, effect in old.effects.items() if modes != dropped}
    modes = tuple(mode for modes in effects for mode in modes)
    problem = replace(evidence.problem, effect_modes=modes)
    return MeanField(replace(evidence, problem=problem), replace(old, effects=effects))


def with_paid_effects(state: MeanField, optional: Collection[int]) -> MeanField:
    """Return the state without those optional main effects that do not earn their charge."""
    for modes in (modes for modes in state.posterior.effects if modes[0] in optional):
        if (plain := _without(state, modes)).objective < state.objective + _CHARGE:
            state = plain
    return state


def _counts(cells: Observations) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return by mode each slice's number of zeros, and of other values."""
    totals = [np.zeros((2, size)) for size in cells.shape]
    for indices, codes, counts in cells.batches():
        values = cells.coding.decode(codes)
        for k, is_counted in enumerate([values == 0, values > 0]):
            weights = is_counted * (1 if counts is None else counts)
            for total, index in zip(totals, indices, strict=True):
                total[k] += np.bincount(index, weights, total.shape[1])
    return [total[0] for total in totals], [total[1] for total in totals]


def _are_constant(cells: Observations) -> np.ndarray:
    """Mark the slices of all modes that hold 0s alone, or 1s alone."""
    zeros, ones = map(np.concatenate, _counts(cells))
    return (zeros == 0) != (ones == 0)


class BlankSlices:
    """These are a problem's slices of zeros, or of ones, in the modes that have main effects.

    The ``informed`` groups are left alone, since side information tells of their blank slices too.
    """

    def __init__(self, problem: Problem, informed: Collection[Group]) -> None:
        self._problem, self._found = problem, list[tuple[Group, Blanks]]()
        is_binary = problem.cells.coding == SIGNS
        groups = [g for g in problem.groups if g[0] in problem.effect_modes and g not in informed]
        if not groups or not (is_binary or isinstance(problem.family, Poisson)):
            return
        n_zeros, n_others = _counts(problem.cells)
        for group in groups:
            modes = group[:1] if mirrored_share(problem, group) > 0.5 else group
            zeros, others = (
                np.sum([each[m] for m in modes], axis=0) for each in (n_zeros, n_others)
            )
            self._found.append((group, blanks_among(others, zeros + others)))
            if is_binary:
                self._found.append((group, blanks_among(zeros, zeros + others)))

    def set_aside(self) -> Problem:
        """Return the problem without the surplus slices.

        They stay if other slices would be constant without them, as in blocks that have no noise.
        """
        whole = self._problem.cells
        marks = [np.zeros(size, bool) for size in whole.shape]
        for group, blanks in self._found:
            for mode in group:
                marks[mode] |= blanks.is_surplus
        if not any(map(np.any, marks)):
            return self._problem
        cells = whole.select(Outside(marks))
        if not cells.n_observed or (
            whole.coding == SIGNS and np.any(_are_constant(cells) & ~_are_constant(whole))
        ):
            self._found = [(g, b._replace(is_surplus=b.is_surplus & False)) for g, b in self._found]
            return self._problem
        return replace(self._problem, cells=cells)

    def as_non_members(self, chances: dict[Group, np.ndarray]) -> dict[Group, np.ndarray]:
        """Return the chances of being a member, with none for a blank slice."""
        chances = dict(chances)
        for group, blanks in self._found:
            if group in chances:
                chances[group] = chances[group] * ~blanks.is_blank[:, None]
        return chances

    def put_back(self, problem: Problem, posterior: Posterior) -> tuple[Problem, Posterior]:
        """Return a fit's problem with all slices, and its posterior with effects for them."""
        found = [(group, blanks) for group, blanks in self._found if blanks.is_surplus.any()]
        if not found:
            return problem, posterior
        factors, effects = dict(posterior.factors), dict(posterior.effects)
        for group, blanks in found:
            if group not in problem.constraints or not problem.constraints[group].is_fixed:
                factors[group] = Summarised.of(factors[group]).without(blanks.is_blank)
            for modes in {problem.effect_peers[mode] for mode in group}:
                nothing = Summarised.nothing(len(blanks.is_blank))
                effects[modes] = Summarised.of(effects.get(modes, nothing))
        cells = self._problem.cells.with_numbers(problem.cells.numbers)
        modes = tuple(mode for modes in effects for mode in modes)
        problem = replace(problem, cells=cells, effect_modes=modes)
        posterior = replace(posterior, factors=factors, effects=effects)
        for group, blanks in found * _SHIFTS:
            posterior = _shifted(problem, posterior, group, blanks)
        return problem, posterior


def _shifted(problem: Problem, posterior: Posterior, group: Group, blanks: Blanks) -> Posterior:
    """Move the effects of blank slices, until they predict no more other values than expected."""
    surplus = slice_totals(problem, Slope, mean_point(posterior))
    effects, offset = dict(posterior.effects), posterior.offset
    for modes in {problem.effect_peers[mode] for mode in group}:
        totals = surplus[modes[0]]
        steps = np.sign(totals) * np.log(np.maximum(np.abs(totals) / blanks.expected, 1))
        steps *= blanks.is_blank
        effects[modes] = replace(effects[modes], mean=effects[modes].mean - steps[:, None])
        offset -= problem.fit_offset * len(modes) * float(steps.mean())  # as effects are centred
    return replace(posterior, offset=offset, effects=effects)


def _has_known_columns(problem: Problem) -> bool:
    return any(c.is_fixed or c.is_fused for c in problem.constraints.values())


def can_add_terms(problem: Problem, plan: SearchPlan) -> bool:
    """Tell whether a new term is wanted, and would need no partner and no known column."""
    return plan.searches and not problem.shared and not _has_known_columns(problem)


def _median_shares(problem: Problem, point: Parameters) -> Parameters:
    """Give the columns along a mode of shares a median of zero, as no share sees their level."""
    for group in set(problem.groups) - set(problem.constraints):
        if group == (problem.family.share_mode,):
            columns = point.factors[group[0]]
            point = point.with_factor(group, columns - np.median(columns, axis=0))
    return point


def _without_spare(latest: Sweeps) -> Iterator[MeanField]:
    """Propose the state without its weakest term, if the others might make up for that."""
    state = latest.state
    if state.posterior.rank:
        smaller, r = without_weakest(state)
        price = sum(each.divergence[r] for each in state.posterior.factors.values())
        if smaller.objective - state.objective < _SPARE * price:
            yield smaller


class Route(Enum):
    """These are the starts of a search, and the other codings that it tries for the first."""

    SIGNED, BLOCKS, TURNED, UNCENTRED = range(4)


class TermSearch:
    """This is one search, whose random choices follow the plan's seed.

    It takes the ``routes`` that it is given, and notes as `promising` those that came within a
    standard error of its best. Another seed would not make up for more.
    """

    def __init__(self, evidence: Evidence, plan: SearchPlan, routes: Collection[Route]) -> None:
        self._evidence, self._plan, self._rng = evidence, plan, plan.rng(Stream.TERMS)
        self._brief, self._trial = plan.stopping.rough(BRIEF), plan.stopping.rough(_TRIAL)
        self._routes, self.promising = routes, set[Route]()

    def _tried(self, start: MeanField, goal: float) -> MeanField:
        return ascend(start, self._trial, goal).state

    def _rivalled(self, route: Route, point: Parameters, rival: MeanField) -> MeanField:
        """Try a posterior around another coding of the rival's mean."""
        goal = rival.objective + standard_error(rival)
        found = self._tried(started(rival.evidence, point, is_shrunk=True), goal)
        if found.objective < goal:
            self.promising.add(route)
        return found

    def _race(self, start: MeanField, rival: Sweeps) -> tuple[Sweeps, float]:
        # This start has further sweeps, in which its rival too would have gained.
        goal = rival.state.objective - rival.last_gain
        found = ascend(start, self._trial, goal)
        return found, goal - found.state.objective

    def _settled(self, state: MeanField) -> MeanField:
        """Ascend, and drop the weakest term for as long as the others make up for it."""
        search = Search(ascend(state, self._brief), self._race)
        return search.climb([proposing(_without_spare)]).state

    def _settling(self, start: Posterior, rival: MeanField) -> tuple[MeanField, float]:
        found = self._settled(MeanField(rival.evidence, start))
        return found, rival.objective - found.objective

    def _grow(self, search: Search[Posterior, MeanField]) -> bool:
        """Try new terms if there is room, and tell whether more have stayed than have gone."""
        rank = search.best.posterior.rank
        room = self._plan.rank - rank
        larger = with_new_terms(search.best, room, self._rng) if room > 0 else None
        return larger is not None and search.accepts(larger) and search.best.posterior.rank > rank

    def _grown(self, state: MeanField) -> MeanField:
        return Search(state, self._settling).climb([self._grow])

    def _relaxed(self, problem: Problem, point: Parameters) -> Parameters:
        """Take back some of a ridge fit's shrinkage, under which weak terms would fade."""
        if not point.rank:
            return point
        problem = replace(problem, l2_reg=min(_EASED_RIDGE, problem.l2_reg))
        return refine(problem, point, self._plan.stopping.rough(_EASING)).point

    def _turned(self, state: MeanField) -> MeanField:
        """Return the posterior in its simplest rotation."""
        if Route.TURNED not in self._routes:
            return state
        points = rotated(state.evidence.problem, mean_point(state.posterior))
        turned = [self._rivalled(Route.TURNED, each, state) for each in points]
        goal = state.objective + standard_error(state) / 2
        if near := [each for each in turned if each.objective < goal]:
            return simplest([state, self._settled(simplest(near))])
        return state

    def _uncentred(self, state: MeanField) -> MeanField:
        """Let the terms hold what they can of the main effects, if that pays."""
        point = uncentred(state.evidence.problem, mean_point(state.posterior))
        if point is None or Route.UNCENTRED not in self._routes:
            return state
        return min(state, self._rivalled(Route.UNCENTRED, point, state), key=_OBJECTIVE)

    def _signed(self, dense: Parameters) -> MeanField:
        """Return the posterior that the dense fit leads to."""
        evidence, problem = self._evidence, self._evidence.problem
        start = _median_shares(problem, self._relaxed(problem, principal(problem, dense)))
        # Terms of noise would spoil a rotation, so it comes when they have gone.
        settled = self._settled(started(evidence, start))
        grown = self._grown(self._turned(settled))
        return self._uncentred(grown if grown is settled else self._turned(grown))

    def _blocks(self, dense: Parameters, goal: float) -> list[MeanField]:
        """Return what blocks lead to, unless their first sweeps leave them behind the goal."""
        free = self._evidence
        if not (start := as_blocks(free, dense, self._plan.rank, self._plan.stopping)).rank:
            return []
        supports = {g: OnSupport(start.factors[g[0]] != 0) for g in free.problem.groups}
        start = self._relaxed(with_sparsity(free.problem, supports), start)
        flattering = described(free, start) + free.saturated_loss
        if flattering > goal:
            return []
        choices = {g: choice._replace(starts_sparse=True) for g, choice in free.choices.items()}
        state = self._tried(started(replace(free, choices=choices), start), math.inf)
        if fair_objective(state) > goal:
            return []
        blocks = self._settled(MeanField(free, state.posterior))
        grown = self._grown(blocks)
        return [blocks, grown] if grown is not blocks else [blocks]

    def _finished(self, state: MeanField) -> MeanField:
        return with_paid_effects(state, self._plan.optional_effects)

    def best(self, dense: Parameters) -> MeanField:
        """Search from a dense fit, for a posterior that has nearly converged."""
        problem = self._evidence.problem
        dense = dense.components(in_pairs(problem, dense.weights()) > 0)
        if not can_add_terms(problem, self._plan):
            start = started(self._evidence, _median_shares(problem, self._relaxed(problem, dense)))
            return self._finished(self._settled(start))
        found: dict[Route, list[MeanField]] = {}
        goal = math.inf
        if Route.SIGNED in self._routes:
            found[Route.SIGNED] = [signed := self._signed(dense)]
            goal = fair_objective(signed) + _WITHIN_REACH * standard_error(signed)
        if Route.BLOCKS in self._routes:
            found[Route.BLOCKS] = self._blocks(dense, goal)
        ends = [(route, self._finished(each)) for route in found for each in found[route]]
        best = simplest([state for _, state in ends] or [self._finished(self._signed(dense))])
        goal = fair_objective(best) + standard_error(best)
        self.promising.update(route for route, state in ends if fair_objective(state) <= goal)
        return best
