"""A loading is drawn from one of two gamma distributions: the members' or the outsiders'.

Outsiders' loadings are small but not zero, as in real data neighbouring groups touch a little. With
exact zeros, every such touch would have to count as a membership.

Given the counts that a loading caused, a prior Gamma(a, b) becomes Gamma(a + counts, b + exposure).
Inside, arrays have the shape (columns, slices), which keeps NumPy's loops long.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from .._cells.sweep import Kernels
from .._util.backend import within

OUTSIDER_SHAPE = 0.3  # most have next to nothing, and a few touch the part
OUTSIDER_SIZE = 0.05  # of the members' mean, at most; more would let outsiders carry a part
MEMBER_SHAPES = (1.5, 100.0)  # above 1, so that members stand clear of zero; 100 is an even block
NEVER = -200.0  # log-odds; with less, products of chances would be slow subnormal numbers
_BACKGROUND_SHAPES = (0.1, 1000.0)  # its slices may be all equal, or differ a thousandfold
_PARTITIONED = np.array([0.3, 0.6, 0.8, 0.92, 0.99])  # shares of slices in at most one part
_LONGEST_STEP = 2.0  # as a factor, of a learned mean or shape in one sweep
_FEWEST_FOR_SERIES = 800  # entries, from which Stirling's series is quicker than SciPy's functions
_HALF_LOG_TAU = math.log(math.tau) / 2


def stirling(x: Any, log: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the log of the gamma function and its derivative to 1e-7, from those at x + 4."""
    y, pair = x + 4, x * (x + 3)
    product, log_y, inverse = pair * (pair + 2), log(y), 1 / y
    square = inverse * inverse
    value = (y - 0.5) * log_y - y + _HALF_LOG_TAU - log(product)
    value += inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    slope = log_y - (pair + 1) * (4 * x + 6) / product
    slope -= inverse * 0.5 + square * (1 / 12 - square * (1 / 120 - square * (1 / 252)))
    return value, slope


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
        """Return the shapes, rates and logs of constant factors, for outsiders and for members."""
        found = np.empty((3, 2, len(self.shape)))
        shapes, rates, logs = found
        shapes[0], shapes[1] = OUTSIDER_SHAPE, self.shape
        rates[0], rates[1] = OUTSIDER_SHAPE / self.low, self.shape / self.high
        logs[0], logs[1] = 1 - self.share, self.share
        logs[:] = np.log(logs + 1e-300) + shapes * np.log(rates) - gammaln(shapes)
        return found


class Branches(NamedTuple):
    """This is each loading's posterior. The first three are for an outsider and for a member."""

    inverse_rates: np.ndarray
    means: np.ndarray
    logs: np.ndarray  # the means of the logarithm
    log_odds: np.ndarray
    chances: np.ndarray
    log_evidence: np.ndarray


class Sums(NamedTuple):
    """These sums over the slices of each column are all that its prior learns from."""

    n_members: np.ndarray
    of_members: np.ndarray  # their loadings
    logs: np.ndarray  # the logarithms of those
    information: np.ndarray  # on the reciprocal of their shape, twice over
    outside_counts: np.ndarray  # each over its posterior's rate
    outside_exposure: np.ndarray  # likewise
    counts: np.ndarray
    expected: np.ndarray  # the counts that the loadings predict


def branches(prior: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the fields of `Branches`, under a prior in the form of `GammaPrior.both`."""
    shapes, rates, constants = prior[..., None]
    shape, rate = shapes + counts, rates + exposure
    is_large = shape.size >= _FEWEST_FOR_SERIES
    scores, logs = stirling(shape, np.log) if is_large else (gammaln(shape), digamma(shape))
    log_rate, inverse = np.log(rate), 1 / rate
    scores += constants - shape * log_rate
    log_odds = np.maximum(scores[1] - scores[0], NEVER)
    total = 1 + np.exp(-np.minimum(log_odds, -NEVER))
    log_evidence = scores[0] + log_odds + np.log(total)
    return inverse, shape * inverse, logs - log_rate, log_odds, 1 / total, log_evidence


def mixed(found: Branches, counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the loadings' means, geometric means and divergences, and the array of `Sums`."""
    inverse, means, logs, _, chances, log_evidence = found
    others = 1 - chances
    inside, log_inside, outside = chances * means[1], chances * logs[1], others * inverse[0]
    mean, log = inside + others * means[0], log_inside + others * logs[0]
    expected, known = exposure * mean, exposure * inverse[1]
    terms = chances, inside, log_inside, chances * known * known, outside * counts
    totals = np.array([*terms, outside * exposure, counts, expected]).sum(axis=2)
    return mean, np.exp(log), counts * log - expected - log_evidence, totals


class GammaMixture:
    """This is a side's posterior, given the counts that each loading caused and its exposure.

    Slices may tend to be in only one of the columns that are listed as ``rivals``. Columns that
    are ``elsewhere`` are rivals too, and are given by their shares and their slices' log-odds.
    """

    def __init__(
        self,
        prior: GammaPrior,
        counts: np.ndarray,
        exposure: np.ndarray,
        rivals: Any = (),
        elsewhere: tuple[np.ndarray, np.ndarray] | None = None,
        kernels: Kernels = None,
    ) -> None:
        data = np.ascontiguousarray(counts.T), np.ascontiguousarray(exposure.T)
        found = Branches(*(kernels.branches if kernels else branches)(prior.both(), *data))
        shares, log_odds = prior.share[list(rivals)], found.log_odds[list(rivals)]
        if elsewhere is not None:
            shares = np.concatenate([shares, elsewhere[0]])
            log_odds = np.concatenate([log_odds, elsewhere[1].T])
        #: What the bound gains from rivals that tend to exclude each other.
        self.partition_gain = 0.0
        if len(shares) > 1:
            self._allow_partition(shares, log_odds, found.chances, rivals)
        mean, geometric, divergences, totals = (kernels.mixed if kernels else mixed)(found, *data)
        self.mean, self.geometric, self.divergences = mean.T, geometric.T, divergences.T
        self.chances, self.log_odds = found.chances.T, found.log_odds.T
        self.log_evidence = found.log_evidence.T
        self._prior, self._totals = prior, Sums(*totals)

    def _allow_partition(
        self, shares: np.ndarray, log_odds: np.ndarray, chances: np.ndarray, rivals: Any
    ) -> None:
        """Let a learned share of the slices be in at most one part, if BIC finds that worth it.

        Otherwise each part would pay to say that the members of all others are not its own.
        """
        total, log_others = max(shares.sum(), 1), np.log1p(-shares)
        in_none = math.log(1 - shares.sum() / total + 1e-12)
        scores = log_odds + (log_others - math.log(total))[:, None]
        peaks = np.maximum(scores.max(axis=0), in_none)
        masses = np.exp(np.maximum(scores - peaks, NEVER))
        alone = masses.sum(axis=0) + np.exp(np.maximum(in_none - peaks, NEVER))
        capped = np.minimum(log_odds, -NEVER)
        apart = (np.log(1 + np.exp(capped)) + (log_odds - capped)).sum(axis=0) + log_others.sum()
        ratios = alone * np.exp(within(peaks - apart, NEVER, -NEVER))
        blends = 1 + _PARTITIONED[:, None] * (ratios - 1)
        gains = np.log(blends).sum(axis=1)
        best = gains.argmax()
        self.partition_gain = max(gains[best] - math.log(len(ratios)) / 2, 0)
        if self.partition_gain:
            is_alone = _PARTITIONED[best] * ratios / blends[best]
            chances[rivals] += is_alone * (masses[: len(rivals)] / alone - chances[rivals])

    def best_scale(self) -> np.ndarray:
        """Return the likeliest multiplier of each column, which a narrow prior would hold back."""
        return (self._totals.counts + 1e-9) / (self._totals.expected + 1e-9)

    def _learned_low(self) -> np.ndarray:
        """Take a scoring step, since the mean of the posteriors would only creep towards zero."""
        old, totals = self._prior.low, self._totals
        least = 1e-9 * old * old
        ratios = (totals.outside_counts + least) / (totals.outside_exposure * old + least)
        return old * within(ratios, 1 / _LONGEST_STEP, _LONGEST_STEP)

    def _learned_shape(self) -> np.ndarray:
        """Take a scoring step in the reciprocal shape, in which the marginal is near quadratic."""
        high, shape, totals = self._prior.high, self._prior.shape, self._totals
        slope = totals.logs - totals.of_members / high
        slope += totals.n_members * (1 + np.log(shape / high) - digamma(shape))
        step = 1 - 2 * shape * slope / (totals.information + 1e-12)
        free = shape / within(step, 1 / _LONGEST_STEP, _LONGEST_STEP)
        learned = within(free, *MEMBER_SHAPES)
        learned[0] = within(free[0], *_BACKGROUND_SHAPES)
        return learned

    def learned(self) -> GammaPrior:
        """Return a prior that suits this posterior better."""
        count = self._totals.n_members
        high = (self._totals.of_members + 1e-3 * self._prior.high) / (count + 1e-3)
        share = (count + 1) / (len(self.chances) + 2)
        share[0] = 1
        low = within(self._learned_low(), 1e-6 * high, OUTSIDER_SIZE * high)
        return GammaPrior(share, low, high, self._learned_shape(), self._prior.spread)
