"""A variational fit starts from a posterior around a ridge fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters, from_pairs, pair_columns
from .._objective.derivatives import curvature_products
from .._objective.problem import Group, Problem, group_sum
from .activity import Scaled
from .evidence import Posterior
from .priors import Approximation, Moments, Normal, group_moments
from .side.informed import Informed, marginal_precisions
from .side.informing import Informer
from .side.regression import Design
from .sparse.slabs import Sites

_START_SHRINK = 0.1  # of the inverse Hessian, which is too wide where cells saturate
_LEAST_SQUARE = 1e-6  # of a column that has vanished while its partner lives


class _Start(NamedTuple):
    """These are rows that minimise a loss with these Hessians, plus a ridge."""

    moments: Moments
    hessians: np.ndarray
    ridge: float

    @property
    def sites(self) -> Sites:
        mean = self.moments.mean
        precision = marginal_precisions(self.hessians, np.full(mean.shape[1], 1 / self.ridge))
        return Sites(precision, (precision + self.ridge) * mean)

    def under(self, design: Design | None) -> Approximation:
        if design is None or not self.moments.mean.size:
            return Normal.near(self.moments)
        return Informed.around(design, self.moments, self.sites, self.hessians)


def _of_loadings(mean: np.ndarray, hessian: Moments, l2_reg: float) -> _Start:
    ridge = 1 / (np.mean(mean**2, axis=0) + _LEAST_SQUARE) + 1e-4 * hessian.variance
    covariance = np.linalg.inv(hessian.covariance + ridge[:, None] * np.eye(mean.shape[1]))
    return _Start(Moments(mean, _START_SHRINK * covariance), hessian.covariance, l2_reg)


def _of_effect(effect: np.ndarray, curvature: np.ndarray, ridge: float) -> _Start:
    hessians = curvature[:, None, None]
    return _Start(Moments(effect[:, None], 1 / (hessians + ridge)), hessians, ridge)


def first_posterior(problem: Problem, point: Parameters, informer: Informer) -> Posterior:
    """Return a posterior around the problem's solution, whose vanished components have gone."""
    probe = [np.column_stack([pair_columns(f), np.ones(len(f))]) for f in point.factors]
    products = curvature_products(problem, point, probe)
    by_mode = [
        Moments(f, from_pairs(p[:, :-1], point.rank))
        for f, p in zip(point.factors, products, strict=True)
    ]
    factors: dict[Group, Approximation] = {}
    effects: dict[Group, Approximation] = {}
    for group in problem.groups:
        mean, hessian = point.factors[group[0]], group_moments(by_mode, group)
        rows = _of_loadings(mean, hessian, problem.l2_reg * len(group))
        own = {
            modes: _of_effect(
                point.effects[modes[0]],
                group_sum(products, modes)[:, -1],
                problem.effect_ridge * len(modes),
            )
            for modes in dict.fromkeys(problem.effect_peers[m] for m in group if m in point.effects)
        }
        starts = [rows, *own.values()] * (group in informer.known)
        design = informer.design_for(group, [start.sites for start in starts])
        factors[group] = Scaled.around(rows.under(design))
        effects |= {modes: start.under(design) for modes, start in own.items()}
    return Posterior(point.offset, factors, effects)
