"""A cell is stored as a code: one signed byte for 0 and 1, or a float for any other value."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor

Locate = Callable[[tuple[int, ...]], tuple[int, ...]]  # from a piece's index to the tensor's

MISSING = 0  # in every coding, so that masks can multiply
ONE, ZERO = -1, 1  # the sign with which a larger predictor makes the cell's loss larger
REAL_ZERO = 2.0**-120


class Coding(ABC):
    """A coding says which values cells may hold, and how they are stored."""

    @abstractmethod
    def encode(
        self, ops: Ops, values: Tensor, observed: Any, locate: Locate, are_stored: bool = False
    ) -> Tensor:
        """Return the codes, with NaN as missing, or raise an error that locates an invalid value.

        ``are_stored`` says that the values are those of a sparse array, which need other advice.
        """

    @abstractmethod
    def decode(self, codes: Tensor) -> Tensor:
        """Return the values, with 0 in missing cells."""

    @abstractmethod
    def tally(self, ops: Ops, codes: Tensor, counts: np.ndarray | None = None) -> np.ndarray:
        """Return the number and the sum of the observed cells, each taken ``counts`` times."""

    def narrowed(self, ops: Ops, codes: Tensor, dtype: str) -> Tensor:
        """Return the codes as a pass in this precision takes them."""
        return codes

    def pack(self, codes: np.ndarray) -> Any:
        """Return the smallest form in which to keep codes between passes."""
        narrow = self.narrowed(NUMPY, codes, "float32")
        return narrow if np.array_equal(narrow, codes) else codes

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> np.ndarray:
        return packed.astype(float)

    def code_of(self, value: float) -> Any:
        return self.encode(NUMPY, np.array([value]), None, lambda at: at)[0]


@dataclass(frozen=True)
class Signs(Coding):
    """The values 0 and 1 are stored as the signs `ZERO` and `ONE`."""

    def encode(
        self, ops: Ops, values: Tensor, observed: Any, locate: Locate, are_stored: bool = False
    ) -> Tensor:
        zeros, ones = values == 0, values == 1
        valid = zeros | ones
        if not ops.all(valid):
            known = values == values if observed is None else (values == values) & observed

            def explain(*found: Any) -> str:
                distinct = np.unique(ops.fetch(values)[ops.fetch(known)]).astype(float)
                return _bad_value(distinct, are_stored, *found)

            refuse(ops, values, known & ~valid, locate, explain)
        signs = ops.cast(zeros, "int8") - ops.cast(ones, "int8")
        return signs if observed is None else signs * ops.cast(observed, "int8")

    def decode(self, codes: Tensor) -> Tensor:
        return codes < 0

    def tally(self, ops: Ops, codes: Tensor, counts: np.ndarray | None = None) -> np.ndarray:
        if counts is not None:
            return np.array([counts.sum(), counts[codes < 0].sum()])
        return np.array([int(ops.count_nonzero(codes)), int(ops.count_nonzero(codes < 0))])

    def pack(self, codes: np.ndarray) -> Any:
        """Return a bit for each cell, or two if some are missing."""
        return np.packbits(codes < 0), None if codes.all() else np.packbits(codes != MISSING)

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> np.ndarray:
        signs, observed = (
            1 if bits is None else np.unpackbits(bits, count=math.prod(shape)).view(np.int8)
            for bits in packed
        )
        return np.reshape(observed - 2 * signs, shape)


@dataclass(frozen=True)
class Reals(Coding):
    """A finite value is its own code, except that 0 is stored as `REAL_ZERO`."""

    def encode(
        self, ops: Ops, values: Tensor, observed: Any, locate: Locate, are_stored: bool = False
    ) -> Tensor:
        is_narrow = "float" in ops.dtype(values) and ops.dtype(values) != "float64"
        has_double = ops is NUMPY or (ops.has_double(ops.device(values)) and not is_narrow)
        codes = ops.cast(values, "float64" if has_double else "float32")
        known = ops.abs(codes) < np.inf
        if not ops.all(known):
            wrong = ~known & (codes == codes)
            refuse(ops, codes, wrong if observed is None else wrong & observed, locate, _not_finite)
        known = known if observed is None else known & observed
        codes = codes + ops.cast(codes == 0, ops.dtype(codes)) * REAL_ZERO
        return codes if ops.all(known) else ops.where(known, codes, float(MISSING))

    def decode(self, codes: Tensor) -> Tensor:
        return codes * (codes != REAL_ZERO)

    def tally(self, ops: Ops, codes: Tensor, counts: np.ndarray | None = None) -> np.ndarray:
        if counts is not None:
            return np.array([counts.sum(), counts @ codes])
        return np.array([int(ops.count_nonzero(codes != MISSING)), float(ops.sum(codes))])

    def narrowed(self, ops: Ops, codes: Tensor, dtype: str) -> Tensor:
        with np.errstate(over="ignore"):
            narrow = ops.cast(codes, dtype)
        lost = (narrow == MISSING) & (codes != MISSING)
        return ops.where(lost, REAL_ZERO, narrow) if ops.any(lost) else narrow


SIGNS, REALS = Signs(), Reals()


def observed_in(ops: Ops, mask: Tensor | None, locate: Locate = lambda at: at) -> Tensor:
    """Return a mask of 0 and 1 as booleans."""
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


def recoding_advice(distinct: np.ndarray, name: str) -> str:
    """Return what to do with these sorted distinct values. It never merges two of them.

    Arithmetic keeps missing cells, masks and labels, which a comparison would not.
    """
    if not np.isfinite(distinct).all():
        return "Mark missing cells with NaN, or with a 0 in mask."
    low, high = distinct[[0, -1]].tolist()
    if set(distinct.tolist()) <= {-1, 0, 1}:
        return (
            f"Recode -1/1 data with `({name} + 1) / 2`. If instead -1, or 0 beside it, means "
            "unknown, also give those cells a 0 in mask."
        )
    kind = "proportions" if low >= 0 and high <= 1 else "counts, ratings or real numbers"
    advice = f"For {kind}, use generalized_parafac."
    if len(distinct) == 2:
        shifted = f"({name} {'-' if low > 0 else '+'} {abs(low)!r})" if low else name
        advice += f" If {low:.9g} means no and {high:.9g} yes, use `{shifted} / {high - low!r}`."
    return f"{advice} If a value stands for a missing cell, make it NaN or give it a 0 in mask."


def _bad_value(distinct: np.ndarray, are_stored: bool, value: float, index: Any) -> str:
    found = f"The tensor must hold 0, 1 or NaN, but has {value:.9g} at index {index}."
    if not are_stored:
        return f"{found} {recoding_advice(distinct, 'tensor')}"
    return (
        f"{found} {recoding_advice(distinct, 'tensor.data')} Put any result in the stored values "
        "of a copy, with repeated cells summed first, so that no stored cell is dropped. If the "
        "cells that are not stored are unknown, pass that copy to from_sparse with "
        "absent='missing'."
    )


def _bad_mask(value: float, index: tuple[int, ...]) -> str:
    return (
        f"mask must be 1 where a cell is observed and 0 elsewhere, but has {value:.9g} at "
        f"index {index}. In a mask, weights are not supported: pass `mask > 0`, and the "
        "weights as cell_weights."
    )


def _not_finite(value: Any, index: Any) -> str:
    return f"The tensor has {value} at index {index}. Mark missing cells with NaN, or in mask."
