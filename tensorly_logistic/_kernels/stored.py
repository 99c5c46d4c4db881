"""Cells are stored as codes, with any further numbers beside them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._families.base import Cells, Family
from .._families.codings import MISSING, SIGNS, Coding
from .._util.backend import NUMPY, Ops, Tensor
from .boxes import Box, Indices

Flat = tuple[np.ndarray, ...]  # signs, reals and each of the `Numbers`, of which some are empty

_NO_SIGNS, _NO_FLOATS = np.empty(0, np.int8), np.empty(0, np.float32)


class Numbers(NamedTuple):
    """Each is None or an array with all the tensor's modes, of which some may have size 1."""

    weights: Any = None
    trials: Any = None
    offsets: Any = None
    slices: Any = None

    @property
    def given(self) -> list[Any]:
        return [array for array in self if array is not None]

    def changed(self, change: Callable[[Any], Any]) -> Numbers:
        return Numbers(*(None if array is None else change(array) for array in self))

    def within(self, box: Box) -> Numbers:
        return self.changed(lambda array: array[_where_varying(array, box, slice(None))])

    def at(self, indices: Indices) -> Numbers:
        """Return the numbers of these cells, in a shape that broadcasts against them."""
        first = np.zeros([1] * indices[0].ndim, int)
        return self.changed(lambda array: array[_where_varying(array, indices, first)])


def _where_varying(array: np.ndarray, index: Any, otherwise: Any) -> tuple[Any, ...]:
    return tuple(i if n > 1 else otherwise for i, n in zip(index, array.shape, strict=True))


NO_NUMBERS = Numbers()


class Stored(NamedTuple):
    """These are the codes of some cells and their numbers, which broadcast against them."""

    codes: Tensor
    numbers: Numbers = NO_NUMBERS
    counts: np.ndarray | None = None  # how many cells each stands for, if not one

    def rows(self, chosen: slice) -> Stored:
        return Stored(self.codes[chosen], self.numbers.changed(lambda array: array[chosen]))

    def flattened(self) -> Flat:
        """Return the arrays with the same types whatever is stored, as compiled passes need."""
        codes = self.codes.ravel()
        both = (codes, _NO_FLOATS) if codes.dtype == np.int8 else (_NO_SIGNS, codes)
        return *both, *[_NO_FLOATS if each is None else each.ravel() for each in self.numbers]

    def unpacked(self, ops: Ops, coding: Coding, dtype: str = "float64") -> Cells:
        """Return plain arrays, in which a missing cell has the weight 0 and the value 0 or 1."""
        values, observed = ops.cast(coding.decode(self.codes), dtype), self.codes != MISSING
        weights = self.numbers.weights
        if self.counts is not None:
            weights = self.counts if weights is None else weights * self.counts
        if ops is not NUMPY or not observed.all():
            observed = ops.cast(observed, dtype)
            values = values if coding == SIGNS else values + (1 - observed)
            weights = observed if weights is None else weights * observed
        return Cells(values, weights, *self.numbers[1:])


def centred_scores(ops: Ops, family: Family, stored: Stored, mean: float, dtype: str) -> Tensor:
    """Return each observed cell's score less the mean, in single precision, and 0 elsewhere."""
    cells = stored.unpacked(ops, family.coding, dtype)
    return ops.cast(cells.weighted(family.score(ops, cells) - mean), "float32")
