"""These are the published solvers: MM-ALS, the power methods, and block relaxation.

The paper's outer loop is majorisation-minimisation. At an anchor, the loss lies below a quadratic
with the link's largest curvature. That quadratic's gradient is one sweep plus Gram products, so the
paper's working tensor is never formed. With one free column, a least-squares step followed by a
projection is the (truncated or soft-thresholded) power step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._cells.rules import Loss, Outputs, Rule, Slope, Sweep
from .._families.base import Cells
from .._forms.point import Parameters, cross_gram, from_pairs, pair_columns, unit_columns
from .._objective.problem import (
    Problem,
    constrained_like,
    curvature_products,
    feasible_effects,
    for_columns,
    group_sum,
    moving_groups,
    slice_totals,
)
from .._util.backend import Ops, Tensor
from .._util.labels import Group
from .descent import fit_additive, project
from .lbfgs import Fit, Stopping

_MOST_INNER_SWEEPS = 5  # later ones gain far less than a fresh anchor does
_MOST_HALVINGS = 12  # each costs a pass, and later steps are too short to matter
# The paper's stopping thresholds, as multiples of its relative tolerance of 1e-5.
_ABSOLUTE_GAIN, _FACTOR_CHANGE = 1e3, 10.0

_SAME_VECTOR = 0.5  # unit vectors this close, up to sign, lead to the same component
_MOST_STARTS = 30  # the paper's rank**3 starts gain little beyond this, at a fit each
_EXTRA_STARTS = 3  # for a component that clustering does not supply

_MOST_CUTS = 4  # times that a row's step is quartered before it is given up


class _Majoriser:
    """With D the predictor's change, this is loss(anchor) + <slope, D> + bound * |D|**2 / 2."""

    def __init__(self, problem: Problem, anchor: Parameters, free: slice) -> None:
        self.problem, self.anchor, self._free = problem, anchor, free
        self._columns, self._bound = anchor.columns(), problem.curvature_bound
        loss, self._anchor_slope = problem.loss_and_gradient(anchor)
        self.objective = loss + problem.penalty(anchor)

    def _slope(self, point: Parameters) -> Parameters:
        if point is self.anchor:
            return self._anchor_slope
        now, then, problem = point.columns(), self._columns, self.problem
        request = Sweep(Slope(problem.family), [then], [now], problem.dtype)
        by_column = [
            linear
            + self._bound * (now[m] @ cross_gram(now, now, m) - then[m] @ cross_gram(then, now, m))
            for m, linear in enumerate(problem.cells.sweep(request).products[0])
        ]
        return point.gradient_from(by_column)

    def _step_additive(self, point: Parameters) -> Parameters:
        """Solve for the offset and the centred effects, which are orthogonal, in one step."""
        slope, total = self._slope(point), self._bound * self.problem.cells.size
        effects = {
            m: (total / len(g) * point.effects[m] - g)
            / (total / len(g) + self.problem.effect_ridge)
            for m, g in slope.effects.items()
        }
        shift = slope.offset / total if self.problem.fit_offset else 0.0
        return Parameters(
            point.offset - shift, point.factors, feasible_effects(self.problem, effects)
        )

    def _step_factor(self, point: Parameters, group: Group, length: float) -> Parameters:
        problem, free, factor = self.problem, self._free, point.factors[group[0]].copy()
        gradient = (
            group_sum(self._slope(point).factors, group) / len(group) + problem.l2_reg * factor
        )
        gram = cross_gram(point.factors, point.factors, group[0])[free, free]
        # A tied factor moves several modes at once, which multiplies its curvature.
        hessian = (len(group) * self._bound * gram + problem.l2_reg * np.eye(len(gram))) / length
        block, gradient = factor[:, free], gradient[:, free]
        if group not in problem.constraints:
            block -= gradient @ np.linalg.pinv(hessian, hermitian=True)
        for r in range(len(hessian)) if group in problem.constraints else ():
            # A projection is exact for one column at a time.
            target = block[:, [r]] - gradient[:, [r]] / (hessian[r, r] + 1e-300)
            column = (
                problem.constraints[group].for_columns([r]).project(target, np.ones(target.shape))
            )
            gradient += (column - block[:, [r]]) * hessian[r]
            block[:, [r]] = column
        return point.with_factor(group, factor)

    def minimise(self, length: float, small_change: float) -> Parameters:
        problem, point = self.problem, self._step_additive(self.anchor)
        moving = moving_groups(problem)
        for _ in range(_MOST_INNER_SWEEPS):
            before = point
            for group in moving:
                point = self._step_factor(point, group, length)
            point = point.balanced()
            if _direction_change(before, point, self._free) <= small_change:
                break
        return point


def _direction_change(before: Parameters, after: Parameters, free: slice) -> float:
    """Return the largest root-mean-square movement of a mode's unit columns."""
    changes = [
        np.sum((unit_columns(a[:, free]) - unit_columns(b[:, free])) ** 2, axis=0)
        for a, b in zip(before.factors, after.factors, strict=True)
    ]
    return float(np.sqrt(np.mean(changes, axis=1).max()))


def _improve(here: _Majoriser, free: slice, small_change: float) -> _Majoriser | None:
    """Return the majoriser at this one's minimum, or None if the objective does not fall.

    The bound does not hold for tied modes, whose steps are halved until it does fall.
    """
    tied = len(here.problem.groups) < len(here.anchor.shape)
    for halvings in range(_MOST_HALVINGS if tied else 1):
        there = _Majoriser(here.problem, here.minimise(0.5**halvings, small_change), free)
        if there.objective < here.objective:
            return there
    return None


def majorise_minimise(
    problem: Problem, start: Parameters, stopping: Stopping, free: slice = slice(None)
) -> Fit:
    """Run MM-ALS on the ``free`` components, to which the problem's constraints refer."""
    here = _Majoriser(problem.precise_to(stopping.tol), start.balanced(), free)
    history: list[float] = []
    small_change = _FACTOR_CHANGE * stopping.tol
    while len(history) < stopping.n_iter_max:
        there = _improve(here, free, small_change)
        if there is None:
            return Fit(here.anchor, here.objective, history, "converged")
        gain = here.objective - there.objective
        settled = _direction_change(here.anchor, there.anchor, free) <= small_change
        here = there
        history.append(here.objective)
        fit = Fit(here.anchor, here.objective, history, "converged")
        if stopping.reports(fit.point, fit.objective):
            return fit._replace(status="stopped")
        if settled or gain < stopping.tol * max(_ABSOLUTE_GAIN, here.objective):
            return fit
    return Fit(here.anchor, here.objective, history, "exhausted")


def default_n_starts(rank: int) -> int:
    return min(max(10, rank**3), max(_MOST_STARTS, 2 * rank))


class _Candidate(NamedTuple):
    start: Parameters
    point: Parameters


def _alike(first: Parameters, second: Parameters) -> bool:
    pairs = zip(first.factors, second.factors, strict=True)
    cosines = [abs(np.vdot(unit_columns(a), unit_columns(b))) for a, b in pairs if len(a) > 1]
    return bool(2 - 2 * max(cosines, default=1) <= _SAME_VECTOR**2)


def _candidates(
    problem: Problem, new_start: Callable[[], Parameters], n_starts: int, stopping: Stopping
) -> list[_Candidate]:
    """Return rank-one fits, heaviest first."""
    starts = [project(problem, new_start()) for _ in range(n_starts)]
    fits = [
        _Candidate(start, majorise_minimise(problem, start, stopping).point) for start in starts
    ]
    return sorted(fits, key=lambda candidate: -candidate.point.weights()[0])


def _add_term(
    problem: Problem,
    found: Fit,
    candidate: Parameters | None,
    new_start: Callable[[], Parameters],
    stopping: Stopping,
) -> Fit:
    """Append a clustered term or, failing that, one fitted with the others held fixed."""
    if candidate is not None:
        point = fit_additive(problem, found.point.joined(candidate))
        if (objective := problem.objective(point)) < found.objective:
            return Fit(point, objective, [objective], found.status)
    starts = [project(problem, new_start()).scaled(0.3) for _ in range(_EXTRA_STARTS)]
    fits = [
        majorise_minimise(problem, found.point.joined(s), stopping, slice(-1, None)) for s in starts
    ]
    fits.append(found._replace(point=found.point.joined(starts[0].scaled(0.0))))
    best = min(fits, key=lambda fit: fit.objective)
    status = found.status if best.status == "converged" else best.status
    return Fit(best.point, best.objective, [best.objective], status)


def power_method(
    problem: Problem,
    rank: int,
    new_start: Callable[[], Parameters],
    n_starts: int,
    stopping: Stopping,
) -> Fit:
    """Return the fit. Its history is the leading term's, then a value for each added term."""
    problem = problem.precise_to(stopping.tol)
    quiet = stopping.rough((stopping.n_iter_max, stopping.tol))

    def padded(point: Parameters) -> Parameters:
        return point.joined(problem.null_model(rank - point.rank))

    watched = replace(
        stopping, watch=lambda get, value: stopping.watch(lambda: padded(get()), value)
    )
    single = for_columns(problem, [0])
    pool = _candidates(single, new_start, n_starts, quiet)
    fit = majorise_minimise(single, pool[0].start, watched)
    while fit.point.rank < rank and fit.status != "stopped":
        previous, single = single, for_columns(problem, [fit.point.rank])
        if not constrained_like(single, previous):
            pool = _candidates(single, new_start, n_starts, quiet)
        terms = [fit.point.components([r]) for r in range(fit.point.rank)]
        pool = [c for c in pool if not any(_alike(c.point, term) for term in terms)]
        heaviest = pool.pop(0).point if pool else None
        fit = _add_term(single, fit, heaviest, new_start, quiet).after(fit)
        if watched.reports(fit.point, fit.objective):
            fit = fit._replace(status="stopped")
    return fit._replace(point=padded(fit.point))


def power_from(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    """Given every component, take power steps on each in turn with the others held fixed."""
    problem = problem.precise_to(stopping.tol)
    fit = Fit(start, problem.objective(start), [], "exhausted")
    for _ in range(stopping.n_iter_max):
        before = fit
        for r in range(start.rank):
            step = stopping.rough((1, stopping.tol))
            fit = majorise_minimise(for_columns(problem, [r]), fit.point, step, slice(r, r + 1))
        fit = fit._replace(history=[*before.history, fit.objective], status="exhausted")
        if stopping.reports(fit.point, fit.objective):
            return fit._replace(status="stopped")
        if before.objective - fit.objective <= stopping.tol * before.objective:
            return fit._replace(status="converged")
    return fit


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
