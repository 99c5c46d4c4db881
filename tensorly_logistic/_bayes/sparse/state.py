"""One pass gives the bound at a posterior of independent loadings, and its shape in each row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._forms.parameters import Factors, Parameters, as_in_mode, from_pairs, pair_columns
from ..._kernels.request import Sums, Sweep
from ..._kernels.rules import expectation_rule
from ..._objective.problem import Group, Problem, group_sum
from ..evidence import Posterior
from ..priors import Moments, group_moments
from .loadings import Choice, Loadings


def by_mode(factors: Mapping[Group, Loadings], name: str) -> list[np.ndarray]:
    """Return the loadings' "mean" or "square" as each mode uses it."""
    found = {m: as_in_mode(g, m, getattr(each, name)) for g, each in factors.items() for m in g}
    return [found[mode] for mode in range(len(found))]


def mean_point(posterior: Posterior[Loadings]) -> Parameters:
    effects = {m: e.mean[:, 0] - e.mean.mean() for g, e in posterior.effects.items() for m in g}
    return Parameters(
        posterior.offset, by_mode(posterior.factors, "mean"), effects, posterior.shared
    )


def _variance(posterior: Posterior[Loadings]) -> list[np.ndarray]:
    """Return CP factors of the variance of each cell's predictor."""
    means, squares = by_mode(posterior.factors, "mean"), by_mode(posterior.factors, "square")
    signs = [-1] + [1] * (len(means) - 1)
    factors = [
        np.hstack([s, sign * m**2]) for s, m, sign in zip(squares, means, signs, strict=True)
    ]
    effects = {m: (e.square - e.mean**2)[:, 0] for g, e in posterior.effects.items() for m in g}
    return Parameters(0.0, factors, effects).columns()


def with_ones(factors: Factors) -> list[np.ndarray]:
    return [np.column_stack([factor, np.ones(len(factor))]) for factor in factors]


@dataclass(frozen=True)
class Evidence:
    """This is a problem with the choice of priors for each factor.

    The loss is divided by the ``temperature``, where cells say less than their number suggests.
    """

    problem: Problem
    choices: Mapping[Group, Choice]
    temperature: float = 1.0

    @property
    def learned(self) -> list[Group]:
        return [group for group, choice in self.choices.items() if choice.kinds]

    def products(self, posterior: Posterior[Loadings], *probes: Factors) -> Sums:
        """Return the expected loss, and MTTKRPs of its slope and then its curvature with probes."""
        problem = self.problem
        inputs = [mean_point(posterior).columns(), _variance(posterior)]
        request = Sweep(
            expectation_rule(problem.family), inputs, probes, problem.dtype, effort=problem.effort
        )
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            loss, products = problem.cells.sweep(request)
        scales = np.array([1, 2]) / self.temperature  # the slope in a variance is half a curvature
        scaled = [
            [scale * p for p in by_mode] for scale, by_mode in zip(scales, products, strict=False)
        ]
        return Sums(float(scales[0] * (loss - problem.floor)), scaled)


class State:
    """This is a posterior with its objective, and the quadratic in each row of each mode.

    A row is a slice's loadings, and then a number that is added to all its cells.
    """

    def __init__(self, evidence: Evidence, posterior: Posterior[Loadings]) -> None:
        self.evidence, self.posterior = evidence, posterior
        means = with_ones(by_mode(posterior.factors, "mean"))
        squares = by_mode(posterior.factors, "square")
        probe = [np.hstack([s, pair_columns(m)]) for s, m in zip(squares, means, strict=True)]
        loss, (self.slopes, self._curvatures) = evidence.products(posterior, means, probe)
        self.objective = loss + sum(float(each.divergence.sum()) for each in posterior.families)

    @property
    def whole_objective(self) -> float:
        """This is minus the bound, with the saturated loss that `objective` leaves out."""
        return self.objective + self.evidence.problem.saturated_loss / self.evidence.temperature

    def precisions(self, group: Group) -> np.ndarray:
        """Return the curvature in each loading, averaged over what multiplies it."""
        return np.maximum(
            group_sum([c[:, : self.posterior.rank] for c in self._curvatures], group), 0
        )

    def quadratic(self, group: Group) -> Moments:
        """Return the slope and the Hessian in each row of a group's loadings."""
        parts = {m: Moments(self.slopes[m][:, :-1], self.hessians(m)[:, :-1, :-1]) for m in group}
        return group_moments(parts, group)

    def hessians(self, mode: int) -> np.ndarray:
        rank = self.posterior.rank
        return from_pairs(self._curvatures[mode][:, rank:], rank + 1)
