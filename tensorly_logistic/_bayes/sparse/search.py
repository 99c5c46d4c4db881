"""Search for the best posterior: from a signed start and from blocks, adding and dropping terms."""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..._forms.parameters import Parameters
from ..._objective.constraints import OnSupport
from ..._objective.problem import Problem
from ..._objective.problem_variants import with_sparsity
from ..._solvers.projected import refine
from ..._solvers.stopping import BRIEF, CLOSE
from ..._tuning.plan import SearchPlan
from ..fading import in_pairs
from .ascent import ascend, started
from .blocks import as_blocks, described
from .effects import with_paid_effects
from .rotations import principal, rotated, uncentred
from .simplicity import fair_objective, simplest, standard_error
from .state import Evidence, State, mean_point
from .terms import with_idle_partners_silenced, with_new_terms, without_weakest

_TRIAL = (4, BRIEF[1])  # sweeps in which a rival must catch up
_EASING = (10, CLOSE[1])  # iterations; with more, a start's loadings saturate their cells
_EASED_RIDGE = 0.2
_SPARE = 1.5  # a term that earns this many times its price on top of it is not tried for removal
_WITHIN_REACH = 4.0  # standard errors, which blocks can gain on a rival after their first sweeps
_OBJECTIVE = attrgetter("objective")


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


def _without_spare(state: State) -> State | None:
    """Return the state without its weakest term, if the others might make up for that."""
    if not state.posterior.rank:
        return None
    smaller, r = without_weakest(state)
    price = sum(each.divergence[r] for each in state.posterior.factors.values())
    return smaller if smaller.objective - state.objective < _SPARE * price else None


class Search:
    """This is one search, whose random choices follow the plan's seed."""

    def __init__(self, evidence: Evidence, plan: SearchPlan) -> None:
        self._evidence, self._plan, self._rng = evidence, plan, plan.rng(5)
        self._brief, self._trial = plan.stopping.rough(BRIEF), plan.stopping.rough(_TRIAL)

    def _tried(self, state: State) -> State:
        return ascend(state, self._trial).state

    def _settled(self, state: State) -> State:
        """Ascend, and drop the weakest term for as long as the others make up for it."""
        latest = ascend(state, self._brief)
        while (start := _without_spare(state := latest.state)) is not None:
            smaller = ascend(start, self._trial)
            # The rival had further sweeps, in which this state too would have gained.
            if smaller.state.objective >= state.objective - latest.last_gain:
                break
            latest = smaller
        if (quieter := with_idle_partners_silenced(state)) is not None:
            return min(state, self._tried(State(state.evidence, quieter)), key=_OBJECTIVE)
        return state

    def _grown(self, state: State) -> State:
        """Add terms while there is room, until a search brings none."""
        room = self._plan.rank
        while (n_terms := state.posterior.rank) < room:
            if (larger := with_new_terms(state, room - n_terms, self._rng)) is not None:
                state = min(state, self._settled(State(state.evidence, larger)), key=_OBJECTIVE)
            if state.posterior.rank <= n_terms:
                break
        return state

    def _eased(self, problem: Problem, point: Parameters) -> Parameters:
        """Take back some of a ridge fit's shrinkage, under which weak terms would fade."""
        if not point.rank:
            return point
        problem = replace(problem, l2_reg=min(_EASED_RIDGE, problem.l2_reg))
        return refine(problem, point, self._plan.stopping.rough(_EASING)).point

    def _turned(self, state: State) -> State:
        """Return the posterior in its simplest rotation."""
        points = rotated(state.evidence.problem, mean_point(state.posterior))
        turned = [self._tried(started(state.evidence, each, is_shrunk=True)) for each in points]
        goal = state.objective + standard_error(state) / 2
        if near := [each for each in turned if each.objective < goal]:
            return simplest([state, self._settled(simplest(near))])
        return state

    def _uncentred(self, state: State) -> State:
        """Let the terms hold what they can of the main effects, if that pays."""
        if (point := uncentred(state.evidence.problem, mean_point(state.posterior))) is None:
            return state
        trial = self._tried(started(state.evidence, point, is_shrunk=True))
        return min(state, trial, key=_OBJECTIVE)

    def _signed(self, dense: Parameters) -> State:
        """Return the posterior that the dense fit leads to."""
        evidence, problem = self._evidence, self._evidence.problem
        start = _median_shares(problem, self._eased(problem, principal(problem, dense)))
        # Terms of noise would spoil a rotation, so it comes when they have gone.
        settled = self._settled(started(evidence, start))
        grown = self._grown(self._turned(settled))
        return self._uncentred(grown if grown is settled else self._turned(grown))

    def _blocks(self, dense: Parameters, rival: State) -> list[State]:
        """Return what blocks lead to, unless they are far behind."""
        free, goal, error = self._evidence, fair_objective(rival), standard_error(rival)
        if not (start := as_blocks(free, dense, self._plan.rank, self._plan.stopping)).rank:
            return []
        supports = {g: OnSupport(start.factors[g[0]] != 0) for g in free.problem.groups}
        start = self._eased(with_sparsity(free.problem, supports), start)
        flattering = described(free, start) + free.saturated_loss
        if flattering > goal + _WITHIN_REACH * error:
            return []
        choices = {g: choice._replace(starts_sparse=True) for g, choice in free.choices.items()}
        state = self._tried(started(replace(free, choices=choices), start))
        if fair_objective(state) > goal + _WITHIN_REACH * error:
            return []
        blocks = self._settled(State(free, state.posterior))
        grown = self._grown(blocks)
        return [blocks, grown] if grown is not blocks else [blocks]

    def _finished(self, state: State) -> State:
        return with_paid_effects(state, self._plan.optional_effects)

    def best(self, dense: Parameters) -> State:
        """Search from a dense fit, for a posterior that has nearly converged."""
        problem = self._evidence.problem
        dense = dense.components(in_pairs(problem, dense.weights()) > 0)
        if not can_add_terms(problem, self._plan):
            start = started(self._evidence, _median_shares(problem, self._eased(problem, dense)))
            return self._finished(self._settled(start))
        signed = self._signed(dense)
        return simplest(list(map(self._finished, [signed, *self._blocks(dense, signed)])))
