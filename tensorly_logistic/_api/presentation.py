"""Give a solver's point the order, signs and scale of the model that users see."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._forms.point import Parameters, as_in_mode, column_norms, peak_signs, unit_columns
from .._io.container import Data
from .._model.summary import sign_carriers
from .._models.cp import LogisticCPTensor
from .._objective.constraints import FixedDirections
from .._objective.problem import Problem, can_flip, fixed_groups, is_sparse
from .._point.descent import can_be_sorted
from .._util.backend import to_host
from .arguments.options import Options


def with_principal_axes(problem: Problem, point: Parameters) -> Parameters:
    """Return a matrix model as its singular vectors, if no constraint fixes its rotation.

    Any invertible mixture of a matrix's components gives the same predictor. This one is unique,
    and has the least ridge.
    """
    is_loose = not is_sparse(problem) and all(c.sparsity is c for c in problem.constraints.values())
    alive = np.flatnonzero(point.weights())
    if len(point.shape) != 2 or point.cores or not is_loose or len(alive) < 2:
        return point
    (left, first), (right, second) = (np.linalg.qr(factor[:, alive]) for factor in point.factors)
    turn, weights, back = np.linalg.svd(first @ second.T, full_matrices=False)
    roots = np.sqrt(weights * (weights > 1e-12 * weights[0]))
    sides = [left @ turn * roots, right @ back.T * roots]
    factors = [np.pad(side, [(0, 0), (0, point.rank - len(roots))]) for side in sides]
    return replace(point, factors=factors[:1] * 2 if len(problem.groups) == 1 else factors)


def component_order(problem: Problem, point: Parameters) -> np.ndarray:
    """Return the order by weight, unless fixed factors or bounds tie each to its place."""
    if fixed_groups(problem) or not can_be_sorted(problem, point):
        return np.arange(point.rank)
    return point.heaviest_first()


def column_signs(problem: Problem, point: Parameters) -> list[np.ndarray]:
    """Return the signs, by mode, that make each column's peak positive and keep the model."""
    signs = [np.ones(point.rank) for _ in point.factors]
    free = list(filter(partial(can_flip, problem), problem.groups))
    odd = [group for group in free if len(group) % 2]
    for group in (group for group in free if odd or group is not problem.shared):
        for mode in group:
            signs[mode] = as_in_mode(group, mode, peak_signs(point.factors[group[0]])) * 1.0
    left_over = np.prod(signs, axis=0)
    if odd:
        carriers = sign_carriers([point.factors[group[0]] for group in odd])
        for k, group in enumerate(odd):
            for mode in group:
                signs[mode] *= np.where(carriers == k, left_over, 1)
    return signs


def unit_factors(point: Parameters) -> list[np.ndarray]:
    """Return unit columns. A vanished one becomes e_1, which meets every constraint."""
    factors = [unit_columns(factor) + 0.0 for factor in point.factors]  # + 0.0 clears -0.0
    for factor in factors:
        factor[0, ~np.any(factor, axis=0)] = 1
    return factors


def _unnormalised(
    weights: np.ndarray, factors: list[np.ndarray], fixed: Mapping[int, np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return weights and factors, with fixed factors as given and the scale in the others."""
    left = weights / np.prod([column_norms(factor) for factor in fixed.values()], axis=0)
    if len(fixed) == len(factors):
        return left, [fixed[mode] for mode in range(len(factors))]
    share = left ** (1 / (len(factors) - len(fixed)))
    return np.ones(len(weights)), [
        fixed.get(mode, factor * share) for mode, factor in enumerate(factors)
    ]


def present(
    problem: Problem, point: Parameters, data: Data, options: Options, info: Mapping[str, Any]
) -> LogisticCPTensor:
    point = point.components(component_order(problem, point))
    signs = column_signs(problem, point)
    flipped = [factor * flips for factor, flips in zip(point.factors, signs, strict=True)]
    weights, factors = point.weights(), unit_factors(Parameters(0.0, flipped))
    if shared := problem.shared:  # equal to the last bit
        factors[shared[1]] = as_in_mode(shared, shared[1], factors[shared[0]])
    fixed = {}
    for group in fixed_groups(problem):
        for mode in group:
            factors[mode] = cast(FixedDirections, problem.constraints[group]).directions
            is_named = isinstance(options.init, str)
            fixed[mode] = factors[mode] if is_named else to_host(options.init[1][mode])
    if not options.normalize_factors and problem.shared is not None:
        balanced = Parameters(0.0, factors, {}, problem.shared).scaled(weights)
        weights, factors = np.ones(point.rank), list(balanced.factors)
    elif not options.normalize_factors:
        weights, factors = _unnormalised(weights, factors, fixed)
    put = data.placement.put
    return LogisticCPTensor(
        (put(weights), [put(factor) for factor in factors]),
        point.offset,
        link=options.link,
        main_effects={mode: put(effect) for mode, effect in point.effects.items()},
        dims=data.axes.dims,
        labels=data.axes.labels,
        info=info,
    )
