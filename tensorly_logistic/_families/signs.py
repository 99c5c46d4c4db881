"""Cells of 0 and 1, coded as one signed byte each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import Ops, Tensor
from .likelihood import MISSING, Coding, Locate

ONE, ZERO = -1, 1  # the sign with which a larger predictor makes the cell's loss larger


@dataclass(frozen=True)
class Signs(Coding):
    """A tally holds the numbers of observed cells and of ones."""

    def encode(
        self,
        ops: Ops,
        values: Tensor,
        observed: Tensor | None,
        locate: Locate,
        are_stored: bool = False,
    ) -> Tensor:
        zeros, ones = values == 0, values == 1
        valid = zeros | ones
        if not ops.all(valid):
            wrong = ~valid & (values == values)
            explain = _bad_stored_value if are_stored else _bad_value
            refuse(ops, values, wrong if observed is None else wrong & observed, locate, explain)
        signs = ops.cast(zeros, "int8") - ops.cast(ones, "int8")
        return signs if observed is None else signs * ops.cast(observed, "int8")

    def decode(self, codes: Tensor) -> Tensor:
        return codes < 0

    def tally(self, ops: Ops, codes: Tensor, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is not None:
            return np.array([weights.sum(), weights[codes < 0].sum()])
        return np.array([int(ops.count_nonzero(codes)), int(ops.count_nonzero(codes < 0))])

    def information(self, tally: np.ndarray) -> float:
        """The count of the rarer outcome."""
        return float(min(tally[1], tally[0] - tally[1]))

    def centred(self, codes: Tensor, mean: float) -> Tensor:
        return codes * ((0.5 - mean) * codes - 0.5)

    def pack(self, codes: np.ndarray) -> Any:
        """A bit a cell, or two if some are missing."""
        return np.packbits(codes < 0), None if codes.all() else np.packbits(codes != MISSING)

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> np.ndarray:
        signs, observed = (
            1 if bits is None else np.unpackbits(bits, count=math.prod(shape)).view(np.int8)
            for bits in packed
        )
        return np.reshape(observed - 2 * signs, shape)


SIGNS = Signs()


def observed_in(ops: Ops, mask: Tensor | None, locate: Locate = lambda at: at) -> Tensor:
    """A mask of 0 and 1 as booleans."""
    if mask is None or ops.dtype(mask) == "bool":
        return mask
    refuse(ops, mask, (mask != 0) & (mask != 1), locate, _bad_mask)
    return mask == 1


def refuse(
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
    return (
        "For counts or ratings, use generalized_parafac. Or recode them as presence with "
        f"`{name}.clip(0, 1)`."
    )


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
        f"index {index}. In a mask, weights are not supported: pass `mask > 0`, and the "
        "weights as cell_weights."
    )
