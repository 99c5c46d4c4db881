"""Let the background follow slices whose totals are uneven, or that hold no ones at all.

A plain background gives the slices of a mode one gamma distribution, and multiplies their rates.
Parts would be made of whatever that leaves over. So a search can be told two further things.

- Each slice's *activity*, whose distribution may have any shape. It multiplies the prior of the
  slice's loadings, as in the degree-corrected block model of Karrer and Newman (2011).
- The *bend* that turns multiplied rates into multiplied odds, which is how the ones of a table lie
  if its totals are all that is not random.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from .._model.membership import blanks_among
from .ascent import PartsPosterior
from .events import Activity, Bend, Events
from .mixture import GammaMixture, GammaPrior
from .moves import levels

Need = tuple[int, ...]  # the sides that get activities, or none for the bend

_ATOMS = 24  # quantiles of the slices' rates, around which their prior can put mass
_SHAPES = (8.0, 200.0)  # of those masses: wide enough to fill the gaps, and as narrow as a point
_EVEN = 1e4  # a gamma distribution's shape, at which it has next to no spread
_STEPS = 60  # in which a prior's masses, or the classes' effects, are learned
_MOST_CLASSES = 24  # of a mode; over a twenty-fourth of the totals' range, the bend hardly changes
_LARGEST_TABLE = 4096  # combinations of classes


def _seen_and_expected(
    events: Events, state: PartsPosterior, sides: Sequence[int], columns: slice = slice(None)
) -> np.ndarray:
    """Return each slice's counts in some columns, and those of an average slice in its place."""
    counts, totals = events.ones.allocate(state.mean)[1], []
    for side in sides:
        span, prior = events.spans[side], GammaPrior(*state.priors[side])
        typical = prior.low + state.chances[span] * (prior.high - prior.low)
        both = state.is_free[span] * [counts[span], events.exposure(state.mean, side) * typical]
        totals.append(both[..., columns].sum(axis=-1, keepdims=True))
    return np.sum(totals, axis=0)


def _gamma(mean: float, shape: float) -> GammaPrior:
    return GammaPrior(*np.array([[1], [mean], [mean], [shape], [0]], float))


def _gamma_evidence(seen: np.ndarray, expected: np.ndarray) -> float:
    """Return the log evidence of these counts, if their ratios have one gamma distribution."""
    prior = _gamma(1, 1)
    for _ in range(_STEPS // 3):
        prior = GammaMixture(prior, seen, expected).learned()
    return float(GammaMixture(prior, seen, expected).log_evidence.sum())


def have_even_members(events: Events, state: PartsPosterior) -> bool:
    """Tell whether the nodes of a network differ in their parts by no more than chance, by BIC."""
    for sides in (sides for sides in events.entities if events.n_roles(sides[0]) > 1):
        seen, expected = _seen_and_expected(events, state, sides, slice(1, None))
        even = _gamma((seen.sum() + 1e-9) / (expected.sum() + 1e-9), _EVEN)
        gain = (
            _gamma_evidence(seen, expected) - GammaMixture(even, seen, expected).log_evidence.sum()
        )
        if gain > math.log(len(seen)) / 2:
            return False
    return True


def _any_shape(seen: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the ratios' posterior means and the log evidence, under a mixture of gammas."""
    ratios = ((seen + 0.1) / (expected + 0.1))[expected > 0]
    centres = np.append(
        np.quantile(ratios, np.linspace(0, 1, _ATOMS)),
        np.geomspace(ratios.min(), ratios.max(), _ATOMS),
    )
    shapes = np.repeat(_SHAPES, len(centres))
    rates = shapes / np.tile(centres, len(_SHAPES))
    scores = gammaln(shapes + seen) - (shapes + seen) * np.log(rates + expected)
    scores += shapes * np.log(rates) - gammaln(shapes)
    peaks = scores.max(axis=1, keepdims=True)
    likelihoods, masses = np.exp(scores - peaks), np.full(len(shapes), 1 / len(shapes))
    for _ in range(_STEPS):
        masses = masses * (1 / (likelihoods @ masses) @ likelihoods) / len(seen)
    totals = (likelihoods @ masses)[:, None]
    means = (likelihoods * (shapes + seen) / (rates + expected)) @ masses
    return means[:, None] / totals, float(np.sum(peaks + np.log(totals)))


def _rank_one(ones: np.ndarray, cells: np.ndarray, in_odds: bool) -> tuple[np.ndarray, float]:
    """Return the rates and the log likelihood of a table's fit by multiplied odds, or rates."""
    product = np.full(ones.shape, ones.sum() / cells.sum())
    for _ in range(_STEPS):
        for mode in range(ones.ndim):
            others = tuple(set(range(ones.ndim)) - {mode})
            if in_odds:
                seen, expected = ones, cells * product / (1 + product)
            else:
                seen, expected = ones * product / -np.expm1(-product), cells * product
            seen, expected = (
                each.sum(axis=others, keepdims=True) + 0.1 for each in (seen, expected)
            )
            product = product * seen / expected
    rates = np.log1p(product) if in_odds else product
    return rates, float(np.sum(xlogy(ones, -np.expm1(-rates)) - (cells - ones) * rates))


def _bend(events: Events, loadings: np.ndarray) -> tuple[Bend, float]:
    """Return the bend for classes of slices with about the same total, and the nats it gains."""
    count = min(_MOST_CLASSES, int(_LARGEST_TABLE ** (1 / events.order) + 1e-9))
    classes = np.zeros(events.height, int)
    for span in events.spans:
        logs = np.log(loadings[span, 0].clip(1e-3 * loadings[span].max()))
        classes[span] = (logs - logs.min()) / (np.ptp(logs) + 1e-9) * count
    tallies = events.tallies(classes, count)
    (bent, by_odds), (straight, by_rates) = (_rank_one(*tallies, flag) for flag in (True, False))
    return Bend(classes, bent / straight), by_odds - by_rates


class Totals:
    """This knows what a model without parts makes of the slices' totals."""

    def __init__(self, events: Events) -> None:
        self._events, self._levels = events, levels(events, _STEPS // 3)

    @cached_property
    def _paid_bend(self) -> Bend | None:
        bend, gain = _bend(self._events, self._levels)
        return bend if gain > 1 else None

    def needs(self, anywhere: bool) -> list[Need]:
        """Return the activities of a network's nodes, and ``anywhere`` else what BIC asks for."""
        events, state = self._events, PartsPosterior.with_background(self._events, self._levels)
        found: list[Need] = []
        for sides in events.entities:
            counts = _seen_and_expected(events, state, sides)
            price = math.log(counts.shape[1])
            if events.n_roles(sides[0]) > 1 or (
                anywhere and _any_shape(*counts)[1] - _gamma_evidence(*counts) > price
            ):
                found.append(tuple(sides))
        return [*found, ()] if anywhere and self._paid_bend is not None else found

    def events(self, needs: Sequence[Need]) -> Events:
        """Return the events with these activities and any bend."""
        events, loadings = self._events, self._levels
        if () in needs:
            events = events.bent(self._paid_bend)
            loadings = levels(events, _STEPS // 3)
        state = PartsPosterior.with_background(events, loadings)
        rates, spreads, cost = np.ones((events.height, 1)), np.zeros(len(events.sides)), 0.0
        for sides in filter(None, needs):
            seen, expected = _seen_and_expected(events, state, sides)
            means, evidence = _any_shape(seen, expected)
            cost += np.sum(seen * np.log(means) - expected * means) - evidence
            for side in sides:
                rates[events.spans[side]] = means / means.mean()
                spreads[side] = np.var(means / means.mean()) + 1e-6
        return events.with_activity(Activity(rates, spreads, cost))


def with_new_activity(events: Events, state: PartsPosterior) -> Events:
    """Return the events with the activities of new slices, whose loadings are at their mean."""
    shares = np.repeat(state.priors[:, 0], [span.stop - span.start for span in events.spans], 0)
    state, spreads = state._replace(chances=shares), state.spreads.max(axis=1)
    rates = np.ones((events.height, 1))
    for sides in (sides for sides in events.entities if spreads[sides[0]]):
        found = GammaMixture(
            _gamma(1, 1 / spreads[sides[0]]), *_seen_and_expected(events, state, sides)
        )
        for side in sides:
            rates[events.spans[side]] = found.mean
    return events.with_activity(Activity(rates, spreads))


def _are_full(events: Events) -> np.ndarray:
    """Mark the slices whose observed cells are all ones."""
    ones = events.ones
    totals = np.bincount(ones.rows.ravel(), np.tile(ones.weights, events.order), events.height)
    return totals > (1 - 1e-9) * events.n_cells[:, 0]


class SearchedSlices:
    """This maps between the events of all slices and those of the ones that are searched."""

    def __init__(self, events: Events, may_set_aside: bool) -> None:
        self.whole = events
        self.is_kept = np.ones(events.height, bool)
        self._most_ones = np.full(events.height, np.inf)  # that a slice may be expected to have
        n_ones = np.bincount(events.ones.rows.ravel(), minlength=events.height)
        for spans in ([events.spans[side] for side in sides] for sides in events.entities):
            ones, cells = (
                np.sum([each[s] for s in spans], axis=0) for each in (n_ones, events.n_cells)
            )
            blanks = blanks_among(ones, cells[:, 0])
            for span in spans if may_set_aside and blanks.is_surplus.any() else ():
                self.is_kept[span] = ~blanks.is_surplus
                self._most_ones[span][blanks.is_blank] = blanks.expected / len(spans)
        self.searched = events if self.is_kept.all() else events.within(self.is_kept)
        is_full = _are_full(self.searched)
        #: Whether the ones fill a single block, which is then a part among the blank slices.
        self.is_one_block = bool(is_full.all())
        # Without the blank slices, some others might hold only ones, and so seem to be in no part.
        if np.any(is_full & ~_are_full(events)[self.is_kept]):
            self.is_kept[:], self._most_ones[:], self.searched = True, np.inf, events

    def put_back(self, state: PartsPosterior) -> PartsPosterior:
        """Return the state of all slices, in which blank ones have next to no background."""
        if self.searched is self.whole:
            return state
        shape = self.whole.height, state.rank + 1
        arrays = [np.zeros(shape, each.dtype) for each in state.by_slice]
        for array, known in zip(arrays, state, strict=False):
            array[self.is_kept] = known
        background = arrays[0][:, :1]
        for side, span in enumerate(self.whole.spans):
            is_kept, loadings = self.is_kept[span], background[span, 0]
            loadings[~is_kept] = loadings[is_kept].mean()
            exposure = self.whole.exposure(background, side)[:, 0] + 1e-100
            np.minimum(loadings, self._most_ones[span] / exposure, out=loadings)
        return PartsPosterior._make([*arrays, state.priors, state.charges])
