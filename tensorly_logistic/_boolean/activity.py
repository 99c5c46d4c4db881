"""In a network, a busy slice tends to have more ties within each of its groups too.

So a column's loadings may be drawn in proportion to each slice's *activity*, as in the
degree-corrected block model of Karrer and Newman (2011). Otherwise every part would pay anew for
the same differences, and its quiet members would pass for outsiders.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .ascent import State
from .events import Activity, Events
from .mixture import Posterior, Prior
from .starts import levels

_STEPS = 20  # in which the activities' variance is learned
_EVEN = 1e4  # a gamma distribution's shape, at which it has next to no spread


def tied_sides(events: Events) -> list[list[int]]:
    """Return the sides of each set of modes that hold the same entities."""
    symmetric = [[k] for k, side in enumerate(events.sides) if len(side) > 1]
    return symmetric + ([[events.side_of[m] for m in events.shared]] if events.shared else [])


def _seen_and_expected(events: Events, state: State, sides: list[int], columns: Any) -> np.ndarray:
    """Return each slice's counts in some columns, and those of an average slice in its place."""
    counts, totals = events.ones.allocate(state.mean)[1], []
    for side in sides:
        span, prior = events.spans[side], Prior(*state.priors[side])
        typical = prior.low + state.chances[span] * (prior.high - prior.low)
        both = state.is_free[span] * [counts[span], events.exposure(state.mean, side) * typical]
        totals.append(both[..., columns].sum(axis=-1, keepdims=True))
    return np.sum(totals, axis=0)


def _gamma(mean: float, shape: float) -> Prior:
    return Prior(*np.array([[1], [mean], [mean], [shape], [0]], float))


def _learned(seen: np.ndarray, expected: np.ndarray) -> Prior:
    """Return the likeliest gamma distribution of the ratios of these counts."""
    prior = _gamma(1, 1)
    for _ in range(_STEPS):
        prior = Posterior(prior, seen, expected).learned()
    return prior


def have_even_members(events: Events, state: State) -> bool:
    """Tell whether the members' counts in these parts differ by no more than chance, by BIC."""
    for sides in tied_sides(events):
        seen, expected = _seen_and_expected(events, state, sides, slice(1, None))
        prior = _learned(seen, expected)
        uneven, even = (
            Posterior(each, seen, expected).log_evidence.sum()
            for each in (prior, _gamma(prior.high.item(), _EVEN))
        )
        if uneven - even > np.log(len(seen)) / 2:
            return False
    return True


def _with_rates(events: Events, state: State, spreads: np.ndarray | None) -> Events:
    """Return the events with the activities' posterior means, under these or learned spreads."""
    rates, found_spreads, cost = events.activity.rates.copy(), np.zeros(len(events.sides)), 0.0
    for sides in tied_sides(events):
        if spreads is not None and not spreads[sides[0]]:
            continue  # the model was fitted without activities
        seen, expected = _seen_and_expected(events, state, sides, slice(None))
        prior = _learned(seen, expected) if spreads is None else _gamma(1, 1 / spreads[sides[0]])
        found, found_spreads[sides] = Posterior(prior, seen, expected), 1 / prior.shape
        cost += np.sum(found.divergences + seen * np.log(found.mean / found.geometric))
        for side in sides:
            rates[events.spans[side]] = found.mean / prior.high
    return events.with_activity(Activity(rates, found_spreads, cost))


def with_activity(events: Events) -> Events:
    """Return the events with the activities of the model without parts."""
    return _with_rates(events, State.with_background(events, levels(events)), None)


def with_new_activity(events: Events, state: State) -> Events:
    """Return the events with the activities of new slices, whose loadings are at their mean."""
    shares = np.repeat(state.priors[:, 0], [span.stop - span.start for span in events.spans], 0)
    return _with_rates(events, state._replace(chances=shares), state.spreads[:, 0])
