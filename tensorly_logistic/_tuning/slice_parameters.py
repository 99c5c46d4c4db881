"""Learn each slice's own dispersion or cut points, given the predictor of some of its cells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._families.base import Cells, Family, ones
from .._families.mixed import Mixed, SliceCensus, rows_by_slice
from .._families.ordinal import Ordinal
from .._forms.cp import values_at, whole_tensor
from .._forms.parameters import Parameters, from_pairs, pair_columns, upper_triangle
from .._objective.derivatives import curvature_products
from .._objective.problem import Problem
from .._util.backend import NUMPY, Placement

#: A dispersion is learned as if this share of a further cell had the null model's, which keeps it
#: off zero.
_NULL_CELLS = 0.1
_MOST_STEPS = 8
_SETTLED = 0.1  # a step so short leaves an error of its square
_DIFFERENCE = 0.1  # in a log dispersion, over which the likelihood is a parabola
#: A slice's own noise is at least this share of what the other cells leave unexplained in it.
_LEAST_OWN = 0.5
_MOST_LEVERAGE = 0.999


def _variances(problem: Problem, point: Parameters, indices: list[np.ndarray]) -> np.ndarray:
    """Return how uncertain the cells' predictors are through each mode's rows, added up."""
    rank, pairs = point.rank, list(map(pair_columns, point.factors))
    first, second = upper_triangle(rank)
    is_dense, total = 4 * len(indices[0]) > problem.cells.size, 0.0
    for mode, products in enumerate(curvature_products(problem.quick(), point, pairs)):
        inverses = np.linalg.inv(
            from_pairs(products, rank) + (problem.l2_reg + 1e-6) * np.eye(rank)
        )
        columns = [
            *pairs[:mode],
            inverses[:, first, second] * (2 - (first == second)),
            *pairs[mode + 1 :],
        ]
        total += (
            whole_tensor(columns, Placement(NUMPY))[tuple(indices)]
            if is_dense
            else values_at(columns, indices)
        )
    return np.asarray(total)


def studentised(problem: Problem, point: Parameters, predictor: np.ndarray) -> np.ndarray:
    """Return the sample's predictors, moved back by as much as each cell has drawn its own.

    A fit can follow one precise slice exactly. Its plain residuals would then call for a still
    lower variance, and so on down to zero.
    """
    if not point.weights().any():
        return predictor
    (indices, cells), family = problem.cells.sample, problem.family
    weights = (
        1 if problem.cells.numbers.weights is None else problem.cells.numbers.at(indices).weights
    )
    slope = family.excess_and_slope(NUMPY, cells, predictor)[1] * weights
    variance = _variances(problem, point, indices).clip(0)
    leverage = (variance * weights * family.curvature(NUMPY, cells, predictor)).clip(
        0, _MOST_LEVERAGE
    )
    stretch = np.maximum((1 - leverage) ** -0.5, _LEAST_OWN**0.5 / (1 - leverage))
    return predictor + slope * variance * (stretch - 1) / (leverage + 1e-12)


def _with_cut_points(family: Ordinal, cells: Cells, predictor: np.ndarray) -> Family:
    for _ in range(_MOST_STEPS):
        step, cuts = family.newton_step(cells, predictor), np.array(family.cut_points)
        closing = np.max(-np.diff(step) / np.diff(cuts), initial=0)  # no gap may close
        length = np.abs(step).max()
        family = replace(
            family, cut_points=tuple((cuts + step / max(1, length, 2 * closing)).tolist())
        )
        if length < _SETTLED:
            break
    return family


def _with_likeliest(family: Family, cells: Cells, predictor: np.ndarray) -> Family:
    """Return the family with its one parameter after Newton steps, by finite differences."""
    values, kinds = np.unique(cells.values, return_inverse=True)
    distinct = SliceCensus(Cells(values, np.bincount(kinds, cells.weighted(ones(cells)))))

    def loss(free: np.ndarray) -> float:
        trial = family.with_free(free)
        excess = cells.weighted(trial.excess_and_slope(NUMPY, cells, predictor)[0]).sum()
        return float(excess + trial.saturated_loss(distinct.total))

    for _ in range(_MOST_STEPS):
        low, middle, high = (loss(family.free() + side * _DIFFERENCE) for side in (-1, 0, 1))
        bend = max(low - 2 * middle + high, abs(high - low) * _DIFFERENCE / 4, 1e-12)
        family = family.with_free(family.free() + (step := (low - high) * _DIFFERENCE / (2 * bend)))
        if abs(step) < _SETTLED or abs(high - low) < _DIFFERENCE / 100:
            break
    return family


def _refitted(family: Family, cells: Cells, predictor: np.ndarray, origin: float) -> Family:
    if not len(family.free()) or not len(predictor):
        return family
    constant = np.full(len(predictor), origin)
    fitted, null = (
        np.average(family.excess_and_slope(NUMPY, cells, x)[0], weights=cells.weights)
        for x in (predictor, constant)
    )
    if not fitted <= null:  # as with too many components; no slice is noisier than without any
        predictor, fitted = constant, null
    if isinstance(family, Ordinal):
        return _with_cut_points(family, cells, predictor)

    def mean_deviance() -> float:
        return float(2 * (fitted + (null - fitted) * _NULL_CELLS / (len(predictor) + _NULL_CELLS)))

    return family.with_mean_deviance(mean_deviance) or _with_likeliest(family, cells, predictor)


def with_slice_parameters(family: Mixed, cells: Cells, predictor: np.ndarray) -> Mixed:
    parts = zip(
        family.members,
        rows_by_slice(cells.slices, len(family.members)),
        family.origins,
        strict=True,
    )
    members = (_refitted(f, cells.taken(rows), predictor[rows] + x, x) for f, rows, x in parts)
    return replace(family, members=tuple(members))
