"""Turn a posterior into probabilities of membership, and refit the members' loadings.

The variational posterior is too sure of itself: a slice that looks like an outsider is given no
counts, and so stays one. Each loading is therefore judged again by its exact likelihood, on a grid.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammainc, logit, logsumexp, softmax

from .._families.binary import LEAST_RATE
from .._model.membership import SIZES, ColumnEvidence, SlabPrior, least_listed, slabs_of
from .ascent import PartsPosterior
from .events import Events, swapped
from .mixture import MEMBER_SHAPES, OUTSIDER_SHAPE, GammaPrior

_SPAN = 6.0  # the largest loading that is tried, in units of the members' mean
# The outsiders' distribution, in bins that are narrower than most slices' likelihoods.
_TOUCH_EDGES = np.geomspace(0.03, 30, 20)  # in units of the outsiders' mean
_TOUCHES = _TOUCH_EDGES / np.sqrt(_TOUCH_EDGES[1] / _TOUCH_EDGES[0])
_TOUCH_MASSES = np.diff(gammainc(OUTSIDER_SHAPE, OUTSIDER_SHAPE * _TOUCH_EDGES), prepend=0)
_HANDED = (0, 0.05, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9)  # of a part's rate, tried in turn
_SLIGHT = 0.02  # of a one's rate; a member that would add less acts on its likelihood linearly
_AT_ONCE = 1 << 12  # ones, whose rates on the grid fit in the cache
_CERTAIN = 100.0  # log-odds of a prior under which every slice is a member

Roles = list[tuple[int, int]]  # the modes and columns in which a column of loadings acts

_REFITS = 30  # sweeps on the chosen support
_PROBES = 1 << 12  # cells, which tell the rate of an average slice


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
    """Return what its ones in one role say of each slice's loading, at its scale times the grid.

    The grid starts at zero, to which the others are compared.
    """
    (mode, column), ones, span = role, events.ones, events.span_of(role[0])
    own, size = np.ascontiguousarray(mean[:, column]), span.stop - span.start
    others = math.prod(
        (own.take(row) for m, row in enumerate(ones.rows) if m != mode), start=ones.scales
    )
    slices = ones.rows[mode] - np.intp(span.start)
    rest = np.maximum(rates - others * own[span].take(slices), LEAST_RATE)
    others *= scales[:, 0].take(slices, mode="clip")
    is_slight = others * (grid.max() / _SPAN / _SLIGHT) < rest
    slopes = ones.weights * is_slight * others / -np.expm1(-rest)
    total, close = np.outer(grid, np.bincount(slices, slopes, size)), np.flatnonzero(~is_slight)
    close = close[np.argsort(slices[close].astype(np.min_scalar_type(size)), kind="stable")]
    for start in range(0, len(close), _AT_ONCE):
        cells = close[start : start + _AT_ONCE]
        given = grid, rest[cells], others[cells], ones.weights[cells]
        steps, rate, slope, weights = (each.astype(np.float32) for each in given)
        tried = rate + steps[:, None] * slope
        half = np.tanh(tried / 2)  # NumPy has vector loops for this, and none for expm1
        tried += np.log(2 * half / (1 + half))
        firsts = np.flatnonzero(np.diff(slices[cells], prepend=-1))
        total[:, slices[cells[firsts]]] += np.add.reduceat(tried * weights, firsts, axis=1)
    return (total[1:] - total[0]).T


def _log_ratios(
    events: Events,
    state: PartsPosterior,
    rates: np.ndarray,
    roles: Roles,
    grid: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """Return the log likelihood of each slice's scale times the grid, over that of zero."""
    with_zero = np.append(0, grid)
    scores = sum(
        _log_likelihoods(events, state.mean, rates, role, with_zero, scales) for role in roles
    )
    for acting, own in {(events.side_of[mode], own) for mode, own in roles}:
        scores -= events.exposure(state.mean[:, [own]], acting) * scales * grid
    return np.asarray(scores)


def _inside(
    events: Events, state: PartsPosterior, rates: np.ndarray, side: int, part: int
) -> np.ndarray:
    """Return the log likelihood of each size of a member's loading over that of zero."""
    prior = GammaPrior(*state.priors[side, :, part : part + 1])
    roles, scales = _roles(events, side, part, state.rank + 1), events.scales(side, prior.spread)
    return _log_ratios(events, state, rates, roles, _SPAN * SIZES * prior.high, scales)[:, None]


def _learned_slab(prior: GammaPrior) -> np.ndarray:
    """Return the gamma distribution of a column's members, on the grid of sizes."""
    return softmax(prior.shape * (np.log(SIZES) - _SPAN * SIZES))[None]


def _column(
    events: Events, state: PartsPosterior, rates: np.ndarray, side: int, part: int
) -> ColumnEvidence:
    """Return the likelihoods of a column's loadings, beside those of outsiders.

    An outsider has only its background, so a weak member of a strong part stands out. In a network,
    though, neighbouring groups touch. There a member must be like the others, for how busy it is.
    """
    inside = _inside(events, state, rates, side, part)
    if events.n_roles(side) == 1:
        return ColumnEvidence(inside, slabs_of(1))
    prior = GammaPrior(*state.priors[side, :, part : part + 1])
    roles = _roles(events, side, part, state.rank + 1)
    touch = prior.low * events.scales(side, prior.spread)
    touching = _log_ratios(events, state, rates, roles, _TOUCHES, touch)
    outside = logsumexp(touching, axis=1, b=_TOUCH_MASSES)[:, None, None]
    return ColumnEvidence(inside - outside, _learned_slab(prior)[None])


def _relearn(prior: np.ndarray, members: np.ndarray, share: float) -> None:
    """Fit a `GammaPrior` in place to the members that were judged, in units of its old mean."""
    old, mean = GammaPrior(*prior), members.mean()
    shape = 0.5 / (np.log(mean) - np.log(members).mean() + 1e-9)
    prior[:] = old._replace(
        share=np.array(share),
        high=old.high * mean,
        shape=np.clip(shape, MEMBER_SHAPES[0], old.shape),
    )


def _judge(
    events: Events, state: PartsPosterior, rates: np.ndarray, side: int, part: int, learns: bool
) -> None:
    """Move one column of a side to its exact posterior, and the ones' rates with it, in place."""
    prior = GammaPrior(*state.priors[side, :, part : part + 1])
    roles = _roles(events, side, part, state.rank + 1)
    column = _column(events, state, rates, side, part)
    if learns:
        used, (chances,) = column.likeliest(), column.chances()
    else:
        used = SlabPrior(float(logit(prior.share.item())), _learned_slab(prior))
        (chances,) = column.chances_under(used)
    mean, if_member = (column.moments(each)[1] for each in (used, used._replace(log_odds=_CERTAIN)))
    unit = _SPAN * prior.high * events.scales(side, prior.spread)[:, 0]
    found = unit * mean, unit * if_member, chances
    if learns and events.n_roles(side) == 1 and np.any(chances > 0.5):
        share = (chances.sum() + 1) / (len(chances) + 2)
        _relearn(state.priors[side, :, part], _SPAN * if_member[chances > 0.5], share)
    columns = sorted({own for _, own in roles})
    rates -= events.ones.rates(state.mean[:, columns])
    for mode, own in roles:
        span = events.span_of(mode)
        for array, new in zip(state, found, strict=False):
            np.copyto(array[span, own], new, where=state.is_free[span, own])
    rates += events.ones.rates(state.mean[:, columns])


def _handed_back(events: Events, state: PartsPosterior, part: int, share: float) -> PartsPosterior:
    """Return a matrix's state in which the background has taken this share of a part's rate."""
    (short, long) = sorted(events.spans, key=lambda span: span.stop - span.start)
    mean = state.mean.copy()
    mean[short, 0] += share * mean[long, part].sum() / mean[long, 0].sum() * mean[short, part]
    mean[long, part] *= 1 - share
    return state._replace(mean=mean)


def _exact_evidence(events: Events, state: PartsPosterior, side: int, part: int) -> float:
    """Return the log likelihood, averaged over one column's loadings under their best prior."""
    rest = np.delete(state.mean, part, axis=1)
    at_zero = events.ones.allocate(rest)[0] - events.total_rates(rest).sum()
    inside = _inside(events, state, events.ones.rates(state.mean), side, part)
    return at_zero + ColumnEvidence(inside, slabs_of(1, is_rough=True)).evidence


def with_own_background(events: Events, state: PartsPosterior) -> PartsPosterior:
    """Hand the background as much of each part of a matrix as the exact likelihood asks for.

    With few cells in a row, the bound favours a part that takes all the ones of its columns. Any
    row with a single one would then be a sure member.
    """
    if events.order > 2 or len(events.sides) < 2 or not state.is_free[:, 0].all():
        return state
    long = max(range(2), key=lambda side: (events.shape[side], side))
    for part in (1 + np.flatnonzero(state.is_free[events.spans[long], 1:].all(axis=0))).tolist():
        most = -np.inf
        for option in [_handed_back(events, state, part, share) for share in _HANDED]:
            if (evidence := _exact_evidence(events, option, long, part)) < most:
                break
            state, most = option, evidence
    return state


def leading_sides(events: Events) -> list[int]:
    """Return the sides, the longest first, without the second of shared modes."""
    sides = [k for k, side in enumerate(events.sides) if side != (events.shared or ())[1:]]
    return sorted(sides, key=lambda k: -events.shape[events.sides[k][0]])


def with_exact_chances(
    events: Events, state: PartsPosterior, n_rounds: int = 2, learns: bool = True
) -> PartsPosterior:
    """Return the state with each slice's chance to be a member, which is zero without cells.

    In the place of the geometric means, it has the loadings that they would have as members.
    """
    state, rates = state.copy(), events.ones.rates(state.mean)
    for side in leading_sides(events) * n_rounds:
        for part in 1 + np.flatnonzero(state.is_free[events.spans[side], 1:].any(axis=0)):
            _judge(events, state, rates, side, int(part), learns)
    is_seen = events.is_seen.copy()
    if events.shared:
        first, second = map(events.span_of, events.shared)
        is_seen[first] = is_seen[second] = is_seen[first] | is_seen[second]
    return state._replace(chances=state.chances * (is_seen | ~state.is_free))


def chosen_members(events: Events, state: PartsPosterior, fdr: float | None) -> np.ndarray:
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


def _average_background(events: Events, state: PartsPosterior, side: int) -> float:
    """Return the background loading that alone gives a slice as many ones as others have."""
    rng, prior = np.random.default_rng(0), GammaPrior(*state.priors[side])
    factors = events.by_mode(state.mean)
    del factors[events.sides[side][0]]
    others = np.prod([f[rng.integers(len(f), size=_PROBES)] for f in factors], axis=0)
    stays_zero = 1 - prior.share * -np.expm1(-prior.high * others)
    return -np.log(stays_zero.prod(axis=1).mean() + 1e-9) / (others[:, 0].mean() + 1e-100)


def chances_of_holes(events: Events, state: PartsPosterior) -> np.ndarray:
    """Return the chance of a one in each listed missing cell, given `with_exact_chances`."""
    if_member, chances = (
        each[events.holes].prod(axis=0) for each in (state.geometric, state.chances)
    )
    stays_zero = 1 + chances[:, 1:] * np.expm1(-if_member[:, 1:])
    return 1 - np.exp(-state.mean[events.holes, 0].prod(axis=0)) * stays_zero.prod(axis=1)


def on_members(
    events: Events, state: PartsPosterior, members: np.ndarray, learns: bool
) -> PartsPosterior:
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
