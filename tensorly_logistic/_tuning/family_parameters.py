"""Find a family's own parameters, such as a dispersion, given the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize

from .._data.cells.base import Batch, Observations
from .._data.cells.boxed import InMemory
from .._families.base import Cells, Family, ones
from .._families.codings import MISSING
from .._forms.parameters import Parameters
from .._kernels.stored import Stored
from .._objective.problem import Problem
from .._util.backend import NUMPY, Placement

_MOST_CELLS = 1 << 17  # a larger sample gives more precise parameters, but slower updates
_RESOLUTION = 1 / 32  # of pooled predictors; the bias in a parameter is about its square / 12


def _some_cells(cells: Observations) -> tuple[list[np.ndarray], Cells]:
    """Return their indices, and the cells with weights that make them stand for all alike."""
    rng, picks = np.random.default_rng(0), []
    share = 1 if cells.is_sample else min(1, _MOST_CELLS / cells.n_observed)
    batches = cells.batches()
    if share < 1 / 4 and isinstance(cells, InMemory):  # then drawing positions is quicker
        keys = np.sort(rng.integers(cells.size, size=int(share * cells.size)))
        drawn = np.unravel_index(keys, cells.shape)
        batches, share = iter([Batch(drawn, cells.codes_at(drawn))]), 1
    for indices, codes, counts in batches:
        kept = (rng.random(len(codes)) < share) & (codes != MISSING)
        counts = np.ones(len(codes)) if counts is None else counts
        picks.append([array[kept] for array in (*indices, codes, counts)])
    *joined, codes, counts = map(np.concatenate, zip(*picks, strict=True))
    return joined, Stored(codes, cells.numbers.at(joined), counts).unpacked(NUMPY, cells.coding)


def some_cells(cells: Observations) -> tuple[list[np.ndarray], Cells]:
    """Return the indices and the cells of a bounded, even sample, which is the same each time."""
    return cells.remembered("sample", partial(_some_cells, cells))


def sampled_predictions(problem: Problem, point: Parameters) -> tuple[Cells, np.ndarray]:
    """Return a bounded, even sample of the cells, and their predictors with the offsets."""
    indices, cells = some_cells(problem.cells)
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
    family = problem.family.with_mean_deviance(lambda: 2 * loss() / problem.cells.total(ones))
    return replace(problem, family=family or _likeliest(problem.family, *_pooled(*sample())))


def refitted(problem: Problem, point: Parameters) -> Problem:
    """Return the problem with the family's parameters that are likeliest at this point."""
    loss, sample = (
        partial(problem.quick().loss, point),
        partial(sampled_predictions, problem, point),
    )
    return refitted_to(problem, loss, sample)
