"""Every fit that lists members decides by this one rule how likely each is, and whom it lists.

A slice's cells give the likelihood of its loading in one column. The prior of that loading is a
spike at zero and a slab. Few cells cannot tell a few strong members from many weak ones, so of all
priors that fit about as well as the best, the rule takes the one with the fewest members. The
result is one minus the local false sign rate of Stephens (2017).

A slice of zeros is in no group, and a table padded with such slices has the same groups. Some are
to be expected, though. Without those, the rare ones of the other slices would seem to avoid each
other. So a search keeps as many as chance explains, by Chao's (1984) estimate from the slices with
one and with two ones, and sets the rest aside.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._cells.rules import Indices
from .._forms.forms import Factors

#: The sizes of a loading at which likelihoods are needed, as shares of the largest.
SIZES = np.geomspace(1 / 400, 1, 28)

_SLACK = 4.0  # nats, which bound a 95% likelihood region for a share and a slab's size and width
_WIDTHS = (0.12, 0.35, 0.9)  # of slabs, in the logarithm of the size
_POSITIVE_SHARES = np.array([0, 0.12, 0.5, 0.88, 1])  # of a slab with two sides
_FARTHEST = 12.0  # log-odds of a share, which is then as good as 0 or 1
_HALVINGS = 11  # of that range, which fix a share to a percent
_CERTAIN = 40.0  # nats, beyond which a slice's cells leave no doubt
_AT_ONCE = 1 << 18  # pairs of a slice and a slab, which fit in the cache

PATTERN, LEVEL, EMPTY = "pattern", "level", "empty"
FREE_THE_LEVEL = (
    "A level says only that some slices are busier than others, but takes up a component. "
    "main_effects=True frees it."
)
_ADDITIVE = 0.95  # of a term's variance over the cells; the rest can be noise in even loadings

_BEYOND_CHANCE = 2.0  # standard errors of the estimate, within which no slice is set aside


@cache
def slabs_of(n_sides: int, is_rough: bool = False) -> np.ndarray:
    """Return slabs' masses by side and size. Each is a t distribution of the size's logarithm.

    A set that ``is_rough`` has only narrow slabs of large loadings.
    """
    centres, widths = (SIZES[-10:], _WIDTHS[:1]) if is_rough else (SIZES, _WIDTHS)
    gaps = np.subtract.outer(np.log(centres), np.log(SIZES))
    shapes = np.vstack([(1 + (gaps / width) ** 2 / 6) ** -3.5 for width in widths])
    shapes /= shapes.sum(axis=1, keepdims=True)
    sides = np.column_stack([_POSITIVE_SHARES, 1 - _POSITIVE_SHARES]) if n_sides == 2 else np.eye(1)
    return np.einsum("ps,kg->pksg", sides, shapes).reshape(-1, n_sides, len(SIZES))


def _log_evidence(excess: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Return by slab the sum over slices of log(1 + share * (Bayes factor - 1))."""
    shares = expit(log_odds).astype(np.float32)[:, None]
    return np.log1p(shares * excess).sum(axis=1, dtype=float)


def _likeliest_shares(excess: np.ndarray) -> np.ndarray:
    """Return by slab the log-odds of the share with the most evidence, in which that is concave."""
    log_odds = np.zeros(len(excess))
    for step in _FARTHEST / 2 ** np.arange(1, _HALVINGS + 1):
        shares = expit(log_odds).astype(np.float32)[:, None]
        log_odds += step * np.sign(np.sum(excess / (1 + shares * excess), axis=1))
    return log_odds


def _smallest_shares(excess: np.ndarray, likeliest: np.ndarray, least: float) -> np.ndarray:
    """Return by slab the log-odds of the smallest share whose evidence reaches ``least``."""
    low, high = np.full(len(excess), -_FARTHEST), likeliest
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_allowed = _log_evidence(excess, middle) >= least
        low, high = np.where(is_allowed, low, middle), np.where(is_allowed, middle, high)
    return high


def signed_chances(log_factors: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Return by side and slice the chance of a loading on that side of zero.

    ``log_factors`` are the Bayes factors of each side against zero, and ``log_odds`` the sides'
    prior odds against zero. Those count as even at most, so that nobody is listed on the prior
    alone.
    """
    scores = log_factors + log_odds
    total = np.logaddexp(0, np.logaddexp.reduce(scores, axis=0))
    return np.minimum(np.exp(scores - total), expit(log_factors))


class SlabPrior(NamedTuple):
    """A loading is zero, or else has one of the sizes on one of the sides."""

    log_odds: float  # of the slab
    slab: np.ndarray  # its masses, by side and size


class ColumnEvidence:
    """This judges the loadings of one column.

    ``log_ratios`` has the log likelihood of a loading over that of zero, by slice, side and size.
    The sides are the positive one, and the negative one if loadings can lie there. The prior has
    one of the ``slabs``.
    """

    def __init__(self, log_ratios: np.ndarray, slabs: np.ndarray) -> None:
        surplus = np.maximum(log_ratios.max(axis=(1, 2), keepdims=True) - _CERTAIN, 0)
        self._ratios = np.exp(np.maximum(log_ratios - surplus, -_CERTAIN))
        self._slabs, self._surplus = slabs, float(surplus.sum())

    def _excesses(self, slabs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some of these slabs at a time, with each slice's Bayes factor less 1 in each."""
        ratios = self._ratios.reshape(len(self._ratios), -1)
        for some in np.array_split(
            slabs, min(1 + len(slabs) * len(ratios) // _AT_ONCE, len(slabs))
        ):
            factors = self._slabs[some].reshape(len(some), -1) @ ratios.T
            yield some, (factors - 1).astype(np.float32)

    @cached_property
    def _best_by_slab(self) -> np.ndarray:
        """This has for each slab the log-odds of its likeliest share, and the evidence there."""
        found = []
        for _, excess in self._excesses(np.arange(len(self._slabs))):
            log_odds = _likeliest_shares(excess)
            found.append([log_odds, _log_evidence(excess, log_odds) + self._surplus])
        return np.hstack(found)

    @property
    def evidence(self) -> float:
        """This is the log Bayes factor of the likeliest prior, against zeros throughout."""
        return float(self._best_by_slab[1].max())

    def likeliest(self) -> SlabPrior:
        """Return the prior that serves to predict, where caution would only add bias."""
        log_odds, evidence = self._best_by_slab
        return SlabPrior(float(log_odds[evidence.argmax()]), self._slabs[evidence.argmax()])

    def cautious(self, best: float | None = None) -> SlabPrior:
        """Return the prior with the fewest members among those near the best evidence."""
        log_odds, evidence = self._best_by_slab
        least = (self.evidence if best is None else best) - _SLACK
        smallest = np.full(len(log_odds), np.inf)
        allowed = np.flatnonzero(evidence >= least)
        if len(allowed):
            for some, excess in self._excesses(allowed):
                smallest[some] = _smallest_shares(excess, log_odds[some], least - self._surplus)
        return SlabPrior(float(smallest.min()), self._slabs[smallest.argmin()])

    def moments(self, prior: SlabPrior) -> np.ndarray:
        """Return each slice's chance of a loading, and that loading's mean and mean square."""
        masses = self._ratios * prior.slab * np.exp(prior.log_odds)
        masses /= 1 + masses.sum(axis=(1, 2), keepdims=True)
        values = np.array([SIZES, -SIZES])[: len(prior.slab)]
        return np.array([np.tensordot(masses, values**power) for power in range(3)])

    def chances(self) -> np.ndarray:
        """Return the chances to be stated. The cautious slab may not raise anybody's."""
        return np.minimum(self.chances_under(self.cautious()), self.chances_under(self.likeliest()))

    def chances_under(self, prior: SlabPrior) -> np.ndarray:
        """Return the `signed_chances` under a prior."""
        by_side = prior.slab.sum(axis=1, keepdims=True) + 1e-300
        factors = np.einsum("isg,sg->si", self._ratios, prior.slab) / by_side + 1e-300
        return signed_chances(np.log(factors), prior.log_odds + np.log(by_side))


def fewest_members(options: Sequence[tuple[ColumnEvidence, float]]) -> int:
    """Choose among ways to place a column's zero, each with its log likelihood at that zero."""
    best = max(column.evidence + at_zero for column, at_zero in options)
    return int(np.argmin([column.cautious(best - at_zero).log_odds for column, at_zero in options]))


def least_listed(chances: Sequence[np.ndarray], fdr: float | None) -> float:
    """Return the chance that a member must exceed, given those of all candidates in a model.

    It is one half, or more if the expected false share of the listed would exceed ``fdr``.
    """
    if fdr is None:
        return 0.5
    flat = np.concatenate([each.ravel() for each in chances])
    likely = np.sort(flat[flat > 0.5])[::-1]
    is_beyond = np.cumsum(1 - likely) > fdr * np.arange(1, len(likely) + 1)
    return float(likely[is_beyond].max(initial=0.5))


def _additive_shares(factors: Factors) -> np.ndarray:
    """Return the share of each term's variance over the cells that its slices' means explain."""
    squares = np.array([np.mean(factor**2, axis=0) for factor in factors]) + 1e-300
    levels = np.array([factor.mean(axis=0) ** 2 for factor in factors]) / squares
    others = np.array([np.delete(levels, m, axis=0).prod(axis=0) for m in range(len(factors))])
    rounding = 1e-9  # so that a constant term is additive
    return (np.sum((1 - levels) * others, axis=0) + rounding) / (1 - levels.prod(axis=0) + rounding)


def roles_of(factors: Factors, weights: np.ndarray, unlike: int | None = None) -> np.ndarray:
    """Return each component's role. It is a level if main effects could hold it.

    The slices of the ``unlike`` mode measure different kinds of thing, so no term treats them
    alike, and each is a pattern.
    """
    is_level = (_additive_shares(factors) >= _ADDITIVE) & (unlike is None)
    is_empty = (weights == 0) | ~np.all([factor.any(axis=0) for factor in factors], axis=0)
    return np.where(is_empty, EMPTY, np.where(is_level, LEVEL, PATTERN))


def are_wide(members: Factors) -> np.ndarray:
    """Tell for each term whether it has two members in two modes, or else relates nothing."""
    return np.sum([marks.sum(axis=0) >= 2 for marks in members], axis=0) >= 2


def are_crowded(members: Factors, weights: np.ndarray) -> np.ndarray:
    """Mark in a matrix the lightest of k terms that lie within k slices of a mode.

    Such terms can be turned until each has one slice, and one fewer can hold all that they relate.
    """
    is_crowded, is_heavier = np.zeros(len(weights), bool), weights[:, None] >= weights
    for marks in members if len(members) == 2 else ():
        is_within = 1.0 * marks.T @ ~marks == 0
        is_crowded |= np.sum(is_within & is_heavier, axis=0) >= marks.sum(axis=0)
    return is_crowded


class Blanks(NamedTuple):
    """These are the slices of a mode that hold only one value."""

    is_blank: np.ndarray
    is_surplus: np.ndarray
    #: How many other values such a slice would hold if it were drawn again, as by Good and Turing.
    expected: float


def blanks_among(n_others: np.ndarray, n_cells: np.ndarray) -> Blanks:
    """Find the blank slices, given how many of each slice's cells hold another value."""
    is_blank = (n_others == 0) & (n_cells > 0)
    once, twice = (np.count_nonzero(n_others == count) for count in (1, 2))
    by_chance = int(np.ceil(once * (once + 1) / (2 * twice + 2)))
    variance = by_chance + by_chance**2 * (4 / (once + 1) + 1 / (twice + 1))
    if is_blank.sum() <= by_chance + _BEYOND_CHANCE * np.sqrt(variance):
        by_chance = len(is_blank)
    emptiest_first = np.flatnonzero(is_blank)[np.argsort(n_cells[is_blank], kind="stable")]
    is_surplus = np.isin(np.arange(len(is_blank)), emptiest_first[by_chance:])
    return Blanks(is_blank, is_surplus, (once + 0.5) / max(is_blank.sum(), 1))


@dataclass(frozen=True)
class Outside:
    """This filter lets the cells through that lie in none of the marked slices."""

    marks: Sequence[np.ndarray]  # by mode

    def __call__(self, indices: Indices) -> np.ndarray:
        first, *rest = (marks[index] for marks, index in zip(self.marks, indices, strict=True))
        for is_marked in rest:
            first = first | is_marked
        return ~first
