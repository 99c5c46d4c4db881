"""Under a spike and a slab, a loading has a posterior in closed form.

What the cells say of each loading is a Gaussian factor in its likelihood: a *site*. A slab N(c, v)
and a site with precision p and precision times mean h give the posterior N(k (c + v h), k v), where
k = 1 / (1 + v p). Its log Bayes factor over the spike is k (v h**2 + 2 c h - p c**2) / 2 +
log(k) / 2.

Arrays have a last axis of columns, each with a prior of its own. Inside `Mixture` the slices come
last instead, which keeps NumPy's loops long.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from .._cells.sweep import kernels_for
from .._util.backend import within

Columns = np.ndarray | slice | list[int]

UNDERFLOW = -200.0  # exponentials of less are slow, and as good as 0
_LARGEST_CHANGE = 4.0  # the factor by which one step may change a slab's variance
_SIDES = np.array([1.0, -1.0])[:, None, None]
_TINY = 1e-100
_NEVER = -1e30  # the logarithm of 0, which unlike minus infinity can be subtracted from itself
_LOADING_WEIGHT = 64  # a search has so many posteriors that, for kernels, a loading is many cells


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
        return cls(
            *(np.zeros(shape, kind, order="F") for kind in (bool, bool, float, float, float))
        )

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


class Summary(NamedTuple):
    mean: np.ndarray
    square: np.ndarray
    chance: np.ndarray
    log_evidence: np.ndarray


class Scores(NamedTuple):
    """These sums over each column's loadings, by their chance to be in, teach its prior."""

    n_members: np.ndarray
    gaps: np.ndarray  # from the centre of their side, outwards
    spreads: np.ndarray  # the mean squares of those, less the slab's variance
    information: np.ndarray  # on the centre
    twice: np.ndarray  # the squares of that, which are the information on the variance
    precision: np.ndarray


class _Sides(NamedTuple):
    """Arrays have a first axis for the slab around the centre and, if mirrored, minus it."""

    kept: np.ndarray  # the part of the prior's variance, which has no such axis
    means: np.ndarray
    variances: np.ndarray
    odds: np.ndarray  # the log Bayes factor plus the log of the prior chance


def _hazard(z: np.ndarray) -> np.ndarray:
    """Return the standard normal density over its distribution function."""
    return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))


def _cut_off(sides: _Sides, slabs: Slabs) -> _Sides:
    """Return the positive part of the slabs that are positive."""
    spread, is_cut = np.sqrt(sides.variances), slabs.is_positive[:, None]
    z = sides.means / spread
    hazard = _hazard(z) * is_cut
    before = log_ndtr(slabs.centre / np.sqrt(slabs.variance))[:, None]
    return _Sides(
        sides.kept,
        np.where(is_cut, spread * np.maximum(z + hazard, 0), sides.means),
        sides.variances * np.maximum(1 - hazard * (z + hazard), 1e-12),
        sides.odds + is_cut * (log_ndtr(z) - before),
    )


class Mixture:
    """This is the exact posterior of loadings with these priors and sites."""

    def __init__(self, slabs: Slabs, sites: Sites, draws: Draws | None = None) -> None:
        self.slabs, self._draws = slabs, draws
        self._precision, self._pull = (np.ascontiguousarray(each.T) for each in sites)
        self._is_cut = bool(slabs.is_positive.any())
        work = _LOADING_WEIGHT * self._pull.size
        self._kernels: Any = None if self._is_cut else kernels_for(work, __package__)
        second = slabs.share * slabs.mirroring / 2
        priors = np.array([1 - slabs.share, slabs.share - second, second])
        self._logs = np.log(priors, out=np.full(priors.shape, _NEVER), where=priors > 0)
        self._spike, self._signs = self._logs[0, :, None], _SIDES[: 1 + bool(second.any())]

    @cached_property
    def _sides(self) -> _Sides:
        prior, centre = self.slabs.variance[:, None], self.slabs.centre[:, None]
        centres, pulled = self._signs * centre, prior * self._pull
        kept = 1 / (1 + prior * self._precision)
        even = ((pulled * self._pull - self._precision * centre**2) * kept + np.log(kept)) / 2
        odds = even + centres * (self._pull * kept) + self._logs[1 : 1 + len(centres), :, None]
        sides = _Sides(kept, (centres + pulled) * kept, (prior * kept)[None], odds)
        return _cut_off(sides, self.slabs) if self._is_cut else sides

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """These are the chance of each side, and the log evidence."""
        odds = self._sides.odds
        if len(odds) == 1 and self._spike.max(initial=_NEVER) == _NEVER and not self._draws:
            return np.ones(odds.shape), odds[0]
        peak = np.maximum(odds.max(axis=0), self._spike)
        weights = np.exp(np.maximum(odds - peak, UNDERFLOW))
        total = weights.sum(axis=0) + np.exp(np.maximum(self._spike - peak, UNDERFLOW))
        chances, log_evidence = weights / total, peak + np.log(total)
        if self._draws:
            self._follow(self._draws, chances, log_evidence)
        return chances, log_evidence

    def _follow(self, draws: Draws, chances: np.ndarray, log_evidence: np.ndarray) -> None:
        """Give a drawn loading one state in place, and credit it with the entropy of its draw."""
        columns, rows = np.nonzero(draws.is_drawn.T)
        is_in, odds = draws.is_in[rows, columns], self._sides.odds[:, columns, rows]
        side = draws.side[rows, columns] * (self.slabs.mirroring[columns] > 0)
        is_second = np.where(side, side < 0, odds[-1] > odds[0])
        if_in = np.where(is_second, odds[-1], odds[0]) - np.log(np.abs(side) + (side == 0))
        joint = np.where(is_in, if_in, self._spike[columns, 0])
        chances[:, columns, rows] = np.array([~is_second, is_second])[: len(odds)] & is_in
        log_evidence[columns, rows] = joint + draws.surprise[rows, columns]

    def _compiled(self, counts: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        slabs, draws = self.slabs, np.empty((len(self._pull), 4, 0))
        if (own := self._draws) is not None:
            fields = own.is_drawn, own.is_in, own.surprise, own.side
            draws = np.ascontiguousarray(np.stack([each.T for each in fields], axis=1))
        priors = np.array([slabs.centre, slabs.variance, *self._logs, slabs.mirroring]).T.copy()
        counts = np.ravel(counts) + np.zeros(self._pull.shape[1])
        return self._kernels.summary(priors, self._precision, self._pull, draws, counts)

    @cached_property
    def _compiled_once(self) -> tuple[np.ndarray, np.ndarray]:
        return self._compiled(1.0)

    @cached_property
    def _summary(self) -> Summary:
        if self._kernels:
            return Summary(*self._compiled_once[0])
        (chances, log_evidence), sides = self._weights, self._sides
        inside = chances * sides.means
        square = inside * sides.means + chances * sides.variances
        return Summary(inside.sum(axis=0), square.sum(axis=0), chances.sum(axis=0), log_evidence)

    @property
    def mean(self) -> np.ndarray:
        return self._summary.mean.T

    @property
    def square(self) -> np.ndarray:
        return self._summary.square.T

    @property
    def log_evidence(self) -> np.ndarray:
        return self._summary.log_evidence.T

    @property
    def chance(self) -> np.ndarray:
        return np.where(self.slabs.share < 1, np.minimum(self._summary.chance.T, 1), 1)

    @property
    def log_odds(self) -> np.ndarray:
        """These are the odds that the sites give each loading's likelier side of being in."""
        return (self._sides.odds.max(axis=0) - self._spike).T

    @property
    def slab(self) -> Slab:
        _, mean, variance, odds = self._sides
        square = mean**2 + variance
        cost = self._pull * mean - self._precision * square / 2 - odds + self._spike
        return Slab(*(each.swapaxes(1, 2) for each in (mean, square, cost)))

    @property
    def by_sign(self) -> np.ndarray:
        """These are the chances of a positive and of a negative loading."""
        z = self._sides.means / np.sqrt(self._sides.variances)
        z = np.where(self.slabs.is_positive[:, None], np.inf, z)
        return np.array([np.sum(self._weights[0] * ndtr(side * z), axis=0).T for side in (1, -1)])

    def _scores(self, counts: np.ndarray | float) -> Scores:
        if self._kernels:
            is_plain = isinstance(counts, float) and counts == 1
            return Scores(*(self._compiled_once if is_plain else self._compiled(counts))[1])
        chances, sides = self._weights[0] * np.ravel(counts), self._sides
        gaps = sides.means * self._signs - self.slabs.centre[:, None]
        spreads = gaps * gaps + (sides.variances - self.slabs.variance[:, None])
        chance, information = chances.sum(axis=0), self._precision * sides.kept
        by_side = (np.einsum("sri,sri->r", chances, each) for each in (gaps, spreads))
        terms = information, information * information, self._precision
        return Scores(
            chance.sum(axis=1), *by_side, *(np.einsum("ri,ri->r", chance, x) for x in terms)
        )

    def better_slabs(self, counts: np.ndarray | float = 1.0) -> Slabs:
        """Return the priors after a step of Fisher scoring, which unlike EM narrows a slab fast.

        Each row stands for ``counts`` rows.
        """
        (share, old, prior, mirroring, is_positive), scores = self.slabs, self._scores(counts)
        by_centre, by_variance = scores.gaps / prior, scores.spreads / prior**2
        if self._is_cut:
            z = old / np.sqrt(prior)
            hazards = scores.n_members * _hazard(z) * is_positive
            by_centre = by_centre - hazards / np.sqrt(prior)
            by_variance = by_variance + hazards * z / prior
        centre = old + by_centre / (scores.information + _TINY)
        ends = old / 2, old * 2  # so 0 stays
        centre = within(centre, np.minimum(*ends), np.maximum(*ends))
        # No slab is narrower than the doubt about its centre. A mirrored one is no narrower than
        # that about one loading, or it would cut down large loadings, whose cells saturate.
        least = np.maximum(scores.n_members * mirroring, 1) / (scores.precision + 1 / prior)
        variance = np.maximum(prior + by_variance / (scores.twice + _TINY), least)
        variance = within(variance, prior / _LARGEST_CHANGE, prior * _LARGEST_CHANGE)
        size = counts.sum() if isinstance(counts, np.ndarray) else counts * self._pull.shape[1]
        share = np.where(share < 1, (scores.n_members + 0.5) / (size + 1), 1)
        return Slabs(share, centre, variance, mirroring, is_positive)
