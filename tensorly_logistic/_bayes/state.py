"""One pass gives the ELBO at independent loadings, and the quadratic in each row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from .._cells.rules import Sums, expectation_rule
from .._forms.forms import Factors
from .._forms.point import Parameters, as_in_mode, upper_triangle
from .._objective.problem import group_sum
from .._util.labels import Group
from .bound import Likelihood, Posterior
from .mixture import Sites
from .slabs import Choice, Loadings

_Pairs = tuple[list[np.ndarray], np.ndarray]


def by_mode(factors: Mapping[Group, Loadings], name: str) -> list[np.ndarray]:
    """Return the loadings' "mean", "square" or "flushed" as each mode uses it."""
    found = {m: as_in_mode(g, m, getattr(each, name)) for g, each in factors.items() for m in g}
    return [found[mode] for mode in range(len(found))]


def mean_point(posterior: Posterior[Loadings]) -> Parameters:
    effects = {m: e.mean[:, 0] - e.mean.mean() for g, e in posterior.effects.items() for m in g}
    return Parameters(
        posterior.offset, by_mode(posterior.factors, "mean"), effects, posterior.shared
    )


def variance_of_terms(means: Factors, squares: Factors) -> list[np.ndarray]:
    """Return CP factors of the variance of a sum of terms whose loadings are independent."""
    signs = [-1] + [1] * (len(means) - 1)
    return [np.hstack([s, sign * m**2]) for s, m, sign in zip(squares, means, signs, strict=True)]


def _beside(*blocks: np.ndarray) -> np.ndarray:
    """Return columns side by side, with each contiguous in memory as passes take them."""
    return np.concatenate([block.T for block in blocks]).T


def moments_of(posterior: Posterior[Loadings]) -> list[Factors]:
    """Return CP factors of the mean and the variance of each cell's predictor."""
    effects = {mode: effect for modes, effect in posterior.effects.items() for mode in modes}
    means, variances = [], []
    for mode, (mean, square, squared) in enumerate(by_mode(posterior.factors, "flushed")):
        level, doubt = np.ones((2, len(effects) + 1, len(mean)))
        if mode in effects:
            own, place = effects[mode].mean[:, 0], list(effects).index(mode)
            level[place], doubt[place] = own - own.mean(), effects[mode].square[:, 0] - own**2
        if mode == 0:
            level[-1], doubt[-1], squared = posterior.offset, 0, -squared
        means.append(_beside(mean, level.T))
        variances.append(_beside(square, squared, doubt.T))
    return [means, variances]


def with_ones(factors: Factors) -> list[np.ndarray]:
    return [_beside(factor, np.ones((len(factor), 1))) for factor in factors]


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


@cache
def _pairs(size: int, is_whole: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all pairs of columns, or those on the diagonal and the last row, and their places."""
    first, second = upper_triangle(size)
    is_kept = (first == second) | (second == size - 1) | is_whole
    first, second, places = first[is_kept], second[is_kept], np.full((size, size), -1)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


class MeanField:
    """This is a posterior with its objective, and the quadratic in each row of each mode.

    A row is a slice's loadings, and then a number that is added to all its cells.
    """

    def __init__(
        self, evidence: Evidence, posterior: Posterior[Loadings], near: MeanField | None = None
    ) -> None:
        """A ``near`` state lends the curvatures between terms, which cost most and only guide."""
        self.evidence, self.posterior, rank = evidence, posterior, posterior.rank
        moments = by_mode(posterior.factors, "flushed")
        means = with_ones([each[0] for each in moments])
        first, second, places = _pairs(rank + 1, near is None)
        pairs = [mean.T.take(first, axis=0) * mean.T.take(second, axis=0) for mean in means]
        probe = [_beside(each[1], own.T) for each, own in zip(moments, pairs, strict=True)]
        loss, (self.slopes, curvatures) = evidence.products(posterior, means, probe)
        self._precisions = [each[:, :rank] for each in curvatures]
        #: By mode, a row for each new pair of columns. The last column stands for the added number.
        self._new = [each.T[rank:] for each in curvatures]
        #: The same for all pairs, and their places, from the last state that had them.
        self.all_pairs: _Pairs = (self._new, places) if near is None else near.all_pairs
        self._places = places
        self.objective = loss + sum(float(each.divergence.sum()) for each in posterior.families)

    @property
    def whole_objective(self) -> float:
        """This is minus the bound, with the saturated loss that `objective` leaves out."""
        return self.objective + self.evidence.saturated_loss

    def precisions(self, group: Group) -> np.ndarray:
        """Return the curvature in each loading, averaged over what multiplies it."""
        return np.maximum(group_sum(self._precisions, group), 0)

    def _diagonals(self, mode: int) -> np.ndarray:
        return self._new[mode].take(self._places.diagonal()[:-1], axis=0).T

    def sites(self, group: Group) -> Sites:
        """Return what the cells say of each loading, if all others stay as they are."""
        slope = group_sum([each[:, :-1] for each in self.slopes], group)
        diagonal = sum(as_in_mode(group, mode, self._diagonals(mode)) for mode in group)
        return Sites(self.precisions(group), diagonal * self.posterior.factors[group].mean - slope)

    def edges(self, mode: int) -> np.ndarray:
        """Return the last row of each slice's Hessian, which belongs to the added number."""
        return self._new[mode].take(self._places[-1], axis=0).T

    def hessians(self, mode: int) -> np.ndarray:
        """Return each slice's Hessian, with the slices on the last axis."""
        pairs, places = self.all_pairs
        found, is_new = pairs[mode].take(places, axis=0), self._places >= 0
        if pairs is not self._new:
            found[is_new] = self._new[mode][self._places[is_new]]
        return found

    def couplings(self, group: Group) -> np.ndarray:
        """Return the same for a group's loadings, whose diagonal may be that of a near state."""
        (pairs, places), order = self.all_pairs, np.arange(self.posterior.rank)
        orders = {mode: as_in_mode(group, mode, order) for mode in group}
        found = (pairs[m].take(places[own[:, None], own], axis=0) for m, own in orders.items())
        return reduce(np.add, found)
