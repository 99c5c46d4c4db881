"""Decide where new slices go in a model, which numbers they get, and what is unknown of them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._forms.point import (
    Parameters,
    as_in_mode,
    column_scales,
    consecutive,
    peak_signs,
    symmetrised,
)
from .._forms.tucker import multiplied, unfolded
from .._io.align import cell_numbers, confidence_weights, read_sizes
from .._io.container import Data
from .._io.covariates import Covariates, check_known, read_covariates
from .._model.base import LowRankModel, parts_of, record_of, spec_of
from .._model.record import FitRecord, RowPrior
from .._objective.problem import Problem, diagonal_curvature
from .._objective.spec import Spec
from .._point.rows import effect_sets
from .._util.checks import check_dense_result, warn
from .._util.labels import Axes, Group, label_array, label_key, label_keys
from .._util.listed_numbers import (
    CellNumbers,
    Withheld,
    common_to,
    entries,
    filled,
    numbers_at,
    slices_of,
)


@dataclass(frozen=True)
class Growth:
    """New slices replace those of one mode, or follow the old ones in all modes of a tie."""

    old: Axes
    new: Axes
    modes: tuple[int, ...]
    n_kept: int

    @property
    def n_new(self) -> int:
        return self.new.shape[self.modes[0]] - self.n_kept

    def padded(self, array: np.ndarray, axis: int = 0, filler: float = 0.0) -> np.ndarray:
        """Return the kept slices of an array along one axis, followed by the new ones' filler."""
        widths = [(0, self.n_new * (k == axis)) for k in range(array.ndim)]
        return np.pad(array.take(range(self.n_kept), axis), widths, constant_values=filler)

    def blank(self, point: Parameters) -> Parameters:
        """Return the point with zeros for all that belongs to the new slices."""
        effects = {m: self.padded(e) if m in self.modes else e for m, e in point.effects.items()}
        if self.modes[0] not in point.free_modes:
            cores = [self.padded(point.cores[0], self.modes[0])]
            point = point.with_factor(self.modes, np.eye(self.n_new))
            return replace(point, effects=effects, cores=cores)
        factors = [self.padded(f) if m in self.modes else f for m, f in enumerate(point.factors)]
        return replace(point, factors=factors, effects=effects)


def _resized(axes: Axes, modes: Sequence[int], size: int, labels: np.ndarray | None) -> Axes:
    shape = tuple(size if mode in modes else n for mode, n in enumerate(axes.shape))
    by_mode = tuple(labels if m in modes else axes.labels_of(m) for m in range(len(shape)))
    return Axes(shape, axes.dims, None if all(each is None for each in by_mode) else by_mode)


def _with_new_entities(old: Axes, group: Sequence[int], given: Axes) -> Axes | None:
    """Return the axes with the entities that are new in all their roles, if there are any.

    Without labels, the new ones are those beyond the model's size.
    """
    own, sizes = old.labels_of(group[0]), {given.shape[mode] for mode in group}
    roles = [labels for mode in group if (labels := given.labels_of(mode)) is not None]
    if own is None or len(roles) < len(group):
        is_larger = len(sizes) == 1 and min(sizes) > old.shape[group[0]]
        return _resized(old, group, min(sizes), None) if is_larger else None
    known = set(label_keys(own))
    unknown = [{label_key(x): x for x in role if label_key(x) not in known} for role in roles]
    labels = label_array([*own, *reduce(dict.__or__, unknown).values()])
    return _resized(old, group, len(labels), labels) if sum(map(bool, unknown)) > 1 else None


def growth_for(old: Axes, ties: Sequence[tuple[int, ...]], mode: int, given: Axes) -> Growth:
    """Return how a tensor with the ``given`` axes extends a model along this mode."""
    order = np.argsort(old.order_of(given, "new_slices", "the model")).tolist()
    given = given.taken(order, [slice(None)] * len(order))
    for group in (group for group in ties if mode in group):
        if larger := _with_new_entities(old, group, given):
            return Growth(old, larger, group, old.shape[mode])
    return Growth(old, _resized(old, [mode], given.shape[mode], given.labels_of(mode)), (mode,), 0)


def _guessed_weights(own: CellNumbers, growth: Growth) -> CellNumbers:
    """Return weights for new slices that came without any, and warn of the guess."""
    mode = growth.modes[0]
    are_same = label_keys(growth.old.ticks(mode)) == label_keys(growth.new.ticks(mode))
    warn(
        f"The model's cell_weights differ along {growth.old.name(mode)}, and the new slices have "
        f"none. They get those of the {'slices in their places' if are_same else 'average slice'}. "
        "To choose, pass cell_weights.",
        UserWarning,
    )
    if are_same:
        return own
    own = np.asarray(own)
    counted = own > 0
    total, count = (np.sum(x, growth.modes, where=counted, keepdims=True) for x in (own, counted))
    return total / count.clip(1)


def _beside_old(new: CellNumbers, own: CellNumbers, growth: Growth) -> CellNumbers:
    """Return the new numbers, with the model's own in the cells that it already had."""
    are_old = np.ones([1] * own.ndim, bool)
    rows = np.append(np.arange(growth.n_kept), np.full(growth.n_new, -1))
    for mode in growth.modes:
        own = slices_of(own, rows, mode, np.nan) if own.shape[mode] > 1 else own
    if isinstance(new, np.ndarray) or isinstance(own, np.ndarray):
        check_dense_result(np.broadcast_shapes(new.shape, own.shape))
    if not entries(np.abs(new - own) > 0).any():
        return filled(new, own)
    for mode in growth.modes:
        kept = np.arange(growth.new.shape[mode]) < growth.n_kept
        check_dense_result((*are_old.shape, len(kept)))
        are_old = are_old & np.expand_dims(kept, [m for m in range(own.ndim) if m != mode])
    return np.where(are_old, own, new)


def grown_numbers(
    own: CellNumbers, given: CellNumbers, growth: Growth, name: str | None
) -> CellNumbers:
    """Return numbers by cell for the grown model. ``given`` is NaN where unknown."""
    if own is None and given is None:
        return None
    if isinstance(own, Withheld):
        if given is None or growth.n_kept:
            raise own.lacking()
        return given
    own = np.ones([1] * len(growth.new.shape)) if own is None else own
    common = common_to(own, growth.modes)
    if given is None and common is not None:
        return common
    if given is None and name != "cell_weights":
        raise ValueError(
            f"The model's values of {name} differ between slices. Give the new slices' too."
        )
    new = _guessed_weights(own, growth) if given is None else given
    if common is not None and np.isnan(entries(new)).any():
        new = filled(new, common)
    return _beside_old(new, own, growth) if growth.n_kept else new


class NewCells:
    """The data's mode k is the model's ``order[k]``, and its slices are that one's ``rows[k]``."""

    def __init__(self, data: Data, growth: Growth) -> None:
        self._data, self._growth = data, growth
        self.order, found = growth.new.locate(data.axes, "new_slices", "the model")
        pairs = zip(data.shape, found, strict=True)
        self.rows: Sequence[np.ndarray] = [np.arange(n) if r is None else r for n, r in pairs]
        self.by_mode = dict(zip(self.order, self.rows, strict=True))
        self._axes = data.axes.filled_from(growth.new.taken(self.order, self.rows))

    def _in_model(self, numbers: CellNumbers) -> CellNumbers:
        """Move numbers by cell from the data's axes to the model's, with NaN where none land."""
        if numbers is None:
            return None
        for k, (mode, rows) in enumerate(self.by_mode.items()):
            if numbers.shape[k] > 1:
                source = np.full(self._growth.new.shape[mode], -1)
                source[rows] = np.arange(len(rows))
                numbers = slices_of(numbers, source, k, np.nan)
        return numbers.transpose(np.argsort(self.order))

    def _covariates(self, own: Covariates | None, given: Any) -> Covariates | None:
        names = () if own is None else own.names
        listed = {name: values for name, values in self._data.covariates if name in names}
        new = read_covariates(given, listed, self._axes)
        if stray := [name for name in new if name not in names]:
            raise ValueError(
                f"The model was fitted without the covariate {stray[0]!r}. Leave it out."
            )
        if own is None:
            return None
        values: dict[Any, Any] = {
            name: grown_numbers(
                old, self._in_model(new.get(name)), self._growth, f"covariates[{name!r}]"
            )
            for name, old in zip(names, own.values, strict=True)
        }
        in_data: Any = {name: numbers_at(each, self.by_mode) for name, each in values.items()}
        check_known(in_data, self._data.cells)
        return replace(own, values=tuple(values.values()))

    def added_to(self, spec: Spec, given: Mapping[str, Any]) -> Spec:
        """Return the spec with numbers for all cells of the grown model."""
        sizes = read_sizes(spec.family, self._axes, given.get("trials"), given.get("exposure"))
        value = given.get("cell_weights")
        listed = confidence_weights(value, self._data)
        weights = listed or cell_numbers(value, "cell_weights", self._axes)
        growth, sized_by = self._growth, spec.family.sized_by or "trials"
        return replace(
            spec,
            sizes=grown_numbers(spec.sizes, self._in_model(sizes), growth, sized_by),
            cell_weights=grown_numbers(
                spec.cell_weights, self._in_model(weights), growth, "cell_weights"
            ),
            covariates=self._covariates(spec.covariates, given.get("covariates")),
        )


def growing_group(growth: Growth, spec: Spec) -> Group:
    """Return the modes that grow, as the kind of tie that they are."""
    return spec.shared if spec.shared and growth.modes == spec.shared_modes else growth.modes


class Unknowns(ABC):
    """A point is linear in this array ``z``, whose penalty is ``sum(ridge * z**2) / 2``."""

    shape: tuple[int, ...]
    ridge: np.ndarray | float
    lowest = -np.inf
    axis = 0  # along which the slices lie

    def by_slice(self, z: np.ndarray) -> np.ndarray:
        """Return an array like ``z`` with a row for each slice."""
        return unfolded(z, self.axis)

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Undo `by_slice`."""
        others = self.shape[: self.axis] + self.shape[self.axis + 1 :]
        return np.moveaxis(rows.reshape(-1, *others), 0, self.axis)

    @abstractmethod
    def of(self, point: Parameters) -> np.ndarray:
        """Return the ``z`` that would give all the slices of this point."""

    @abstractmethod
    def placed(self, point: Parameters, z: np.ndarray) -> Parameters:
        """Return the point with the new slices' part set from ``z``."""

    @abstractmethod
    def gradient_from(self, slope: Parameters, power: int) -> np.ndarray:
        """Carry a gradient (power 1) or, roughly, a diagonal curvature (power 2) back to ``z``."""


class _Rows(Unknowns):
    """These are new rows of a factor, which tied modes share as they do the old ones."""

    def __init__(
        self, growth: Growth, point: Parameters, spec: Spec, priors: Sequence[RowPrior]
    ) -> None:
        first, self._n_kept = growth.modes[0], growth.n_kept
        self._group = growing_group(growth, spec)
        self._basis = priors[first].basis
        self.shape = (growth.n_new, len(self._basis))
        ridges = [as_in_mode(self._group, m, priors[m].ridge) for m in growth.modes]
        self.ridge = np.sum(ridges, axis=0) if spec.has_ridge else ridges[0]
        if first in spec.non_negative:  # the user may have flipped columns since the fit
            self.lowest, self._basis = 0.0, np.abs(self._basis) * peak_signs(point.factors[first])
        self._scales = {first: np.ones(self.shape[1])}
        for mode in growth.modes[1:]:
            tied, own = as_in_mode(self._group, mode, point.factors[first]), point.factors[mode]
            self._scales[mode] = column_scales(tied, own)
            if np.abs(tied * self._scales[mode] - own).max() > 1e-4 * np.abs(own).max():
                raise ValueError(
                    f"The factors of the tied modes {growth.modes} no longer match, so new "
                    "entities have no place in both. Fold into the model as it was fitted."
                )

    def of(self, point: Parameters) -> np.ndarray:
        return point.factors[self._group[0]] @ np.linalg.pinv(self._basis)

    def placed(self, point: Parameters, z: np.ndarray) -> Parameters:
        for mode, scales in self._scales.items():
            rows = as_in_mode(self._group, mode, z @ self._basis) * scales
            point = point.with_factor(
                [mode], np.vstack([point.factors[mode][: self._n_kept], rows])
            )
        return point

    def gradient_from(self, slope: Parameters, power: int) -> np.ndarray:
        by_role = [
            as_in_mode(self._group, mode, slope.factors[mode][self._n_kept :] * scales**power)
            for mode, scales in self._scales.items()
        ]
        return np.sum(by_role, axis=0) @ self._basis.T**power


class _CoreSlices(Unknowns):
    """These are new slices of a Tucker core, along a mode that has no factor."""

    def __init__(
        self,
        growth: Growth,
        point: Parameters,
        spec: Spec,
        priors: Sequence[RowPrior],
        symmetric: Sequence[Group],
    ) -> None:
        self.shape, self.ridge = growth.blank(point).cores[0].shape, spec.ridge.factors
        self._symmetric, self._bases = symmetric, [prior.basis for prior in priors]
        self._changes = {mode: np.linalg.pinv(self._bases[mode]) for mode in point.free_modes}
        self.axis = growth.modes[0]

    def of(self, point: Parameters) -> np.ndarray:
        core = point.cores[0]
        for mode in self._changes:
            core = multiplied(core, self._bases[mode], [mode])
        return core

    def placed(self, point: Parameters, z: np.ndarray) -> Parameters:
        core = symmetrised(z, self._symmetric)
        for mode, change in self._changes.items():
            core = multiplied(core, change, [mode])
        return replace(point, cores=[core])

    def gradient_from(self, slope: Parameters, power: int) -> np.ndarray:
        core = slope.cores[0]
        for mode, change in self._changes.items():
            core = multiplied(core, change.T**power, [mode])
        return symmetrised(core, self._symmetric)


class _Effects(Unknowns):
    """This is the new slices' main effect, which these modes have in common."""

    def __init__(self, growth: Growth, modes: tuple[int, ...], spec: Spec, slope: float) -> None:
        self._modes, self._n_kept = modes, growth.n_kept
        self._unit = spec.unit * slope
        self.shape, self.ridge = (growth.n_new,), len(modes) * spec.ridge.effects

    def of(self, point: Parameters) -> np.ndarray:
        return point.effects[self._modes[0]] / self._unit

    def placed(self, point: Parameters, z: np.ndarray) -> Parameters:
        new = {m: np.append(point.effects[m][: self._n_kept], z * self._unit) for m in self._modes}
        return replace(point, effects=point.effects | new)

    def gradient_from(self, slope: Parameters, power: int) -> np.ndarray:
        total = np.sum([slope.effects[mode][self._n_kept :] for mode in self._modes], axis=0)
        return total * self._unit**power


def unknowns_for(model: LowRankModel, growth: Growth, record: FitRecord) -> list[Unknowns]:
    """Return all that the new slices have of their own, given a record with `row_priors`."""
    spec, point = spec_of(model), parts_of(model)[0]
    own: Unknowns
    if growth.modes[0] in point.free_modes:
        own = _Rows(growth, point, spec, record.row_priors)
    else:
        own = _CoreSlices(growth, point, spec, record.row_priors, record.symmetric_core)
    peers = effect_sets(point, growing_group(growth, spec))
    return [own, *(_Effects(growth, each, spec, record.calibration.slope) for each in peers)]


def by_unknown(unknowns: Sequence[Unknowns], name: str) -> np.ndarray:
    """Return the ``ridge`` or the ``lowest`` value of each entry of a row."""
    whole = [np.broadcast_to(getattr(each, name), each.shape) for each in unknowns]
    return np.concatenate([each.by_slice(z)[0] for each, z in zip(unknowns, whole, strict=True)])


def rows_of(unknowns: Sequence[Unknowns], point: Parameters) -> np.ndarray:
    """Return the unknowns that would give all the slices of a point, with a row for each."""
    return np.hstack([each.by_slice(each.of(point)) for each in unknowns])


class NewRows:
    """This is the layout of the new slices' unknowns, with a row for each slice.

    It maps them to the grown model's point, and derivatives on the data back to them.
    """

    def __init__(
        self, model: LowRankModel, growth: Growth, unknowns: Sequence[Unknowns], cells: NewCells
    ) -> None:
        point, self.weights = parts_of(model)
        self._blank, self._growth, self.unknowns = growth.blank(point), growth, unknowns
        self.spans = consecutive(math.prod(each.shape) // growth.n_new for each in unknowns)
        self.shape = growth.n_new, self.spans[-1].stop
        self._order, self._rows = cells.order, cells.rows
        self._calibration, self._level = record_of(model).calibration, spec_of(model).level

    def point(self, rows: np.ndarray) -> Parameters:
        """Return the grown model's point."""
        point = self._blank
        for each, span in zip(self.unknowns, self.spans, strict=True):
            point = each.placed(point, each.from_rows(rows[:, span]))
        return point

    def placed(self, rows: np.ndarray) -> Parameters:
        """Return the predictor on the data's axes, as it was before any calibration."""
        point, (slope, shift) = self.point(rows), self._calibration
        weighted = point.with_factor([0], point.factors[0] * self.weights / slope)
        offset = (point.offset + self._level - shift) / slope
        effects = {mode: effect / slope for mode, effect in point.effects.items()}
        return replace(weighted, offset=offset, effects=effects).taken(self._order, self._rows)

    def gradient_from(self, slope: Parameters, power: int = 1) -> np.ndarray:
        """Carry a gradient in `placed` back to the rows, or with a power of 2 a curvature."""
        factors = [np.zeros(factor.shape) for factor in self._blank.factors]
        effects = {mode: np.zeros(len(effect)) for mode, effect in self._blank.effects.items()}
        for mode in self._growth.modes:
            k = self._order.index(mode)
            np.add.at(factors[mode], self._rows[k], slope.factors[k])
            if mode in effects:
                np.add.at(effects[mode], self._rows[k], slope.effects[k])
        stretch = self._calibration.slope**power
        factors[0] *= self.weights**power / stretch
        effects = {mode: effect / stretch for mode, effect in effects.items()}
        cores = [core.transpose(np.argsort(self._order)) for core in slope.cores]
        by_part = Parameters(0.0, factors, effects, cores=cores)
        return np.hstack(
            [each.by_slice(each.gradient_from(by_part, power)) for each in self.unknowns]
        )

    def curvature(self, problem: Problem, rows: np.ndarray) -> np.ndarray:
        return self.gradient_from(diagonal_curvature(problem, self.placed(rows)), 2)

    def maps(self) -> dict[int, np.ndarray]:
        """Return by growing mode the matrix from a slice's unknowns to its row of `columns`."""
        units = np.eye(self.shape[1])
        points = [self.point(np.broadcast_to(unit, self.shape)).columns() for unit in units]
        blank = self._blank.columns()
        return {m: np.array([p[m][-1] - blank[m][-1] for p in points]) for m in self._growth.modes}
