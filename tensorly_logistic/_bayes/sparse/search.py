"""Search for the best posterior: from several starts, and by adding and dropping terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np

from ..._forms.parameters import Parameters
from ..._objective.constraints import Unconstrained
from ..._objective.problem import Group, Problem
from ..._solvers.stopping import BRIEF, Stopping
from ..._tuning.plan import SearchPlan
from ..fading import in_pairs
from .ascent import Ascent, ascend, started
from .loadings import DENSE, SPARSE, Choice
from .matrix_starts import as_blocks, rotated
from .state import Evidence, State, mean_point
from .temperature import temperature
from .terms import removal_gains, with_idle_partners_silenced, with_new_terms, without

_TRIAL = (4, BRIEF[1])  # sweeps in which a rival must catch up
_OBJECTIVE = attrgetter("objective")


def _rivals(state: State, trial: Stopping | None) -> Iterator[State]:
    """Yield states with fewer terms. The gains are only estimates, so each may need a try."""
    gains = removal_gains(state)
    levels = np.unique(gains[gains > 0])[::-1]  # the terms of a pair have one gain
    for dropped in [gains > 0] * (len(levels) > 1) + [gains == level for level in levels]:
        yield State(state.evidence, without(state, dropped))
    if trial is not None and len(gains):  # the others may yet make up for the weakest
        yield ascend(State(state.evidence, without(state, gains == gains.max())), trial).state


def _pruned(state: State, trial: Stopping | None) -> State | None:
    """Return a better state with fewer terms, if there is one."""
    return next((each for each in _rivals(state, trial) if each.objective < state.objective), None)


def _settled(state: State, stopping: Stopping) -> State:
    """Ascend, and drop terms for as long as that helps."""
    state, trial = ascend(state, stopping).state, stopping.rough(_TRIAL)
    while (smaller := _pruned(state, trial)) is not None:
        state = smaller
    if (quieter := with_idle_partners_silenced(state)) is not None:
        return min(state, ascend(State(state.evidence, quieter), trial).state, key=_OBJECTIVE)
    return state


def converged(state: State, stopping: Stopping) -> Ascent:
    """Ascend to the end, and go on without any term that has faded on the way."""
    state, history, status = ascend(state, stopping)
    while status == "converged" and (smaller := _pruned(state, None)) is not None:
        state, more, status = ascend(smaller, stopping.spent(len(history)))
        history += more
    return Ascent(state, history, status)


def _grown(state: State, rank: int, stopping: Stopping, rng: np.random.Generator) -> State:
    """Add terms while there is room, until a search brings none."""
    while (n_terms := state.posterior.rank) < rank:
        if (larger := with_new_terms(state, rank - n_terms, rng)) is not None:
            state = min(state, _settled(State(state.evidence, larger), stopping), key=_OBJECTIVE)
        if state.posterior.rank <= n_terms:
            break
    return state


def _best_start(evidence: Evidence, dense: Parameters, stopping: Stopping) -> State:
    """Return the best posterior that the dense fit leads to, in any of its rotations."""
    starts = [
        started(evidence, start) for start in list(rotated(evidence.problem, dense)) or [dense]
    ]
    if len(starts) > 1:
        starts = [ascend(start, stopping.rough(_TRIAL)).state for start in starts]
    best = _settled(min(starts, key=_OBJECTIVE), stopping)
    # Components of noise spoil a rotation, so turn again without them.
    again = (
        rotated(evidence.problem, mean_point(best.posterior))
        if best.posterior.rank < dense.rank
        else ()
    )
    return min([best, *(_settled(started(evidence, p), stopping) for p in again)], key=_OBJECTIVE)


def _choice(problem: Problem, group: Group, may_be_sparse: bool) -> Choice:
    constraint = problem.constraints.get(group, Unconstrained())
    if constraint.is_fixed or constraint.is_fused:
        return Choice(())
    return Choice(SPARSE if may_be_sparse else DENSE, constraint.is_non_negative)


def evidence_for(problem: Problem, dense: Parameters, sparse: Sequence[Group]) -> Evidence:
    """Return the problem with priors that allow zeros in the ``sparse`` groups."""
    choices = {group: _choice(problem, group, group in sparse) for group in problem.groups}
    return Evidence(problem.quick(), choices, temperature(problem, dense))


def _levelled(problem: Problem, point: Parameters) -> Parameters:
    """Give the columns along a mode of shares a median of zero, as no share sees their level."""
    for group in set(problem.groups) - set(problem.constraints):
        if group == (problem.family.share_mode,):
            columns = point.factors[group[0]]
            point = point.with_factor(group, columns - np.median(columns, axis=0))
    return point


def can_add_terms(problem: Problem, plan: SearchPlan) -> bool:
    """Tell whether a new term is wanted, and would need no partner and no known column."""
    has_known = any(c.is_fixed or c.is_fused for c in problem.constraints.values())
    return plan.searches and not problem.shared and not has_known


def best_posterior(evidence: Evidence, dense: Parameters, plan: SearchPlan) -> State:
    """Search from a dense fit, for a posterior that has nearly converged."""
    problem, stopping = evidence.problem, plan.stopping.rough(BRIEF)
    dense = dense.components(in_pairs(problem, dense.weights()) > 0)
    dense = _levelled(problem, dense)
    if not can_add_terms(problem, plan):
        return _settled(started(evidence, dense), stopping)
    best = _grown(_best_start(evidence, dense, stopping), plan.rank, stopping, plan.rng(5))
    blocks = as_blocks(problem, mean_point(best.posterior), plan.rank, stopping)
    return min([best, *(_settled(started(evidence, p), stopping) for p in blocks)], key=_OBJECTIVE)
