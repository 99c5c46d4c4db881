"""Give a grown model the trials, exposure, weights and covariates of its new cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._io.align import cell_numbers, confidence_weights, read_sizes
from ..._io.container import Data
from ..._io.covariates import Covariates, check_known, read_covariates
from ..._models.fit_record import FitRecord, numbers_at
from ..._util.listed_numbers import CellNumbers, slices_of
from .growth import Growth, grown_numbers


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

    def added_to(self, record: FitRecord, given: Mapping[str, Any]) -> FitRecord:
        """Return the record with numbers for all cells of the grown model."""
        sizes = read_sizes(record.family, self._axes, given.get("trials"), given.get("exposure"))
        listed = confidence_weights(value := given.get("cell_weights"), self._data)
        weights = listed or cell_numbers(value, "cell_weights", self._axes)
        growth, sized_by = self._growth, record.family.sized_by or "trials"
        return replace(
            record,
            sizes=grown_numbers(record.sizes, self._in_model(sizes), growth, sized_by),
            weights=grown_numbers(record.weights, self._in_model(weights), growth, "cell_weights"),
            covariates=self._covariates(record.covariates, given.get("covariates")),
        )
