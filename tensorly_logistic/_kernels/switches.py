"""These rules give what a cell's expected loss would be with a term, less that without it.

Their inputs are the mean and variance of the predictor without the term, and then of the term.
Their outputs are that difference, and the loss's slope and curvature with the term.
"""

from __future__ import annotations

from typing import ClassVar

from .._families.base import Cells, Family
from .._families.binomial import Binomial
from .._util.backend import Ops, Tensor
from .rules import LEAST_VARIANCE, Outputs, Rule

_TINY = 1e-30


class Switch(Rule):
    """Each expectation is taken a standard deviation to either side, which is exact for cubics."""

    n_inputs: ClassVar[int] = 4

    def _expected(self, ops: Ops, cells: Cells, mean: Tensor, variance: Tensor) -> list[Tensor]:
        """Return twice the expected loss, slope and curvature."""
        spread = ops.sqrt(ops.abs(variance) + LEAST_VARIANCE)
        (low, falling), (high, rising) = (
            self.family.excess_and_slope(ops, cells, at) for at in (mean - spread, mean + spread)
        )
        return [low + high, falling + rising, (rising - falling) / spread]

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        rest, variance, term, own = cells.shifted(inputs[0]), *inputs[1:]
        without = self._expected(ops, cells, rest, variance)[0]
        loss, *derivatives = self._expected(ops, cells, rest + term, variance + own)
        return None, [cells.weighted(each / 2) for each in (loss - without, *derivatives)]


class _SwitchOfFibres(Switch):
    """A fibre of shares has one loss, so its expectation is taken to second order."""

    def _expected(self, ops: Ops, cells: Cells, mean: Tensor, variance: Tensor) -> list[Tensor]:
        excess, slope = self.family.excess_and_slope(ops, cells, mean)
        curvature = self.family.curvature(ops, cells, mean)
        return [2 * excess + curvature * variance, 2 * slope, 2 * curvature]


class _SwitchOfOneShare(Switch):
    """With the others held still, a share is binomial. A fifth input is the term as it is now."""

    n_inputs = 5

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        rest, variance, term, own, now = inputs
        means = (
            self.family.excess_and_slope(ops, cells, cells.shifted(rest + now))[1] + cells.values
        )
        observed = ops.cast(cells.weighted(0 * means + 1) != 0, ops.dtype(means))
        totals = ops.sum(cells.values * observed, 1)[:, None] + 0 * means
        log_odds = ops.log(ops.clip(means, _TINY, None)) - ops.log(
            ops.clip(totals - means, _TINY, None)
        )
        alone = Cells(cells.values * observed, cells.weights, totals + _TINY)
        return Switch(Binomial()).apply(ops, alone, [log_odds - now, variance, term, own])


def switch_rule(family: Family, mode: int) -> Switch:
    """Return the rule for a term that is switched in single slices of this mode."""
    if family.share_mode is None:
        return Switch(family)
    return (_SwitchOfOneShare if family.share_mode == mode else _SwitchOfFibres)(family)
