"""Slices differ in how busy they are, and that must not pass for a pattern.

So the search has main effects in every mode. Those that the user did not ask for, but that the
evidence pays for, end as one component: the level.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._forms.parameters import Factors, Parameters
from ..._objective.problem import Group, Problem
from ..evidence import Posterior
from .loadings import Summarised
from .state import State

Column = TypeVar("Column")

CHARGE = 3.0  # nats, as for a column with zeros; with less, even slices would often get a level
_INTERACTION = 0.05  # the root mean square by which a level may differ from a sum of effects


def with_all_effects(problem: Problem) -> Problem:
    """Return the problem with a main effect in each mode where one could matter."""
    modes = [mode for mode, size in enumerate(problem.cells.shape) if size > 1]
    return replace(problem, effect_modes=tuple(sorted({*modes, *problem.effect_modes})))


def extra_effects(posterior: Posterior, asked: Problem) -> list[Group]:
    return [modes for modes in posterior.effects if modes[0] not in asked.effect_modes]


def room_for_level(problem: Problem) -> int:
    """Return how many components a level takes. In shared modes they come in pairs."""
    return 1 if problem.shared is None else 2


def without_effects(state: State, dropped: list[Group]) -> State:
    old, evidence = state.posterior, state.evidence
    effects = {modes: effect for modes, effect in old.effects.items() if modes not in dropped}
    modes = tuple(sorted(mode for modes in effects for mode in modes))
    problem = replace(evidence.problem, effect_modes=modes)
    return State(replace(evidence, problem=problem), replace(old, effects=effects))


def with_paid_effects(state: State, asked: Problem) -> State:
    """Return the state without the effects that nobody asked for, and that do not earn a level."""
    for modes in extra_effects(state.posterior, asked):
        if (plain := without_effects(state, [modes])).objective < state.objective + CHARGE:
            state = plain
    return state


def _level(effects: Mapping[int, np.ndarray], shape: Sequence[int]) -> tuple[float, Factors]:
    """Return a constant, and a term with positive loadings that is nearly it plus these effects.

    For effects a and b, w (1 + a / w) (1 + b / w) tends to w + a + b as w grows.
    """
    spreads = np.array([effect.std() for effect in effects.values()])
    interaction = np.sqrt(np.sum(np.triu(np.outer(spreads, spreads), 1) ** 2))
    weight = max(
        interaction / _INTERACTION, *(2 * np.abs(e).max() + 1e-9 for e in effects.values())
    )
    columns = [1 + effects.get(mode, np.zeros(size)) / weight for mode, size in enumerate(shape)]
    return float(weight), [weight ** (1 / len(shape)) * column[:, None] for column in columns]


def _by_group(
    columns: Sequence[Column], nothing: Callable[[int], Column], asked: Problem
) -> dict[Group, list[Column]]:
    """Return the columns that a level adds to each factor. In shared modes its partner is empty."""
    if asked.shared is None:
        return {group: [columns[group[0]]] for group in asked.groups}
    return {
        g: [columns[g[0]], columns[g[1]] if g is asked.shared else nothing(asked.cells.shape[g[0]])]
        for g in asked.groups
    }


def point_with_level(point: Parameters, asked: Problem) -> Parameters:
    """Return the point with the effects that were not asked for as its first component.

    Its last components must be empty, and make room.
    """
    extra = {m: effect for m, effect in point.effects.items() if m not in asked.effect_modes}
    if not extra:
        return point
    weight, columns = _level(extra, point.shape)
    new = replace(
        point,
        offset=point.offset - weight,
        effects={m: point.effects[m] for m in point.effects if m not in extra},
    )
    for group, added in _by_group(columns, lambda size: np.zeros((size, 1)), asked).items():
        new = new.with_factor(group, np.hstack([*added, point.factors[group[0]]])[:, : point.rank])
    return new


def posterior_with_level(posterior: Posterior, asked: Problem) -> Posterior:
    """Return the posterior with the effects that were not asked for as a further, first term."""
    if not (extra := extra_effects(posterior, asked)):
        return posterior
    by_mode = {mode: Summarised.of(posterior.effects[modes]) for modes in extra for mode in modes}
    centred = {mode: each.mean[:, 0] - each.mean.mean() for mode, each in by_mode.items()}
    weight, means = _level(centred, asked.cells.shape)
    scale = weight ** (2 / len(means) - 2)
    columns = [
        Summarised.sure(mean, scale * by_mode[m].variance if m in by_mode else 0.0)
        for m, mean in enumerate(means)
    ]
    factors = {
        group: Summarised.side_by_side([*added, Summarised.of(posterior.factors[group])])
        for group, added in _by_group(columns, Summarised.nothing, asked).items()
    }
    effects = {modes: each for modes, each in posterior.effects.items() if modes not in extra}
    return Posterior(posterior.offset - weight, factors, effects)
