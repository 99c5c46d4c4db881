"""A variational fit starts from a posterior around a ridge fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters, from_pairs, pair_columns
from .._kernels.rules import Slope
from .._models.row_prior import seen_shares
from .._objective.derivatives import curvature_products, diagonal_curvature
from .._objective.problem import Group, Problem, group_sum
from .activity import Scaled
from .evidence import Posterior
from .likelihood import Likelihood
from .priors import Approximation, Moments, Normal, group_moments
from .side.informed import Informed, marginal_precisions
from .side.informing import Informer
from .side.regression import Design, around_level
from .sparse.slabs import Sites

_START_SHRINK = 0.1  # of the inverse Hessian, which is too wide where cells saturate
_LEAST_SQUARE = 1e-6  # of a column that has vanished while its partner lives


class _Start(NamedTuple):
    """These are rows that minimise a loss with these slopes and Hessians, plus a ridge."""

    moments: Moments
    slopes: np.ndarray
    hessians: np.ndarray
    ridge: float

    @property
    def sites(self) -> Sites:
        mean = self.moments.mean
        precision = marginal_precisions(self.hessians, np.full(mean.shape[1], 1 / self.ridge))
        return Sites(precision, precision * mean - self.slopes)

    def _near_level(self, is_thin: np.ndarray) -> Moments:
        """Move slices with few cells to their column's level, and within its spread.

        The bound gains so little from that, that a fit would end before they got there.
        """
        (mean, covariance), best = self.moments, around_level(sites := self.sites)
        shrunk = np.sqrt((best.square - best.mean**2) / self.moments.variance).clip(
            _START_SHRINK, 1
        )
        scales = np.where(is_thin[:, None], shrunk, 1)
        level = is_thin[:, None] * best.centre * self.ridge / (self.ridge + sites.precision)
        return Moments(mean + level, covariance * scales[:, None] * scales[:, :, None])

    def under(self, design: Design | None, is_thin: np.ndarray) -> Approximation:
        if not self.moments.mean.size or (design is None and not is_thin.any()):
            return Normal.near(self.moments)
        if design is None:
            return Normal.near(self._near_level(is_thin))
        return Informed.around(design, self.moments, self.sites, self.hessians)


def _of_loadings(mean: np.ndarray, shape: Moments, l2_reg: float) -> _Start:
    ridge = 1 / (np.mean(mean**2, axis=0) + _LEAST_SQUARE) + 1e-4 * shape.variance
    covariance = np.linalg.inv(shape.covariance + ridge[:, None] * np.eye(mean.shape[1]))
    return _Start(Moments(mean, _START_SHRINK * covariance), *shape, l2_reg)


def _of_effect(
    effect: np.ndarray, slope: np.ndarray, curvature: np.ndarray, ridge: float
) -> _Start:
    hessians = curvature[:, None, None]
    return _Start(Moments(effect[:, None], 1 / (hessians + ridge)), slope[:, None], hessians, ridge)


def _with_settled_effects(problem: Problem, point: Parameters) -> Parameters:
    """Move the main effect of a slice without cells to the average, as the ridge would in the end.

    A rough fit can leave any value there, which the offset makes up for in the other slices.
    """
    if not point.effects or not problem.fit_offset:
        return point
    curvatures, offset, effects = diagonal_curvature(problem, point).effects, point.offset, {}
    for mode, effect in point.effects.items():
        weights = np.sum([curvatures[m] for m in problem.effect_peers[mode]], axis=0)
        average = weights @ effect / weights.sum()
        settled = np.where(weights > 0, effect, average)
        offset, effects[mode] = offset + settled.mean(), settled - settled.mean()
    return replace(point, offset=offset, effects=effects)


def first_posterior(likelihood: Likelihood, point: Parameters, informer: Informer) -> Posterior:
    """Return a posterior around the problem's solution, whose vanished components have gone."""
    problem, heat = likelihood.problem, likelihood.temperature
    point = _with_settled_effects(problem, point)
    probe = [np.column_stack([pair_columns(f), np.ones(len(f))]) for f in point.factors]
    products = [each / heat for each in curvature_products(problem, point, probe)]
    (by_column,) = likelihood.sweep(Slope(problem.family), *[[point.columns()]] * 2).products
    slope = point.gradient_from(by_column)
    hessians = [from_pairs(product[:, :-1], point.rank) for product in products]
    counts = problem.cells.slice_counts(problem.family)
    factors: dict[Group, Approximation] = {}
    effects: dict[Group, Approximation] = {}
    for group in problem.groups:
        shape = group_moments(list(map(Moments, slope.factors, hessians)), group)
        rows = _of_loadings(point.factors[group[0]], shape, problem.l2_reg * len(group) / heat)
        own = {
            modes: _of_effect(
                point.effects[modes[0]],
                np.sum([slope.effects[m] for m in modes], axis=0),
                group_sum(products, modes)[:, -1],
                problem.effect_ridge * len(modes) / heat,
            )
            for modes in dict.fromkeys(problem.effect_peers[m] for m in group if m in point.effects)
        }
        starts = [rows, *own.values()] * (group in informer.known)
        design = informer.design_for(group, [start.sites for start in starts])
        is_thin = seen_shares(group_sum(counts, group)) < 0.5
        factors[group] = Scaled.around(rows.under(design, is_thin))
        effects |= {modes: start.under(design, is_thin) for modes, start in own.items()}
    level = sum(len(modes) * each.moments().mean.mean() for modes, each in effects.items())
    return Posterior(point.offset + float(level) * problem.fit_offset, factors, effects)
