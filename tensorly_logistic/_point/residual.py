"""Measure what a fit has left unexplained, and how much each of its components is needed.

Both are measured as a *strength*: the weight of a rank-one term in standard errors, divided
by the most that a term with as many nonzero loadings can reach on pure noise. So a strength
above 1 is a signal.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import cycle
from typing import NamedTuple

import numpy as np

from .._families.base import LONGEST_STEP
from .._forms.forms import Factors
from .._forms.point import Parameters, column_norms, cross_gram, unit_columns
from .._objective.problem import (
    Problem,
    can_flip,
    curvature_products,
    diagonal_curvature,
    for_columns,
    group_sum,
    is_sparse,
    residual_products,
)
from .._util.labels import Group
from .._util.search import best_apart

CLEAR = 1.5  # a component below this strength may be fitting noise
_INERTIA = 0.5  # of a column's last value; without it, updating all modes at once oscillates
_FEWEST_CANDIDATES = 8  # for a matrix, where more only make each pass wider
SAME = 0.7  # the cosine from which terms count as one; a higher one refits near copies


class Effort(NamedTuple):
    n_candidates: int
    passes_per_mode: int
    is_gradual: bool = False  # sparse terms too move with inertia, which suits the faintest signals


GLANCE, THOROUGH = Effort(16, 2), Effort(64, 8)  # more finds weaker terms, but costs passes


class Terms(NamedTuple):
    """These are distinct rank-one terms at their Newton weights, strongest first."""

    point: Parameters
    strengths: np.ndarray

    @property
    def best(self) -> float:
        return float(self.strengths.max(initial=0))


def noise_levels(point: Parameters) -> np.ndarray:
    """Return for each component a bound on the standard errors that it could owe to noise.

    This is the sum over the modes of the Gaussian width sqrt(k (1 + 2 log(n / k))) of unit
    vectors with k of n entries. For dense columns it is the sum of the modes' root sizes.
    """
    sizes = np.array(point.shape)[:, None]
    counts = np.maximum([np.count_nonzero(factor, axis=0) for factor in point.factors], 1)
    return np.sqrt(np.minimum(counts * (1 + 2 * np.log(sizes / counts)), sizes)).sum(axis=0)


def _random_terms(
    problem: Problem, point: Parameters, count: int, rng: np.random.Generator
) -> Parameters:
    """Return unit terms, half of them mixtures of the model's columns, as missed ones often are."""
    terms = problem.null_model(count)
    for group in problem.groups:
        own = unit_columns(point.factors[group[0]])
        columns = unit_columns(rng.standard_normal((len(own), count)))
        mixtures = own @ rng.standard_normal((point.rank, count // 2))
        columns[:, : count // 2] = mixtures + 0.1 * columns[:, : count // 2]
        terms = terms.with_factor(group, unit_columns(columns))
    return terms


class _Residual:
    """This is the loss's negative slope in each cell, less its part along the model's terms.

    The ridge leaves such a part behind, which is no sign of a missing component.
    """

    def __init__(self, problem: Problem, point: Parameters) -> None:
        self.problem, self._point = problem, point
        self._units = units = [unit_columns(factor) for factor in point.factors]
        along = np.sum(residual_products(problem, point, units)[0] * units[0], axis=0)
        self._weights = np.linalg.solve(cross_gram(units, units) + 1e-3 * np.eye(point.rank), along)

    def mttkrp(self, directions: Factors) -> list[np.ndarray]:
        grams = [own.T @ other for own, other in zip(self._units, directions, strict=True)]
        products = list(residual_products(self.problem, self._point, directions))
        for mode, own in enumerate(self._units):
            products[mode] -= own @ reduce(
                np.multiply, grams[:mode] + grams[mode + 1 :], self._weights[:, None]
            )
        return products


def _power_step(
    residual: _Residual, terms: Parameters, groups: list[Group], inertia: float
) -> Parameters:
    """Move these groups of all candidates towards the residual's MTTKRP, in one pass."""
    problem, products = residual.problem, residual.mttkrp(terms.factors)
    shortest = int(np.argmin(terms.shape))
    overlap = np.sum(products[shortest] * terms.factors[shortest], axis=0)
    for group in groups:
        target, old = group_sum(products, group) / len(group), terms.factors[group[0]]
        constraint = problem.constraints.get(group)
        if inertia and can_flip(problem, group):
            target = target * np.where(overlap < 0, -1, 1)
        target = target + inertia * np.abs(overlap) * old
        if constraint is not None:
            target = constraint.project(target, np.ones(target.shape))
        norms = column_norms(target)
        target = target / np.where(norms > 0, norms, 1)
        target[:, norms == 0] = old[:, norms == 0]
        terms = terms.with_factor(group, target)
    return terms


def _are_admitted(problem: Problem, terms: Parameters) -> np.ndarray:
    """Mark the feasible candidates. One whose every step vanished is still at its random start."""
    is_admitted = np.ones(terms.rank, bool)
    for group, constraint in problem.constraints.items():
        if constraint.is_non_negative:  # no other projection makes a column vanish
            columns = enumerate(terms.factors[group[0]].T)
            is_admitted &= [constraint.for_columns([k]).admits(c[:, None]) for k, c in columns]
    return is_admitted


def newton_steps(
    problem: Problem, point: Parameters, units: Parameters, products: Factors
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight that each unit term would get alone, and that in standard errors."""
    slopes = np.sum(products[0] * units.factors[0], axis=0)
    squares = [factor**2 for factor in units.factors]
    curvatures = np.sum(curvature_products(problem, point, squares)[0] * squares[0], axis=0) + 1e-12
    typical_cell = np.prod([column_norms(square) for square in squares], axis=0) + 1e-300
    weights = np.clip(slopes / curvatures, 0, LONGEST_STEP / typical_cell)
    return weights, np.sqrt(np.maximum(2 * slopes * weights - curvatures * weights**2, 0))


def residual_terms(
    problem: Problem, point: Parameters, effort: Effort, rng: np.random.Generator
) -> Terms:
    """Search by power iterations from many starts, which run side by side in each pass.

    The candidates take turns at the constraints of the problem's components.
    """
    count = effort.n_candidates
    if not is_sparse(problem):  # rival optima come from the other modes than the two longest
        count = min(count, max(_FEWEST_CANDIDATES, 2 * sum(sorted(point.shape)[:-2])))
    problem = for_columns(problem, list(range(count)))
    residual = _Residual(problem, point)
    terms = _random_terms(problem, point, count, rng)
    by_length = cycle(sorted(problem.groups, key=lambda group: -point.shape[group[0]]))
    for _ in range(effort.passes_per_mode * len(point.shape) - 1):
        if (
            is_sparse(problem) and not effort.is_gradual
        ):  # inertia would hold on to the first supports
            terms = _power_step(residual, terms, [next(by_length)], 0.0)
        else:
            terms = _power_step(residual, terms, list(problem.groups), _INERTIA)
    # A last step on its own makes the overlap positive, if some group can carry the sign.
    if odd := [group for group in problem.groups if len(group) % 2]:
        last = max(odd, key=lambda group: (can_flip(problem, group), point.shape[group[0]]))
        terms = _power_step(residual, terms, [last], 0.0)
    weights, scores = newton_steps(problem, point, terms, residual.mttkrp(terms.factors))
    strengths = scores / noise_levels(terms) * _are_admitted(problem, terms)
    chosen = best_apart(strengths, cross_gram(terms.factors, terms.factors), SAME)
    return Terms(terms.scaled(weights).components(chosen), strengths[chosen])


class Overlaps:
    """This holds the cosines between a model's components, main effects and offset.

    With G their Gram matrix and d the weights, the part of component r that no change in the
    other weights can supply has the squared size d[r]**2 / inv(G)[r, r].
    """

    def __init__(self, problem: Problem, point: Parameters) -> None:
        self._point = point
        units = [
            unit_columns(matrix)
            for matrix in replace(point, offset=float(problem.fit_offset)).columns()
        ]
        gram = cross_gram(units, units)
        self._inverse = np.linalg.inv(gram + np.diag(1 + 1e-6 - gram.diagonal()))
        curvature = diagonal_curvature(problem, point).factors[0]
        self._scores = np.sqrt(np.sum(curvature * point.factors[0] ** 2, axis=0)) / noise_levels(
            point
        )

    @property
    def own_shares(self) -> np.ndarray:
        """Return inv(G)[r, r]**-0.5: 0 for a copy of the others, and 1 if orthogonal to them."""
        return self._inverse.diagonal()[: self._point.rank] ** -0.5

    @property
    def strengths(self) -> np.ndarray:
        """Return the strength of the part of each component that the others cannot supply."""
        return self._scores * self.own_shares

    def without(self, r: int) -> Parameters:
        """Return the model with component ``r`` at zero, and its weight passed on to the others."""
        point, rank = self._point, self._point.rank
        sizes = replace(point, offset=1.0).columns()
        sizes = np.prod([column_norms(matrix) for matrix in sizes], axis=0)
        changes = -sizes[r] * self._inverse[:, r] / self._inverse[r, r] / (sizes + 1e-100)
        effects = {m: e * (1 + changes[point.effect_column(m)]) for m, e in point.effects.items()}
        factors = point.scaled(np.maximum(1 + changes[:rank], 0.1)).factors  # none changes its sign
        return Parameters(point.offset + changes[-1], factors, effects).scaled(
            1.0 * (np.arange(rank) != r)
        )
