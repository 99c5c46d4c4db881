"""The loss depends on the covariates' effects through the cells' offsets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from .._forms.parameters import Factors, Parameters
from .._kernels.rules import Slope
from .._kernels.stored import Stored
from .._models.covariates import FAR, Covariates
from .._util.backend import NUMPY
from .problem import Problem

#: An effect is normal with a standard deviation of 5, which only keeps separated cells finite.
EFFECT_RIDGE = 1 / 25
STEP = 1e-5  # in the predictor, of a finite difference in double precision


def covariates_of(problem: Problem) -> Covariates:
    return cast(Covariates, problem.covariates)


def with_learned(problem: Problem, new: Covariates) -> Problem:
    """Return the problem with other effects of the same covariates."""
    numbers = problem.cells.numbers
    offsets = new.plus(covariates_of(problem), -1).added_to(numbers.offsets)
    cells = problem.cells.with_numbers(numbers._replace(offsets=offsets))
    return replace(problem, cells=cells, covariates=new)


def with_effects(problem: Problem, effects: np.ndarray) -> Problem:
    return with_learned(problem, replace(covariates_of(problem), effects=effects))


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


def reaches(problem: Problem) -> np.ndarray:
    """Return how far each standardised covariate lies from its centre at most."""
    return np.abs(covariates_of(problem).ranges).max(axis=1)


def derivatives_of(function: Callable[[Problem], np.ndarray], problem: Problem) -> np.ndarray:
    """Return a row for each covariate: the forward difference of a function in its effect."""
    effects, base = covariates_of(problem).effects, function(problem)
    steps = STEP / np.maximum(reaches(problem) / FAR, 1)
    rows = [function(with_effects(problem, effects + step)) - base for step in np.diag(steps)]
    return np.array(rows) / steps[:, None]


def effect_hessian(problem: Problem, point: Parameters) -> np.ndarray:
    """Return the Hessian in the effects, with all else held still."""
    hessian = derivatives_of(lambda each: effect_gradient(each, point), problem)
    return (hessian + hessian.T) / 2
