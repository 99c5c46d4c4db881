"""A column's prior is a spike at zero and a slab, and its loadings are independent.

The prior is learned from what the cells say of each loading, which is a Gaussian factor in its
likelihood: a *site*. Every array here has a last axis of columns, each with a prior of its own.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, expit, log_ndtr, ndtr

from .priors import Marginals, Moments

Columns = np.ndarray | slice | list[int]

_LARGEST_CHANGE = 4.0  # the factor by which one step may change a slab's variance
_SIDES = np.array([1.0, -1.0])[:, None, None]
_TINY = 1e-100
_UNDERFLOW = -200.0  # exponentials of less are slow, and as good as 0
_NEVER = -1e30  # the logarithm of 0, which unlike minus infinity can be subtracted from itself

_STAND_INS = 200  # twice this many rows tell the kinds of prior apart, at a fraction of the cost
_STEPS = 5  # of scoring, after which kinds of prior are compared

SURE = 10.0  # log-odds, beyond which a loading is as good as in or out without a draw
_SURELY_ZERO = 1e-3  # a chance so small that the loading adds nothing to a prediction's variance


class Sites(NamedTuple):
    """The cells' log likelihood of a loading x is ``precision_mean * x - precision * x**2 / 2``."""

    precision: np.ndarray
    precision_mean: np.ndarray

    def columns(self, chosen: Columns) -> Sites:
        return Sites(self.precision[:, chosen], self.precision_mean[:, chosen])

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

    A slab N(c, v) and a site with precision p and precision times mean h give the posterior
    N(k (c + v h), k v), where k = 1 / (1 + v p). Its log Bayes factor over the spike is
    k (v h**2 + 2 c h - p c**2) / 2 + log(k) / 2. Arrays have the shape (sides, slices, columns),
    for the slab around the centre and, if any is mirrored, that around minus it.
    """

    def __init__(self, slabs: Slabs, sites: Sites, draws: Draws | None = None) -> None:
        self.slabs, self.sites = slabs, sites
        (precision, precision_mean), prior = sites, slabs.variance
        self._sides = _SIDES[: 1 + slabs.mirroring.any()]
        self._centres = centres = self._sides * slabs.centre
        self._kept = kept = 1 / (1 + prior * precision)  # the part of the prior's variance
        self._variances, self._means = prior * kept, (centres + prior * precision_mean) * kept
        odds = (prior * precision_mean**2 - precision * slabs.centre**2) * kept / 2
        odds = odds + np.log(kept) / 2
        odds = odds + centres * precision_mean * kept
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
        mean, (precision, precision_mean) = self._means, self.sites
        square = mean**2 + self._variances
        return Slab(
            mean, square, precision_mean * mean - precision * square / 2 - self._odds + self._spike
        )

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
        return replace(self, sites=sites)

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Learned:
        moved = self.at(sites)
        if not reconsiders:
            return replace(moved, slabs=Mixture(self.slabs, moved.sites, self.draws).better_slabs())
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
