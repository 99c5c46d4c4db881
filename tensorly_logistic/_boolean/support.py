"""Keep only the members' loadings, and fit those and the background once more."""

from __future__ import annotations

import numpy as np

from .._models.membership import least_listed
from .ascent import State
from .events import Events, swapped
from .membership import leading_sides
from .mixture import Prior

_REFITS = 30  # sweeps on the chosen support
_PROBES = 1 << 12  # cells, which tell the rate of an average slice


def chosen_members(events: Events, state: State, fdr: float | None) -> np.ndarray:
    """Mark the likely members, or fewer if their expected false share exceeds ``fdr``."""
    members, is_open = state.chances > 0.5, np.zeros_like(state.is_free)
    if fdr is not None:
        for span in (events.spans[side] for side in leading_sides(events)):
            is_open[span, 1:] = state.is_free[span, 1:]
        members[is_open] = state.chances[is_open] > least_listed([state.chances[is_open]], fdr)
    if events.shared:
        first, second = map(events.span_of, events.shared)
        members[second] = members[first][:, swapped(state.rank + 1)]
    members[:, 0] = True
    return members


def _average_background(events: Events, state: State, side: int) -> float:
    """Return the background loading that alone gives a slice as many ones as others have."""
    rng, prior = np.random.default_rng(0), Prior(*state.priors[side])
    factors = events.by_mode(state.mean)
    del factors[events.sides[side][0]]
    others = np.prod([f[rng.integers(len(f), size=_PROBES)] for f in factors], axis=0)
    stays_zero = 1 - prior.share * -np.expm1(-prior.high * others)
    return -np.log(stays_zero.prod(axis=1).mean() + 1e-9) / (others[:, 0].mean() + 1e-100)


def chances_of_holes(events: Events, state: State) -> np.ndarray:
    """Return the chance of a one in each listed missing cell, given `with_exact_chances`."""
    if_member, chances = (
        each[events.holes].prod(axis=0) for each in (state.geometric, state.chances)
    )
    stays_zero = 1 + chances[:, 1:] * np.expm1(-if_member[:, 1:])
    return 1 - np.exp(-state.mean[events.holes, 0].prod(axis=0)) * stays_zero.prod(axis=1)


def on_support(events: Events, state: State, members: np.ndarray, learns: bool) -> State:
    """Return the state with zeros for outsiders, whose ones the other loadings take over."""
    state = state._replace(mean=state.mean * (members | ~state.is_free)).copy()
    for _ in range(_REFITS):
        expected = events.ones.allocate(state.mean)[1]
        if learns and expected[:, 0].any():  # a narrow prior would keep the background too low
            ratio = expected[:, 0].sum() / events.order / events.total_rates(state.mean[:, :1])
            growth = np.append(ratio ** (1 / events.order), np.ones(state.rank))
            for side, span in enumerate(events.spans):
                state.rescale(side, span, growth)
        for side, counts, exposure in events.statistics(state.mean, expected):
            (_, _, high, shape, spread), span = state.priors[side], events.spans[side]
            high = high * events.scales(side, spread)
            new = members[span] * (shape + counts) / (shape / high + exposure)
            new *= events.damping(side, state.mean[span], new) if learns else 1
            np.copyto(state.mean[span], new, where=state.is_free[span])
    for side, span in enumerate(events.spans):
        if (is_empty := state.is_free[span, 0] & ~events.is_seen[span, 0]).any():
            state.mean[span, 0][is_empty] = _average_background(events, state, side)
    return state
