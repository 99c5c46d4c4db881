"""A covariate is a number for each cell, which adds a multiple of itself to the predictor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.limits import check_dense_result


def values_in(numbers: np.ndarray, indices: Sequence[np.ndarray] | None) -> np.ndarray:
    """Return numbers by cell in these cells, or in all. A mode of size 1 stands for all slices."""
    if indices is None:
        return numbers
    return numbers[tuple(i if n > 1 else 0 for i, n in zip(indices, numbers.shape, strict=True))]


@dataclass(frozen=True, eq=False)
class Covariates:
    """These are a fit's covariates and their coefficients.

    Fits work with standardised values, whose coefficients are called *effects*. The rest of the
    covariates' sum is a constant `level`, which fits count as part of the offset.
    """

    names: tuple[Any, ...]
    values: tuple[np.ndarray, ...]  # with all modes, of which some may have size 1; NaN if unknown
    centres: np.ndarray
    spreads: np.ndarray
    effects: np.ndarray
    errors: np.ndarray | None = None  # the effects' standard deviations, in a Bayesian fit

    @property
    def coefficients(self) -> np.ndarray:
        return self.effects / self.spreads

    @property
    def level(self) -> float:
        return float(self.coefficients @ self.centres)

    def standardised(self, indices: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        """Return each covariate in these cells, or in all. An unknown value counts as average."""
        parts = zip(self.values, self.centres, self.spreads, strict=True)
        return [np.nan_to_num((values_in(v, indices) - c) / s) for v, c, s in parts]

    def shifts(self, indices: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """Return what the covariates add to the predictor beyond their level."""
        columns = self.standardised(indices)
        check_dense_result(np.broadcast_shapes(*(column.shape for column in columns)))
        return np.asarray(sum(map(np.multiply, self.effects, columns)))

    def times(self, unit: float) -> Covariates:
        """Return the covariates of a predictor that is multiplied by ``unit``."""
        errors = None if self.errors is None else self.errors * unit
        return replace(self, effects=self.effects * unit, errors=errors)

    def changed(self, change: Callable[[np.ndarray], Any]) -> Covariates:
        return replace(self, values=tuple(map(change, self.values)))
