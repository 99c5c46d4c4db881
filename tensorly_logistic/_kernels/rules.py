"""A rule is what a pass computes in each cell: a loss, and outputs to multiply with probes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from .._families.base import Cells, Family
from .._families.links import QUADRATURE
from .._util.backend import Ops, Tensor
from .stored import Stored

Outputs = tuple[Tensor | None, list[Tensor]]

SLOPE, CURVATURE, EXPECTED_SLOPE = range(3)  # the tasks that kernels know
LEAST_VARIANCE = 1e-6  # added to a predictor's, to keep slopes in it clear of rounding error


@dataclass(frozen=True)
class Rule(ABC):
    family: Family
    task: ClassVar[int | None] = None

    @abstractmethod
    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        """Return the weighted loss and outputs, given the value of each input tensor."""

    def __call__(self, ops: Ops, stored: Stored, inputs: list[Tensor]) -> Outputs:
        cells = stored.unpacked(ops, self.family.coding, ops.dtype(inputs[0]))
        return self.apply(ops, cells, inputs)

    @property
    def can_compile(self) -> bool:
        return self.task is not None and self.family.kernel() is not None

    def _excess(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return cells.weighted(self.family.excess_and_slope(ops, cells, cells.shifted(predictor))[0])


class Slope(Rule):
    """The output is the loss's derivative in the predictor."""

    task = SLOPE

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        excess, slope = self.family.excess_and_slope(ops, cells, cells.shifted(inputs[0]))
        return cells.weighted(excess), [cells.weighted(slope)]


class Curvature(Rule):
    """The output is the loss's second derivative in the predictor."""

    task = CURVATURE

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [cells.weighted(self.family.curvature(ops, cells, cells.shifted(inputs[0])))]


class ExpectedSlope(Rule):
    """The loss is averaged over a normal predictor, whose mean and mean square are the inputs.

    The outputs are the derivatives in those two.
    """

    task = EXPECTED_SLOPE
    raw: ClassVar[float] = 1.0  # how much of the squared mean the second input includes

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        (mean, square), centre = inputs, cells.shifted(inputs[0])
        spread = ops.sqrt(ops.abs(square - self.raw * mean * mean) + LEAST_VARIANCE)
        loss = by_mean = by_spread = 0.0
        for node, mass in QUADRATURE:
            excess, slope = self.family.excess_and_slope(ops, cells, centre + node * spread)
            loss, by_mean = loss + mass * excess, by_mean + mass * slope
            by_spread = by_spread + (mass * node) * slope
        by_square = cells.weighted(by_spread) / (2 * spread)
        by_mean = cells.weighted(by_mean) - (2 * self.raw) * mean * by_square
        return cells.weighted(loss), [by_mean, by_square]


class CentredSlope(ExpectedSlope):
    """This is `ExpectedSlope` with the variance in the place of the mean square."""

    raw = 0.0


class SecondOrderSlope(Rule):
    """This approximates `CentredSlope` by the curvature, where a loss is not one cell's alone."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        centre = cells.shifted(inputs[0])
        excess, slope = self.family.excess_and_slope(ops, cells, centre)
        half = self.family.curvature(ops, cells, centre) / 2
        return cells.weighted(excess + half * inputs[1]), [*map(cells.weighted, (slope, half))]


def expectation_rule(family: Family) -> Rule:
    """Return the rule for a family's expected loss, given a predictor's mean and variance."""
    return (CentredSlope if family.share_mode is None else SecondOrderSlope)(family)


class Loss(Rule):
    """The output is the loss itself, so that a probe of ones totals it by slice."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [self._excess(ops, cells, inputs[0])]


class Count(Rule):
    """The output is how many observations a cell stands for: its weight times its trials."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        trials = 1 if cells.trials is None else cells.trials
        return None, [cells.weighted(0 * inputs[0] + trials)]


@dataclass(frozen=True)
class TemperedLoss(Rule):
    """A cell's loss d counts as it is up to the limit c, and as c (1 + log(d / c)) beyond it."""

    limit: float

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        loss = self._excess(ops, cells, inputs[0])
        tail = self.limit * ops.log(ops.clip(loss / self.limit, 1, None))
        return ops.clip(loss, None, self.limit) + tail, []
