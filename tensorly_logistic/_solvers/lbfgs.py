"""Fit all parameters at once by preconditioned L-BFGS."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._forms.parameters import Parameters, as_in_mode, consecutive
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import SINGLE_PRECISION_TOL, Problem, feasible_effects, group_sum
from .._objective.supports import Supports
from .preconditioner import FlatInverse, additive_inverse, row_inverse
from .quasi_newton import Landscape, Position, minimize
from .stopping import Fit, Stopping

RESOLUTION = {"float32": 2e-8, "float64": 1e-16}
_REMEASURE_EVERY = 12  # iterations; fresher curvature saves some, but costs a pass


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
        gradient, pull = self._flat_gradient(slope), self._ridges * x
        gradient[-1] *= self.problem.fit_offset
        return loss + float(pull.dot(x)) / 2, gradient + pull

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
