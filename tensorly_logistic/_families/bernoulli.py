"""The Bernoulli likelihood, on cells coded as signs.

With a symmetric link, one formula serves both outcomes: the loss is a function of the
*miss*, the sign times the predictor, which is large for a confident wrong prediction.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from .._kernels import numpy_signs as in_place
from .._util.backend import NUMPY, Ops, Tensor
from .likelihood import Kernels, Likelihood
from .links import LINKS, QUADRATURE, Link, Logit
from .signs import ONE, SIGNS, ZERO


@dataclass(frozen=True)
class Bernoulli(Likelihood):
    link: Link
    coding = SIGNS

    @property
    def curvature_bound(self) -> float:
        return self.link.curvature_bound

    def loss_and_slope(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
        loss, slope = self.link.loss_and_slope(ops, codes * predictor)
        return loss * ops.abs(codes), slope * codes

    def curvature(self, ops: Ops, codes: Tensor, predictor: Tensor) -> Tensor:
        return self.link.curvature(ops, codes * predictor) * ops.abs(codes)

    def best_constant(self, tally: np.ndarray) -> float:
        n_cells, n_ones = tally
        floor = 0.5 / (n_cells + 1)  # keeps it finite where all cells are alike
        return self.link.predictor(min(max(n_ones / max(n_cells, 1), floor), 1 - floor))

    def constant_terms(self, tally: np.ndarray, predictor: float) -> np.ndarray:
        signs, at = np.array([ZERO, ONE], float), np.full(2, predictor)
        terms = np.array([*self.loss_and_slope(NUMPY, signs, at), self.curvature(NUMPY, signs, at)])
        return terms @ [tally[0] - tally[1], tally[1]]

    def expected_loss(
        self, ops: Ops, codes: Tensor, mean: Tensor, spread: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        loss = by_mean = by_spread = 0.0
        for node, mass in QUADRATURE:  # the nodes are symmetric, so the sign may turn them
            value, slope = self.loss_and_slope(ops, codes, mean + codes * (node * spread))
            loss, by_mean = loss + mass * value, by_mean + mass * slope
            by_spread = by_spread + (mass * node) * (codes * slope)
        return loss, by_mean, by_spread

    def given_sampling(self, shifts: np.ndarray) -> Likelihood:
        return _CaseControl(self.link, shifts)

    def kernels(self, compiled: bool) -> Kernels:
        return _kernels(self.link.name, compiled) if self.link.name in LINKS else Kernels()


@cache
def _kernels(link: str, compiled: bool) -> Kernels:
    if not compiled:
        return in_place.KERNELS[link]
    from .._kernels import compiled_signs as bernoulli_compiled

    tasks = {"logit": (0, 1), "probit": (2, 3)}[link]
    slope, curvature = (partial(bernoulli_compiled.in_place, task) for task in tasks)
    expected = bernoulli_compiled.expected_slope if link == "logit" else None
    return Kernels(slope, curvature, expected, tasks)


@dataclass(frozen=True, eq=False)
class _CaseControl(Bernoulli):
    """Among all ones and a sample of zeros, each cell's log-odds are raised by its shift."""

    shifts: np.ndarray

    def _miss(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """The miss on the logit's scale, and its derivative in the link's own miss."""
        own = codes * predictor
        return self.link.log_odds(ops, own) + codes * self.shifts, self.link.log_odds_slope(
            ops, own
        )

    def loss_and_slope(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
        miss, stretch = self._miss(ops, codes, predictor)
        loss, slope = Logit().loss_and_slope(ops, miss)
        return loss, slope * stretch * codes

    def curvature(self, ops: Ops, codes: Tensor, predictor: Tensor) -> Tensor:
        miss, stretch = self._miss(ops, codes, predictor)
        return Logit().curvature(ops, miss) * stretch**2


BERNOULLI = {name: Bernoulli(link) for name, link in LINKS.items()}
