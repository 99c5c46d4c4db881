"""Checking that dense input is a numeric array of the right backend."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.backend import NUMPY, Ops, backend_of, check_backend


def as_array(array: Any, name: str, ops: Ops) -> Any:
    check_backend(array, name, ops)
    if backend_of(array) is None or isinstance(array, np.matrix):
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
