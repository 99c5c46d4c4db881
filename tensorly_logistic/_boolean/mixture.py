"""A loading is drawn from one of two gamma distributions: the members' or the outsiders'.

Outsiders' loadings are small but not zero, as in real data neighbouring groups touch a little.
With exact zeros, every such touch would have to count as a membership.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, logit

OUTSIDER_SHAPE = 0.3  # most have next to nothing, and a few touch the part
OUTSIDER_SIZE = 0.05  # of the members' mean, at most; more would let outsiders carry a part
MEMBER_SHAPES = (1.5, 100.0)  # above 1, so that members stand clear of zero; 100 is an even block
_BACKGROUND_SHAPES = (0.1, 1000.0)  # its slices may be all equal, or differ a thousandfold
_PARTITIONED = np.array([0.3, 0.6, 0.8, 0.92, 0.99])  # shares of slices in at most one part
_LONGEST_STEP = 2.0  # as a factor, of a learned mean or shape in one sweep


class Prior(NamedTuple):
    """Each field has an entry for each column. In the background, all slices are members."""

    share: np.ndarray  # of members
    low: np.ndarray  # the outsiders' mean
    high: np.ndarray  # the members' mean
    shape: np.ndarray  # of the members' distribution
    spread: np.ndarray  # of the slices' activities, or 0 if the column does not follow those

    @classmethod
    def around(cls, loadings: np.ndarray, spread: np.ndarray) -> Prior:
        """Return a first prior for these columns."""
        high = np.sum(loadings**2, axis=0) / (loadings.sum(axis=0) + 1e-100) + 1e-30
        share = (np.sum(loadings > high / 3, axis=0) + 1) / (len(loadings) + 2)
        return cls(share, OUTSIDER_SIZE * high, high, np.full(len(high), MEMBER_SHAPES[0]), spread)

    def both(self) -> np.ndarray:
        """Return the shares, means and shapes, each for outsiders and for members."""
        shapes = np.full(len(self.shape), OUTSIDER_SHAPE), self.shape
        return np.array([(1 - self.share, self.share), (self.low, self.high), shapes])[:, :, None]


class Posterior:
    """This is a side's posterior, given the counts that each loading caused and its exposure.

    Slices may tend to be in only one of the columns that are listed as ``rivals``.
    """

    def __init__(
        self, prior: Prior, counts: np.ndarray, exposure: np.ndarray, rivals: Any = ()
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
        best = np.argmax(gains := np.log(mixed).sum(axis=1))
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

    def learned(self) -> Prior:
        """Return a prior that suits this posterior better."""
        count, total = self.chances.sum(axis=0), np.einsum("ir,ir->r", self.chances, self._means[1])
        high = (total + 1e-3 * self._prior.high) / (count + 1e-3)
        share = (count + 1) / (len(self.chances) + 2)
        share[0] = 1
        low = self._learned_low().clip(1e-6 * high, OUTSIDER_SIZE * high)
        return Prior(share, low, high, self._learned_shape(), self._prior.spread)
