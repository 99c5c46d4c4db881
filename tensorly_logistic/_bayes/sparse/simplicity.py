"""Among codings that fit about equally well, choose the one that people expect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from .state import State, by_mode
from .terms import removal_gains

_WORTH = 0.1  # the share of the terms' evidence that a simpler coding may lose


def _has_contrast(state: State) -> bool:
    """Tell whether a term raises some of its members' cells and lowers others."""
    chances, means = state.posterior.inclusion(), by_mode(state.posterior.factors, "mean")
    signs = [np.sign(mean) * (chance > 0.5) for chance, mean in zip(chances, means, strict=True)]
    net, whole = (np.prod([f(s).sum(axis=0) for s in signs], axis=0) for f in (np.sign, np.abs))
    return bool(np.any(np.abs(net) < whole))


def _breadth(state: State) -> float:
    """Return over how many cells an average term spreads, in a slice of the longest mode.

    That mode's slices have the fewest cells, and so the vaguest loadings. A column counts as so
    many equal loadings as would be as concentrated, so that dense ones differ too.
    """
    means = by_mode(state.posterior.factors, "mean")
    counts = [np.abs(mean).sum(axis=0) ** 2 / (np.sum(mean**2, axis=0) + 1e-300) for mean in means]
    if untied := [group[0] for group in state.posterior.factors if len(group) == 1]:
        del counts[max(untied, key=lambda mode: len(means[mode]))]
    return float(np.prod(counts, axis=0).sum() / max(state.posterior.rank, 1))


def _naming_cost(rows: np.ndarray) -> float:
    """Return the nats that it takes to list the distinct rows, and to say which each row is."""
    counts = np.unique(rows, axis=0, return_counts=True)[1]
    per_kind = rows.shape[1] * np.log(3) + np.log(len(rows)) / 2
    return float(len(counts) * per_kind - counts @ np.log(counts / len(rows)))


def fair_objective(state: State) -> float:
    """Return the objective, less what blocks pay twice where one's members imply another's.

    The priors of columns are independent, so they make k blocks that split a mode look dearer
    than k - 1 contrasts.
    """
    if state.posterior.rank < 2 or _has_contrast(state):
        return state.whole_objective
    saving = 0.0
    for loadings in state.posterior.factors.values():
        signs = (np.sign(loadings.mean) * (loadings.inclusion() > 0.5)).astype(np.int8)
        apart = len(signs) * sum(entr(np.mean(signs == sign, axis=0)).sum() for sign in (-1, 0, 1))
        saving += max(apart - _naming_cost(signs), 0)
    return state.whole_objective - saving


def standard_error(state: State) -> float:
    """Return about how much the objective would change with new data: its square root."""
    return float(np.sqrt(max(state.objective, 0)))


def simplest(states: Sequence[State]) -> State:
    """Return the narrowest of those within half a standard error of the best.

    Where the terms are faint that would be too lenient, so it must also keep most of their worth.
    """
    if len(states) == 1:
        return states[0]
    objectives = list(map(fair_objective, states))
    best = states[int(np.argmin(objectives))]
    slack = min(standard_error(best) / 2, _WORTH * -removal_gains(best).clip(None, 0).sum())
    near = [s for s, o in zip(states, objectives, strict=True) if o <= min(objectives) + slack]
    return min(near, key=_breadth)
