"""What a sweep computes in each cell.

A rule maps the cells' codes and the values of some tensors to a loss and to outputs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._families.likelihood import LEAST_VARIANCE, Kernel, Kernels, Likelihood
from .._util.backend import Ops, Tensor

Outputs = tuple[Tensor | None, list[Tensor]]


@dataclass(frozen=True)
class Rule(ABC):
    likelihood: Likelihood

    @abstractmethod
    def __call__(self, ops: Ops, codes: Tensor, values: list[Tensor]) -> Outputs: ...

    def kernel(self, kernels: Kernels) -> Kernel | None:
        """This rule among its likelihood's kernels."""
        return None

    def task(self, kernels: Kernels) -> int | None:
        """Its number in the fused sweeps."""
        return None


class Slope(Rule):
    """The loss, and its derivative in the predictor."""

    def __call__(self, ops: Ops, codes: Tensor, values: list[Tensor]) -> Outputs:
        loss, slope = self.likelihood.loss_and_slope(ops, codes, values[0])
        return loss, [slope]

    def kernel(self, kernels: Kernels) -> Kernel | None:
        return kernels.slope

    def task(self, kernels: Kernels) -> int | None:
        return kernels.tasks and kernels.tasks[0]


class ExpectedSlope(Rule):
    """The loss averaged over a normal predictor, given its mean and its mean square.

    The outputs are the derivatives in those two.
    """

    def __call__(self, ops: Ops, codes: Tensor, values: list[Tensor]) -> Outputs:
        mean, square = values
        spread = ops.sqrt(ops.abs(square - mean * mean) + LEAST_VARIANCE)
        loss, by_mean, by_spread = self.likelihood.expected_loss(ops, codes, mean, spread)
        by_square = by_spread / (2 * spread)
        return loss, [by_mean - 2 * mean * by_square, by_square]

    def kernel(self, kernels: Kernels) -> Kernel | None:
        return kernels.expected_slope


class Curvature(Rule):
    """The second derivative of the loss in the predictor."""

    def __call__(self, ops: Ops, codes: Tensor, values: list[Tensor]) -> Outputs:
        return None, [self.likelihood.curvature(ops, codes, values[0])]

    def kernel(self, kernels: Kernels) -> Kernel | None:
        return kernels.curvature

    def task(self, kernels: Kernels) -> int | None:
        return kernels.tasks and kernels.tasks[1]


class Loss(Rule):
    """The loss as an output, so that a probe of ones totals it by slice."""

    def __call__(self, ops: Ops, codes: Tensor, values: list[Tensor]) -> Outputs:
        return None, [self.likelihood.loss_and_slope(ops, codes, values[0])[0]]


@dataclass(frozen=True)
class TemperedLoss(Rule):
    """A cell's loss d up to the limit c, and c (1 + log(d / c)) beyond it."""

    limit: float

    def __call__(self, ops: Ops, codes: Tensor, values: list[Tensor]) -> Outputs:
        loss = self.likelihood.loss_and_slope(ops, codes, values[0])[0]
        tail = self.limit * ops.log(ops.clip(loss / self.limit, 1, None))
        return ops.clip(loss, None, self.limit) + tail, []
