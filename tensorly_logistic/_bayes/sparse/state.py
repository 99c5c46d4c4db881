"""One pass gives the bound at a posterior of independent loadings, and its shape in each row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._forms.parameters import (
    Factors,
    Parameters,
    as_in_mode,
    from_pairs,
    upper_triangle,
)
from ..._kernels.request import Sums
from ..._kernels.rules import expectation_rule
from ..._objective.problem import Group, group_sum
from ..evidence import Posterior
from ..likelihood import Likelihood
from ..priors import Moments, group_moments
from .loadings import Choice, Loadings
from .slabs import Sites

_NEGLIGIBLE = 1e-5  # of a column's largest entry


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


class State:
    """This is a posterior with its objective, and the quadratic in each row of each mode.

    A row is a slice's loadings, and then a number that is added to all its cells.
    """

    def __init__(
        self, evidence: Evidence, posterior: Posterior[Loadings], near: State | None = None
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
