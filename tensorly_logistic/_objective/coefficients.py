"""The loss depends on the covariates' effects through the cells' offsets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from .._forms.parameters import Factors, Parameters
from .._kernels.rules import Slope
from .._kernels.stored import Stored
from .._models.covariates import Covariates
from .._util.backend import NUMPY
from .problem import Problem

#: An effect is normal with a standard deviation of 5, which only keeps separated cells finite.
EFFECT_RIDGE = 1 / 25
STEP = 1e-5  # in the predictor, of a finite difference in double precision


def covariates_of(problem: Problem) -> Covariates:
    return cast(Covariates, problem.covariates)


def with_effects(problem: Problem, effects: np.ndarray) -> Problem:
    """Return the problem in which the covariates have these effects."""
    old, numbers = covariates_of(problem), problem.cells.numbers
    offsets = numbers.offsets + replace(old, effects=effects - old.effects).shifts()
    cells = problem.cells.with_numbers(numbers._replace(offsets=offsets))
    return replace(problem, cells=cells, covariates=replace(old, effects=effects))


def summed_slopes(
    problem: Problem,
    inputs: Sequence[Factors],
    slopes: Callable[[Stored, list[np.ndarray]], np.ndarray],
) -> np.ndarray:
    """Return the gradient in the effects, given the cells' slopes at the values of CP tensors."""
    covariates = covariates_of(problem)
    total = EFFECT_RIDGE * covariates.effects
    for indices, cells, values in problem.cells.pieces_with(inputs):
        found = slopes(cells, values)
        total = total + [np.sum(found * each) for each in covariates.standardised(indices)]
    return total


def effect_gradient(problem: Problem, point: Parameters) -> np.ndarray:
    rule = Slope(problem.family)
    return summed_slopes(problem, [point.cp_columns()], lambda *cells: rule(NUMPY, *cells)[1][0])


def nudged(problem: Problem) -> list[Problem]:
    """Return for each covariate the problem in which its effect is larger by `STEP`."""
    effects = covariates_of(problem).effects
    return [with_effects(problem, effects + step) for step in STEP * np.eye(len(effects))]


def effect_hessian(problem: Problem, point: Parameters) -> np.ndarray:
    """Return the Hessian in the effects, with all else held still."""
    slopes = np.array([effect_gradient(each, point) for each in nudged(problem)])
    hessian = (slopes - effect_gradient(problem, point)) / STEP
    return (hessian + hessian.T) / 2
