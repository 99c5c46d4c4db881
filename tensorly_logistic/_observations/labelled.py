"""Taking the labels off DataArrays and DataFrames, and putting them back."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.axes import Axes, label_array
from .._core.checks import package_of


def unwrap(array: Any) -> tuple[Any, Axes | None]:
    """The bare array, and its axes if it was labelled."""
    if package_of(array) == "xarray":
        if not hasattr(array, "variable"):
            raise TypeError(
                "Pass one DataArray, such as dataset['name'] or dataset.to_dataarray()."
            )
        labels = [label_array(array.indexes[d]) if d in array.indexes else None for d in array.dims]
        return array.data, Axes(array.shape, tuple(array.dims), tuple(labels))
    if package_of(array) == "pandas" and array.ndim == 2:
        indexes = (array.index, array.columns)
        named = (
            all(index.name is not None for index in indexes)
            and array.index.name != array.columns.name
        )
        dims = tuple(index.name for index in indexes) if named else None
        return _frame_values(array), Axes(array.shape, dims, tuple(map(label_array, indexes)))
    return array, None


def _frame_values(frame: Any) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        values = frame.to_numpy()
        if values.dtype != object:
            return values
    try:
        return frame.astype(object).where(frame.notna(), np.nan).to_numpy(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"A DataFrame is read as a matrix of 0 and 1 ({error}). Move labels to its index or, "
            "if each row is one cell, use from_table."
        ) from None


def rewrap(original: Any, values: Any) -> Any:
    """``values`` under the labels of a DataArray or a DataFrame."""
    if package_of(original) == "xarray":
        return original.copy(data=values)
    return type(original)(values, index=original.index, columns=original.columns)
