"""Loadings are independent in the posterior, and each column takes the kind of prior it needs."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..priors import Marginals, Moments
from .slabs import Columns, Mixture, Sites, Slabs

_STEPS = 6  # of scoring, after which kinds of prior are compared
_SURELY_ZERO = 1e-3  # a chance so small that the loading adds nothing to a prediction's variance


class Kind(NamedTuple):
    """A kind of prior says which of the numbers in `Slabs` are learned."""

    has_spike: bool
    has_centre: bool
    is_mirrored: bool = False


DENSE = (Kind(False, False), Kind(False, True))
SPARSE = (*DENSE, Kind(True, False), Kind(True, True), Kind(True, True, is_mirrored=True))


class Choice(NamedTuple):
    """A factor's columns choose among these kinds of prior. With none, the factor is known."""

    kinds: tuple[Kind, ...]
    is_positive: bool = False


def _guesses(kinds: list[Kind], is_positive: bool, sites: Sites, mean: np.ndarray) -> Slabs:
    """Return a prior of each kind for each column, with a slab around its larger loadings."""
    spike, has_centre, mirrored = np.repeat(np.transpose(kinds), mean.shape[1], axis=1)
    mean, precision = np.tile(mean, len(kinds)), np.tile(sites.precision, len(kinds))
    is_large = mean**2 >= np.mean(mean**2, axis=0) * spike
    count = np.maximum(is_large.sum(axis=0), 1)
    values = np.where(mirrored, np.abs(mean), mean)
    centre = has_centre * np.sum(values * is_large, axis=0) / count
    variance = np.sum((values - centre) ** 2 * is_large, axis=0) / count
    doubt = 1 / (precision.mean(axis=0) + 1 / (np.mean(mean**2, axis=0) + 1e-12))
    share = np.where(spike, (count + 0.5) / (len(mean) + 1), 1)
    return Slabs(share, centre, variance + doubt, mirrored, np.full(len(share), is_positive))


def best_slabs(choice: Choice, sites: Sites, mean: np.ndarray, old: Slabs | None) -> Slabs:
    """Return for each column the best of the old prior and new ones that start near ``mean``."""
    kinds = [kind for kind in choice.kinds if not (kind.is_mirrored and choice.is_positive)]
    slabs, rank = _guesses(kinds, choice.is_positive, sites, mean), mean.shape[1]
    if old is not None:
        slabs = Slabs(*map(np.append, old, slabs))
    sites = sites.columns(np.arange(len(slabs.share)) % rank)
    for _ in range(_STEPS):
        slabs = Mixture(slabs, sites).better_slabs()
    scores = Mixture(slabs, sites).log_evidence.sum(axis=0) - slabs.charge
    return slabs.columns(scores.reshape(-1, rank).argmax(axis=0) * rank + np.arange(rank))


class Loadings(Marginals):
    """This is the posterior of a factor whose entries are independent."""

    mean: np.ndarray

    @property
    def rank(self) -> int:
        return self.mean.shape[1]

    @property
    def square(self) -> np.ndarray:
        return self.mean**2

    @property
    def divergence(self) -> np.ndarray:
        """This is, by column, the divergence from the prior plus the charge for learning that."""
        return np.zeros(self.rank)

    def moments(self) -> Moments:
        variance = np.maximum(self.square - self.mean**2, 0)
        return Moments(self.mean, variance[:, :, None] * np.eye(self.rank))

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Any:
        """Return the posterior at new sites, with priors that suit them better.

        Those are of another kind only if it ``reconsiders``.
        """
        return Learned(best_slabs(choice, sites, self.mean, None), sites)


@dataclass(frozen=True, eq=False)
class Known(Loadings):
    """These loadings have no doubt: they are fixed, or only a start."""

    mean: np.ndarray

    def columns(self, chosen: Columns) -> Known:
        return Known(self.mean[:, chosen])

    def inclusion(self) -> np.ndarray:
        return 1.0 * (self.mean != 0)


class FromSites(Loadings):
    """This is the exact posterior under some kind of prior, which sees only its column's sites."""

    sites: Sites

    @property
    @abstractmethod
    def _exact(self) -> Any:
        """This has the loadings' ``mean`` and ``square``."""

    @property
    @abstractmethod
    def _evidence(self) -> np.ndarray:
        """This is, by column, the log evidence of the sites less the charge for learning."""

    @abstractmethod
    def at(self, sites: Sites) -> FromSites:
        """Return the posterior under the same priors at other sites."""

    @abstractmethod
    def columns(self, chosen: Columns) -> FromSites: ...

    @cached_property
    def mean(self) -> np.ndarray:  # type: ignore[override]
        return self._exact.mean

    @cached_property
    def square(self) -> np.ndarray:
        return self._exact.square

    @cached_property
    def divergence(self) -> np.ndarray:
        expected = self.sites.pull * self.mean - self.sites.precision * self.square / 2
        return expected.sum(axis=0) - self._evidence


@dataclass(frozen=True, eq=False)
class Learned(FromSites):
    slabs: Slabs
    sites: Sites

    @cached_property
    def _exact(self) -> Mixture:
        return Mixture(self.slabs, self.sites)

    @property
    def _evidence(self) -> np.ndarray:
        return self._exact.log_evidence.sum(axis=0) - self.slabs.charge

    def at(self, sites: Sites) -> Learned:
        return Learned(self.slabs, sites)

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Learned:
        if reconsiders:
            return Learned(best_slabs(choice, sites, self.mean, self.slabs), sites)
        return Learned(Mixture(self.slabs, sites).better_slabs(), sites)

    def inclusion(self) -> np.ndarray:
        return self._exact.chance

    def columns(self, chosen: Columns) -> Learned:
        return Learned(self.slabs.columns(chosen), self.sites.columns(chosen))

    def joined(self, other: Learned) -> Learned:
        sites = Sites(*map(np.hstack, zip(self.sites, other.sites, strict=True)))
        return Learned(Slabs(*map(np.append, self.slabs, other.slabs)), sites)

    def scaled(self, by: np.ndarray) -> Learned:
        """Multiply the columns by positive numbers, which leaves the divergence as it is."""
        slabs, (precision, pull) = self.slabs, self.sites
        slabs = slabs._replace(centre=slabs.centre * by, variance=slabs.variance * by**2)
        return Learned(slabs, Sites(precision / by**2, pull / by))

    def with_every_slab(self) -> Moments:
        """Divide each variance by its chance. One that is surely zero gets a wide slab's."""
        chance, slabs = self.inclusion(), self.slabs
        variance = np.maximum(self.square - self.mean**2, 0) / np.maximum(chance, _SURELY_ZERO)
        if_wide = 1 / (self.sites.precision + 1 / (slabs.variance + slabs.centre**2))
        variance = np.where(chance < _SURELY_ZERO, if_wide, variance)
        return Moments(self.mean, variance[:, :, None] * np.eye(self.rank))
