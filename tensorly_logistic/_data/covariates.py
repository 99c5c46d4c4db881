"""Read and check ``covariates``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._families.base import Family
from .._labels.axes import Axes
from .._models.covariates import FAR, Covariates, Slopes
from .._util.listed_numbers import CellNumbers, common_to, entries, values_in
from .cell_numbers import cell_numbers
from .cells.base import Observations

ByName = dict[Any, CellNumbers]

_SAMPLE = 1 << 16  # cells, whose median is precise enough to tell far values


def _one(name: Any, value: Any, axes: Axes) -> CellNumbers:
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
    numbers = cell_numbers(value, what, axes)
    if np.isinf(entries(numbers)).any():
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
    gaps = {name: gap for name, each in values.items() if entries(gap := np.isnan(each)).any()}
    for indices, codes, _ in cells.batches() if gaps else ():
        for name, gap in gaps.items():
            if (found := np.broadcast_to(values_in(gap, indices), codes.shape)).any():
                index = tuple(int(each[found.argmax()]) for each in indices)
                raise ValueError(
                    f"The covariate {name!r} is missing at the observed cell {index}. Fill it in, "
                    "or mask that cell. If absent cells are zeros, they need covariates too."
                )


def _observed(values: CellNumbers, cells: Observations) -> Iterator[tuple[np.ndarray, Any]]:
    for indices, codes, counts in cells.batches():
        yield np.broadcast_to(values_in(values, indices), codes.shape), counts


def _median_and_limit(values: CellNumbers, cells: Observations) -> tuple[float, float]:
    """Return the median, and the distance from it beyond which a value is far."""
    stride = max(1, int(cells.n_observed * (not cells.is_sample)) // _SAMPLE)
    sample = np.concatenate([found[::stride].copy() for found, _ in _observed(values, cells)])
    gaps = np.abs(sample - (median := float(np.median(sample))))
    # Without the ties, a covariate that is mostly zero has no far values.
    return median, FAR * float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf


def _range_and_moments(values: CellNumbers, cells: Observations) -> tuple[float, float, float]:
    """Return the range, the mean and the variance over the observed cells, after winsorising.

    Otherwise one far value would set the scale, and the prior would hold the coefficient at 0.
    """
    (median, limit), sums, ends = _median_and_limit(values, cells), np.zeros(3), []
    for found, counts in _observed(values, cells):
        gaps = np.clip(found - median, -limit, limit)
        counts = np.ones(len(gaps)) if counts is None else counts
        sums += [counts.sum(), counts @ gaps, counts @ gaps**2]
        ends += [gaps.min(), gaps.max()] if len(gaps) else []
    first, second = sums[1:] / sums[0]
    return max(ends) - min(ends), median + first, second - first**2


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
        if along is not None and common_to(each, (along,)) is not None:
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


def read_varying(given: Any, names: Sequence[Any], axes: Axes) -> dict[int, int]:
    """Return by a covariate's position the mode along which its coefficient varies."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"varying must be a dict such as {{'elevation': 'species'}}, not {given!r}."
        )
    given = given or {}
    if stray := [name for name in given if name not in names]:
        raise ValueError(
            f"varying names {stray[0]!r}, but the covariates are {list(names)}. Give it in "
            "covariates= too."
        )
    return {k: axes.mode(given[name], "varying") for k, name in enumerate(names) if name in given}


def with_varying(covariates: Covariates, modes: Mapping[int, int], axes: Axes) -> Covariates:
    """Return the covariates with a deviation of zero for each slice of these modes."""
    varying = []
    for k, mode in modes.items():
        others = tuple(m for m in range(len(axes.shape)) if m != mode)
        if common_to(covariates.values[k], others) is not None:
            raise ValueError(
                f"The covariate {covariates.names[k]!r} is constant within each slice of "
                f"{axes.name(mode)}, so no slice can show an effect of its own. Name another mode "
                "in varying."
            )
        varying.append(Slopes(k, mode, np.expand_dims(np.zeros(axes.shape[mode]), others)))
    return replace(covariates, varying=tuple(varying))
