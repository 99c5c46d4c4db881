"""A link maps the probability of a one to the linear predictor.

Losses are functions of the miss, as `bernoulli` defines it, so links must be symmetric.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.special

from .._util.backend import Ops, Tensor

# exp(-SATURATION) is lost in any sum, yet far enough from zero to avoid denormals.
SATURATION = 36.0


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    curvature_bound: ClassVar[float]  # no cell's loss curves more: the MM solvers rely on it

    @abstractmethod
    def predictor(self, probability: float) -> float:
        """Return the constant predictor that gives this probability."""

    @abstractmethod
    def probability(self, ops: Ops, predictor: Tensor) -> Tensor: ...

    @abstractmethod
    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor: ...

    def log_odds_slope(self, ops: Ops, predictor: Tensor) -> Tensor:
        return self.loss_and_slope(ops, predictor)[1] + self.loss_and_slope(ops, -predictor)[1]

    @abstractmethod
    def loss(self, ops: Ops, miss: Tensor) -> Tensor:
        """Return each cell's negative log likelihood, in the backend's own single operation."""

    @abstractmethod
    def loss_and_slope(self, ops: Ops, miss: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's negative log likelihood, and its derivative in ``miss``."""

    @abstractmethod
    def curvature(self, ops: Ops, miss: Tensor) -> Tensor:
        """Return the second derivative of the loss."""

    @abstractmethod
    def average_probability(self, ops: Ops, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the probability averaged over a normal predictor."""


def normal_quadrature(n_nodes: int) -> tuple[tuple[float, float], ...]:
    """Return Gauss-Hermite nodes and masses for the standard normal."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(n_nodes)
    return tuple(zip(nodes.tolist(), (masses / masses.sum()).tolist(), strict=True))


QUADRATURE = normal_quadrature(5)  # for the loss under a posterior


class Logit(Link):
    name = "logit"
    curvature_bound = 0.25

    def predictor(self, probability: float) -> float:
        return float(scipy.special.logit(probability))

    def probability(self, ops: Ops, predictor: Tensor) -> Tensor:
        return ops.special("expit", predictor)

    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor:
        return predictor

    def log_odds_slope(self, ops: Ops, predictor: Tensor) -> Tensor:
        return 1.0

    def loss(self, ops: Ops, miss: Tensor) -> Tensor:
        return ops.softplus(miss)

    def loss_and_slope(self, ops: Ops, miss: Tensor) -> tuple[Tensor, Tensor]:
        odds = ops.exp(ops.clip(miss, -SATURATION, SATURATION))
        return ops.log1p(odds) + ops.clip(miss - SATURATION, 0, None), odds / (1 + odds)

    def curvature(self, ops: Ops, miss: Tensor) -> Tensor:
        odds = ops.exp(ops.clip(miss, -SATURATION, SATURATION))
        return odds / (1 + odds) ** 2

    def average_probability(self, ops: Ops, mean: Tensor, variance: Tensor) -> Tensor:
        # The usual probit approximation is far too large in the tails, where rare events lie.
        spread = ops.sqrt(variance)
        terms = (
            mass * self.probability(ops, mean + z * spread) for z, mass in normal_quadrature(32)
        )
        return ops.clip(sum(terms), 0, 1)


FAR = 12.0  # beyond this, the probit's slope less the miss is lost to cancellation
FAR_IN_SINGLE = 8.0
MILLS_SCALE = 0.3


def interpolant(function: Any, degree: int, domain: list[float]) -> tuple[float, ...]:
    """Return the coefficients of a Chebyshev interpolant, from the highest power down."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


def _mills_over_near(near: np.ndarray) -> np.ndarray:
    size = (1 / near - 1) / MILLS_SCALE
    return math.sqrt(math.pi / 2) * scipy.special.erfcx(size / math.sqrt(2)) / near


# Mills' ratio, the normal tail beyond x over the density at x, is near * polyval(MILLS, near) with
# near = 1 / (1 + MILLS_SCALE * x), to the precision of float32.
MILLS = interpolant(_mills_over_near, 9, [0, 1])


def far_curvature(miss: Tensor) -> Tensor:
    """Return the probit's curvature at a large miss, by its asymptotic series."""
    inverse = 1 / (miss * miss)
    return 1 - inverse * (1 - inverse * (6 - 50 * inverse))


class Probit(Link):
    name = "probit"
    curvature_bound = 1.0

    def predictor(self, probability: float) -> float:
        return float(scipy.special.ndtri(probability))

    def probability(self, ops: Ops, predictor: Tensor) -> Tensor:
        return ops.special("ndtr", predictor)

    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor:
        return ops.special("log_ndtr", predictor) - ops.special("log_ndtr", -predictor)

    def loss(self, ops: Ops, miss: Tensor) -> Tensor:
        return -ops.special("log_ndtr", -miss)

    def _terms(self, ops: Ops, miss: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the loss, its slope (the inverse Mills ratio), and that slope less the miss."""
        loss, is_far = self.loss(ops, miss), miss > FAR
        near = ops.exp(ops.clip(loss - miss * miss / 2, -SATURATION, 10)) / math.sqrt(2 * math.pi)
        far = fraction = ops.clip(miss, FAR, None)
        for depth in range(9, 1, -1):  # Laplace's continued fraction
            fraction = far + depth / fraction
        return (
            loss,
            ops.where(is_far, far + 1 / fraction, near),
            ops.where(is_far, 1 / fraction, near - miss),
        )

    def loss_and_slope(self, ops: Ops, miss: Tensor) -> tuple[Tensor, Tensor]:
        return self._terms(ops, miss)[:2]

    def curvature(self, ops: Ops, miss: Tensor) -> Tensor:
        _, slope, excess = self._terms(ops, miss)
        return slope * excess

    def average_probability(self, ops: Ops, mean: Tensor, variance: Tensor) -> Tensor:
        return self.probability(ops, mean / ops.sqrt(1 + variance))


LOGIT = Logit()
LINKS: dict[str, Link] = {link.name: link for link in (LOGIT, Probit())}
