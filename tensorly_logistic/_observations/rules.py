"""What a sweep computes in each cell.

A rule maps the cells' signs (-1 for a one, +1 for a zero, 0 if missing) and the
values of some CP tensors to a loss and to outputs. All are zero in missing cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from .._core.backend import Ops, Tensor
from .._core.links import Link, normal_quadrature

Cellwise = tuple[Tensor | None, list[Tensor]]


class Rule(Protocol):
    def __call__(self, ops: Ops, signs: Tensor, values: list[Tensor]) -> Cellwise: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class Slope:
    """The loss, and its derivative in the predictor."""

    link: Link

    def __call__(self, ops: Ops, signs: Tensor, values: list[Tensor]) -> Cellwise:
        loss, slope = self.link.loss_and_slope(ops, signs * values[0])
        return loss * ops.abs(signs), [slope * signs]


QUADRATURE = normal_quadrature(5)
LEAST_VARIANCE = 1e-6  # keeps the slope in the variance clear of rounding error


@dataclass(frozen=True)
class ExpectedSlope:
    """The loss averaged over a normal predictor, given its mean and its mean square.

    The outputs are the derivatives in those two.
    """

    link: Link

    def __call__(self, ops: Ops, signs: Tensor, values: list[Tensor]) -> Cellwise:
        mean, square = values
        miss, spread = signs * mean, ops.sqrt(ops.abs(square - mean * mean) + LEAST_VARIANCE)
        loss = by_miss = by_spread = 0.0
        for node, mass in QUADRATURE:
            value, slope = self.link.loss_and_slope(ops, miss + node * spread)
            loss, by_miss = loss + mass * value, by_miss + mass * slope
            by_spread = by_spread + (mass * node) * slope
        observed = ops.abs(signs)
        by_square = observed * by_spread / (2 * spread)
        return observed * loss, [signs * by_miss - 2 * mean * by_square, by_square]


@dataclass(frozen=True)
class Curvature:
    """The second derivative of the loss in the predictor."""

    link: Link

    def __call__(self, ops: Ops, signs: Tensor, values: list[Tensor]) -> Cellwise:
        return None, [self.link.curvature(ops, signs * values[0]) * ops.abs(signs)]


@dataclass(frozen=True)
class Loss:
    """The loss as an output, so that a probe of ones totals it by slice."""

    link: Link

    def __call__(self, ops: Ops, signs: Tensor, values: list[Tensor]) -> Cellwise:
        return None, [Slope(self.link)(ops, signs, values)[0]]


def centred(signs: Tensor, rate: float) -> Tensor:
    """``x - rate`` in observed cells and zero elsewhere, from float signs."""
    return signs * ((0.5 - rate) * signs - 0.5)
