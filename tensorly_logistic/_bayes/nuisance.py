"""The bound takes the family's parameters and the covariates' effects as known, between rounds."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._families.base import Cells
from .._forms.cp import values_at
from .._forms.parameters import Factors
from .._forms.uncertainty import squared_columns
from .._kernels.request import Sweep
from .._kernels.rules import ExpectedSlope, expectation_rule
from .._kernels.stored import Stored
from .._objective.coefficients import covariates_of, effect_hessian, summed_slopes, with_effects
from .._objective.problem import Problem
from .._objective.slopes import with_better_slopes
from .._tuning.family_parameters import refitted_to
from .._util.backend import NUMPY
from .evidence import Posterior


def _expected_loss(problem: Problem, moments: list[Factors]) -> float:
    request = Sweep(ExpectedSlope(problem.family), moments, [], problem.dtype)
    return problem.cells.sweep(request).loss - problem.floor


def _sample(problem: Problem, moments: list[Factors]) -> tuple[Cells, np.ndarray]:
    """Return some cells twice, with their predictor a standard deviation to each side."""
    indices, cells = problem.cells.sample
    mean, square = (values_at(each, indices) for each in moments)
    sides = cells.shifted(mean) + np.outer([-1, 1], np.sqrt(np.abs(square - mean**2)))
    weights = np.broadcast_to(cells.weighted(0.5), mean.shape)
    twice = np.tile(np.arange(len(mean)), 2)
    return cells._replace(weights=weights).taken(twice), sides.ravel()


class NuisanceParameters:
    """This moves those parameters towards the values that a posterior suggests."""

    def __init__(self, problem: Problem, start: Posterior) -> None:
        if problem.covariates is not None:
            hessian = effect_hessian(problem, start.moments()[0])
            self._inverse = np.linalg.pinv(hessian, hermitian=True)

    def _stepped(self, problem: Problem, moments: list[Factors]) -> Problem:
        rule = expectation_rule(problem.family)

        def slopes(cells: Stored, values: list[np.ndarray]) -> np.ndarray:
            return rule(NUMPY, cells, [values[0], np.abs(values[1] - values[0] ** 2)])[1][0]

        step = self._inverse @ summed_slopes(problem, moments, slopes)
        problem = with_effects(problem, covariates_of(problem).effects - step)
        return with_better_slopes(problem, moments, slopes)

    def refitted(self, problem: Problem, posterior: Posterior) -> Problem:
        if problem.covariates is None and not len(problem.family.free()):
            return problem
        mean, covariances = posterior.moments()
        moments: list[Factors] = [mean.columns(), squared_columns(mean.columns(), covariances)]
        if problem.covariates is not None:
            problem = self._stepped(problem, moments)
        loss, sample = (partial(each, problem, moments) for each in (_expected_loss, _sample))
        problem = refitted_to(problem, loss, sample)  # type: ignore[arg-type]
        is_fine = (
            problem.family.needs_double(problem.cells.extremes)
            if len(problem.family.free())
            else False
        )
        return replace(problem, dtype="float64") if is_fine else problem
