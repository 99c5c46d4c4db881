"""Checking 0/1 values and coding them as one signed byte a cell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.backend import Ops, Tensor

Locate = Callable[[tuple[int, ...]], tuple[int, ...]]  # from a piece's index to the tensor's


def to_signs(
    ops: Ops, values: Tensor, mask: Tensor | None, locate: Locate, are_stored: bool = False
) -> Tensor:
    """Give -1 for a one, +1 for a zero and 0 for a missing cell, or raise.

    ``are_stored`` says that the values are those of a sparse array, which need other advice.
    """
    zeros, ones = values == 0, values == 1
    observed = None if mask is None else observed_in(ops, mask, locate)
    valid = zeros | ones
    if not ops.all(valid):
        wrong = ~valid & (values == values)
        explain = _bad_stored_value if are_stored else _bad_value
        _refuse(ops, values, wrong if observed is None else wrong & observed, locate, explain)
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
        index = tuple(map(int, np.unravel_index(ops.fetch(wrong).argmax(), tuple(values.shape))))
        raise ValueError(explain(float(ops.fetch(ops.gathered(values)[index])), locate(index)))


def _recoding(value: float, name: str) -> str:
    """Advice that keeps missing cells, masks and labels, which a comparison would not."""
    if value == -1:
        return (
            f"Recode -1/1 data with `({name} + 1) / 2`. If instead -1, or 0 beside it, means "
            "unknown, also give those cells a 0 in mask."
        )
    if value < 0 or not np.isfinite(value):
        return "Mark missing cells with NaN, or with a 0 in mask."
    if value < 1:
        return f"Round proportions first, with `{name}.round()`."
    return f"Recode counts as presence with `{name}.clip(0, 1)`."


def _bad_value(value: float, index: tuple[int, ...], name: str = "tensor") -> str:
    found = f"The tensor must hold 0, 1 or NaN, but has {value:.9g} at index {index}."
    return f"{found} {_recoding(value, name)}"


def _bad_stored_value(value: float, index: tuple[int, ...]) -> str:
    return (
        f"{_bad_value(value, index, 'tensor.data')} Put the result in the stored values of a copy, "
        "with repeated cells summed first, so that no stored cell is dropped. If the cells that "
        "are not stored are unknown, pass that copy to from_sparse with absent='missing'."
    )


def _bad_mask(value: float, index: tuple[int, ...]) -> str:
    return (
        f"mask must be 1 where a cell is observed and 0 elsewhere, but has {value:.9g} at "
        f"index {index}. Cell weights are not supported: pass `mask > 0`."
    )
