"""After a ridge fit, move each slice towards its mode's pool, as far as its cells leave open."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._forms.parameters import Parameters
from .._models.row_prior import RowPrior
from .._objective.constraints import Unconstrained
from .._objective.problem import Group, Problem
from .._solvers.lbfgs import RESOLUTION
from .._solvers.quasi_newton import Landscape, Position, minimize
from .slices import Slices, average_row

_SETTLED = 1e-2  # a row's squared step, in its own standard errors, that is not worth a pass
_MOST_ITERATIONS = 100


class _Regressions(Landscape):
    """Each row that is open minimises its loss, its share of the ridge, and the pool's pull.

    The ridge's slope at the fit is taken as minus the loss's, which it is at an optimum. So a
    slice that was seen in full would stay in place even if the fit ended early or on a bound.
    """

    def __init__(
        self, problem: Problem, slices: Slices, counts: np.ndarray, dispersion: float
    ) -> None:
        self._problem, self._slices, self.resolution = problem, slices, RESOLUTION[problem.dtype]
        self._ridge = slices.ridge(problem.l2_reg, problem.effect_ridge)
        self._prior = RowPrior(self._ridge).pooled(slices.rows, counts, dispersion)
        self._all_shares = shares = self._prior.shares(counts)[:, 0]
        # In these axes the pool's precision is 1, and each row's Hessian roughly diagonal.
        self._gram = slices.gram() * problem.null_curvature * problem.cells.size
        self._gram *= len(slices.group) / counts.sum()
        precision = self._prior.precision_times(np.eye(len(self._ridge)))
        by_cell, self._axes = scipy.linalg.eigh(self._gram, precision)
        own = np.outer(counts, by_cell.clip(0)) + np.outer(shares, self._ridge @ self._axes**2)
        variances = 1 / (own + 1 - shares[:, None])
        is_felt = by_cell > 1e-9 * by_cell[-1]
        self.open = (1 - shares) ** 2 * (variances @ is_felt) > _SETTLED
        self._shares, self._variances = shares[self.open, None], variances[self.open]
        self._fitted = slices.rows[self.open]
        self._lowest = np.full(len(self._ridge), -np.inf)
        # Rounding error must not bring a vanished column back to life.
        self._free = np.tile(slices.rows.any(axis=0), (len(self._fitted), 1))

    def _rows(self, x: np.ndarray) -> np.ndarray:
        rows = self._slices.rows.copy()
        rows[self.open] = x.reshape(self._fitted.shape)
        return rows

    def _loss_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = self._problem.loss_and_gradient(self._slices.placed(self._rows(x)))
        return loss, self._slices.pulled(slope)[self.open]

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        rows, (loss, slope) = x.reshape(self._fitted.shape), self._loss_and_gradient(x)
        penalty, pull = self._prior.penalty(rows, self._shares)
        is_held = (rows <= self._lowest) & (slope + pull > 0)
        return loss + penalty, ((slope + pull) * self._free * ~is_held).ravel()

    def _steps(self, gradient: np.ndarray) -> np.ndarray:
        turned = gradient.reshape(self._fitted.shape) @ self._axes
        return (turned * self._variances) @ self._axes.T

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda gradient: self._steps(gradient).ravel()

    def tangent(self, here: Position, direction: np.ndarray) -> np.ndarray:
        is_bound = (here.x.reshape(self._fitted.shape) <= self._lowest).ravel()
        leaves = (direction > 0) & (here.gradient < 0)
        return direction * self._free.ravel() * (~is_bound | leaves)

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.maximum((x + step).reshape(self._fitted.shape), self._lowest).ravel()

    def _is_settled(self, here: Position) -> bool:
        squares = self._steps(here.gradient) * here.gradient.reshape(self._fitted.shape)
        return bool(squares.sum(axis=1).max() < _SETTLED)

    def _minimised(self, start: np.ndarray) -> np.ndarray:
        x = self.move(start.ravel(), 0 * start.ravel())
        return self._rows(minimize(self, x, _MOST_ITERATIONS, lambda _: 0, self._is_settled)[0].x)

    def solved(self) -> np.ndarray:
        """Return all rows. Under a limit on their support, they are fitted again within it."""
        slices, n = self._slices, self._slices.n_loadings
        centre = average_row(slices, self._all_shares, self._problem.family)
        mean = self._fitted + self._loss_and_gradient(self._fitted)[1] / self._ridge
        self._prior = replace(self._prior, centre=centre, mean=mean)
        constraint = self._problem.constraints.get(slices.group, Unconstrained())
        self._lowest[:n] = 0 if constraint.is_non_negative else -np.inf
        if constraint.support is not None:
            self._free[:, :n] &= constraint.support[self.open]
        start = centre + self._shares * (self._fitted - centre)
        rows = self._minimised(start * self._free)
        if constraint.sparsity is None:
            return rows
        importance = np.broadcast_to(self._gram.diagonal()[:n] + 1e-100, (len(rows), n))
        allowed = constraint.project(rows[:, :n], importance) != 0
        rows[:, :n] *= allowed
        self._slices, self._free[:, :n] = (
            Slices(slices.placed(rows), slices.group),
            allowed[self.open],
        )
        rows = self._minimised(rows[self.open])
        rows[:, :n] = constraint.project(rows[:, :n], importance)
        return rows


def group_counts(counts: Sequence[np.ndarray], group: Group) -> np.ndarray:
    """Return the number of cells of each entity, in all its roles."""
    return np.sum([counts[mode] for mode in group], axis=0)


def pooled_groups(problem: Problem) -> list[Group]:
    """Return the groups that are not fixed, or tied to their neighbours by a fused lasso."""
    held = [group for group, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    return [group for group in problem.groups if group not in held]


def _with_centred_effects(problem: Problem, point: Parameters) -> Parameters:
    """Move the effects' means to the offset, if there is one."""
    means = {mode: float(effect.mean()) for mode, effect in point.effects.items()}
    if not problem.fit_offset and not problem.family.has_own_offset:
        return point
    effects = {mode: effect - means[mode] for mode, effect in point.effects.items()}
    return replace(point, offset=point.offset + sum(means.values()), effects=effects)


def pooled(
    problem: Problem, point: Parameters, counts: Sequence[np.ndarray], dispersion: float
) -> Parameters:
    """Return the point with each mode's slices shrunk in turn, given their numbers of cells."""
    fitted = point
    for group in pooled_groups(problem):
        if np.ptp(seen := group_counts(counts, group)) == 0:
            continue
        slices = Slices(point.with_rows_for(group[0]), group)
        regressions = _Regressions(problem, slices, seen, dispersion)
        if regressions.open.any():
            point = slices.placed(regressions.solved()).without_rows_for(group[0])
    return point if point is fitted else _with_centred_effects(problem, point)
