"""Families that users define."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor
from .base import Distribution, Terms
from .dictionary import Kinds

_OVERFLOW = 1e30
_STEP = 0.01  # of the difference that gives the curvature
_REACH, _HALVINGS = 30.0, 24  # of the search for each value's best predictor


class Family(ABC):
    """Subclass this to fit a loss of your own; :doc:`/counts` has an example.

    :meth:`loss` and :meth:`slope` get arrays of any backend. Write them with arithmetic and the
    functions of ``ops``: ``exp``, ``log``, ``log1p``, ``sqrt``, ``abs``, ``clip`` and ``where``.
    The loss should be convex in the predictor, whose useful values should be within 30 of zero.
    """

    #: For errors and summaries.
    name = "custom"
    #: The valid values, in words.
    needs = "finite numbers"

    def is_valid(self, values: np.ndarray) -> np.ndarray:
        """Which values a cell may hold."""
        return np.isfinite(values)

    @abstractmethod
    def loss(self, ops: Any, values: Tensor, predictor: Tensor) -> Tensor:
        """Each cell's negative log likelihood."""

    @abstractmethod
    def slope(self, ops: Any, values: Tensor, predictor: Tensor) -> Tensor:
        """The derivative of :meth:`loss` in the predictor."""

    @abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """The expected value of a cell."""


@dataclass(frozen=True)
class Custom(Distribution):
    link = "custom"

    given: Family

    def __post_init__(self) -> None:
        vars(self).update(name=self.given.name, needs=self.given.needs)

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.asarray(self.given.is_valid(values), bool)

    def score(self, kinds: Kinds) -> np.ndarray:
        """Where the slope turns, by bisection."""
        best = np.zeros(len(kinds.values))
        for halving in range(1, _HALVINGS):
            best -= np.sign(self.given.slope(NUMPY, kinds.values, best)) * _REACH / 2**halving
        return best

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        return self.given.loss(NUMPY, kinds.values, self.score(kinds))

    def terms(self, kinds: Kinds) -> Terms:
        return kinds.values, self.least_loss(kinds)

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        with np.errstate(all="ignore"):  # a line search backs off from an overflow
            found = [
                formula(ops, terms[0], predictor) for formula in (self.given.loss, self.given.slope)
            ]
        loss, slope = (ops.where(ops.abs(part) < _OVERFLOW, part, _OVERFLOW) for part in found)
        return loss - terms[1], slope

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        after, before = (self.given.slope(ops, terms[0], predictor + s) for s in (_STEP, -_STEP))
        return ops.abs(after - before) / (2 * _STEP)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self.given.mean(predictor)

    def needs_double(self, kinds: Kinds) -> bool:
        return True
