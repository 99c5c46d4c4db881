"""Raise the bound in turns with the parameters that it takes as known."""

from __future__ import annotations

from dataclasses import replace

from ..._solvers.stopping import Stopping
from ..._tuning.turns import own_parameters, whole_scale
from ..known_parameters import KnownParameters
from .ascent import Ascent
from .search import converged
from .state import State


def converged_with_parameters(state: State, stopping: Stopping) -> Ascent:
    """Return the end of the ascent, with a history that includes the saturated loss."""
    known, history = KnownParameters(state.evidence.problem, state.posterior), list[float]()
    while True:
        problem, shift = state.evidence.problem, state.whole_objective - state.objective
        watched = whole_scale(problem, stopping.spent(len(history)), shift)[0]
        state, more, status = converged(state, watched)
        history += [value + shift for value in more]
        if status != "converged" or not len(own_parameters(problem)):
            return Ascent(state, history, status)
        evidence = replace(state.evidence, problem=known.refitted(problem, state.posterior))
        trial = State(evidence, state.posterior)
        gain = (state.whole_objective - trial.whole_objective) * evidence.temperature
        if gain < stopping.small_gain(problem, state.objective * evidence.temperature):
            return Ascent(trial if gain > 0 else state, history, status)
        state = trial
