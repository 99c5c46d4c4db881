"""Turn a variational posterior into probabilities of membership, and loadings with exact zeros.

That posterior is too sure of itself: a slice that looks like an outsider is given no counts, and
so stays one. Each loading is therefore judged again by its exact likelihood, on a grid.
"""

from __future__ import annotations

import numpy as np

from .._families.noisy_or import LEAST_RATE
from .._models.inclusion import discoveries
from .ascent import State
from .events import Events, swapped
from .mixture import Prior

# In units of the members' mean. The bins are finer than either distribution is narrow.
_EDGES = np.geomspace(1e-3, 8, 33)[:-1]
_GRID = np.append(0, _EDGES * np.sqrt(_EDGES[1] / _EDGES[0]))
_AT_MEAN = int(np.searchsorted(_GRID, 1))
_SLIGHT = 0.02  # of a one's rate; a member that would add less acts on its likelihood linearly
_AT_ONCE = 1 << 15  # ones, each with a row of the grid
_REFITS = 30  # sweeps on the chosen support
_PROBES = 1 << 12  # cells, which tell the rate of an average slice

Roles = list[tuple[int, int]]  # the modes and columns in which a column of loadings acts


def _roles(events: Events, side: int, part: int, width: int) -> Roles:
    if events.shared is None or not events.is_shared(side):
        return [(mode, part) for mode in events.sides[side]]
    return list(zip(events.shared, (part, swapped(width)[part]), strict=True))


def _log_likelihoods(
    events: Events,
    mean: np.ndarray,
    rates: np.ndarray,
    role: tuple[int, int],
    grid: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """Return what its ones in one role say of each slice's loading, at its scale times the grid."""
    from scipy.sparse import csc_matrix

    (mode, column), ones = role, events.ones
    loadings = mean[:, column].take(ones.rows)
    others, span = np.delete(loadings, mode, axis=0).prod(axis=0), events.span_of(mode)
    rest, slices = (rates - others * loadings[mode]).clip(LEAST_RATE), ones.rows[mode] - span.start
    size = span.stop - span.start
    others *= np.broadcast_to(scales[:, 0], size)[slices]
    is_slight = others * grid[_AT_MEAN] < _SLIGHT * rest
    slopes = ones.weights * is_slight * others / -np.expm1(-rest)
    total, close = np.outer(np.bincount(slices, slopes, size), grid), np.flatnonzero(~is_slight)
    for cells in np.array_split(close, 1 + len(close) // _AT_ONCE):
        tried = rest[cells, None] + others[cells, None] * grid
        entries = ones.weights[cells], slices[cells], np.arange(len(cells) + 1)
        total += csc_matrix(entries, (size, len(cells))) @ (tried + np.log(-np.expm1(-tried)))
    return total


def _judge(events: Events, state: State, rates: np.ndarray, side: int, part: int) -> None:
    """Move one column of a side to its exact posterior, and the ones' rates with it, in place."""
    prior, roles = (
        Prior(*state.priors[side, :, part : part + 1]),
        _roles(events, side, part, state.rank + 1),
    )
    grid, columns = _GRID * prior.high, sorted({own for _, own in roles})
    scales = events.scales(side, prior.spread)
    scores = sum(_log_likelihoods(events, state.mean, rates, role, grid, scales) for role in roles)
    for acting, own in {(events.side_of[mode], own) for mode, own in roles}:
        scores -= events.exposure(state.mean[:, [own]], acting) * scales * grid
    likelihoods = np.exp(scores - np.max(scores, axis=1, keepdims=True))
    masses = prior.masses(_EDGES * prior.high)
    total = likelihoods @ masses.sum(axis=0)
    mean = scales[:, 0] * (likelihoods @ (masses.sum(axis=0) * grid)) / total
    found = mean, likelihoods @ masses[1] / total
    rates -= events.ones.rates(state.mean[:, columns])
    for mode, own in roles:
        span = events.span_of(mode)
        for array, new in zip((state.mean, state.chances), found, strict=True):
            np.copyto(array[span, own], new, where=state.is_free[span, own])
    rates += events.ones.rates(state.mean[:, columns])


def _leading_sides(events: Events) -> list[int]:
    """Return the sides, without the one that repeats another as the second of shared modes."""
    return [k for k, side in enumerate(events.sides) if side != (events.shared or ())[1:]]


def with_exact_chances(events: Events, state: State, n_rounds: int = 2) -> State:
    """Return the state with calibrated chances, which are zero for slices without cells."""
    state, rates = state.copy(), events.ones.rates(state.mean)
    for side in _leading_sides(events) * n_rounds:
        for part in 1 + np.flatnonzero(state.is_free[events.spans[side], 1:].any(axis=0)):
            _judge(events, state, rates, side, int(part))
    is_seen = events.is_seen.copy()
    if events.shared:
        first, second = map(events.span_of, events.shared)
        is_seen[first] = is_seen[second] = is_seen[first] | is_seen[second]
    return state._replace(chances=state.chances * (is_seen | ~state.is_free))


def chosen_members(events: Events, state: State, fdr: float | None) -> np.ndarray:
    """Mark the likely members, or as many as keep the expected false share within ``fdr``."""
    members, is_open = state.chances > 0.5, np.zeros_like(state.is_free)
    if fdr is not None:
        for span in (events.spans[side] for side in _leading_sides(events)):
            is_open[span, 1:] = state.is_free[span, 1:]
        members[is_open] = discoveries(state.chances[is_open], fdr)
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
