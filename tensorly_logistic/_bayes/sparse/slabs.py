"""A column's prior is a spike at zero and a slab, learned from what the cells say of its loadings.

What the cells say of a loading x is a *site*: the factor exp(pull x - precision x**2 / 2) in its
likelihood. Every array here has a last axis of columns, each with a prior of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

Columns = np.ndarray | slice | list[int]

_LARGEST_CHANGE = 4.0  # the factor by which one step may change a slab's variance
_SIDES = np.array([1.0, -1.0])[:, None, None]
_TINY = 1e-100
_UNDERFLOW = -200.0  # exponentials of less are slow, and as good as 0
_NEVER = -1e30  # the logarithm of 0, which unlike minus infinity can be subtracted from itself


class Sites(NamedTuple):
    precision: np.ndarray
    pull: np.ndarray

    def columns(self, chosen: Columns) -> Sites:
        return Sites(self.precision[:, chosen], self.pull[:, chosen])

    def unless(self, is_other: np.ndarray, other: Sites) -> Sites:
        return Sites(*(np.where(is_other, b, a) for a, b in zip(self, other, strict=True)))

    def towards(self, other: Sites, step: float) -> Sites:
        return Sites(*(a + step * (b - a) for a, b in zip(self, other, strict=True)))


class Slabs(NamedTuple):
    """A loading is 0 with the chance ``1 - share``, and else normal around ``centre``.

    The slab lies around minus that centre instead with the chance ``mirroring / 2``, and a positive
    one is cut off at zero. A share of 1 and a centre of 0 are not learned, but held.
    """

    share: np.ndarray
    centre: np.ndarray
    variance: np.ndarray
    mirroring: np.ndarray
    is_positive: np.ndarray

    def columns(self, chosen: Columns) -> Slabs:
        return Slabs(*(each[chosen] for each in self))

    def joined(self, other: Slabs | None) -> Slabs:
        return self if other is None else Slabs(*map(np.append, self, other))

    @property
    def charge(self) -> np.ndarray:
        """This is what learning costs the bound: as in AIC, a nat for each number.

        A spike costs one more, since it gets to choose among several kinds of slab.
        """
        return 1.0 + 2 * (self.share < 1) + (self.centre != 0)


class Draws(NamedTuple):
    """Some loadings are drawn to be in or out, and in a mirrored slab to be on one side."""

    is_drawn: np.ndarray
    is_in: np.ndarray
    log_odds: np.ndarray  # of being in
    surprise: np.ndarray  # minus the logarithm of the chance of being in or out, as drawn
    side: np.ndarray  # the chance of the side that was drawn, with its sign; 0 without a draw

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Draws:
        return cls(*np.zeros((2, *shape), bool), *np.zeros((3, *shape)))

    @property
    def is_out(self) -> np.ndarray:
        return self.is_drawn & ~self.is_in

    def columns(self, chosen: Columns) -> Draws:
        return Draws(*(each[:, chosen] for each in self))


class Slab(NamedTuple):
    """This is each loading's posterior if it is in. A first axis may hold the slab's sides."""

    mean: np.ndarray
    square: np.ndarray
    cost: np.ndarray  # its divergence from the prior, less the prior's log-odds of being in


def _hazard(z: np.ndarray) -> np.ndarray:
    """Return the standard normal density over its distribution function."""
    return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))


class Mixture:
    """This is the exact posterior of loadings with these priors and sites.

    A first axis holds the slab around the centre and, if any is mirrored, that around minus it.
    """

    def __init__(self, slabs: Slabs, sites: Sites, draws: Draws | None = None) -> None:
        self.slabs, self.sites = slabs, sites
        (precision, pull), prior = sites, slabs.variance
        self._sides = _SIDES[: 1 + slabs.mirroring.any()]
        self._centres = centres = self._sides * slabs.centre
        self._kept = kept = 1 / (1 + prior * precision)  # the part of the prior's variance
        self._variances, self._means = prior * kept, (centres + prior * pull) * kept
        odds = (prior * pull**2 - precision * slabs.centre**2) * kept / 2 + np.log(kept) / 2
        odds = odds + centres * pull * kept
        if slabs.is_positive.any():
            odds = odds + self._cut_off()
        self._weigh(odds)
        if draws is not None and draws.is_drawn.any():
            self._follow(draws)

    def _cut_off(self) -> np.ndarray:
        """Take the moments of the positive part, and return the change in the log evidence."""
        spread, is_cut = np.sqrt(self._variances), self.slabs.is_positive
        z = self._means / spread
        hazard = _hazard(z) * is_cut
        self._means = np.where(is_cut, spread * np.maximum(z + hazard, 0), self._means)
        self._variances = self._variances * np.maximum(1 - hazard * (z + hazard), 1e-12)
        return is_cut * (log_ndtr(z) - log_ndtr(self._centres / np.sqrt(self.slabs.variance)))

    def _weigh(self, odds: np.ndarray) -> None:
        share, second = self.slabs.share, self.slabs.share * self.slabs.mirroring / 2
        priors = np.array([1 - share, share - second, second])
        logs = np.log(priors, out=np.full(priors.shape, _NEVER), where=priors > 0)
        self._spike, self._odds = logs[0], odds + logs[1 : 1 + len(odds), None]
        self._best = self._odds.max(axis=0)
        peak = np.maximum(self._best, self._spike)
        weights = np.exp(np.maximum(self._odds - peak, _UNDERFLOW))
        total = weights.sum(axis=0) + np.exp(np.maximum(self._spike - peak, _UNDERFLOW))
        self._chances, self.log_evidence = weights / total, peak + np.log(total)

    def _follow(self, draws: Draws) -> None:
        """Give a drawn loading one state, and credit it with the entropy of its draw."""
        has_side = (draws.side != 0) & (self.slabs.mirroring > 0)
        is_second = np.where(has_side, draws.side < 0, self._odds[-1] > self._odds[0])
        states = np.array([~is_second, is_second])[: len(self._odds)] & draws.is_in
        of_side = np.log(np.abs(draws.side), out=np.zeros(has_side.shape), where=has_side)
        if_in = np.where(is_second, self._odds[-1], self._odds[0]) - of_side
        joint = np.where(draws.is_in, if_in, self._spike) + draws.surprise
        self._chances = np.where(draws.is_drawn, states, self._chances)
        self.log_evidence = np.where(draws.is_drawn, joint, self.log_evidence)

    @property
    def log_odds(self) -> np.ndarray:
        """These are the odds that the sites give each loading's likelier side of being in."""
        return self._best - self._spike

    @property
    def slab(self) -> Slab:
        mean, (precision, pull) = self._means, self.sites
        square = mean**2 + self._variances
        return Slab(mean, square, pull * mean - precision * square / 2 - self._odds + self._spike)

    @property
    def chance(self) -> np.ndarray:
        return np.where(self.slabs.share < 1, np.minimum(self._chances.sum(axis=0), 1), 1)

    @property
    def by_sign(self) -> np.ndarray:
        """These are the chances of a positive and of a negative loading."""
        z = np.where(self.slabs.is_positive, np.inf, self._means / np.sqrt(self._variances))
        return np.array([np.sum(self._chances * ndtr(side * z), axis=0) for side in (1, -1)])

    @property
    def mean(self) -> np.ndarray:
        return np.sum(self._chances * self._means, axis=0)

    @property
    def square(self) -> np.ndarray:
        return np.sum(self._chances * (self._means**2 + self._variances), axis=0)

    def better_slabs(self, counts: np.ndarray | float = 1.0) -> Slabs:
        """Return the priors after a step of Fisher scoring, which unlike EM narrows a slab fast.

        Each row stands for ``counts`` rows.
        """
        slabs, chances = self.slabs, self._chances * counts
        chance, size = chances.sum(axis=0), len(chances[0]) * np.mean(counts)
        prior, gap = slabs.variance, self._means - self._centres
        by_centre = np.sum(chances * gap * self._sides, axis=(0, 1)) / prior
        by_variance = np.sum(chances * (gap**2 + self._variances - prior), axis=(0, 1)) / prior**2
        count, information = chance.sum(axis=0), self.sites.precision * self._kept
        if slabs.is_positive.any():
            z = slabs.centre / np.sqrt(prior)
            hazards = count * _hazard(z) * slabs.is_positive
            by_centre = by_centre - hazards / np.sqrt(prior)
            by_variance = by_variance + hazards * z / prior
        centre = slabs.centre + by_centre / (np.sum(chance * information, axis=0) + _TINY)
        variance = prior + by_variance / (np.sum(chance * information**2, axis=0) + _TINY)
        # No slab is narrower than the doubt about its centre. A mirrored one is no narrower than
        # that about one loading, or it would cut down large loadings, whose cells saturate.
        least = 1 / (np.sum(chance * self.sites.precision, axis=0) + 1 / prior)
        least = least * np.where(slabs.mirroring, np.maximum(count, 1), 1)
        centre = np.clip(centre, *np.sort([slabs.centre / 2, slabs.centre * 2], axis=0))  # 0 stays
        return slabs._replace(
            share=np.where(slabs.share < 1, (count + 0.5) / (size + 1), 1),
            centre=centre,
            variance=np.clip(
                np.maximum(variance, least), prior / _LARGEST_CHANGE, prior * _LARGEST_CHANGE
            ),
        )
