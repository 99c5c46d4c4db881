"""Suggest parts that one fibre marks, as one lesion marks a kind of disease.

The members in the longest mode are the fibre's ones, and other slices join at lower rates. Such
a part is far from even, so no block grows into it.
"""

from __future__ import annotations

import numpy as np

from .._kernels.rates import WeightedCells
from .events import Events
from .proposals import N_SEEDS, best_apart, gains_of_ones

_RATES = np.array([0.1, 0.3, 1, 4])  # the last is the marker's, and gives a one at 98%


def _long_mode(events: Events) -> int | None:
    """Return the longest mode, unless it is tied to another, whose members would have to follow."""
    mode = int(np.argmax(events.shape))
    return mode if events.n_roles(events.side_of[mode]) == 1 else None


def _best_fibres(events: Events, mode: int, scores: np.ndarray, count: int) -> np.ndarray:
    """Mark in a column each the slices of the ones in the fibres with the highest summed scores."""
    totals = np.bincount(fibres := events.fibres[mode], scores)
    best = np.argsort(-totals)[: min(count, np.count_nonzero(totals))]
    places, members = np.full(len(totals), -1), np.zeros((events.height, len(best)))
    places[best] = np.arange(len(best))
    is_in = places[fibres] >= 0
    members[events.ones.rows[:, is_in], places[fibres[is_in]]] = 1
    return members


def _joiners(
    events: Events, gains: list[WeightedCells], members: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each other slice's best rate among a fibre's ones, and what all of them gain."""
    span, modes = events.spans[side], events.sides[side]
    ratios = np.array([sum(each.multiply(members, m)[span] for m in modes) for each in gains])
    ratios -= np.multiply.outer(_RATES, events.exposure(members, side))
    price = np.log(span.stop - span.start) / 2
    net = (ratios.max(axis=0) - price).clip(0) * (1 - members[span])
    return _RATES[ratios.argmax(axis=0)] * (net > 0), net.sum(axis=0)


def _parts(events: Events, mode: int, rates: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Return the best parts that these fibres mark, if the ones have these rates without them."""
    gains = [gains_of_ones(events, rates, added) for added in _RATES]
    columns, worths = members.copy(), np.zeros(members.shape[1])
    for side in set(range(len(events.sides))) - {events.side_of[mode]}:
        best_rates, gain = _joiners(events, gains, members, side)
        columns[events.spans[side]] += best_rates / _RATES[-1]
        worths += gain
    return best_apart(events, columns * _RATES[-1] ** (1 / events.order), worths)


def marked(events: Events, loadings: np.ndarray) -> list[np.ndarray]:
    """Return columns for new parts, from the fibres whose ones are most surprising."""
    if (mode := _long_mode(events)) is None:
        return []
    rates = events.ones.rates(loadings)
    surprises = -events.ones.weights * np.log(-np.expm1(-rates))
    return _parts(events, mode, rates, _best_fibres(events, mode, surprises, N_SEEDS))
