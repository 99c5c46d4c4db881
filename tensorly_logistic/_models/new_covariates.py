"""Read the values of covariates at which a prediction is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._io.covariates import Covariates
from .._util.backend import to_host
from .._util.checks import package_of
from .._util.labels import Axes, Positions, label_array, places_among
from .._util.listed_numbers import slices_of
from .arrays import warn_if_cut

ByName = Mapping[Any, Any] | None


class _OfChosenCells:
    """These numbers belong to the cells that were asked for, one for each."""

    def __init__(self, numbers: np.ndarray, order: int) -> None:
        self._numbers, self.shape, self.ndim = numbers, (2,) * order, order

    def __getitem__(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        if cells[0].shape != self._numbers.shape:
            raise ValueError("A share depends on its whole fibre. Give covariates for all cells.")
        return self._numbers


def _mode_of(dim: Any, labels: Any, axes: Axes, what: str) -> int:
    if dim in (axes.dims or ()):
        return axes.mode(dim)
    found = [
        m
        for m in range(len(axes.shape))
        if labels is not None and (places_among(labels, axes.ticks(m)) >= 0).all()
    ]
    if len(found) != 1:
        raise ValueError(
            f"It is unclear along which mode {what} runs. Name its axes after the modes, or pass "
            f"an array that broadcasts to shape {axes.shape}."
        )
    return found[0]


def _aligned(value: Any, axes: Axes, what: str) -> np.ndarray:
    """Return a DataArray, a Series or a DataFrame in the model's order, with all its modes."""
    is_xarray = package_of(value) == "xarray"
    named = (
        [(d, value.indexes.get(d)) for d in value.dims]
        if is_xarray
        else [(i.name, i) for i in value.axes]
    )
    numbers, modes = np.asarray(value, float), []
    for k, (dim, index) in enumerate(named):
        labels = None if index is None else label_array(index)
        modes.append(mode := _mode_of(dim, labels, axes, what))
        if labels is not None and axes.labels_of(mode) is not None:
            if ((rows := places_among(labels, axes.ticks(mode))) < 0).any():
                raise ValueError(f"{what} lacks some labels of {axes.name(mode)}. Give them all.")
            numbers = slices_of(numbers, rows, k, np.nan)
    others = [mode for mode in range(len(axes.shape)) if mode not in modes]
    return np.expand_dims(numbers.transpose(np.argsort(modes)), others)


def _read(value: Any, axes: Axes, has_cells: bool, what: str) -> tuple[np.ndarray, bool]:
    """Return the numbers, and whether they run over the tensor and not over the chosen cells."""
    warn_if_cut([value], what, "Add its term to the model's predictor yourself.")
    is_labelled, order = package_of(value) in ("xarray", "pandas"), len(axes.shape)
    numbers = _aligned(value, axes, what) if is_labelled else to_host(value)
    whole = np.array(numbers, ndmin=order)
    fits = whole.ndim == order and all(
        n in (1, m) for n, m in zip(whole.shape, axes.shape, strict=True)
    )
    if has_cells and not (fits and numbers.ndim == order):
        return numbers, False
    if not fits:
        raise ValueError(
            f"{what} has shape {numbers.shape}, which does not broadcast to the tensor's, "
            f"{axes.shape}. For a response curve, also choose a cell with indices= or at=."
        )
    return whole, True


def with_new_values(
    covariates: Covariates | None, given: Any, axes: Axes, positions: Positions
) -> tuple[Covariates | None, Positions]:
    """Return the covariates with these values, and the cells broadcast against any of their own."""
    names = [] if covariates is None else list(covariates.names)
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise ValueError(f"covariates must be a dict with some of the model's own: {names}.")
    read = {
        k: _read(v, axes, positions is not None, f"covariates[{k!r}]") for k, v in given.items()
    }
    values: dict[Any, Any] = {
        name: numbers for name, (numbers, is_whole) in read.items() if is_whole
    }
    if own := {name: numbers for name, (numbers, is_whole) in read.items() if not is_whole}:
        arrays = np.broadcast_arrays(*own.values(), *(positions or ()))
        values |= {
            name: _OfChosenCells(a, len(axes.shape)) for name, a in zip(own, arrays, strict=False)
        }
        positions = list(arrays[len(own) :])
    return covariates and replace(
        covariates, values=tuple(map(values.get, names, covariates.values))
    ), positions
