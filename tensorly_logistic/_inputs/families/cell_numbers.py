"""Reading ``cell_weights``, ``trials`` and ``exposure``, which give a number to each cell."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.axes import Axes
from ..._core.families.distribution import Distribution
from ..._core.families.reals import REALS
from ..._core.runtime.backend import backend_of, to_host
from ..._core.runtime.checks import package_of
from ..._core.runtime.limits import check_dense_result
from ..container import open_with
from ..masks import aligned_mask
from ..readers import READERS
from ..sparse_formats import format_of


def _from_data_array(array: Any, name: str, axes: Axes) -> np.ndarray:
    """It may lack some modes."""
    given, values = open_with(READERS, array, name).axes, np.asarray(array.values, float)
    if axes.dims is None:
        return values
    modes = [axes.mode(dim, name) for dim in array.dims]
    own = axes.taken(sorted(modes), [slice(None)] * len(modes))
    lacking = tuple(mode for mode in range(len(axes.shape)) if mode not in modes)
    return np.expand_dims(aligned_mask(values, given, own, name), lacking)


def _as_array(value: Any, name: str, axes: Axes) -> np.ndarray:
    if package_of(value) == "xarray":
        return _from_data_array(value, name, axes)
    is_plain = backend_of(value) or isinstance(value, (int, float, list, tuple))
    if is_plain and not format_of(value):
        return np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else to_host(value)
    data = open_with(READERS, value, name).spanning(axes).read(None, REALS)
    check_dense_result(data.shape)
    codes = to_host(data.cells.whole())
    return aligned_mask(np.where(codes == 0, np.nan, REALS.decode(codes)), data.axes, axes, name)


def cell_numbers(value: Any, name: str, axes: Axes) -> np.ndarray | None:
    """An array with all the tensor's modes, of which some may have size 1."""
    if value is None:
        return None
    numbers = _as_array(value, name, axes)
    shape = (1,) * (len(axes.shape) - numbers.ndim) + numbers.shape
    if len(shape) > len(axes.shape) or any(
        n not in (1, m) for n, m in zip(shape, axes.shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {numbers.shape}, which does not broadcast to the tensor's, "
            f"{axes.shape}. Give a size of 1 to each mode along which it is the same."
        )
    return numbers.reshape(shape)


def read_sizes(family: Distribution, axes: Axes, trials: Any, exposure: Any) -> np.ndarray | None:
    given = {"trials": trials, "exposure": exposure}
    for name, owners in {
        "trials": "'binomial'",
        "exposure": "'poisson' and 'negative_binomial'",
    }.items():
        if given[name] is not None and name != family.sized_by:
            raise ValueError(f"{name} applies only to the family {owners}. Leave it out.")
    return (
        None
        if family.sized_by is None
        else cell_numbers(given[family.sized_by], family.sized_by, axes)
    )
