"""Read and check ``covariates``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._families.base import Family
from .._labels.axes import Axes
from .._models.covariates import Covariates, values_in
from .cell_numbers import cell_numbers
from .cells.base import Observations

ByName = dict[Any, np.ndarray]


def _one(name: Any, value: Any, axes: Axes) -> np.ndarray:
    what = f"covariates[{name!r}]"
    if value is None or isinstance(value, str):
        raise TypeError(
            f"{what} must be an array, not {value!r}. To take a column of a long table, name it "
            "in from_table's covariates=."
        )
    is_plain = isinstance(value, (list, tuple)) or isinstance(getattr(value, "dtype", 0), np.dtype)
    if is_plain and not hasattr(value, "todense") and np.asarray(value).dtype.kind in "USMm":
        raise TypeError(
            f"{what} must hold numbers. Give dates as numbers, and text as one covariate of 0 and "
            "1 for each category but one."
        )
    numbers = np.asarray(cell_numbers(value, what, axes), float)
    if np.isinf(numbers).any():
        raise ValueError(f"{what} has infinite values. Correct them, or transform the covariate.")
    return numbers


def read_covariates(given: Any, from_tensor: Mapping[Any, Any], axes: Axes) -> ByName:
    """Return the arrays by name, with those that came in the tensor's table."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"covariates must be a dict such as {{'distance': array}}, not {type(given).__name__}. "
            "Columns of a long table are named in from_table's covariates=."
        )
    if twice := [name for name in given or () if name in from_tensor]:
        raise ValueError(f"The tensor's table has the covariate {twice[0]!r} too. Give it once.")
    return {name: _one(name, v, axes) for name, v in {**from_tensor, **(given or {})}.items()}


def check_known(values: ByName, cells: Observations) -> None:
    """Raise an error that locates an observed cell whose covariate is missing, if there is one."""
    gaps = {name: gap for name, each in values.items() if (gap := np.isnan(each)).any()}
    for indices, codes, _ in cells.batches() if gaps else ():
        for name, gap in gaps.items():
            if (found := np.broadcast_to(values_in(gap, indices), codes.shape)).any():
                index = tuple(int(each[found.argmax()]) for each in indices)
                raise ValueError(
                    f"The covariate {name!r} is missing at the observed cell {index}. Fill it in, "
                    "or mask that cell. If absent cells are zeros, they need covariates too."
                )


def _range_and_moments(values: np.ndarray, cells: Observations) -> tuple[float, float, float]:
    """Return the range, the mean and the variance over the observed cells."""
    guess, sums, ends = float(np.nanmean(values)), np.zeros(3), []
    for indices, codes, counts in cells.batches():
        gaps = np.nan_to_num(np.broadcast_to(values_in(values, indices), codes.shape) - guess)
        counts = np.ones(len(gaps)) if counts is None else counts
        sums += [counts.sum(), counts @ gaps, counts @ gaps**2]
        ends += [gaps.min(), gaps.max()] if len(gaps) else []
    first, second = sums[1:] / sums[0]
    return max(ends) - min(ends), guess + first, second - first**2


def unfitted(
    values: ByName, cells: Observations, family: Family, has_offset: bool
) -> Covariates | None:
    """Return the checked covariates with effects of zero. They are centred if an offset can be."""
    if not values:
        return None
    check_known(values, cells)
    centres, spreads, along = [], [], family.share_mode
    for name, each in values.items():
        width, mean, variance = _range_and_moments(each, cells)
        if along is not None and not np.any(
            np.fmax.reduce(each, along) > np.fmin.reduce(each, along)
        ):
            raise ValueError(
                f"The covariate {name!r} is constant along the mode of the shares, so it moves "
                "none of them. Leave it out."
            )
        if width == 0:
            raise ValueError(
                f"The covariate {name!r} is {mean:g} in all observed cells, so its effect cannot "
                "be told from an offset. Leave it out."
            )
        centres.append(mean if has_offset or along is not None else 0.0)
        spreads.append((variance + (mean - centres[-1]) ** 2) ** 0.5)
    scales = np.array(centres), np.array(spreads)
    return Covariates(tuple(values), tuple(values.values()), *scales, np.zeros(len(values)))
