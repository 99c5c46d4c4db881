"""Descend under constraints, by projected steps and L-BFGS in turn.

Each round lets a projected step choose every factor's face, such as which entries
are zero, and then runs L-BFGS within those faces.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters, unit_columns
from .._objective.derivatives import diagonal_curvature, removal_costs
from .._objective.problem import Problem
from .._objective.problem_variants import (
    constrained_like,
    fixed_groups,
    for_columns,
    moving_groups,
    proximal_view,
    sparsities,
)
from .._objective.sparsity import L0
from .._objective.supports import Supports, sparse_objective
from .lbfgs import descend
from .preconditioner import penalised_curvature
from .stopping import BRIEF, Fit, Stopping

_MOST_HALVINGS = 6  # of a projected step; more rarely find a better face, at a pass each
_MOST_REORDERINGS = 4  # each costs a fit, and the order may never settle
_ROUNDING = 0.01  # smaller differences in loss may be rounding error
_TIGHTENING = 0.8  # the share kept in a stage; gentler stages fit better, but are more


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
