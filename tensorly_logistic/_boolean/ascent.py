"""Raise the ELBO by coordinate ascent (CAVI) over the ones.

A loading is drawn from one of two gamma distributions: the members' or the outsiders'. Outsiders'
loadings are small but not zero, as in real data neighbouring groups touch a little. With exact
zeros, every such touch would have to count as a membership.

Each one hides a Poisson count, which is shared among the columns in proportion to their rates.
Given those counts, each side has a posterior in closed form (Hu, Rai and Carin, 2015): a prior
Gamma(a, b) becomes Gamma(a + counts, b + exposure), with arrays of shape (slices, columns).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, logit

from .events import Events

OUTSIDER_SHAPE = 0.3  # most have next to nothing, and a few touch the part
OUTSIDER_SIZE = 0.05  # of the members' mean, at most; more would let outsiders carry a part
MEMBER_SHAPES = (1.5, 100.0)  # above 1, so that members stand clear of zero; 100 is an even block
_BACKGROUND_SHAPES = (0.1, 1000.0)  # its slices may be all equal, or differ a thousandfold
_PARTITIONED = np.array([0.3, 0.6, 0.8, 0.92, 0.99])  # shares of slices in at most one part
_LONGEST_STEP = 2.0  # as a factor, of a learned mean or shape in one sweep

_MOST_RATE = 5.0  # of a part's typical cell, which is a one at 99.3%; a full block has no optimum
_PATIENCE = 20  # sweeps at its latest pace, within which a trial must be able to catch up
_LEAST_GAIN = 0.01  # nats; no choice turns on less


class GammaPrior(NamedTuple):
    """Each field has an entry for each column. In the background, all slices are members."""

    share: np.ndarray  # of members
    low: np.ndarray  # the outsiders' mean
    high: np.ndarray  # the members' mean
    shape: np.ndarray  # of the members' distribution
    spread: np.ndarray  # of the slices' activities, or 0 if the column does not follow those

    @classmethod
    def around(cls, loadings: np.ndarray, spread: np.ndarray) -> GammaPrior:
        """Return a first prior for these columns."""
        high = np.sum(loadings**2, axis=0) / (loadings.sum(axis=0) + 1e-100) + 1e-30
        share = (np.sum(loadings > high / 3, axis=0) + 1) / (len(loadings) + 2)
        return cls(share, OUTSIDER_SIZE * high, high, np.full(len(high), MEMBER_SHAPES[0]), spread)

    def both(self) -> np.ndarray:
        """Return the shares, means and shapes, each for outsiders and for members."""
        shapes = np.full(len(self.shape), OUTSIDER_SHAPE), self.shape
        return np.array([(1 - self.share, self.share), (self.low, self.high), shapes])[:, :, None]


class GammaMixture:
    """This is a side's posterior, given the counts that each loading caused and its exposure.

    Slices may tend to be in only one of the columns that are listed as ``rivals``.
    """

    def __init__(
        self, prior: GammaPrior, counts: np.ndarray, exposure: np.ndarray, rivals: Any = ()
    ) -> None:
        self._prior, self._counts, self._exposure = prior, counts, exposure
        shares, means, shapes = prior.both()
        shape, self._rate = shapes + counts, shapes / means + exposure
        log_rate = np.log(self._rate)
        scores = gammaln(shape) - shape * log_rate
        scores += shapes * np.log(shapes / means) - gammaln(shapes) + np.log(shares + 1e-300)
        self.chances = expit(scores[1] - scores[0])
        self.log_evidence = np.logaddexp(*scores)
        if len(rivals) > 1:
            self._allow_partition(prior.share[rivals], (scores[1] - scores[0])[:, rivals], rivals)
        self._sides = sides = np.array([1 - self.chances, self.chances])
        self._means, self._logs = shape / self._rate, digamma(shape) - log_rate
        self.mean, log = (np.einsum("sir,sir->ir", sides, x) for x in (self._means, self._logs))
        self.geometric = np.exp(log)
        self.divergences = counts * log - exposure * self.mean - self.log_evidence

    def _allow_partition(self, shares: np.ndarray, log_odds: np.ndarray, rivals: Any) -> None:
        """Let a learned share of the slices be in at most one part, if BIC finds that worth it.

        Otherwise each part would pay to say that the members of all others are not its own.
        """
        total = max(shares.sum(), 1)
        masses = np.log(np.append(shares / total, 1 - shares.sum() / total + 1e-12))
        scores = np.column_stack([log_odds - logit(shares), np.zeros(len(log_odds))]) + masses
        alone = np.logaddexp.reduce(scores, axis=1)
        apart = np.sum(np.logaddexp(0, log_odds) + np.log1p(-shares), axis=1)
        ratios = np.exp((alone - apart).clip(-300, 300))
        mixed = 1 + _PARTITIONED[:, None] * (ratios - 1)
        gains = np.log(mixed).sum(axis=1)
        best = np.argmax(gains)
        if (gain := gains[best] - np.log(len(ratios)) / 2) > 0:
            is_alone = (_PARTITIONED[best] * ratios / mixed[best])[:, None]
            if_alone = np.exp(scores[:, :-1] - alone[:, None])
            self.chances[:, rivals] += is_alone * (if_alone - self.chances[:, rivals])
            self.log_evidence[:, rivals] += gain / log_odds.size

    def best_scale(self) -> np.ndarray:
        """Return the likeliest multiplier of each column, which a narrow prior would hold back."""
        totals = np.einsum("ir,ir->r", self._exposure, self.mean)
        return (self._counts.sum(axis=0) + 1e-9) / (totals + 1e-9)

    def _learned_low(self) -> np.ndarray:
        """Take a scoring step, since the mean of the posteriors would only creep towards zero."""
        old, weights = self._prior.low, self._sides[0] / self._rate[0]
        counts, exposure = (
            np.einsum("ir,ir->r", weights, x) for x in (self._counts, self._exposure)
        )
        ratios = (counts + 1e-9 * old**2) / (exposure * old + 1e-9 * old**2)
        return old * ratios.clip(1 / _LONGEST_STEP, _LONGEST_STEP)

    def _learned_shape(self) -> np.ndarray:
        """Take a scoring step in the reciprocal shape, in which the marginal is near quadratic."""
        high, shape = self._prior.high, self._prior.shape
        by_row = self._logs[1] - self._means[1] / high + (1 + np.log(shape / high) - digamma(shape))
        slope = np.einsum("ir,ir->r", self.chances, by_row)
        information = np.einsum("ir,ir->r", self.chances, (self._exposure / self._rate[1]) ** 2) / 2
        step = (1 - shape * slope / (information + 1e-12)).clip(1 / _LONGEST_STEP, _LONGEST_STEP)
        learned = shape / step
        return np.append(learned[:1].clip(*_BACKGROUND_SHAPES), learned[1:].clip(*MEMBER_SHAPES))

    def learned(self) -> GammaPrior:
        """Return a prior that suits this posterior better."""
        count, total = self.chances.sum(axis=0), np.einsum("ir,ir->r", self.chances, self._means[1])
        high = (total + 1e-3 * self._prior.high) / (count + 1e-3)
        share = (count + 1) / (len(self.chances) + 2)
        share[0] = 1
        low = self._learned_low().clip(1e-6 * high, OUTSIDER_SIZE * high)
        return GammaPrior(share, low, high, self._learned_shape(), self._prior.spread)


class PartsPosterior(NamedTuple):
    """The last axis of each array runs over the background and the parts."""

    mean: np.ndarray
    geometric: np.ndarray  # the exponential of the mean logarithm
    chances: np.ndarray  # of membership
    is_free: np.ndarray  # other loadings are held as they are
    priors: np.ndarray  # by side, the fields of a `GammaPrior`

    @classmethod
    def at(cls, events: Events, loadings: np.ndarray, is_even: Any = False) -> PartsPosterior:
        """Return free columns at these loadings, of which those that are all zero stay so.

        Those that are not marked as even follow the slices' activities.
        """
        spreads = np.outer(
            events.activity.spreads, np.where(is_even, 0, np.ones(loadings.shape[1]))
        )
        priors = np.array(
            [
                GammaPrior.around(
                    loadings[span] / events.scales(side, spreads[side]), spreads[side]
                )
                for side, span in enumerate(events.spans)
            ]
        )
        is_free = np.tile(loadings.any(axis=0), (len(loadings), 1))
        return cls(loadings, loadings, 1.0 * (loadings > 0), is_free, priors)

    @classmethod
    def with_background(
        cls, events: Events, loadings: np.ndarray, is_even: Any = False
    ) -> PartsPosterior:
        """Do as `at` does, where the first column is the background."""
        state = cls.at(events, loadings, is_even)
        state.priors[:, 0, 0] = 1
        return state

    @property
    def rank(self) -> int:
        return self.mean.shape[1] - 1

    @property
    def spreads(self) -> np.ndarray:
        """This holds the spread of each side's prior in each column."""
        return self.priors[:, GammaPrior._fields.index("spread")]

    @property
    def are_even(self) -> np.ndarray:
        """This marks the columns that do not follow the slices' activities."""
        return self.spreads.sum(axis=0) == 0

    def copy(self) -> PartsPosterior:
        return PartsPosterior(*map(np.copy, self))

    def columns(self, chosen: Any) -> PartsPosterior:
        return PartsPosterior(*(array[..., chosen] for array in self))

    def without(self, *columns: int) -> PartsPosterior:
        return self.columns(np.delete(np.arange(self.rank + 1), columns))

    def joined(self, other: PartsPosterior) -> PartsPosterior:
        return PartsPosterior(
            *(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True))
        )

    def rescale(self, side: int, span: slice, multipliers: Any) -> None:
        """Multiply a side's columns in place, along with their prior, which costs nothing."""
        self.mean[span] *= multipliers
        self.geometric[span] *= multipliers
        self.priors[side, 1:3] *= multipliers


class Reached(NamedTuple):
    state: PartsPosterior
    bound: float
    counts: np.ndarray  # that each loading is expected to have caused
    pace: float = 0.0  # the last sweep's gain
    status: str = "exhausted"  # or "converged", or "stopped" by the watcher


@dataclass(frozen=True)
class GammaCavi:
    events: Events
    n_iter_max: int
    tol: float
    watch: Callable[[Reached], bool] = lambda reached: False
    learns: bool = True  # whether the priors follow the loadings

    def _most_growth(self, state: PartsPosterior, side: int) -> np.ndarray:
        most, events = np.full(state.rank + 1, np.inf), self.events
        if not events.is_shared(side):  # there a column serves two parts
            highs = state.priors[:, 2, 1:]
            rates = math.prod(highs[events.side_of[mode]] for mode in range(events.order))
            most[1:] = (_MOST_RATE / (rates + 1e-200)) ** (1 / events.n_roles(side))
        return most

    def _learn(
        self, state: PartsPosterior, side: int, found: GammaMixture, old: np.ndarray
    ) -> None:
        """Improve a side's prior in place, and rescale it together with the loadings."""
        span = self.events.spans[side]
        is_free = state.is_free[span][0]
        np.copyto(state.priors[side], found.learned(), where=is_free)
        growth = found.best_scale()
        growth *= self.events.damping(side, old, growth * state.mean[span])
        state.rescale(
            side, span, np.where(is_free, growth.clip(1e-3, self._most_growth(state, side)), 1)
        )

    def _update(
        self, state: PartsPosterior, side: int, counts: np.ndarray, exposure: np.ndarray
    ) -> float:
        """Move a side to its posterior in place, and return what that costs the bound."""
        events, span = self.events, self.events.spans[side]
        if not (is_free := state.is_free[span]).any():
            return 0.0
        prior, old = GammaPrior(*state.priors[side]), state.mean[span].copy()
        scales = events.scales(side, prior.spread)
        is_network = self.learns and events.n_roles(side) > 1
        rivals = 1 + np.flatnonzero(is_free[0, 1:]) if is_network else ()
        found = GammaMixture(prior, counts, exposure * scales, rivals)
        moments = found.mean * scales, found.geometric * scales, found.chances
        for array, new in zip(state, moments, strict=False):
            np.copyto(array[span], new, where=is_free)
        costs = np.sum(found.divergences, axis=0, where=is_free)
        if self.learns:
            self._learn(state, side, found, old)
            costs[1:] += is_free[0, 1:] * math.log(len(counts)) / 2  # for its prior, as in BIC
        return float(costs[0] + costs[1:].sum() / (1 + events.is_shared(side)))

    def _sweeps(self, state: PartsPosterior) -> Iterator[Reached]:
        """Yield the best point so far after each sweep, until the bound has converged."""
        events, last = self.events, -math.inf
        counts = events.ones.allocate(state.geometric)[1]
        best = Reached(state, last, counts)
        if not self.n_iter_max:
            gain = events.ones.allocate(state.mean)[0] - events.total_rates(state.mean).sum()
            yield best._replace(bound=gain)
        for _ in range(self.n_iter_max):
            state = state.copy()
            cost = sum(self._update(state, *each) for each in events.statistics(state.mean, counts))
            cost += events.activity.cost
            gain, counts = events.ones.allocate(state.geometric)
            bound = gain - events.total_rates(state.mean).sum() - cost
            pace, last = bound - last, bound
            best = Reached(state, bound, counts) if bound > best.bound else best
            has_converged = self.tol > 0 and abs(pace) < max(self.tol * abs(bound), _LEAST_GAIN)
            status = "converged" if has_converged else "exhausted"
            best = best._replace(pace=max(pace, 0), status=status)
            is_stopped = self.watch(best)
            yield best._replace(status="stopped") if is_stopped else best
            if has_converged or is_stopped:
                return

    def run(self, state: PartsPosterior) -> Reached:
        for reached in self._sweeps(state):  # noqa: B007
            pass
        return reached

    def race(self, state: PartsPosterior, rival: Reached) -> tuple[Reached, float]:
        """Ascend unless it is hopeless, and return the lead over a rival that keeps its pace."""
        drift = rival.pace * (rival.status == "converged") if math.isfinite(rival.pace) else 0.0
        for count, reached in enumerate(self._sweeps(state), 1):
            lead = reached.bound - rival.bound - count * drift
            if -lead > _PATIENCE * max(reached.pace - drift, 0):
                break
        return reached, lead
