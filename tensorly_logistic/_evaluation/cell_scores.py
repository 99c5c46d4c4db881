"""Cells are ranked by their predicted mean, or by something that rises with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from .._families.base import Family
from .._families.codings import SIGNS
from .._kernels.boxes import Indices
from .._models.base import LowRankModel, parameters_of, record_of, with_record
from .._models.covariates import Shifted
from .._util.backend import NUMPY, Placement
from .._util.listed_numbers import entries, filled, values_in


def with_usual_sizes(model: LowRankModel) -> LowRankModel:
    """Return the model with the average trials or exposure in cells whose own are unknown."""
    record = record_of(model)
    if (sizes := record.sizes) is None or not np.isnan(entries(sizes)).any():
        return model
    return with_record(model, replace(record, sizes=filled(sizes, np.nanmean(entries(sizes)))))


class CellScores:
    """This turns the low-rank part of a model's predictor into scores."""

    def __init__(self, model: LowRankModel) -> None:
        record, self.point = record_of(model), parameters_of(model)
        self._family, constant = record.family, np.zeros([1] * len(model.shape))
        self._shifts = (
            constant if record.covariates is None else record.covariates.added_to(constant)
        )
        self._sizes = constant + 1 if record.sizes is None else record.sizes
        if (mode := self._family.share_mode) is not None:
            whole = self.point.predictor(None, Placement(NUMPY)) + (own := np.asarray(self._shifts))
            self._shifts = own - logsumexp(whole, axis=mode, keepdims=True)
        self._is_own_score = self._family.coding == SIGNS or mode is not None
        self._is_plain = self._is_own_score and self._shifts.size == 1

    def _of(self, predictor: np.ndarray, sizes: np.ndarray, family: Family) -> np.ndarray:
        with np.errstate(over="ignore"):
            return predictor if self._is_own_score else family.mean(predictor, sizes)

    def __call__(self, low_rank: np.ndarray, cells: Callable[[], Indices]) -> np.ndarray:
        """Return the scores of some cells, whose indices are asked for only if they matter."""
        if self._is_plain:
            return low_rank
        indices = cells()
        return self._of(
            low_rank + values_in(self._shifts, indices),
            values_in(self._sizes, indices),
            self._family.at(indices, len(indices)),
        )

    def highest(self, low: float, high: float) -> float:
        """Return the most that a cell can score whose low-rank part lies in this range."""
        ends = np.array([low, high]) + self._shift_range
        return float(self._of(ends, self._most_size, self._family).max())

    @cached_property
    def _shift_range(self) -> np.ndarray:
        if isinstance(self._shifts, Shifted):
            return self._shifts.covariates.shift_range()
        return np.zeros(2) if self._is_plain else np.array([self._shifts.min(), self._shifts.max()])

    @cached_property
    def _most_size(self) -> np.ndarray:
        return entries(self._sizes).max()
