"""A fold-in solves for these unknowns, under the penalty that the fit would have used."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..._forms.parameters import (
    Parameters,
    SharedModes,
    SharedRoles,
    as_in_mode,
    column_scales,
    peak_signs,
)
from ..._forms.tucker_parameters import multiplied, symmetrised, unfolded
from ..._models.base import LowRankModel, loading_variances, parts_of, record_of
from ..._models.fit_record import FitRecord
from ..._models.row_priors import RowPriors
from ..._objective.penalty import Penalty
from ..._objective.problem import Group
from ..._pooling.slices import effect_sets
from .growth import Growth
from .slab_rows import slabs_of


def _shared(record: FitRecord, point: Parameters) -> SharedModes | None:
    kind = SharedRoles if point.cores else SharedModes
    return kind(record.shared_modes) if record.shared_modes else None


def growing_group(growth: Growth, point: Parameters, record: FitRecord) -> Group:
    """Return the modes that grow, as the kind of tie that they are."""
    return (growth.modes == record.shared_modes and _shared(record, point)) or growth.modes


def row_priors(model: LowRankModel) -> RowPriors:
    """Return the fit's penalty on rows, however the model's factors have been scaled since.

    A Bayesian fit gives each column the precision that its own loadings show, and so does a
    stochastic one of release 0.1.0, which did not keep its penalty.
    """
    record, (point, weights) = record_of(model), parts_of(model)
    if kept := record.row_priors and record.row_priors.following(point.factors, not point.cores):
        return kept
    balanced = replace(point, shared=_shared(record, point))
    balanced = balanced.scaled(np.abs(weights) / record.unit).balanced()
    followers = [mode for group in record.ties for mode in group[1:]]
    penalty = Penalty(
        record.ridge.factors, 0, {m: s for m, s in record.fused if m not in followers}
    )
    bases = [balanced.change_of_basis(mode, own) for mode, own in enumerate(point.factors)]

    def ridge(mode: int) -> np.ndarray:
        if record.has_ridge:
            return np.full(len(bases[mode]), penalty.ridge(balanced, mode))
        squares = np.mean(point.factors[mode] ** 2 + loading_variances(model, mode), axis=0)
        return np.where(
            bases[mode].diagonal() != 0, bases[mode].diagonal() ** 2 / (squares + 1e-100), 1
        )

    ridges = list(map(ridge, range(len(bases))))
    return RowPriors(
        bases, ridges, point.factors, record.symmetric_modes, slabs=slabs_of(model, bases)
    )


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
        self._basis, self.shape = priors.bases[first], (growth.n_new, len(priors.bases[first]))
        ridges = [as_in_mode(self._group, mode, priors.ridges[mode]) for mode in growth.modes]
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
        self._changes = {mode: np.linalg.pinv(priors.bases[mode]) for mode in point.free_modes}
        self._symmetric, self._bases = priors.symmetric_core, priors.bases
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
