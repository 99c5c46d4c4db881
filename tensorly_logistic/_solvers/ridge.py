"""Choosing the ridge penalty, and reaching a given one gradually."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.parameters import Parameters, cross_gram, unit_columns
from .._observations.folds import Folds
from .additive import base_model
from .control import Control, Solver
from .joint import refine
from .problem import Problem

MILD_RIDGE = 1.0  # where every path begins, and the choice when there is no search
_STEP = 1.5
_WEAKEST = 0.02
_N_FOLDS = 8
_ENOUGH_VALIDATION = 150  # cells of the rarer outcome; smaller tensors use several folds
_CLEAR_RISE = 0.01  # of the validation loss: no need to look one step further
_EVIDENCE = 3.0  # in nats: the held-out gain over a constant that luck rarely gives
_CAUTION = 0.5  # standard errors that a bolder fit must win by
_AS_GOOD = 1e-3  # a relative difference in held-out loss too small to matter
_WEAKENING_COST = 3.0  # nats for each factor of e
_CELLS_PER_PARAMETER = 30
_NOISE_MARGIN = 1.5


def stage_control(control: Control) -> Control:
    return control.rough(100, 3e-4)


def ramp(solver: Solver, problem: Problem, point: Parameters, control: Control) -> Parameters:
    """Fit under milder penalties first: zero attracts any component that starts out weak."""
    l2_reg = MILD_RIDGE
    while l2_reg < problem.l2_reg and point.weights().any():
        milder = replace(problem, l2_reg=l2_reg)
        point = milder.without_negligible(solver(milder, point, stage_control(control)).point)
        l2_reg *= 2
    return point


def has_ample_data(problem: Problem, rank: int) -> bool:
    n_parameters = rank * sum(problem.cells.shape[group[0]] for group in problem.groups)
    return problem.cells.n_rarer >= _CELLS_PER_PARAMETER * n_parameters


def stands_above_noise(problem: Problem, point: Parameters) -> bool:
    """Whether each component's own part outweighs the best rank-one fit to pure noise.

    In standard errors, that fit's weight is about the sum of the modes' root sizes.
    """
    directions = [unit_columns(factor) for factor in point.factors]
    overlap = np.linalg.inv(cross_gram(directions, directions) + 1e-9 * np.eye(point.rank))
    strength = point.weights() * np.sqrt(problem.null_curvature / overlap.diagonal())
    return bool(strength.min() > _NOISE_MARGIN * np.sqrt(point.shape).sum())


class _Stage(NamedTuple):
    l2_reg: float
    points: list[Parameters]  # one for each fold
    loss: float  # on the cells set aside
    margin: float  # for the noise in that loss

    @property
    def score(self) -> float:
        """Going below the mild ridge must pay too, as it lets components grow and cancel."""
        return (
            self.loss + self.margin + _WEAKENING_COST * max(0, math.log(MILD_RIDGE / self.l2_reg))
        )

    @property
    def n_alive(self) -> int:
        """The number of folds in which some component has survived."""
        return sum(bool(point.weights().any()) for point in self.points)


class _Path:
    """Warm-started fits to a few training sets, scored on the cells that each left out."""

    def __init__(self, problem: Problem, control: Control, rng: np.random.Generator) -> None:
        cells = problem.cells
        folds = Folds(cells.shape, problem.groups, _N_FOLDS, rng)
        n_used = min(_N_FOLDS, math.ceil(_ENOUGH_VALIDATION * _N_FOLDS / cells.n_rarer))
        splits = [folds.split(cells, fold) for fold in range(n_used)]
        splits = [(train, test) for train, test in splits if train.n_observed and test.n_observed]
        self.training = [replace(problem, cells=t, l2_reg=MILD_RIDGE) for t, _ in splits]
        self._testing = [replace(problem, cells=test) for _, test in splits]
        self._control = stage_control(control)
        self._bases = [base_model(problem) for problem in self.training]
        self._base_loss = sum(map(Problem.loss, self.training, self._bases))
        self.to_beat = sum(map(Problem.loss, self._testing, self._bases)) - _EVIDENCE

    def visit(self, l2_reg: float, starts: list[Parameters]) -> _Stage:
        problems = [replace(problem, l2_reg=l2_reg) for problem in self.training]
        points = [
            problem.without_negligible(refine(problem, start, self._control).point)
            for problem, start in zip(problems, starts, strict=True)
        ]
        loss = sum(test.loss(point) for test, point in zip(self._testing, points, strict=True))
        # A log likelihood ratio has a variance of about twice its mean.
        gain = max(self._base_loss - sum(map(Problem.loss, problems, points)), 0)
        return _Stage(l2_reg, points, loss, _CAUTION * math.sqrt(2 * gain / (_N_FOLDS - 1)))

    def walk(self, first: _Stage, step: float, to_beat: float) -> list[_Stage]:
        """Go on until the loss has turned."""
        stages, best = [first], first
        while stages[-1].l2_reg * step >= _WEAKEST and stages[-1].n_alive:
            stages.append(last := self.visit(stages[-1].l2_reg * step, stages[-1].points))
            turned = stages[-2] is not best or last.score > (1 + _CLEAR_RISE) * best.score
            if last.score < best.score:
                best = last
            elif turned and best.score < to_beat:
                break
        return stages

    def shrunk_loss(self, stage: _Stage) -> float:
        """The held-out loss if the stage's components are believed only in part."""
        fits = list(zip(self._bases, self._testing, stage.points, strict=True))
        return min(
            sum(test.loss(base.joined(point.scaled(share))) for base, test, point in fits)
            for share in (0.5, 0.25)
        )


def _for_sparse_model(
    path: _Path, stages: list[_Stage], best: _Stage, to_beat: float
) -> _Stage | None:
    """A sparse model is there to be read, so its structure counts beside its predictions."""
    if best.score < to_beat:
        # The ridge biases the weights: take the mildest that predicts as well.
        limit = best.loss + min(best.margin, _AS_GOOD * best.loss)
        return next(
            stage
            for stage in stages
            if stage.loss <= limit and stage.l2_reg >= min(best.l2_reg, MILD_RIDGE)
        )
    # Where slices have few cells, a real pattern can be overconfident at every penalty.
    surviving = [stage for stage in stages if stage.n_alive == len(stage.points)]
    return surviving[-1] if surviving and path.shrunk_loss(surviving[-1]) < to_beat else None


def choose_ridge(
    problem: Problem,
    rank: int,
    new_start: Callable[[Problem], Parameters],
    control: Control,
    rng: np.random.Generator,
) -> tuple[float, Parameters]:
    """Return the penalty with the best held-out loss, and a point to refit from.

    That point has no components unless the held-out cells clearly support some.
    """
    # The path must be free to shrink components, however few iterations the user allows.
    path = _Path(problem, replace(control, n_iter_max=max(control.n_iter_max, 5)), rng)
    to_beat = path.to_beat
    first = path.visit(MILD_RIDGE, [new_start(training) for training in path.training])
    stages = path.walk(first, _STEP, to_beat)
    if all(first.score <= stage.score for stage in stages):
        stages = path.walk(first, 1 / _STEP, math.inf)[:0:-1] + stages
    best = min(stages, key=lambda stage: stage.score)
    chosen = best if best.score < to_beat else None
    if problem.sparsities():
        chosen = _for_sparse_model(path, stages, best, to_beat)
    if chosen is None:
        return stages[-1].l2_reg, base_model(problem).joined(problem.null_model(rank))
    refit = replace(problem, l2_reg=chosen.l2_reg)
    return chosen.l2_reg, min(chosen.points, key=refit.objective) if chosen.points[
        1:
    ] else chosen.points[0]
