"""Cells of any finite value, as they are read before a family is applied to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor
from .likelihood import MISSING, Coding, Locate
from .signs import refuse

_ZERO = 2.0**-120  # the code of a zero, since 0 is that of a missing cell


def _not_finite(value: Any, index: Any) -> str:
    return f"The tensor has {value} at index {index}. Mark missing cells with NaN, or in mask."


@dataclass(frozen=True)
class Reals(Coding):
    """A value is its own code. A tally holds the number of cells and their sum."""

    def encode(
        self,
        ops: Ops,
        values: Tensor,
        observed: Tensor | None,
        locate: Locate,
        are_stored: bool = False,
    ) -> Tensor:
        is_narrow = "float" in ops.dtype(values) and ops.dtype(values) != "float64"
        has_double = ops is NUMPY or (ops.has_double(ops.device(values)) and not is_narrow)
        values = ops.cast(values, "float64" if has_double else "float32")
        known = values == values if observed is None else (values == values) & observed
        refuse(ops, values, known & (ops.abs(values) == np.inf), locate, _not_finite)
        codes = ops.where(known, values, float(MISSING))
        return ops.where(known & (values == 0), _ZERO, codes)

    def decode(self, codes: Tensor) -> Tensor:
        return codes * (codes != _ZERO)

    def tally(self, ops: Ops, codes: Tensor, weights: np.ndarray | None = None) -> np.ndarray:
        if weights is not None:
            return np.array([weights.sum(), weights @ codes])
        return np.array([int(ops.count_nonzero(codes)), float(ops.sum(codes))])

    def information(self, tally: np.ndarray) -> float:
        return float(tally[0])


REALS = Reals()
