"""Refining all components together under constraints.

Each round lets a projected step choose every factor's face, such as which entries
are zero, and then runs L-BFGS within those faces.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.parameters import Parameters, unit_columns
from .constraints import NonNegative
from .control import Control, Fit
from .lbfgs import descend
from .preconditioner import penalised_curvature
from .problem import Problem
from .sparsity import L0
from .supports import Supports, sparse_objective

_ROUND = 20  # L-BFGS iterations between choices of face
_MOST_HALVINGS = 6
_MOST_REORDERINGS = 4
_ROUNDING = 0.01  # smaller differences in loss may be rounding error
_TIGHTENING = 0.8  # the share of its entries that a column keeps in one stage


def secant_curvature(problem: Problem, point: Parameters) -> Parameters:
    """The curvature between each loading and zero, where that exceeds the local one.

    A loading that saturates its cells has almost no local curvature, yet is the last
    that should be dropped.
    """
    local = problem.diagonal_curvature(point)
    if not any(isinstance(sparsity, L0) for sparsity in problem.sparsities().values()):
        return local
    supports = Supports(problem, point)
    inside, kept = supports.problem, supports.point
    slopes, costs = inside.loss_and_gradient(kept)[1].factors, inside.removal_costs(kept)
    secants = [
        np.where(np.abs(cost) > _ROUNDING, 2 * (cost + g * a) / (a**2 + 1e-300), 0)
        for a, g, cost in zip(kept.factors, slopes, costs, strict=True)
    ]
    secant = supports.expand(replace(kept, factors=secants))
    return replace(local, factors=list(map(np.maximum, local.factors, secant.factors)))


def _oriented(problem: Problem, point: Parameters) -> Parameters:
    """Flip columns, leaving the model as it is, so that clipping at zero costs least."""
    signed = [g for g, c in problem.constraints.items() if isinstance(c, NonNegative)]
    if not signed:
        return point
    units = {group: unit_columns(point.factors[group[0]]) for group in problem.moving_groups()}
    leanings = {g: np.sum(u * np.abs(u), axis=0) * (g in signed) for g, u in units.items()}
    flips = {group: np.where(leaning < 0, -1, 1) for group, leaning in leanings.items()}
    # An odd number of flips must be undone, by the odd group that cares least.
    if odd := [group for group in flips if len(group) % 2]:
        parity = np.prod([flips[group] for group in odd], axis=0)
        carrier = np.argmin([np.abs(leanings[group]) for group in odd], axis=0)
        flips |= {g: flips[g] * np.where(carrier == k, parity, 1) for k, g in enumerate(odd)}
    for group, signs in flips.items():
        point = point.with_factor(group, point.factors[group[0]] * signs)
    return point


def project(problem: Problem, point: Parameters) -> Parameters:
    """A nearby feasible point, dropping the entries that the loss needs least."""
    if not problem.constraints:
        return point
    point = _oriented(problem, point)
    curvature = secant_curvature(problem, point)
    for group, constraint in problem.constraints.items():
        weights = penalised_curvature(problem, curvature, group)
        point = point.with_factor(group, constraint.project(point.factors[group[0]], weights))
    return point.balanced()


def _choose_faces(problem: Problem, point: Parameters) -> Parameters:
    """A projected Newton step on all constrained factors, shortened until it helps."""
    curvature = problem.diagonal_curvature(point)
    objective, slope = problem.objective_and_gradient(point)
    views = {
        g: problem.proximal_view(point, slope, g)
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


def refine(problem: Problem, start: Parameters, control: Control) -> Fit:
    """Minimise from a feasible start. Without constraints this is plain L-BFGS."""
    if not any(constraint.has_faces for constraint in problem.constraints.values()):
        return descend(problem, start, control)
    problem = problem.precise_to(control.tol)
    fit = Fit(start, sparse_objective(problem, start), [], "exhausted")
    while len(fit.history) < control.n_iter_max:
        point, before = _choose_faces(problem, fit.point), fit.objective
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
        for g, constraint in problem.sparsities().items()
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
    if problem.fixed_groups():  # fixed factors set the order
        return point
    return point.components(point.heaviest_first())


def can_be_sorted(problem: Problem, point: Parameters) -> bool:
    """Whether each component would meet the constraints of its place by weight."""
    return _admitted(problem, point.components(point.heaviest_first()))


def _admitted(problem: Problem, point: Parameters) -> bool:
    return all(c.admits(point.factors[group[0]]) for group, c in problem.constraints.items())


def matched_to_bounds(problem: Problem, point: Parameters, control: Control) -> Parameters:
    """Look for a fit in which the r-th heaviest component is the one under the r-th bound."""
    if problem.fixed_groups() or problem.for_columns([0] * point.rank).constrained_like(problem):
        return point
    trial = point = point if _admitted(problem, point) else project(problem, point)
    for _ in range(_MOST_REORDERINGS):
        trial = refine(problem, trial, control).point
        if can_be_sorted(problem, trial):
            return trial
        trial = project(problem, _in_order(problem, trial))
    return point
