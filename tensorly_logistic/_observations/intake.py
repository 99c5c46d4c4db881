"""Turning what users pass into observations. Input is checked here, once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.backend import NUMPY, Ops, Placement, active_ops, backend_of, result_dtype
from .base import Observations
from .dense import dense_observations


@dataclass(frozen=True)
class Data:
    """Checked input: its cells, its modes, and where results belong."""

    cells: Observations
    axes: Axes
    placement: Placement


def read_data(tensor: Any, mask: Any = None) -> Data:
    if isinstance(tensor, Data) and mask is None:
        return tensor
    active = active_ops()
    on_host = backend_of(tensor) is None or isinstance(tensor, (np.ma.MaskedArray, np.memmap))
    ops = NUMPY if on_host else active
    values = _as_array(tensor, "tensor", ops)
    check_shape(tuple(values.shape))
    device = ops.device(values)
    cells = dense_observations(ops, values, _read_mask(mask, tuple(values.shape), ops, device))
    return Data(
        cells, Axes(cells.shape), Placement(active, result_dtype(ops.dtype(values)), device)
    )


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"The tensor needs at least 2 modes, but has shape {shape}. Reshape it.")
    if 0 in shape:
        raise ValueError(f"The tensor is empty: it has shape {shape}.")
    if math.prod(shape) >= 2**63:
        raise ValueError(f"Shape {shape} has more than 2**63 cells. Drop or merge rare labels.")


def _as_array(array: Any, name: str, ops: Ops) -> Any:
    owner = backend_of(array)
    if owner not in (None, ops.name):
        raise TypeError(
            f"{name} is a {owner} array, but TensorLy's backend is {active_ops().name!r}. Call "
            f"tensorly.set_backend({owner!r}), or convert it with tensorly.tensor."
        )
    if owner is None or isinstance(array, np.matrix):
        array = _numeric(array, name)
    if ops is NUMPY and array.dtype.kind not in "biuf":
        array = _numeric(array, name)
    if "complex" in ops.dtype(array):
        raise ValueError(f"{name} must hold 0 and 1 as real numbers, but is complex.")
    return array


def _numeric(array: Any, name: str) -> np.ndarray:
    try:
        values = np.asarray(array)
        if values.dtype.kind == "O":
            values = values.astype(float)  # None becomes NaN
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of 0 and 1. {error}") from None
    if values.dtype.kind not in "biufc":
        raise ValueError(
            f"{name} must hold 0 and 1 as numbers or booleans, not {values.dtype}. "
            "Recode it, for example with `tensor == 'yes'`."
        )
    return values


def _read_mask(mask: Any, shape: tuple[int, ...], ops: Ops, device: Any) -> Any:
    if mask is None:
        return None
    # Host masks serve every backend, and host data take the active backend's masks.
    owner = NUMPY if backend_of(mask) in (None, "numpy") else active_ops()
    array = owner.detach(_as_array(mask, "mask", owner))
    if tuple(array.shape) != shape:
        raise ValueError(
            f"mask has shape {tuple(array.shape)}, but the tensor has shape {shape}. "
            "Give one value for each cell, for example with np.broadcast_to."
        )
    return array if owner is ops else ops.send(owner.fetch(array), device)


def check_learnable(cells: Observations) -> None:
    check_observed(cells)
    if cells.n_rarer <= 0:
        raise ValueError(
            f"All observed cells are {int(cells.n_ones > 0)}, so there is nothing to decompose. "
            "Check the threshold and the mask; if only ones were recorded, code the rest as 0."
        )


def check_observed(cells: Observations) -> None:
    if cells.n_observed == 0:
        raise ValueError(
            "The tensor has no observed cell: all are NaN or masked. "
            "Note that mask is 1 where a cell is observed."
        )
