"""Give a solver's point the order, signs, scale and class of the model that users see."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._cells.base import Observations
from .._cells.listed import CellByCell
from .._cells.rules import NO_NUMBERS, Outputs, Rule, Sweep
from .._families.base import REALS, Cells, Family
from .._families.mixed import Mixed
from .._families.numeric import are_counts
from .._forms.forms import Factors
from .._forms.point import (
    Parameters,
    as_in_mode,
    column_norms,
    peak_signs,
    unit_factor,
)
from .._forms.tucker import TuckerParameters, multiplied
from .._io.container import Data
from .._model.base import LowRankModel, record_of, with_pivots, with_record
from .._model.cp import CPModel, has_members, member_loadings
from .._model.kinds import new_model
from .._model.record import FitRecord
from .._model.summary import sign_carriers
from .._objective.constraints import FixedDirections
from .._objective.problem import NEGLIGIBLE, Problem, can_flip, fixed_groups, is_sparse
from .._objective.spec import Ridge, Spec
from .._point.descent import can_be_sorted
from .._util.backend import Ops, Tensor, to_host
from .spec import Control

Parts = tuple[Parameters, np.ndarray]  # a point with unit columns, and its weights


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


def _cp_parts(problem: Problem, point: Parameters, control: Control) -> Parts:
    point = point.components(component_order(problem, point))
    flipped = map(np.multiply, point.factors, column_signs(problem, point))
    weights, factors = point.weights(), list(map(unit_factor, flipped))
    if shared := problem.shared:  # equal to the last bit
        factors[shared[1]] = as_in_mode(shared, shared[1], factors[shared[0]])
    fixed = {}
    for group in fixed_groups(problem):
        for mode in group:
            factors[mode] = cast(FixedDirections, problem.constraints[group]).directions
            is_named = isinstance(control.init, str)
            fixed[mode] = factors[mode] if is_named else control.init.factors[mode]
    if not control.normalize_factors and shared:
        balanced = Parameters(0.0, factors, {}, shared).scaled(weights)
        weights, factors = np.ones(point.rank), list(balanced.factors)
    elif not control.normalize_factors:
        weights, factors = _unnormalised(weights, factors, fixed)
    return replace(point, factors=factors), weights


def canonical_tucker(problem: Problem, point: TuckerParameters) -> TuckerParameters:
    """Return the canonical form, with exact zeros in the directions that the ridge removes."""
    found = point.canonical()
    for group in found.groups if problem.l2_reg else ():
        is_alive = problem.curvature_bound * found.slice_norms(group[0]) ** 2 >= NEGLIGIBLE
        found = found.with_core(multiplied(found.core, np.diag(1.0 * is_alive), group))
    return found


def shown_parts(problem: Problem, point: Parameters, control: Control) -> Parts:
    """Return the point in the data's own unit, and in the form in which users get it."""
    if isinstance(point, TuckerParameters):
        return canonical_tucker(problem, point), np.ones(1)
    family = problem.family
    point = point.times(family.unit)
    if isinstance(family, Mixed):
        own_offsets = point.effects[family.along] + family.origins
        point = replace(point, effects=point.effects | {family.along: own_offsets})
    return _cp_parts(problem, point, control)


def fitted_model(
    data: Data,
    spec: Spec,
    problem: Problem,
    parts: Parts,
    record: FitRecord,
    info: Mapping[str, Any],
) -> Any:
    """Return the model of `shown_parts`, whose spec has what the problem has learned."""
    point, weights = parts
    family, offset = problem.family.for_users(point.offset)
    spec = replace(
        spec,
        family=family,
        covariates=problem.covariates and problem.covariates.times(problem.family.unit),
        fit_offset=problem.fit_offset and not family.has_own_offset,
        optional_effects=(),
        fused=tuple(pair for pair in spec.fused if pair[1]),
        ridge=Ridge() if spec.ridge.is_open else spec.ridge,
    )
    point = replace(point, offset=offset - spec.level)  # users' covariates are not centred
    record = replace(record, fibre_totals=_fibre_totals(data, family.share_mode))
    model = new_model((point, weights), data.axes, data.placement, spec, record, info)
    return with_pivots(model, is_for_users=True)


def _fibre_totals(data: Data, mode: int | None) -> np.ndarray | None:
    if mode is None:
        return None
    counts = REALS.decode(to_host(data.cells.whole()))
    return counts.sum(axis=mode, keepdims=True) if are_counts(counts).all() else None


class _CountAndSum(Rule):
    """The outputs are 1 and the value, in each observed cell."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [cells.weighted(0 * inputs[0] + each) for each in (1, cells.values)]


def _totals(cells: Observations, family: Family, probe: Factors) -> list[np.ndarray]:
    """Return by mode what multiplies each entry of a CP tensor in its sum over the cells.

    A second layer has the same for its sum times the cells' values.
    """
    request = Sweep(_CountAndSum(family), [[each[:, :1] for each in probe]], [probe, probe])
    products = cells.with_numbers(NO_NUMBERS).sweep(request).products
    return [np.array(pair) for pair in zip(*products, strict=True)]


def _exact_totals(cells: Observations, family: Family, probe: Factors) -> list[np.ndarray]:
    """Return `_totals`, from the list if a sample of the zeros would miss a small block."""
    if not cells.is_sample or cells.listed().listing.zeros_along:
        return _totals(cells, family, probe)
    nonzero = cells.listed().nonzero()
    keys = np.ravel_multi_index(tuple(nonzero), cells.shape)
    listed = CellByCell(cells.shape, keys, cells.codes_at(nonzero), cells.coding)
    totals, sums = _totals(listed, family, probe), np.array([each.sum(axis=0) for each in probe])
    for mode, each in enumerate(totals):
        each[0] = np.delete(sums, mode, axis=0).prod(axis=0) * cells.n_observed / cells.size
    return totals


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.divide(sums, counts, np.full(sums.shape, np.nan), where=counts >= 0.5)


def slice_means(cells: Observations, family: Family, signs: Factors) -> list[np.ndarray]:
    """Return by mode each slice's mean inside each component, and as a second layer outside.

    Inside are the cells whose other slices are members, or in a contrast the larger side of those.
    """
    probe = [np.hstack([np.abs(each), each, np.ones((len(each), 1))]) for each in signs]
    balances, rank, means = np.array([each.sum(axis=0) for each in signs]), signs[0].shape[1], []
    for mode, totals in enumerate(_exact_totals(cells, family, probe)):
        either, signed, whole = np.split(totals, [rank, 2 * rank], axis=2)
        side = np.where(np.delete(balances, mode, axis=0).prod(axis=0) < 0, -1, 1)
        inside = (either + side * signed) / 2
        means.append(np.array([_ratio(each[1], each[0]) for each in (inside, whole - inside)]))
    return means


def _block_means(cells: Observations, family: Family, signs: Factors) -> np.ndarray:
    """Return three rows of means, given each slice's sign in each component. No cell gives NaN."""
    probe = [np.hstack([np.abs(each), each]) for each in signs]
    totals = np.sum(_exact_totals(cells, family, probe)[0] * probe[0], axis=1)
    inside, signed = np.split(totals, 2, axis=1)
    parts = np.array([(inside + signed) / 2, (inside - signed) / 2, cells.tally[:, None] - inside])
    counts, sums = parts.swapaxes(0, 1)
    return _ratio(sums, counts)


def with_pattern_means(model: LowRankModel, cells: Observations, family: Family) -> Any:
    """Return the model with a note of the data inside and outside each of its patterns."""
    if not isinstance(model, CPModel) or not has_members(model) or family.slice_mode is not None:
        return model
    signs = list(map(np.sign, member_loadings(model)))
    means = _block_means(cells, family, signs)
    return with_record(model, replace(record_of(model), pattern_means=means))
