"""Find how uncertain each slice's own coefficient is.

Three things add up: the slice's own cells, which also have to place its loadings; the mean that
all slices share; and components, whose rows may go with the covariate by chance and so stand in
for a part of it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._forms.cp import values_at
from .._forms.parameters import Parameters, from_pairs, pair_columns
from .._forms.uncertainty import squared_columns
from .._models.covariates import Covariates, Slopes
from .._objective.coefficients import covariates_of
from .._objective.problem import Problem
from .._util.backend import NUMPY
from .evidence import Posterior


class _Design:
    """This has a sample of the cells, with what each tells about its predictor."""

    def __init__(self, problem: Problem, posterior: Posterior, temperature: float) -> None:
        (self._indices, cells), (self._point, covariances) = (
            problem.cells.sample,
            posterior.moments(),
        )
        columns = self._point.columns()
        mean, square = (
            values_at(c, self._indices) for c in (columns, squared_columns(columns, covariances))
        )
        curvature = problem.family.curvature(NUMPY, cells, cells.shifted(mean)) / temperature
        share = 1 if problem.cells.is_sample else len(mean) / problem.cells.n_observed
        # The rows of other modes follow a cell in part, and so take some of what it tells.
        self._weights = (
            cells.weighted(curvature / (1 + curvature * np.abs(square - mean**2))) / share
        )
        self._values = covariates_of(problem).standardised(self._indices)
        self._squares = [
            np.mean(each**2 + np.einsum("irr->ir", c), axis=0)
            for each, c in zip(columns, covariances, strict=True)
        ]

    def _by_slice(self, mode: int, terms: np.ndarray) -> np.ndarray:
        return NUMPY.sum_rows(
            self._weights[:, None] * terms, self._indices[mode], self._point.shape[mode]
        )

    def _multipliers(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what multiplies a mode's loadings and main effect, and their prior variances."""
        point: Parameters = self._point
        columns = [
            *range(point.rank),
            *(point.effect_column(m) for m in point.effects if m == mode),
        ]
        ones = np.ones((len(self._weights), len(columns) - point.rank))
        return np.hstack([point.multipliers(mode, self._indices), ones]), self._squares[mode][
            columns
        ]

    def own_covariances(self, own: list[Slopes]) -> np.ndarray:
        """Return for each slice the covariance of its coefficients, given the other modes."""
        multipliers, variances = self._multipliers(mode := own[0].mode)
        design = np.column_stack([*(self._values[each.covariate] for each in own), multipliers])
        priors = np.append([each.spread**2 for each in own], variances) + 1e-12
        hessians = from_pairs(self._by_slice(mode, pair_columns(design)), len(priors))
        return np.linalg.inv(hessians + np.diag(1 / priors))[:, : len(own), : len(own)]

    def by_components(self, slopes: Slopes) -> np.ndarray:
        """Return the variance that the other modes' rows could add to each slice's coefficient."""
        x, total = self._values[slopes.covariate][:, None], np.zeros(slopes.deviations.size)
        information = self._by_slice(slopes.mode, x * x) + slopes.spread**-2
        for mode in set(range(len(self._point.shape))) - {slopes.mode}:
            levels = self._by_slice(mode, x) / (self._by_slice(mode, 0 * x + 1) + 1e-12)
            multipliers, variances = (
                each[..., : self._point.rank] for each in self._multipliers(mode)
            )
            follows = self._by_slice(slopes.mode, x * levels[self._indices[mode]] * multipliers)
            total += (follows / information) ** 2 @ variances / (np.sum(levels**2) + 1e-12)
        return total


def with_slope_errors(problem: Problem, posterior: Posterior, temperature: float) -> Covariates:
    """Return the covariates with these errors, given those of their mean effects."""
    covariates = covariates_of(problem)
    if not covariates.varying or covariates.errors is None:
        return covariates
    design, varying = _Design(problem, posterior, temperature), []
    for slopes in covariates.varying:
        own = [each for each in covariates.varying if each.mode == slopes.mode]
        variances = design.own_covariances(own)[:, own.index(slopes), own.index(slopes)]
        of_mean = covariates.errors[slopes.covariate] ** 2 + slopes.spread**2 / len(variances)
        total = (
            variances + (variances / slopes.spread**2) ** 2 * of_mean + design.by_components(slopes)
        )
        varying.append(replace(slopes, errors=np.sqrt(total)))
    return replace(covariates, varying=tuple(varying))
