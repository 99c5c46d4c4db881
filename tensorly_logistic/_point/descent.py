"""Fit all parameters at once, by preconditioned L-BFGS and by projected steps.

A row's Hessian is modelled as its exact diagonal with the correlations that the components' Gram
matrix shows. On real tensors this saves about as many sweeps as exact row Hessians do, and
measuring it takes one sweep at any rank.

Under constraints, each round lets a projected step choose every factor's face, such as which
entries are zero, and then runs L-BFGS within those faces.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._forms.point import Parameters, as_in_mode, consecutive, unit_columns
from .._objective.constraints import L0
from .._objective.problem import (
    SINGLE_PRECISION_TOL,
    Problem,
    Supports,
    constrained_like,
    diagonal_curvature,
    feasible_effects,
    fixed_groups,
    for_columns,
    group_sum,
    moving_groups,
    proximal_view,
    removal_costs,
    shared_effects,
    sparse_objective,
    sparsities,
)
from .._util.labels import Group
from .lbfgs import BRIEF, Fit, Landscape, Position, Stopping, minimize

_DAMPING = 0.95  # of correlations, so that near-duplicate components stay invertible

RESOLUTION = {"float32": 2e-8, "float64": 1e-16}
_REMEASURE_EVERY = 12  # iterations; fresher curvature saves some, but costs a pass

_MOST_HALVINGS = 6  # of a projected step; more rarely find a better face, at a pass each
_MOST_REORDERINGS = 4  # each costs a fit, and the order may never settle
_ROUNDING = 0.01  # smaller differences in loss may be rounding error
_TIGHTENING = 0.8  # the share kept in a stage; gentler stages fit better, but are more


class RowInverse(NamedTuple):
    scales: np.ndarray
    inverse_correlation: np.ndarray

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        return (gradient * self.scales) @ self.inverse_correlation * self.scales


class FlatInverse:
    """This applies row inverses and then a diagonal to a flat vector, in few array calls."""

    def __init__(self, rows: Sequence[RowInverse], diagonal: np.ndarray) -> None:
        self._scales = np.concatenate([*(row.scales.ravel() for row in rows), np.sqrt(diagonal)])
        self._before, self._after = np.empty((2, len(self._scales)), diagonal.dtype)
        *spans, self._rest = consecutive([*(row.scales.size for row in rows), len(diagonal)])
        self._products = [
            (
                self._before[span].reshape(row.scales.shape),
                row.inverse_correlation,
                self._after[span].reshape(row.scales.shape),
            )
            for row, span in zip(rows, spans, strict=True)
        ]

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        np.multiply(vector, self._scales, self._before)
        for matrix, inverse, out in self._products:
            matrix.dot(inverse, out)
        self._after[self._rest] = self._before[self._rest]
        return self._after * self._scales


def penalised_curvature(problem: Problem, curvature: Parameters, group: Group) -> np.ndarray:
    """Return the diagonal for a group's factor, kept positive in rows that have no data."""
    diagonal = group_sum(curvature.factors, group)
    floor = diagonal.sum(axis=0) * (1e-4 / len(diagonal))
    return diagonal + (floor + (len(group) * problem.l2_reg + 1e-10))


def row_inverse(
    problem: Problem, point: Parameters, curvature: Parameters, group: Group
) -> RowInverse:
    diagonal = penalised_curvature(problem, curvature, group)
    gram = point.gram_without(group[0])
    from_data = (group_sum(curvature.factors, group) / diagonal).sum(axis=0) / len(diagonal)
    shrink = np.sqrt(_DAMPING * from_data / (gram.diagonal() + 1e-300))
    correlation = gram * shrink * shrink[:, None]
    correlation.flat[:: len(gram) + 1] = 1
    return RowInverse(
        1 / np.sqrt(diagonal, dtype=problem.dtype), np.linalg.inv(correlation).astype(problem.dtype)
    )


def additive_inverse(problem: Problem, curvature: Parameters) -> np.ndarray:
    """Return inverse curvatures of the main effects, then of the offset."""
    effects = [
        effect + problem.effect_ridge
        for effect in shared_effects(problem, curvature.effects).values()
    ]
    return 1 / np.concatenate([*effects, [curvature.offset + 1e-3]])


class _Surface(Landscape):
    """This is a problem over one flat vector of factors, any core, main effects and offset.

    Constrained factors stay on the face of their constraint on which they start.
    """

    def __init__(self, problem: Problem, like: Parameters) -> None:
        self.problem, self._like = problem, replace(like, shared=problem.shared)
        self.resolution, self.dtype = RESOLUTION[problem.dtype], problem.dtype
        groups = [group for group in problem.groups if group[0] in like.free_modes]
        parts = [*(like.factors[group[0]] for group in groups), *like.cores, *like.effects.values()]
        spans = iter(consecutive(part.size for part in parts))
        self._spans = {group: next(spans) for group in groups}
        self._core_spans = [(next(spans), core.shape) for core in like.cores]
        self._effect_spans = {mode: next(spans) for mode in like.effects}

    def _matrix(self, x: np.ndarray, group: tuple[int, ...]) -> np.ndarray:
        return x[self._spans[group]].reshape(self._like.factors[group[0]].shape)

    @staticmethod
    def _joined(factors: Iterable[np.ndarray], rest: Parameters) -> np.ndarray:
        parts = (part.ravel() for part in (*factors, *rest.cores))
        return np.concatenate([*parts, *rest.effects.values(), [rest.offset]])

    def flatten(self, point: Parameters) -> np.ndarray:
        return self._joined((point.factors[group[0]] for group in self._spans), point)

    def point(self, x: np.ndarray) -> Parameters:
        factors = list(self._like.factors)
        for group in self._spans:
            factors[group[0]] = matrix = self._matrix(x, group)
            for mode in group[1:]:
                factors[mode] = as_in_mode(group, mode, matrix)
        effects = {mode: x[span] for mode, span in self._effect_spans.items()}
        cores = [x[span].reshape(shape) for span, shape in self._core_spans]
        return replace(
            self._like, offset=float(x[-1]), factors=factors, effects=effects, cores=cores
        )

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self.problem.constraints or self._effect_spans:
            value, slope = self.problem.objective_and_gradient(self.point(x))
            return value, -self._feasible(x, -self._flat_gradient(slope))
        # Here the penalty is the ridge alone, which takes far fewer array calls on the vector.
        loss, slope = self.problem.loss_and_gradient(self.point(x))
        gradient, ridge_gradient = self._flat_gradient(slope), self._ridges * x
        gradient[-1] *= self.problem.fit_offset
        return loss + float(ridge_gradient.dot(x)) / 2, gradient + ridge_gradient

    def _flat_gradient(self, slope: Parameters) -> np.ndarray:
        return self._joined((group_sum(slope.factors, group) for group in self._spans), slope)

    @cached_property
    def _ridges(self) -> np.ndarray:
        like = self._like
        ones = [np.ones(part.shape) for part in (*like.factors, *like.cores)]
        unit = replace(
            like, offset=0.0, factors=ones[: len(like.factors)], cores=ones[len(like.factors) :]
        )
        return self.problem.l2_reg * self._flat_gradient(unit)

    def tangent(self, here: Position, direction: np.ndarray) -> np.ndarray:
        if self.problem.constraints:  # a loading that its gradient holds at zero stays there
            direction[(here.x == 0) & (here.gradient == 0)] = 0
        return self._feasible(here.x, direction)

    def _feasible(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        for group, constraint in self.problem.constraints.items():
            along = self._matrix(direction, group)
            along[:] = constraint.tangent(self._matrix(x, group), along)
        effects = {mode: direction[span] for mode, span in self._effect_spans.items()}
        for mode, effect in feasible_effects(self.problem, effects).items():
            effects[mode][:] = effect
        return direction

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = x + step
        for group, constraint in self.problem.constraints.items():
            factor = self._matrix(moved, group)
            factor[:] = constraint.retract(self._matrix(x, group), factor)
        return moved

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        if iteration % _REMEASURE_EVERY == 0:
            problem, point = self.problem, self.point(x)
            curvature = diagonal_curvature(problem, point)
            cores = [
                1 / (core.ravel() + problem.l2_reg + 1e-4 * core.mean() + 1e-10)
                for core in curvature.cores
            ]
            self._inverse = FlatInverse(
                [row_inverse(problem, point, curvature, group) for group in self._spans],
                np.concatenate([*cores, additive_inverse(problem, curvature)], dtype=self.dtype),
            )
        return self._inverse


def _minimize(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    supports = Supports(problem.precise_to(stopping.tol), start)
    surface = _Surface(supports.problem, supports.point)
    end, history, status = minimize(
        surface,
        surface.flatten(supports.point.balanced()),
        stopping.n_iter_max,
        lambda value: stopping.small_gain(problem, value),
        lambda here: stopping.watch(lambda: supports.expand(surface.point(here.x)), here.value),
    )
    point = supports.expand(surface.point(end.x))
    balanced = point.balanced()
    objective = end.value - problem.penalty(point) + problem.penalty(balanced)
    return Fit(balanced, objective, history, status)


def descend(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    """Minimise from ``start``, without changing the face of any constraint.

    A tolerance too tight for single precision is met by a polish in double.
    """
    loose = replace(stopping, tol=max(stopping.tol, SINGLE_PRECISION_TOL))
    if problem.precise_to(loose.tol).dtype == problem.precise_to(stopping.tol).dtype:
        return _minimize(problem, start, stopping)
    first = _minimize(problem, start, loose)
    if first.status != "converged":
        return first
    return _minimize(problem, first.point, stopping.spent(len(first.history))).after(first)


def fit_additive(problem: Problem, point: Parameters) -> Parameters:
    scales = np.sqrt(
        additive_inverse(problem, diagonal_curvature(problem, point, point.components([])))
    )
    ends = np.cumsum([len(effect) for effect in point.effects.values()], dtype=int)

    def moved(step: np.ndarray) -> Parameters:
        *changes, shift = np.split(step * scales, ends)
        pairs = zip(point.effects.items(), changes, strict=True)
        effects = feasible_effects(problem, {mode: e + change for (mode, e), change in pairs})
        return replace(point, offset=point.offset + float(shift[0]), effects=effects)

    def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
        at = moved(step)
        value, slope = problem.objective_and_gradient(at, at.components([]))
        return value, scales * np.concatenate([*slope.effects.values(), [slope.offset]])

    options = {"gtol": 1e-4, "ftol": 1e-7 if problem.dtype == "float32" else 1e-12, "maxls": 8}
    found = scipy.optimize.minimize(
        evaluate, 0 * scales, jac=True, method="L-BFGS-B", options=options
    )
    return moved(found.x)


def base_model(problem: Problem) -> Parameters:
    """Return the best model without components."""
    constant = problem.null_model(0)
    return fit_additive(problem, constant) if constant.effects else constant


def secant_curvature(problem: Problem, point: Parameters) -> Parameters:
    """Return the curvature between each loading and zero, or the local one if that is more.

    That is 2 (c + g a) / a**2, for a loading a with gradient g whose removal costs c. One that
    saturates its cells has almost no local curvature, although dropping it would cost most.
    """
    local = diagonal_curvature(problem, point)
    if point.shared or not any(isinstance(s, L0) for s in sparsities(problem).values()):
        return local
    supports = Supports(problem, point)
    inside, kept = supports.problem, supports.point
    slopes, costs = inside.loss_and_gradient(kept)[1].factors, removal_costs(inside, kept)
    secants = [
        np.where(np.abs(cost) > _ROUNDING, 2 * (cost + g * a) / (a**2 + 1e-300), 0)
        for a, g, cost in zip(kept.factors, slopes, costs, strict=True)
    ]
    secant = supports.expand(replace(kept, factors=secants))
    return replace(local, factors=list(map(np.maximum, local.factors, secant.factors)))


def _oriented(problem: Problem, point: Parameters) -> Parameters:
    """Flip columns, leaving the model as it is, so that clipping at zero costs least."""
    signed = [g for g, c in problem.constraints.items() if c.is_non_negative]
    if not signed:
        return point
    if point.shared is not None:  # no flip there leaves the model as it is
        for group in signed:
            point = point.with_factor(group, np.abs(point.factors[group[0]]))
        return point
    units = {group: unit_columns(point.factors[group[0]]) for group in moving_groups(problem)}
    leanings = {g: np.sum(u * np.abs(u), axis=0) * (g in signed) for g, u in units.items()}
    flips = {group: np.where(leaning < 0, -1, 1) for group, leaning in leanings.items()}
    # Flips must multiply to +1, so the odd-sized group with the weakest leaning takes the rest.
    if odd := [group for group in flips if len(group) % 2]:
        parity = np.prod([flips[group] for group in odd], axis=0)
        carrier = np.argmin([np.abs(leanings[group]) for group in odd], axis=0)
        flips |= {g: flips[g] * np.where(carrier == k, parity, 1) for k, g in enumerate(odd)}
    for group, signs in flips.items():
        point = point.with_factor(group, point.factors[group[0]] * signs)
    return point


def project(problem: Problem, point: Parameters) -> Parameters:
    """Return a nearby feasible point, dropping the entries that the loss needs least."""
    if not problem.constraints:
        return point
    point = _oriented(problem, point)
    curvature = secant_curvature(problem, point)
    for group, constraint in problem.constraints.items():
        weights = penalised_curvature(problem, curvature, group)
        point = point.with_factor(group, constraint.project(point.factors[group[0]], weights))
    return point.balanced()


def _choose_faces(problem: Problem, point: Parameters) -> Parameters:
    """Take a projected Newton step on all constrained factors, shortened until it helps."""
    curvature = diagonal_curvature(problem, point)
    objective, slope = problem.objective_and_gradient(point)
    views = {
        g: proximal_view(problem, point, slope, g)
        for g, c in problem.constraints.items()
        if c.has_faces
    }
    for halvings in range(_MOST_HALVINGS):
        trial = point
        for group, (constraint, gradient) in views.items():
            factor = point.factors[group[0]]
            metric = 2**halvings * constraint.metric(penalised_curvature(problem, curvature, group))
            stepped = constraint.project(factor - gradient / metric, metric)
            if not constraint.same_face(stepped, factor):  # else L-BFGS does better
                trial = trial.with_factor(group, stepped)
        if trial is point or sparse_objective(problem, trial) < objective:
            return trial
    return point


def refine(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    """Minimise from a feasible start. Without constraints this is plain L-BFGS."""
    if not any(constraint.has_faces for constraint in problem.constraints.values()):
        return descend(problem, start, stopping)
    problem = problem.precise_to(stopping.tol)
    fit = Fit(start, sparse_objective(problem, start), [], "exhausted")
    while len(fit.history) < stopping.n_iter_max:
        point, before = _choose_faces(problem, fit.point), fit.objective
        budget = min(BRIEF[0], stopping.n_iter_max - len(fit.history))
        latest = descend(problem, point, replace(stopping, n_iter_max=budget))
        fit = latest.after(fit)
        allowance = len(latest.history) * stopping.small_gain(problem, fit.objective)
        if fit.status == "stopped":
            return fit
        if not latest.history or before - fit.objective <= allowance:
            return fit._replace(status="converged")
    return fit._replace(status="exhausted")


def _kept_share(problem: Problem, point: Parameters) -> float:
    """Return roughly the smallest share of its nonzero entries that any column may keep."""
    shares = [
        constraint.most_entries().min()
        / max(np.count_nonzero(point.factors[g[0]], axis=0).max(), 1)
        for g, constraint in sparsities(problem).items()
    ]
    return min([1.0, *shares])


def tighten(problem: Problem, point: Parameters, stopping: Stopping) -> Parameters:
    """Reach the bounds in stages with a refit after each, so that others can absorb a cut."""
    n_stages = max(1, int(np.ceil(np.log(_kept_share(problem, point)) / np.log(_TIGHTENING))))
    sizes = {g: np.count_nonzero(point.factors[g[0]], axis=0).max() for g in problem.constraints}
    for stage in range(1, n_stages):
        loose = {g: c.loosened(sizes[g], stage / n_stages) for g, c in problem.constraints.items()}
        partway = replace(problem, constraints=loose)
        point = descend(partway, project(partway, _in_order(problem, point)), stopping).point
    return project(problem, _in_order(problem, point))


def _in_order(problem: Problem, point: Parameters) -> Parameters:
    """Sort the components by weight, since the r-th bound is meant for the r-th heaviest."""
    if fixed_groups(problem):  # fixed factors set the order
        return point
    return point.components(point.heaviest_first())


def can_be_sorted(problem: Problem, point: Parameters) -> bool:
    """Tell whether each component would meet the constraints of its place by weight."""
    return _admitted(problem, point.components(point.heaviest_first()))


def _admitted(problem: Problem, point: Parameters) -> bool:
    by_place = {g: c for g, c in problem.constraints.items() if c.support is None}
    return all(c.admits(point.factors[group[0]]) for group, c in by_place.items())


def matched_to_bounds(problem: Problem, point: Parameters, stopping: Stopping) -> Parameters:
    """Look for a fit in which the r-th heaviest component is the one under the r-th bound."""
    if fixed_groups(problem) or constrained_like(for_columns(problem, [0] * point.rank), problem):
        return point
    trial = point = point if _admitted(problem, point) else project(problem, point)
    for _ in range(_MOST_REORDERINGS):
        trial = refine(problem, trial, stopping).point
        if can_be_sorted(problem, trial):
            return trial
        trial = project(problem, _in_order(problem, trial))
    return point
