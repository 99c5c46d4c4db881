"""Users define a family by its loss, and an adapter derives the rest."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor, is_tracked
from . import base
from .base import Cells, Total

_OVERFLOW = 1e30
_STEP = 0.01  # of the difference that gives the curvature: shorter ones lose it to rounding
_REACH = 30.0  # of the search for each value's best predictor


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
        """Tell which values a cell may hold."""
        return np.isfinite(values)

    @abstractmethod
    def loss(self, ops: Any, values: Tensor, predictor: Tensor) -> Tensor:
        """Return each cell's negative log likelihood."""

    @abstractmethod
    def slope(self, ops: Any, values: Tensor, predictor: Tensor) -> Tensor:
        """Return the derivative of :meth:`loss` in the predictor."""

    @abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """Return the expected value of a cell."""

    def sample(self, rng: np.random.Generator, predictor: np.ndarray) -> np.ndarray | None:
        """Return a new value for each cell. Only a model's ``sample`` needs this."""
        return None


def _finite(formula: Any, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
    """Apply a user's formula, which may overflow in a missing cell or during a line search."""
    with np.errstate(all="ignore"):
        found = formula(ops, cells.values, predictor)
    return ops.where(ops.abs(found) < _OVERFLOW, found, _OVERFLOW)


@dataclass(frozen=True, eq=False)
class Custom(base.Family):
    """This adapter gives a user's `Family` the methods of the built-in ones."""

    link = "custom"

    given: Family

    def __post_init__(self) -> None:
        vars(self).update(name=self.given.name, needs=self.given.needs)

    def admits(self, cells: Cells) -> np.ndarray:
        return np.asarray(self.given.is_valid(cells.values), bool)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        loss = _finite(self.given.loss, ops, cells, predictor)
        return loss, _finite(self.given.slope, ops, cells, predictor)

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        ends = [_finite(self.given.slope, ops, cells, predictor + s) for s in (_STEP, -_STEP)]
        return ops.abs(ends[0] - ends[1]) / (2 * _STEP)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        if is_tracked(predictor):
            raise TypeError(
                "Your own family's mean is written for NumPy, so it cannot pass a gradient on. "
                "Apply your formula to the model's predictor()."
            )
        return self.given.mean(predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        drawn = self.given.sample(rng, predictor)
        return super().draw(rng, predictor, sizes) if drawn is None else drawn

    def score(self, ops: Ops, cells: Cells, n_halvings: int = 10) -> Tensor:
        """Return the predictor at which the slope turns, by bisection."""
        best = 0 * cells.values
        for halving in range(1, n_halvings):
            slope = _finite(self.given.slope, ops, cells, best)
            best = best - ops.sign(slope) * (_REACH / 2**halving)
        return best

    def _least_loss(self, cells: Cells) -> np.ndarray:
        return self.excess_and_slope(NUMPY, cells, self.score(NUMPY, cells, 24))[0]

    def saturated_loss(self, total: Total) -> float:
        return float(total(self._least_loss))

    floor = saturated_loss

    def needs_double(self, extremes: Cells) -> bool:
        return True

    def parameters(self) -> dict[str, Any]:
        return {}
