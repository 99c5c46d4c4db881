"""Refining all components together under constraints.

Each round lets a projected step choose every factor's face, such as which entries
are zero, and then runs L-BFGS within those faces.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.parameters import Parameters
from .constraints import L0, FixedDirections, Sparsity
from .control import Control, Fit
from .lbfgs import descend
from .preconditioner import penalised_curvature
from .problem import Group, Problem, group_sum

_ROUND = 20  # L-BFGS iterations between choices of face
_MOST_HALVINGS = 6
_TIGHTENING = 0.55  # the share of its entries that a column keeps in one stage


def _secant_curvature(problem: Problem, point: Parameters) -> Parameters:
    """The curvature between each loading and zero, where that exceeds the local one.

    A loading that saturates its cells has almost no local curvature, yet is the last
    that should be dropped.
    """
    local = problem.diagonal_curvature(point)
    if not any(isinstance(constraint, L0) for constraint in problem.constraints.values()):
        return local
    slopes, costs = problem.loss_and_gradient(point)[1].factors, problem.removal_costs(point)
    factors = [
        np.where(np.abs(cost) > 0.01, np.maximum(h, 2 * (cost + g * a) / (a**2 + 1e-300)), h)
        for a, g, h, cost in zip(point.factors, slopes, local.factors, costs, strict=True)
    ]
    return replace(local, factors=factors)


def project(problem: Problem, point: Parameters) -> Parameters:
    """A nearby feasible point, dropping the entries that the loss needs least."""
    if not problem.constraints:
        return point
    curvature = _secant_curvature(problem, point)
    for group, constraint in problem.constraints.items():
        weights = penalised_curvature(problem, curvature, group)
        point = point.with_factor(group, constraint.project(point.factors[group[0]], weights))
    return point.balanced()


def _choose_face(
    problem: Problem, point: Parameters, group: Group, curvature: Parameters
) -> Parameters:
    """A projected Newton step on one factor, shortened until it helps."""
    constraint, factor = problem.constraints[group], point.factors[group[0]]
    objective, slope = problem.objective_and_gradient(point)
    metric = constraint.metric(penalised_curvature(problem, curvature, group))
    for _ in range(_MOST_HALVINGS):
        target = factor - group_sum(slope.factors, group) / metric
        trial = point.with_factor(group, constraint.project(target, metric))
        if problem.objective(trial) < objective:
            return trial
        metric = 2 * metric
    return point


def refine(problem: Problem, start: Parameters, control: Control) -> Fit:
    """Minimise from a feasible start. Without constraints this is plain L-BFGS."""
    if not problem.constraints:
        return descend(problem, start, control)
    problem = problem.precise_to(control.tol)
    fit = Fit(start, problem.objective(start), [], "exhausted")
    while len(fit.history) < control.n_iter_max:
        point, before = fit.point, fit.objective
        curvature = _secant_curvature(problem, point)
        for group, constraint in problem.constraints.items():
            if not isinstance(constraint, FixedDirections):
                point = _choose_face(problem, point, group, curvature)
        budget = min(_ROUND, control.n_iter_max - len(fit.history))
        latest = descend(problem, point, replace(control, n_iter_max=budget))
        fit = latest.after(fit)
        allowance = len(latest.history) * control.small_gain(problem, fit.objective)
        if fit.status == "stopped":
            return fit
        if not latest.history or before - fit.objective <= allowance:
            return fit._replace(status="converged")
    return fit._replace(status="exhausted")


def _kept_share(problem: Problem, point: Parameters) -> float:
    """Roughly, the smallest share of its nonzero entries that any column may keep."""
    shares = [
        constraint.most_entries().min()
        / max(np.count_nonzero(point.factors[g[0]], axis=0).max(), 1)
        for g, constraint in problem.constraints.items()
        if isinstance(constraint, Sparsity)
    ]
    return min([1.0, *shares])


def tighten(problem: Problem, point: Parameters, control: Control) -> Parameters:
    """Reach the constraints in stages: cutting at once loses what a refit would rescue."""
    n_stages = max(1, int(np.ceil(np.log(_kept_share(problem, point)) / np.log(_TIGHTENING))))
    sizes = {g: np.count_nonzero(point.factors[g[0]], axis=0).max() for g in problem.constraints}
    for stage in range(1, n_stages):
        loose = {g: c.loosened(sizes[g], stage / n_stages) for g, c in problem.constraints.items()}
        partway = replace(problem, constraints=loose)
        point = descend(partway, project(partway, _in_order(problem, point)), control).point
    return project(problem, _in_order(problem, point))


def _in_order(problem: Problem, point: Parameters) -> Parameters:
    """Bounds by component refer to components from the heaviest down."""
    if problem.unconstrained().constraints:  # fixed factors set the order
        return point
    return point.components(np.argsort(-point.weights(), kind="stable"))
