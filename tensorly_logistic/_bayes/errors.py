"""Find the uncertainty that a posterior leaves out: of coefficients and undetected components.

A covariate that resembles a main effect or a component is far less certain than its own curvature
says. The Gauss-Newton Hessian of the rest, under the learned priors, tells by how much.

In a slice's own coefficient three things add up: its cells, which also have to place its loadings;
the mean that all slices share; and components, whose rows may go with the covariate by chance and
so stand in for a part of it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._cells.rules import Slope
from .._forms.forms import values_at
from .._forms.point import Parameters, consecutive, from_pairs, pair_columns, squared_columns
from .._io.covariates import Covariates, Slopes
from .._objective.coefficients import STEP, covariates_of, derivatives_of, effect_hessian
from .._objective.problem import Problem, diagonal_curvature, group_sum
from .._point.residual import Overlaps
from .._util.backend import NUMPY
from .bound import Posterior

#: The mean number of further components, before the data are seen. Fewer give narrower intervals
#: around faint components, but miss the truth where many more lie just below the noise.
_PRIOR_UNSEEN = 20
_MOST_UNSEEN = math.pi**2 / 3  # the variance of logistic noise, which they are not taken to exceed
_MOST_PASSES = 40  # for each covariate; fewer understate the doubt where it is confounded


class _Rest:
    """This lays out all loadings, the main effects and the offset as one vector."""

    def __init__(self, problem: Problem, posterior: Posterior) -> None:
        self._problem, self._posterior = problem, posterior
        self.point, moments = posterior.moments()[0], [f.moments() for f in posterior.families]
        self._spans = consecutive(each.mean.size for each in moments)
        squares = [np.mean(m.mean**2 + m.variance, axis=0) + 0 * m.mean for m in moments]
        self.precision = np.append(1 / (np.concatenate(squares, axis=None) + 1e-12), 0)

    def flat(self, slope: Parameters) -> np.ndarray:
        parts = [group_sum(slope.factors, group) for group in self._posterior.factors]
        parts += [np.sum([slope.effects[m] for m in modes], 0) for modes in self._posterior.effects]
        return np.concatenate([*parts, slope.offset * self._problem.fit_offset], axis=None)

    def moved(self, step: np.ndarray) -> Parameters:
        point, parts = self.point, (step[span] for span in self._spans)
        for group in self._posterior.factors:
            factor = point.factors[group[0]]
            point = point.with_factor(group, factor + next(parts).reshape(factor.shape))
        pairs = zip(self._posterior.effects, parts, strict=True)
        effects = {m: point.effects[m] + change for modes, change in pairs for m in modes}
        return replace(point, offset=point.offset + step[-1], effects=point.effects | effects)

    def slope(self, problem: Problem, point: Parameters) -> np.ndarray:
        """Return the gradient, with each cell's slope taken at ``point``."""
        sums = problem.sweep(Slope, point, [self.point.columns()])
        return self.flat(self.point.gradient_from(sums.products[0]))


def effect_errors(problem: Problem, posterior: Posterior, temperature: float) -> np.ndarray:
    """Return the standard deviation of each covariate's effect."""
    problem = replace(problem, dtype="float64")
    rest = _Rest(problem, posterior)
    point, precision = rest.point, temperature * rest.precision
    base, shape = rest.slope(problem, point), (len(precision),) * 2
    diagonal = np.abs(rest.flat(diagonal_curvature(problem, point))) + precision + 1e-12

    def times(vector: np.ndarray) -> np.ndarray:
        length = STEP / (np.abs(vector).max() + 1e-100)
        return (
            rest.slope(problem, rest.moved(length * vector)) - base
        ) / length + precision * vector

    hessian, guess = (
        LinearOperator(shape, times, dtype=float),
        LinearOperator(shape, lambda v: v / diagonal, dtype=float),
    )
    scores = derivatives_of(lambda each: rest.slope(each, point), problem)
    moves = np.array(
        [
            cg(hessian, b, M=guess, maxiter=_MOST_PASSES, atol=1e-3 * np.linalg.norm(b))[0]
            for b in scores
        ]
    )
    overlap = scores @ moves.T
    # In this form, inexact moves cannot leave less than the true curvature.
    left = (
        effect_hessian(problem, point)
        - overlap
        - overlap.T
        + moves @ np.transpose(list(map(times, moves)))
    )
    return np.sqrt(temperature * np.abs(np.linalg.inv(left).diagonal()))


def expected_unseen(strengths: np.ndarray) -> float:
    """Return the expected number of components below a strength of 1, given those found.

    If strengths follow Zipf's law, the next after the k-th strongest falls short of it by a factor
    of s or more with the chance s**-k. Each further component must do so to go unseen. So a
    geometric prior on their number gives a geometric posterior.
    """
    weakest = max(strengths.min(), 1.0) if len(strengths) else 1.0
    chance = _PRIOR_UNSEEN / (_PRIOR_UNSEEN + 1) * weakest ** -len(strengths)
    return float(chance / (1 - chance))


def undetected_std(problem: Problem, mean: Parameters) -> float:
    """Return the root mean square of the undetected components, and of the offset's error.

    An undetected component has on average a third of the mean square at the limit of detection.
    """
    at_limit = sum(map(math.sqrt, mean.shape)) ** 2
    strengths = Overlaps(problem, mean).strengths if mean.rank else np.empty(0)
    curvature = diagonal_curvature(problem, mean).offset
    unseen = min(expected_unseen(strengths) * at_limit / 3 / curvature, _MOST_UNSEEN)
    return math.sqrt(unseen + problem.fit_offset / curvature)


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
        mode = own[0].mode
        multipliers, variances = self._multipliers(mode)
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
