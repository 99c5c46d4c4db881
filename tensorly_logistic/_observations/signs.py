"""Checking 0/1 values and coding them as one signed byte a cell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.backend import Ops, Tensor

Locate = Callable[[tuple[int, ...]], tuple[int, ...]]  # from a piece's index to the tensor's


def to_signs(ops: Ops, values: Tensor, mask: Tensor | None, locate: Locate) -> Tensor:
    """Give -1 for a one, +1 for a zero and 0 for a missing cell, or raise."""
    zeros, ones = values == 0, values == 1
    observed = None if mask is None else observed_in(ops, mask, locate)
    valid = zeros | ones
    if not ops.all(valid):
        wrong = ~valid & (values == values)
        _refuse(ops, values, wrong if observed is None else wrong & observed, locate, _bad_value)
    signs = ops.cast(zeros, "int8") - ops.cast(ones, "int8")
    return signs if observed is None else signs * ops.cast(observed, "int8")


def observed_in(ops: Ops, mask: Tensor, locate: Locate) -> Tensor:
    if ops.dtype(mask) == "bool":
        return mask
    _refuse(ops, mask, (mask != 0) & (mask != 1), locate, _bad_mask)
    return mask == 1


def count_signs(ops: Ops, signs: Tensor) -> tuple[int, int]:
    """The numbers of observed cells and of ones."""
    return int(ops.count_nonzero(signs)), int(ops.count_nonzero(signs < 0))


def _refuse(
    ops: Ops, values: Tensor, wrong: Tensor, locate: Locate, explain: Callable[[Any, Any], str]
) -> None:
    if ops.any(wrong):
        flat = int(ops.argmax(ops.reshape(ops.cast(wrong, "int32"), (-1,))))
        index = tuple(int(i) for i in np.unravel_index(flat, tuple(values.shape)))
        raise ValueError(explain(float(values[index]), locate(index)))


def _bad_value(value: float, index: tuple[int, ...]) -> str:
    if not np.isfinite(value):
        fix = "Mark missing cells with NaN, or with a 0 in mask."
    elif value < 0:
        fix = "Recode -1/1 data with `tensor > 0`; mark missing cells with NaN or mask."
    elif value < 1:
        fix = "Threshold proportions first, for example with `tensor > 0.5`."
    else:
        fix = "Recode counts as presence with `tensor > 0`."
    return f"The tensor must hold 0, 1 or NaN, but has {value:.9g} at index {index}. {fix}"


def _bad_mask(value: float, index: tuple[int, ...]) -> str:
    return (
        f"mask must be 1 where a cell is observed and 0 elsewhere, but has {value:.9g} at "
        f"index {index}. Cell weights are not supported: pass `mask > 0`."
    )
