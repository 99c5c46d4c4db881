"""Find a family's own parameters, such as a dispersion, given the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize

from .._families.base import Cells, Family, ones
from .._families.mixed import Mixed
from .._forms.parameters import Parameters
from .._objective.problem import Problem
from .._util.backend import NUMPY, Placement
from .slice_parameters import studentised, with_slice_parameters

_RESOLUTION = 1 / 32  # of pooled predictors; the bias in a parameter is about its square / 12


def sampled_predictions(problem: Problem, point: Parameters) -> tuple[Cells, np.ndarray]:
    """Return a bounded, even sample of the cells, and their predictors with the offsets."""
    indices, cells = problem.cells.sample
    return cells, cells.shifted(point.predictor(indices, Placement(NUMPY)))


def _pooled(cells: Cells, predictor: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Merge the cells that have the same value and nearly the same predictor."""
    values, kinds = np.unique(cells.values, return_inverse=True)
    keys = np.rint(predictor / _RESOLUTION).astype(np.int64) * len(values) + kinds
    keys, pool = np.unique(keys, return_inverse=True)
    weights, sums = (np.bincount(pool, cells.weighted(each)) for each in (ones(cells), predictor))
    return Cells(values[keys % len(values)], weights), sums / weights


def _likeliest(family: Family, cells: Cells, predictor: np.ndarray) -> Family:
    def total(function: Callable[[Cells], np.ndarray]) -> float:
        return float(cells.weighted(function(cells)).sum())

    def mean_loss(free: np.ndarray) -> float:
        trial = family.with_free(free)
        excess = total(lambda each: trial.excess_and_slope(NUMPY, each, predictor)[0])
        return (excess + trial.saturated_loss(total) + trial.prior()) / total(ones)

    options = {"eps": 1e-5, "gtol": 1e-6, "ftol": 1e-11, "maxiter": 50}
    found = scipy.optimize.minimize(mean_loss, family.free(), method="L-BFGS-B", options=options)
    return family.with_free(found.x)


def refitted_to(
    problem: Problem, loss: Callable[[], float], sample: Callable[[], tuple[Cells, np.ndarray]]
) -> Problem:
    """Return the problem with the family's best parameters, from its loss or from some cells."""
    if not len(problem.family.free()):
        return problem
    if isinstance(problem.family, Mixed):
        return replace(problem, family=with_slice_parameters(problem.family, *sample()))
    family = problem.family.with_mean_deviance(lambda: 2 * loss() / problem.cells.total(ones))
    return replace(problem, family=family or _likeliest(problem.family, *_pooled(*sample())))


def refitted(problem: Problem, point: Parameters, is_plain: bool = False) -> Problem:
    """Return the problem with the family's parameters that are likeliest at this point.

    Each slice's own allow for how closely the point follows that slice, unless ``is_plain``.
    """

    def sample() -> tuple[Cells, np.ndarray]:
        cells, predictor = sampled_predictions(problem, point)
        is_by_slice = problem.family.slice_mode is not None and not is_plain
        return cells, studentised(problem, point, predictor) if is_by_slice else predictor

    return refitted_to(problem, partial(problem.quick().loss, point), sample)
