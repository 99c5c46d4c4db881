"""A stochastic fit runs in rounds of a few epochs.

In each round a copy of the fit tries a higher or a lower penalty, and takes over if it ranks the
held-out ones clearly better. When rounds bring no more, the last epochs see all ones.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters
from .._models.fit_record import Calibration
from .._objective.problem import Problem
from .._objective.problem_variants import can_flip
from .._solvers.additive import base_model, fit_additive
from .._solvers.projected import project
from .._solvers.stopping import Fit
from .._tuning.plan import SearchPlan
from .._util.backend import Placement
from .adagrad import Adagrad
from .calibration import calibration_for, on_all_cells
from .held_out_ones import HeldOutOnes
from .minibatches import Minibatches

_FIRST_PENALTY = 0.1  # each doubling away from the best one costs a round
_PENALTY_STEP = 2.0  # smaller steps end nearer the best, but differ by less than noise
_ROUND = 3  # epochs; longer rounds compare more surely, but adapt more slowly
_PATIENCE = 3  # rounds, which together must gain a standard error
_FINAL_SHARE = 0.25  # of all epochs, which see the held-out ones but cannot be judged
_START_SCALE = 0.05  # larger starts leave noise in rare rows, and smaller ones stall
_MOST_SPECTRAL = 16  # components; beyond, a spectral start costs more than it saves


class _State(NamedTuple):
    steps: Adagrad
    l2_reg: float
    epochs: list[tuple[Parameters, float]]  # the average and the objective after the latest ones
    merits: np.ndarray  # the reciprocal ranks of the held-out ones


def _clear_gain(before: np.ndarray, after: np.ndarray) -> float:
    """Return the mean gain, less its standard error."""
    gains = after - before
    return float(gains.mean() - gains.std() / math.sqrt(len(gains)))


def _is_informed(plan: SearchPlan) -> bool:
    """Tell whether to start from the data, which matters only among few components."""
    return not isinstance(plan.init, str) or (plan.init == "svd" and plan.rank <= _MOST_SPECTRAL)


def _start(problem: Problem, plan: SearchPlan) -> Parameters:
    if _is_informed(plan):
        return project(problem.quick(), next(plan.starts(problem)))
    rng, point = plan.rng(0), base_model(problem.quick())
    for group in problem.groups:
        draws = rng.standard_normal((point.shape[group[0]], plan.rank), np.float32) * _START_SCALE
        point = point.with_factor(group, draws if can_flip(problem, group) else np.abs(draws))
    return point


def _finished(problem: Problem, point: Parameters) -> Parameters:
    """Refit offset and effects: batches count a one in each direction, but most zeros in one."""
    point = replace(point, factors=[factor.astype(float) for factor in point.factors])
    return fit_additive(problem.quick(), point) if point.effects or problem.fit_offset else point


class _Run:
    def __init__(self, problem: Problem, plan: SearchPlan, home: Placement) -> None:
        self._plan, self._stopping, self._rng = plan, plan.stopping, plan.rng(2)
        self._cells = problem.cells.listed()
        self._held_out = HeldOutOnes(problem, self._cells, plan.rng(1))
        self._batches = Minibatches(self._held_out.rest, problem.cells.numbers.weights)
        steps = Adagrad(problem, _start(problem, plan), home)
        l2_reg = _FIRST_PENALTY if plan.l2_reg is None else plan.l2_reg
        if _is_informed(plan):  # or the first, longest steps would undo it
            steps.epoch(self._batches, l2_reg, self._rng, rate=0.0)
        self.state = _State(steps, l2_reg, [], self._merits(steps))
        self.history: list[float] = []

    def _merits(self, steps: Adagrad) -> np.ndarray:
        return 1 / self._held_out.ranks(steps.average)

    def _advanced(self, l2_reg: float, n_epochs: int, seed: int) -> _State:
        steps, rng, epochs = self.state.steps.copy(), np.random.default_rng(seed), []
        for _ in range(n_epochs):
            objective = steps.epoch(self._batches, l2_reg, rng)
            epochs.append((steps.average, objective))
            self._stopping.tick(lambda: steps.average, objective)
        return _State(steps, l2_reg, epochs, self._merits(steps))

    def _is_stopped_by(self, epochs: list[tuple[Parameters, float]]) -> bool:
        for point, objective in epochs:
            self.history.append(objective)
            if self._stopping.watch(partial(replace, point), objective):
                self.state.steps.average = point
                return True
        return False

    def _has_settled(self, merits: list[np.ndarray]) -> bool:
        if len(merits) <= _PATIENCE or not self._stopping.tol:
            return False
        least = self._stopping.tol * _PATIENCE * _ROUND * merits[-1].mean()
        return bool(_clear_gain(merits[-1 - _PATIENCE], merits[-1]) <= least)

    def search(self) -> str:
        """Take rounds without the held-out ones, and return why they ended."""
        budget = int((1 - _FINAL_SHARE) * self._stopping.n_iter_max)
        merits, step = [self.state.merits], 1 / _PENALTY_STEP
        while (n_epochs := min(_ROUND, budget - len(self.history))) > 0:
            l2_reg, seed = self.state.l2_reg, int(self._rng.integers(2**63))
            best = self._advanced(l2_reg, n_epochs, seed)
            if self._plan.l2_reg is None:
                rival = self._advanced(l2_reg * step, n_epochs, seed)
                is_better = _clear_gain(best.merits, rival.merits) > 0
                best, step = (rival, step) if is_better else (best, 1 / step)
            self.state = best._replace(epochs=[])
            if self._is_stopped_by(best.epochs):
                return "stopped"
            merits.append(best.merits)
            if self._has_settled(merits):
                return "converged"
        return "exhausted"

    def calibration(self, problem: Problem) -> Calibration:
        """Return that of the present state, if it has seen the held-out ones as zeros."""
        is_fair = self._cells.listing.has_absent_zeros and self._held_out.rest is not self._cells
        if self._plan.l2_reg is not None or not self.history or not is_fair:
            return Calibration()
        point = _finished(problem, self.state.steps.average)
        return calibration_for(problem, self._cells, point, self._held_out.ones)

    def is_stopped_on_all_ones(self) -> bool:
        steps, done = self.state.steps, len(self.history)
        batches = Minibatches(self._cells, self._batches.weights)
        left = self._stopping.n_iter_max - done
        for _ in range(min(left, max(_ROUND, math.ceil(done * _FINAL_SHARE / (1 - _FINAL_SHARE))))):
            objective = steps.epoch(batches, self.state.l2_reg, self._rng)
            if self._is_stopped_by([(steps.average, objective)]):
                return True
        return False


def fit_by_minibatches(
    problem: Problem, plan: SearchPlan, home: Placement
) -> tuple[Problem, Fit, Calibration]:
    """Return the problem with the last penalty, the fit, and how to calibrate that."""
    run = _Run(problem, plan, home)
    status = run.search()
    calibration = Calibration() if status == "stopped" else run.calibration(problem)
    status = "stopped" if status == "stopped" or run.is_stopped_on_all_ones() else status
    point = run.state.steps.average
    point = _finished(problem, point) if run.history else point
    if calibration.unlisted_share is None:
        calibration = on_all_cells(problem, point, calibration.slope)
    objective = run.history[-1] if run.history else problem.loss(point)
    fit = Fit(point, objective, run.history, status)
    return replace(problem, l2_reg=run.state.l2_reg), fit, calibration
