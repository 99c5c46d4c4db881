"""A column's prior is a spike at zero and a slab, learned from what the cells say of its loadings.

What the cells say of a loading x is a *site*: the factor exp(pull x - precision x**2 / 2) in its
likelihood. Every array here has a last axis of columns, each with a prior of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

Columns = np.ndarray | slice | list[int]

_LARGEST_CHANGE = 4.0  # the factor by which one step may change a slab's variance
_SIDES = np.array([1.0, -1.0])[:, None, None]
_TINY = 1e-100


class Sites(NamedTuple):
    precision: np.ndarray
    pull: np.ndarray

    def columns(self, chosen: Columns) -> Sites:
        return Sites(self.precision[:, chosen], self.pull[:, chosen])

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

    @property
    def charge(self) -> np.ndarray:
        """This is what learning costs the bound: as in AIC, a nat for each number.

        A spike costs one more, since it gets to choose among several kinds of slab.
        """
        return 1.0 + 2 * (self.share < 1) + (self.centre != 0)


def _hazard(z: np.ndarray) -> np.ndarray:
    """Return the standard normal density over its distribution function."""
    return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))


class Mixture:
    """This is the exact posterior of loadings with these priors and sites.

    A first axis of two holds the slab around the centre, and that around minus the centre.
    """

    def __init__(self, slabs: Slabs, sites: Sites) -> None:
        self.slabs, self.sites = slabs, sites
        (precision, pull), prior = sites, slabs.variance
        self._centres = centres = _SIDES * slabs.centre
        self._kept = kept = 1 / (1 + prior * precision)  # the part of the prior's variance
        self._variances, self._means = prior * kept, (centres + prior * pull) * kept
        odds = (prior * pull**2 - precision * slabs.centre**2) * kept / 2 + np.log(kept) / 2
        odds = odds + centres * pull * kept
        if slabs.is_positive.any():
            odds = odds + self._cut_off()
        self._weigh(odds)

    def _cut_off(self) -> np.ndarray:
        """Take the moments of the positive part, and return the change in the log evidence."""
        spread = np.sqrt(self._variances)
        z, hazard = self._means / spread, _hazard(self._means / spread)
        self._means = spread * np.maximum(z + hazard, 0)
        self._variances = self._variances * np.maximum(1 - hazard * (z + hazard), 1e-12)
        return log_ndtr(z) - log_ndtr(self._centres / np.sqrt(self.slabs.variance))

    def _weigh(self, odds: np.ndarray) -> None:
        slabs = self.slabs
        with np.errstate(divide="ignore"):
            second = slabs.share * slabs.mirroring / 2
            odds = odds + np.log([slabs.share - second, second])[:, None]
            spike = np.log1p(-slabs.share)
        peak = np.maximum(np.maximum(*odds), spike)
        weights = np.exp(odds - peak)
        total = weights[0] + weights[1] + np.exp(spike - peak)
        self._chances, self.log_evidence = weights / total, peak + np.log(total)

    @property
    def chance(self) -> np.ndarray:
        return np.where(self.slabs.share < 1, np.minimum(np.add(*self._chances), 1), 1)

    @property
    def mean(self) -> np.ndarray:
        return np.add(*(self._chances * self._means))

    @property
    def square(self) -> np.ndarray:
        return np.add(*(self._chances * (self._means**2 + self._variances)))

    def better_slabs(self) -> Slabs:
        """Return the priors after a step of Fisher scoring, which unlike EM narrows a slab fast."""
        slabs, chances, chance = self.slabs, self._chances, self.chance
        prior, gap = slabs.variance, self._means - self._centres
        by_centre = np.sum(chances * gap * _SIDES, axis=(0, 1)) / prior
        by_variance = np.sum(chances * (gap**2 + self._variances - prior), axis=(0, 1)) / prior**2
        count, information = chance.sum(axis=0), self.sites.precision * self._kept
        if slabs.is_positive.any():
            z = slabs.centre / np.sqrt(prior)
            by_centre = by_centre - count * _hazard(z) / np.sqrt(prior)
            by_variance = by_variance + count * _hazard(z) * z / prior
        centre = slabs.centre + by_centre / (np.sum(chance * information, axis=0) + _TINY)
        variance = prior + by_variance / (np.sum(chance * information**2, axis=0) + _TINY)
        # No slab is narrower than the doubt about its centre. A mirrored one is no narrower than
        # that about one loading, or it would cut down large loadings, whose cells saturate.
        least = 1 / (np.sum(chance * self.sites.precision, axis=0) + 1 / prior)
        least = least * np.where(slabs.mirroring, np.maximum(count, 1), 1)
        centre = np.clip(centre, *np.sort([slabs.centre / 2, slabs.centre * 2], axis=0))  # 0 stays
        return slabs._replace(
            share=np.where(slabs.share < 1, (count + 0.5) / (len(chance) + 1), 1),
            centre=centre,
            variance=np.clip(
                np.maximum(variance, least), prior / _LARGEST_CHANGE, prior * _LARGEST_CHANGE
            ),
        )
