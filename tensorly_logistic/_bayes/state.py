"""One pass gives the ELBO at independent loadings, and what each loading adds to the loss.

A pass takes each cell's predictor as normal. That is far from true if a loading that may be zero
would move its cells by much, and a fit would then earn its whole gain at a part of its price. So
such a loading is either in or out at any time. Gibbs steps move it between the two, by the loss of
its cells with it and without it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from .._cells.dense import sweep_block
from .._cells.rules import Sums, Sweep, expectation_rule, switch_rule
from .._forms.forms import Factors
from .._forms.point import Parameters, as_in_mode, from_pairs, upper_triangle
from .._objective.problem import group_sum
from .._util.labels import Group
from .bound import Likelihood, Posterior, mirrored_share
from .priors import Moments, group_moments
from .slabs import SURE, Choice, Draws, Learned, Loadings, Mixture, Sites, Slab

_NEGLIGIBLE = 1e-5  # of a column's largest entry

_FELT = 0.01  # of a column's largest square; slices with less are left out of its block

_LARGE = 1.5  # a change in the predictor; over less, the loss is nearly a quadratic
_HOPELESS = -1e3  # the log-odds of a loading whose loss overflows


def by_mode(factors: Mapping[Group, Loadings], name: str) -> list[np.ndarray]:
    """Return the loadings' "mean" or "square" as each mode uses it."""
    found = {m: as_in_mode(g, m, getattr(each, name)) for g, each in factors.items() for m in g}
    return [found[mode] for mode in range(len(found))]


def _flushed(factors: Factors) -> list[np.ndarray]:
    """Zero the entries that are as good as zero, whose products would be slow subnormal numbers."""
    return [f * (np.abs(f) > _NEGLIGIBLE * np.abs(f).max(axis=0, initial=0)) for f in factors]


def mean_point(posterior: Posterior[Loadings]) -> Parameters:
    effects = {m: e.mean[:, 0] - e.mean.mean() for g, e in posterior.effects.items() for m in g}
    return Parameters(
        posterior.offset, by_mode(posterior.factors, "mean"), effects, posterior.shared
    )


def variance_of_terms(means: Factors, squares: Factors) -> list[np.ndarray]:
    """Return CP factors of the variance of a sum of terms whose loadings are independent."""
    signs = [-1] + [1] * (len(means) - 1)
    return [np.hstack([s, sign * m**2]) for s, m, sign in zip(squares, means, signs, strict=True)]


def variance_point(posterior: Posterior[Loadings]) -> Parameters:
    """Return the variance of each cell's predictor."""
    means, squares = by_mode(posterior.factors, "mean"), by_mode(posterior.factors, "square")
    effects = {m: (e.square - e.mean**2)[:, 0] for g, e in posterior.effects.items() for m in g}
    return Parameters(0.0, variance_of_terms(means, squares), effects)


def moments_of(posterior: Posterior[Loadings]) -> list[Factors]:
    """Return CP factors of the mean and the variance of each cell's predictor."""
    return [_flushed(point(posterior).columns()) for point in (mean_point, variance_point)]


def with_ones(factors: Factors) -> list[np.ndarray]:
    return [np.column_stack([factor, np.ones(len(factor))]) for factor in factors]


@dataclass(frozen=True)
class Evidence(Likelihood):
    """This is a likelihood with the choice of priors for each factor, and a source of draws."""

    choices: Mapping[Group, Choice]
    rng: np.random.Generator

    @property
    def learned(self) -> list[Group]:
        return [group for group, choice in self.choices.items() if choice.kinds]

    @property
    def positive(self) -> list[Group]:
        return [group for group, choice in self.choices.items() if choice.is_positive]

    def products(self, posterior: Posterior[Loadings], *probes: Factors) -> Sums:
        """Return the expected loss, and MTTKRPs of its slope and then its curvature with probes."""
        loss, products = self.sweep(
            expectation_rule(self.problem.family), moments_of(posterior), probes
        )
        # The slope in a variance is half a curvature.
        return Sums(loss, [*products[:1], *([2 * p for p in each] for each in products[1:])])


class MeanField:
    """This is a posterior with its objective, and the quadratic in each row of each mode.

    A row is a slice's loadings, and then a number that is added to all its cells.
    """

    def __init__(
        self, evidence: Evidence, posterior: Posterior[Loadings], near: MeanField | None = None
    ) -> None:
        """A ``near`` state lends the curvatures between terms, which cost most and only guide."""
        self.evidence, self.posterior, rank = evidence, posterior, posterior.rank
        means = with_ones(_flushed(by_mode(posterior.factors, "mean")))
        first, second = upper_triangle(rank + 1)
        is_new = (first == second) | (second == rank) | (near is None)
        pairs = [mean[:, first[is_new]] * mean[:, second[is_new]] for mean in means]
        squares = _flushed(by_mode(posterior.factors, "square"))
        probe = list(map(np.hstack, zip(squares, pairs, strict=True)))
        loss, (self.slopes, curvatures) = evidence.products(posterior, means, probe)
        self._precisions = [each[:, :rank] for each in curvatures]
        self._pairs = [each[:, rank:] for each in curvatures]
        for mode, old in enumerate(near._pairs if near else ()):  # noqa: SLF001
            self._pairs[mode] = old.copy()
            self._pairs[mode][:, is_new] = curvatures[mode][:, rank:]
        self.objective = loss + sum(float(each.divergence.sum()) for each in posterior.families)

    @property
    def whole_objective(self) -> float:
        """This is minus the bound, with the saturated loss that `objective` leaves out."""
        return self.objective + self.evidence.saturated_loss

    def precisions(self, group: Group) -> np.ndarray:
        """Return the curvature in each loading, averaged over what multiplies it."""
        return np.maximum(group_sum(self._precisions, group), 0)

    def quadratic(self, group: Group) -> Moments:
        """Return the slope and the Hessian in each row of a group's loadings."""
        parts = {m: Moments(self.slopes[m][:, :-1], self.hessians(m)[:, :-1, :-1]) for m in group}
        return group_moments(parts, group)

    def sites(self, group: Group) -> Sites:
        """Return what the cells say of each loading, if all others stay as they are."""
        (slope, hessians), mean = self.quadratic(group), self.posterior.factors[group].mean
        return Sites(self.precisions(group), np.einsum("irr->ir", hessians) * mean - slope)

    def edges(self, mode: int) -> np.ndarray:
        """Return the last row of each slice's Hessian, which belongs to the added number."""
        rank = self.posterior.rank
        return self._pairs[mode][:, upper_triangle(rank + 1)[1] == rank]

    def hessians(self, mode: int) -> np.ndarray:
        return from_pairs(self._pairs[mode], self.posterior.rank + 1)


class ColumnTrials:
    """This holds the loadings' moments in each mode, while their columns are tried in turn."""

    def __init__(self, likelihood: Likelihood, posterior: Posterior) -> None:
        self._problem, self._temperature = likelihood.problem, likelihood.temperature
        self._means = [each.copy() for each in by_mode(posterior.factors, "mean")]
        self._squares = [each.copy() for each in by_mode(posterior.factors, "square")]
        bare = replace(mean_point(posterior), factors=[each[:, :0] for each in self._means])
        variances = replace(variance_point(posterior), factors=bare.factors)
        self._additive, self._rank = (bare.columns(), variances.columns()), posterior.rank

    def reach(self, group: Group) -> np.ndarray:
        """Return by column the mean square of what multiplies a loading, where that is large."""
        sizes = np.array([np.sum(s**2, axis=0) / (s.sum(axis=0) + 1e-300) for s in self._squares])
        return np.max([as_in_mode(group, m, np.delete(sizes, m, 0).prod(axis=0)) for m in group], 0)

    def _place(self, group: Group, mode: int, r: int) -> int:
        return int(as_in_mode(group, mode, np.arange(self._rank))[r])

    def _block(self, mode: int, r: int, rows: np.ndarray) -> list[np.ndarray]:
        """Return the slices of each mode in which these loadings are felt."""
        block = [np.flatnonzero(s[:, r] >= _FELT * s[:, r].max()) for s in self._squares]
        block[mode] = rows
        if (along := self._problem.family.share_mode) is not None:
            block[along] = np.arange(len(self._means[along]))
        return block

    def _in_mode(self, mode: int, r: int, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        block = self._block(mode, r, rows)
        own = np.searchsorted(block[mode], rows)
        means, squares, *additive = (
            [factor[chosen] for factor, chosen in zip(each, block, strict=True)]
            for each in (self._means, self._squares, *self._additive)
        )
        now, term, square = ([f[:, [r]] for f in each] for each in (means, means, squares))
        term[mode][own, 0], square[mode][own, 0] = moments
        means[mode][:, r] = squares[mode][:, r] = 0
        others = means, variance_of_terms(means, squares)
        rest = [
            list(map(np.hstack, zip(*pair, strict=True)))
            for pair in zip(others, additive, strict=True)
        ]
        rule = switch_rule(self._problem.family, mode)
        inputs = [*rest, term, variance_of_terms(term, square), now][: rule.n_inputs]
        both = [np.hstack([s, t**2]) for s, t in zip(square, term, strict=True)]
        probes = [[np.ones(t.shape) for t in term], term, both]
        with np.errstate(all="ignore"):
            sums = sweep_block(
                self._problem.cells, block, Sweep(rule, inputs, probes, self._problem.dtype)
            )
            added, slope, curvatures = (each[mode][own].T for each in sums.products)
            return np.array([added[0], curvatures[0], curvatures[1] * moments[0] - slope[0]])

    def tried(self, group: Group, r: int, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the loss that loadings with this mean and mean square add, and their sites."""
        modes = group[:1] if mirrored_share(self._problem, group) == 1 else group
        found = [self._in_mode(mode, self._place(group, mode, r), rows, moments) for mode in modes]
        return np.mean(found, axis=0) * len(group) / self._temperature

    def set(self, group: Group, r: int, rows: np.ndarray, moments: np.ndarray) -> None:
        """Give some loadings a new mean and mean square, which later tries take as known."""
        for mode in group:
            place = self._place(group, mode, r)
            self._means[mode][rows, place], self._squares[mode][rows, place] = moments


def systematic(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw flags by systematic sampling in the order of their odds.

    So their number is the expected one, and the order of the slices does not matter.
    """
    order = np.argsort(-log_odds, kind="stable")
    totals = np.floor(np.cumsum(expit(log_odds[order])) + rng.random())
    flags = np.empty(len(order), bool)
    flags[order] = np.diff(totals, prepend=0) > 0
    return flags


class _Scan:
    """This redraws the columns in turn, each given the draws before it."""

    def __init__(self, state: MeanField) -> None:
        self._state, self._board = state, ColumnTrials(state.evidence, state.posterior)

    def _tried(self, group: Group, r: int, rows: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Return the log-odds and the sites of some loadings in one side of their slab."""
        added, *site = self._board.tried(group, r, rows, side[:2])
        return np.array([np.fmin(np.fmax(-added - Slab(*side).cost, _HOPELESS), -_HOPELESS), *site])

    def _redraw(self, group: Group, r: int, slab: Slab, draws: Draws, sites: Sites) -> None:
        """Fill in a column of the draws, and move the sites of the loadings that are out."""
        rows, rng = np.flatnonzero(draws.is_drawn[:, r]), self._state.evidence.rng
        sides = np.array(slab)[:, :, rows].swapaxes(0, 1)
        tried = np.array([self._tried(group, r, rows, side) for side in sides])
        draws.log_odds[rows, r] = log_odds = np.logaddexp.reduce(tried[:, 0])
        draws.is_in[rows, r] = is_in = systematic(log_odds, rng)
        draws.surprise[rows, r] = np.logaddexp(0, np.where(is_in, -log_odds, log_odds))
        is_second = np.zeros(len(rows), bool)
        if len(sides) == 2:
            leaning = (tried[1, 0] - tried[0, 0]).clip(-SURE, SURE)
            is_second = systematic(leaning, rng)
            draws.side[rows, r] = np.where(is_second, -expit(leaning), expit(-leaning))
        self._board.set(group, r, rows, is_in * np.where(is_second, sides[-1], sides[0])[:2])
        site = np.where(is_second, tried[-1], tried[0])[1:]
        moves = ~is_in & (site[0] >= 0) & np.isfinite(site).all(axis=0)
        for old, new in zip(sites, site, strict=True):  # half a Newton step, as a whole can swing
            old[rows[moves], r] = (old[rows[moves], r] + new[moves]) / 2

    def redrawn(self, group: Group, old: Learned) -> Learned:
        """Return a group's loadings with new draws, or the same ones if none needs a draw."""
        slab, fresh = old.slab, self._state.sites(group)
        is_large = slab.square.max(axis=0) * self._board.reach(group) > _LARGE**2
        is_drawn = is_large & (old.slabs.share < 1) & (fresh.precision > 0)
        if is_drawn.any():
            odds, is_in = Mixture(old.slabs, fresh).log_odds, old.chance > 0.5
            is_drawn &= np.where(is_in, odds, -odds) < SURE
        if not is_drawn.any() and old.draws is None:
            return old
        draws = Draws.none(is_drawn.shape)._replace(is_drawn=is_drawn)
        sites = old.sites.unless(old.all_draws.is_out & ~is_drawn, fresh)
        for r in np.flatnonzero(is_drawn.any(axis=0)):
            own = Slab(*(each[: 1 + bool(old.slabs.mirroring[r]), :, r] for each in slab))
            self._redraw(group, int(r), own, draws, sites)
        return Learned(old.slabs, sites, draws if is_drawn.any() else None)


def redrawn(state: MeanField) -> Posterior:
    """Return the posterior after a Gibbs step for each doubtful loading with a large effect."""
    old, scan = state.posterior.factors, _Scan(state)
    new = {
        g: scan.redrawn(g, each)
        for g, each in old.items()
        if isinstance(each, Learned) and each.rank
    }
    if all(each is old[group] for group, each in new.items()):
        return state.posterior
    return replace(state.posterior, factors=old | new)
