"""Block relaxation (Wang and Li, 2020) takes Newton steps on all rows of one mode at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._families.base import Cells
from .._forms.parameters import Parameters, from_pairs, pair_columns
from .._kernels.rules import Loss, Outputs, Rule
from .._objective.derivatives import curvature_products, slice_totals
from .._objective.problem import Group, Problem, group_sum
from .._objective.problem_variants import moving_groups
from .._util.backend import Ops, Tensor
from .additive import fit_additive
from .stopping import Fit, Stopping

_MOST_CUTS = 4  # times that a row's step is quartered before it is given up


@dataclass(frozen=True)
class _Excess(Rule):
    """The output is max(abs(predictor) - bound, 0), in missing cells too."""

    bound: float

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [ops.clip(ops.abs(inputs[0]) - self.bound, 0, None)]


def _out_of_bounds(problem: Problem, point: Parameters, mode: int = 0) -> np.ndarray:
    if problem.max_predictor is None:
        return np.zeros(point.shape[mode], bool)
    exact = replace(problem, dtype="float64")
    bound = problem.max_predictor
    return slice_totals(exact, lambda each: _Excess(each, bound), point)[mode] > 0


def _within_bounds(problem: Problem, point: Parameters) -> Parameters:
    """Shrink the whole predictor until it is feasible."""
    while _out_of_bounds(problem, point).any():
        effects = {mode: 0.8 * effect for mode, effect in point.effects.items()}
        point = Parameters(0.8 * point.offset, point.scaled(0.8).factors, effects)
    return point


def _row_objectives(problem: Problem, point: Parameters, mode: int) -> np.ndarray:
    ridge = problem.l2_reg / 2 * np.sum(point.factors[mode] ** 2, axis=1)
    return slice_totals(problem, Loss, point)[mode] + ridge


def _newton_step(problem: Problem, point: Parameters, group: Group) -> np.ndarray:
    gradient = group_sum(problem.objective_and_gradient(point)[1].factors, group)
    pairs = curvature_products(problem, point, [pair_columns(factor) for factor in point.factors])
    hessians = from_pairs(group_sum(pairs, group), point.rank)
    jitter = 1e-6 * np.einsum("irr->i", hessians) + 1e-9  # a saturated row's Hessian is 0
    hessians += (len(group) * problem.l2_reg + jitter)[:, None, None] * np.eye(point.rank)
    return -np.linalg.solve(hessians, gradient[..., None])[..., 0]


def _update_rows(problem: Problem, point: Parameters, group: Group) -> Parameters:
    """Take a Newton step, shortened for each row on its own unless the mode is tied."""
    mode, step = group[0], _newton_step(problem, point, group)
    objective, by_row = problem.objective(point), _row_objectives(problem, point, mode)
    for cuts in range(_MOST_CUTS + 2):
        trial = point.with_factor(group, point.factors[mode] + step)
        failing = _out_of_bounds(problem, trial, mode)
        if not failing.any() and problem.objective(trial) <= objective:
            return trial
        failing |= ~(_row_objectives(problem, trial, mode) <= by_row)
        step[failing | (len(group) > 1)] *= 0.25 if cuts < _MOST_CUTS else 0.0
    return point


def block_relaxation(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    problem = problem.precise_to(stopping.tol)
    point = _within_bounds(problem, start.balanced())
    fit = Fit(point, problem.objective(point), [], "exhausted")
    for _ in range(stopping.n_iter_max):
        for group in moving_groups(problem):
            point = _update_rows(problem, point, group).balanced()
        shifted = fit_additive(problem, point)
        point = point if _out_of_bounds(problem, shifted).any() else shifted
        objective = problem.objective(point)
        gain = fit.objective - objective
        if gain <= 0:
            return fit._replace(status="converged")
        fit = Fit(point, objective, [*fit.history, objective], "exhausted")
        if stopping.reports(point, objective):
            return fit._replace(status="stopped")
        if gain < stopping.small_gain(problem, objective):
            return fit._replace(status="converged")
    return fit
