"""Majorisation-minimisation is the outer loop of the paper's solvers.

At an anchor, the loss lies below a quadratic with the link's largest curvature.
That quadratic's gradient is one sweep plus Gram products, so the paper's working
tensor is never formed. With one free column, a least-squares step followed by a
projection is the (truncated or soft-thresholded) power step.
"""

from __future__ import annotations

import numpy as np

from .._forms.parameters import Parameters, cross_gram, unit_columns
from .._kernels.request import Sweep
from .._kernels.rules import Slope
from .._objective.problem import Group, Problem, feasible_effects, group_sum
from .._objective.problem_variants import moving_groups
from .stopping import Fit, Stopping

_MOST_INNER_SWEEPS = 5  # later ones gain far less than a fresh anchor does
_MOST_HALVINGS = 12  # each costs a pass, and later steps are too short to matter
# The paper's stopping thresholds, as multiples of its relative tolerance of 1e-5.
_ABSOLUTE_GAIN, _FACTOR_CHANGE = 1e3, 10.0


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
