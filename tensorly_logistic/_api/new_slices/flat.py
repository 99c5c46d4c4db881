"""Lay the unknowns of a fold-in out as one vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._forms.point import Parameters, consecutive
from ..._models.base import LowRankModel, parts_of, record_of
from ..._objective.problem import Problem, diagonal_curvature
from .by_cell import NewCells
from .growth import Growth
from .unknowns import Unknowns


class Flat:
    """This maps the vector to the grown model's point, and derivatives on the data back to it."""

    def __init__(
        self, model: LowRankModel, growth: Growth, unknowns: Sequence[Unknowns], cells: NewCells
    ) -> None:
        (point, self.weights), record = parts_of(model), record_of(model)
        self._blank, self._growth, self.unknowns = growth.blank(point), growth, unknowns
        self.spans = consecutive(int(np.prod(each.shape)) for each in unknowns)
        self._order, self._rows = cells.order, cells.rows
        self._calibration, self._level = record.calibration, record.level

    def point(self, flat: np.ndarray) -> Parameters:
        point = self._blank
        for each, span in zip(self.unknowns, self.spans, strict=True):
            point = each.placed(point, flat[span].reshape(each.shape))
        return point

    def on_data(self, point: Parameters) -> Parameters:
        """Return the predictor on the data's axes, as it was before any calibration."""
        slope, shift = self._calibration.slope, self._calibration.shift
        weighted = point.with_factor([0], point.factors[0] * self.weights / slope)
        offset = (point.offset + self._level - shift) / slope
        effects = {mode: effect / slope for mode, effect in point.effects.items()}
        return replace(weighted, offset=offset, effects=effects).taken(self._order, self._rows)

    def pulled(self, slope: Parameters, power: int) -> np.ndarray:
        """Carry derivatives in `on_data` back to the flat unknowns."""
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
        return np.concatenate([each.pulled(by_part, power).ravel() for each in self.unknowns])

    def gathered(self, name: str) -> np.ndarray:
        arrays = (np.broadcast_to(getattr(each, name), each.shape) for each in self.unknowns)
        return np.concatenate([array.ravel() for array in arrays])

    def by_slice(self) -> np.ndarray:
        """Return the positions among the flat unknowns, with a row for each new slice."""
        flat, pairs = np.arange(self.spans[-1].stop), zip(self.unknowns, self.spans, strict=True)
        return np.hstack([each.by_slice(flat[span].reshape(each.shape)) for each, span in pairs])

    def curvature(self, problem: Problem, flat: np.ndarray) -> np.ndarray:
        return self.pulled(diagonal_curvature(problem, self.on_data(self.point(flat))), 2)

    def maps(self) -> dict[int, np.ndarray]:
        """Return by growing mode the matrix from a slice's unknowns to its row of `columns`."""
        units = np.arange(self.spans[-1].stop)
        points = [self.point(1.0 * (units == k)) for k in self.by_slice()[-1]]
        blank = self._blank.columns()
        return {
            m: np.array([p.columns()[m][-1] - blank[m][-1] for p in points])
            for m in self._growth.modes
        }
