"""A fold-in solves for these unknowns, under the penalty that the fit would have used."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._forms.point import (
    Parameters,
    SharedModes,
    SharedRoles,
    as_in_mode,
    column_scales,
    peak_signs,
)
from ..._forms.tucker import multiplied, symmetrised, unfolded
from ..._models.base import LowRankModel, parts_of, record_of
from ..._models.fit_record import FitRecord
from ..._models.row_prior import RowPriors
from ..._objective.problem import Group
from ..._point.rows import effect_sets
from .growth import Growth


def shared_modes(record: FitRecord, point: Parameters) -> SharedModes | None:
    kind = SharedRoles if point.cores else SharedModes
    return kind(record.shared_modes) if record.shared_modes else None


def growing_group(growth: Growth, point: Parameters, record: FitRecord) -> Group:
    """Return the modes that grow, as the kind of tie that they are."""
    return (growth.modes == record.shared_modes and shared_modes(record, point)) or growth.modes


class Unknowns(ABC):
    """A point is linear in this array ``z``, whose penalty is ``sum(ridge * z**2) / 2``."""

    shape: tuple[int, ...]
    ridge: np.ndarray | float
    lowest = -np.inf
    axis = 0  # along which the slices lie

    def by_slice(self, z: np.ndarray) -> np.ndarray:
        """Return an array like ``z`` with a row for each slice."""
        return unfolded(z, self.axis)

    @abstractmethod
    def of(self, point: Parameters) -> np.ndarray:
        """Return the ``z`` that would give all the slices of this point."""

    @abstractmethod
    def placed(self, point: Parameters, z: np.ndarray) -> Parameters:
        """Return the point with the new slices' part set from ``z``."""

    @abstractmethod
    def pulled(self, slope: Parameters, power: int) -> np.ndarray:
        """Carry a gradient (power 1) or, roughly, a diagonal curvature (power 2) back to ``z``."""


class _Rows(Unknowns):
    """These are new rows of a factor, which tied modes share as they do the old ones."""

    def __init__(
        self, growth: Growth, point: Parameters, record: FitRecord, priors: RowPriors
    ) -> None:
        first, self._n_kept = growth.modes[0], growth.n_kept
        self._group = growing_group(growth, point, record)
        self._basis = priors.by_mode[first].basis
        self.shape = (growth.n_new, len(self._basis))
        ridges = [as_in_mode(self._group, m, priors.by_mode[m].ridge) for m in growth.modes]
        self.ridge = np.sum(ridges, axis=0) if record.has_ridge else ridges[0]
        if first in record.non_negative:  # the user may have flipped columns since the fit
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

    def pulled(self, slope: Parameters, power: int) -> np.ndarray:
        by_role = [
            as_in_mode(self._group, mode, slope.factors[mode][self._n_kept :] * scales**power)
            for mode, scales in self._scales.items()
        ]
        return np.sum(by_role, axis=0) @ self._basis.T**power


class _CoreSlices(Unknowns):
    """These are new slices of a Tucker core, along a mode that has no factor."""

    def __init__(
        self, growth: Growth, point: Parameters, record: FitRecord, priors: RowPriors
    ) -> None:
        self.shape, self.ridge = growth.blank(point).cores[0].shape, record.ridge.factors
        self._symmetric, self._bases = priors.symmetric_core, [p.basis for p in priors.by_mode]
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

    def pulled(self, slope: Parameters, power: int) -> np.ndarray:
        core = slope.cores[0]
        for mode, change in self._changes.items():
            core = multiplied(core, change.T**power, [mode])
        return symmetrised(core, self._symmetric)


class _Effects(Unknowns):
    """This is the new slices' main effect, which these modes have in common."""

    def __init__(self, growth: Growth, modes: tuple[int, ...], record: FitRecord) -> None:
        self._modes, self._n_kept = modes, growth.n_kept
        self._unit = record.unit * record.calibration.slope
        self.shape, self.ridge = (growth.n_new,), len(modes) * record.ridge.effects

    def of(self, point: Parameters) -> np.ndarray:
        return point.effects[self._modes[0]] / self._unit

    def placed(self, point: Parameters, z: np.ndarray) -> Parameters:
        new = {m: np.append(point.effects[m][: self._n_kept], z * self._unit) for m in self._modes}
        return replace(point, effects=point.effects | new)

    def pulled(self, slope: Parameters, power: int) -> np.ndarray:
        total = np.sum([slope.effects[mode][self._n_kept :] for mode in self._modes], axis=0)
        return total * self._unit**power


def unknowns_for(model: LowRankModel, growth: Growth, priors: RowPriors) -> list[Unknowns]:
    """Return all that the new slices have of their own."""
    record, point = record_of(model), parts_of(model)[0]
    kind = _Rows if growth.modes[0] in point.free_modes else _CoreSlices
    peers = effect_sets(point, growing_group(growth, point, record))
    return [
        kind(growth, point, record, priors),
        *(_Effects(growth, each, record) for each in peers),
    ]


def rows_of(unknowns: Sequence[Unknowns], point: Parameters) -> np.ndarray:
    """Return the unknowns that would give all the slices of a point, with a row for each."""
    return np.hstack([each.by_slice(each.of(point)) for each in unknowns])
