"""A column's prior is a spike at zero and a slab, and its loadings are independent.

Each column has a prior of its own, whose kind and numbers are learned from its loadings' sites.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .mixture import Columns, Draws, Mixture, Sites, Slab, Slabs
from .priors import Marginals, Moments

_STAND_INS = 200  # twice this many rows tell the kinds of prior apart, at a fraction of the cost
_STEPS = 5  # of scoring, after which kinds of prior are compared

_NEGLIGIBLE = 1e-5  # of a column's largest entry
SURE = 10.0  # log-odds, beyond which a loading is as good as in or out without a draw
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
    starts_sparse: bool = False  # whether the zeros of a start are taken at their word


def are_large(loadings: np.ndarray) -> np.ndarray:
    """Mark the loadings whose square is at least their column's average."""
    return loadings**2 >= np.mean(loadings**2, axis=0)


def _guesses(kinds: list[Kind], is_positive: bool, sites: Sites, mean: np.ndarray) -> Slabs:
    """Return a prior of each kind for each column, with a slab around its larger loadings."""
    mean_variance = 1 / (sites.precision.mean(axis=0) + 1 / (np.mean(mean**2, axis=0) + 1e-12))
    large, zeros = are_large(mean), np.zeros(mean.shape[1])

    def guess(kind: Kind) -> Slabs:
        is_in = large | (not kind.has_spike)
        count, values = np.maximum(is_in.sum(axis=0), 1), np.abs(mean) if kind.is_mirrored else mean
        centre = kind.has_centre * np.sum(values * is_in, axis=0) / count
        variance = np.sum((values - centre) ** 2 * is_in, axis=0) / count + mean_variance
        share = (count + 0.5) / (len(mean) + 1) if kind.has_spike else zeros + 1
        return Slabs(share, centre, variance, zeros + kind.is_mirrored, zeros + is_positive > 0)

    return reduce(Slabs.joined, map(guess, kinds))


def _stand_ins(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Return by column the rows that stand for all, and for how many each does.

    They are the most telling ones, and an even sample of the others.
    """
    order = np.argsort(
        -(sites.precision_mean**2) / (sites.precision + 1e-100), axis=0, kind="stable"
    )
    n_others = len(order) - _STAND_INS
    sample = _STAND_INS + ((np.arange(_STAND_INS) + 0.5) * n_others / _STAND_INS).astype(int)
    counts = np.repeat([1, n_others / _STAND_INS], _STAND_INS)[:, None]
    return np.vstack([order[:_STAND_INS], order[sample]]), counts


def _best_of(slabs: Slabs, sites: Sites, draws: Draws | None, counts: Any, n_steps: int) -> Slabs:
    """Improve several sets of priors, which lie side by side, and keep each column's best."""
    rank = sites.precision_mean.shape[1]
    again = np.arange(len(slabs.share)) % rank
    sites, draws = sites.columns(again), draws and draws.columns(again)
    for _ in range(n_steps):
        slabs = Mixture(slabs, sites, draws).better_slabs(counts)
    scores = np.sum(Mixture(slabs, sites, draws).log_evidence * counts, axis=0) - slabs.charge
    return slabs.columns(scores.reshape(-1, rank).argmax(axis=0) * rank + np.arange(rank))


def best_slabs(
    choice: Choice, sites: Sites, mean: np.ndarray, old: Slabs | None, draws: Draws | None = None
) -> Slabs:
    """Return for each column the best of the old prior and new ones that start near ``mean``."""
    kinds = [kind for kind in choice.kinds if not (kind.is_mirrored and choice.is_positive)]
    slabs = _guesses(kinds, choice.is_positive, sites, mean)
    if len(mean) <= 3 * _STAND_INS:
        return _best_of(slabs.joined(old), sites, draws, 1.0, _STEPS)
    rows, counts = _stand_ins(sites)
    taken = partial(np.take_along_axis, indices=rows, axis=0)
    few = Sites(*map(taken, sites)), draws and Draws(*map(taken, draws))
    return _best_of(_best_of(slabs, *few, counts, _STEPS).joined(old), sites, draws, 1.0, 1)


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

    @cached_property
    def flushed(self) -> np.ndarray:
        """These are the means, mean squares and squared means, with zeros for tiny entries.

        Products of those would be slow subnormal numbers.
        """
        moments = np.array([self.mean.T, self.square.T, self.mean.T**2]).swapaxes(1, 2)
        sizes = np.abs(moments)
        return moments * (sizes > _NEGLIGIBLE * sizes.max(axis=-2, keepdims=True, initial=0))

    def moments(self) -> Moments:
        variance = np.maximum(self.square - self.mean**2, 0)
        return Moments(self.mean, variance[:, :, None] * np.eye(self.rank))

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Any:
        """Return the posterior at new sites, with priors that suit them better.

        Those are of another kind only if it ``reconsiders``.
        """
        if choice.kinds == DENSE or not (choice.is_positive or choice.starts_sparse):
            return Learned(best_slabs(choice, sites, self.mean, None), sites)
        # Where ones are rare, the sites of a start's zeros would let any of them be large.
        is_in = self.mean != 0
        typical = self.mean.sum(axis=0) / np.maximum(is_in.sum(axis=0), 1)
        sites = sites.unless(~is_in, Sites(sites.precision, sites.precision * typical))
        draws = Draws(
            np.ones_like(is_in), is_in, np.where(is_in, SURE, -SURE), *np.zeros((2, *is_in.shape))
        )
        return Learned(best_slabs(choice, sites, self.mean, None, draws), sites, draws)


@dataclass(frozen=True, eq=False)
class Fixed(Loadings):
    """These loadings have no variance: they are fixed, or only a start."""

    mean: np.ndarray

    def columns(self, chosen: Columns) -> Fixed:
        return Fixed(self.mean[:, chosen])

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
        expected = self.sites.precision_mean * self.mean - self.sites.precision * self.square / 2
        return expected.sum(axis=0) - self._evidence


@dataclass(frozen=True, eq=False)
class Learned(FromSites):
    slabs: Slabs
    sites: Sites
    draws: Draws | None = None

    @cached_property
    def _exact(self) -> Mixture:
        return Mixture(self.slabs, self.sites, self.draws)

    @property
    def _evidence(self) -> np.ndarray:
        return self._exact.log_evidence.sum(axis=0) - self.slabs.charge

    @property
    def slab(self) -> Slab:
        return self._exact.slab

    @property
    def chance(self) -> np.ndarray:
        """This is each loading's chance of being in, which for a drawn one is now 0 or 1."""
        return self._exact.chance

    @property
    def all_draws(self) -> Draws:
        return self.draws or Draws.none(self.sites.precision_mean.shape)

    def at(self, sites: Sites) -> Learned:
        """A pass says nothing of the slab of a loading that is out, so that keeps its site."""
        if self.draws is not None:
            sites = sites.unless(self.draws.is_out, self.sites)
        return Learned(self.slabs, sites, self.draws)

    def relearned(self) -> Learned:
        return Learned(self._exact.better_slabs(), self.sites, self.draws)

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Learned:
        moved = self.at(sites)
        if not reconsiders:
            return moved.relearned()
        slabs = best_slabs(choice, moved.sites, self.mean, self.slabs, self.draws)
        return replace(moved, slabs=slabs)

    def inclusion(self) -> np.ndarray:
        draws = self.all_draws
        return np.where(draws.is_drawn, expit(draws.log_odds), self.chance)

    def columns(self, chosen: Columns) -> Learned:
        draws = self.draws and self.draws.columns(chosen)
        return Learned(self.slabs.columns(chosen), self.sites.columns(chosen), draws)

    def joined(self, other: Learned) -> Learned:
        sites = Sites(*map(np.hstack, zip(self.sites, other.sites, strict=True)))
        draws = Draws(*map(np.hstack, zip(self.all_draws, other.all_draws, strict=True)))
        return Learned(self.slabs.joined(other.slabs), sites, draws)

    def scaled(self, by: np.ndarray) -> Learned:
        """Multiply the columns by positive numbers, which leaves the divergence as it is."""
        slabs, (precision, precision_mean) = self.slabs, self.sites
        slabs = slabs._replace(centre=slabs.centre * by, variance=slabs.variance * by**2)
        return Learned(slabs, Sites(precision / by**2, precision_mean / by), self.draws)

    def shifted(self, by: np.ndarray) -> Learned:
        """Move what the cells say of the loadings, and learn the priors anew."""
        sites = self.sites._replace(
            precision_mean=self.sites.precision_mean + self.sites.precision * by
        )
        return Learned(best_slabs(Choice(DENSE[:1]), sites, self.mean + by, self.slabs), sites)

    def with_every_slab(self) -> Moments:
        return Summarised.of(self).with_every_slab()


@dataclass(frozen=True, eq=False)
class Summarised(Loadings):
    """These are the moments of loadings and their chances of being in, with no prior behind."""

    mean: np.ndarray
    variance: np.ndarray
    chance: np.ndarray
    if_wide: np.ndarray  # the variance under a wide slab

    @classmethod
    def of(cls, loadings: Loadings) -> Summarised:
        """Summarise a posterior, in which a drawn loading counts by its chance and not its draw."""
        if isinstance(loadings, Summarised):
            return loadings
        mean, square, chance = loadings.mean, loadings.square, loadings.inclusion()
        if_wide = np.zeros(mean.shape)
        if isinstance(loadings, Learned):
            (is_drawn, *_, side), slabs, slab = loadings.all_draws, loadings.slabs, loadings.slab
            second = np.where(side < 0, -side, (1 - side) * (side > 0))
            mean, square = (
                np.where(is_drawn, chance * (if_in[0] + second * (if_in[-1] - if_in[0])), own)
                for if_in, own in ((slab.mean, mean), (slab.square, square))
            )
            if_wide = 1 / (loadings.sites.precision + 1 / (slabs.variance + slabs.centre**2))
        return cls(mean, np.maximum(square - mean**2, 0), chance, if_wide)

    @classmethod
    def nothing(cls, size: int) -> Summarised:
        return cls(*np.zeros((4, size, 1)))

    def blended(self, other: Summarised, share: float) -> Summarised:
        """Return the mixture in which the other posterior has this share."""
        pairs = zip(self.arrays, other.arrays, strict=True)
        mean, variance, *rest = (a + share * (b - a) for a, b in pairs)
        between = share * (1 - share) * (self.mean - other.mean) ** 2
        return Summarised(mean, variance + between, *rest)

    def with_column(
        self, r: int, chance: np.ndarray, mean: np.ndarray, square: np.ndarray
    ) -> Summarised:
        new = Summarised(*(each.copy() for each in self.arrays))
        new.mean[:, r], new.variance[:, r] = mean, np.maximum(square - mean**2, 0)
        new.chance[:, r] = np.minimum(chance, 1)
        return new

    def without(self, is_dropped: np.ndarray) -> Summarised:
        """Return the posterior in which these slices surely have no loading."""
        return Summarised(*(each * ~is_dropped[:, None] for each in self.arrays))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.mean, self.variance, self.chance, self.if_wide

    @property
    def square(self) -> np.ndarray:
        return self.mean**2 + self.variance

    def inclusion(self) -> np.ndarray:
        return self.chance

    def columns(self, chosen: Columns) -> Summarised:
        return Summarised(*(each[:, chosen] for each in self.arrays))

    def with_every_slab(self) -> Moments:
        """Divide each variance by its chance. One that is surely zero gets a wide slab's."""
        variance = self.variance / np.maximum(self.chance, _SURELY_ZERO)
        variance = np.where(self.chance < _SURELY_ZERO, self.if_wide, variance)
        return Moments(self.mean, variance[:, :, None] * np.eye(self.rank))
