"""These families are for 0s and 1s and for successes in trials, with the links that they use.

A link maps the probability of a one to the predictor, and must be symmetric. Then one formula
serves both outcomes: the loss is a function of the *miss*, (1 - 2 y) times the predictor, which is
large for a confident wrong prediction.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.special
from scipy.special import betaln

from .._util.backend import NUMPY, Ops, Tensor, ops_of
from .._util.checks import check_choice
from .base import MOST_FOR_SINGLE, SIGNS, Cells, Census, Family, Nodes, Total, ones
from .numeric import are_counts

# exp(-SATURATION) is lost in any sum, yet far enough from zero to avoid denormals.
SATURATION = 36.0


FAR = 12.0  # beyond this, the probit's slope less the miss is lost to cancellation
FAR_IN_SINGLE = 8.0
MILLS_SCALE = 0.3

Answer = tuple[float, list[np.ndarray]]

_FEWEST_MERGED = 2048  # cells; with fewer, the calls cost more than the logarithms that they save

LEAST_RATE = 1e-18  # keeps the loss finite at a one that nothing explains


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


def normal_quadrature(n_nodes: int) -> Nodes:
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


def _sum_of_log1p(odds: np.ndarray, log_largest: float) -> float:
    """Save logarithms by log1p(a) + log1p(b) = log1p(a + b + a b), while that cannot overflow."""
    room = math.log(np.finfo(odds.dtype).max) / (max(log_largest, 0) + 1)
    while room > 2 and odds.size % 2 == 0 and odds.size > _FEWEST_MERGED:
        first, second = odds.reshape(2, -1)
        odds, room = first * second, room / 2
        odds += first
        odds += second
    return float(NUMPY.log1p(odds).sum())


def _logit_slope(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    """Return the loss log(1 + exp(miss)) and its slope, with one exponential a cell."""
    miss = values[0]
    scratch = signs.astype(miss.dtype)
    miss *= scratch
    worst = float(miss.max())
    excess = float(np.maximum(miss - SATURATION, 0).sum()) if worst > SATURATION else 0.0
    odds = np.exp(miss.clip(-SATURATION, SATURATION, out=miss), out=miss)
    signed_odds = np.multiply(scratch, odds, out=scratch)
    np.abs(signed_odds, out=odds)  # zero in missing cells, which so add no loss
    loss = excess + _sum_of_log1p(odds, min(worst, SATURATION))
    signed_odds /= np.add(odds, 1, out=odds)
    return loss, [signed_odds]


def _logit_curvature(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    odds = np.exp(values[0].clip(-SATURATION, SATURATION, out=values[0]), out=values[0])
    whole = odds + 1
    whole *= whole
    odds /= whole
    odds *= signs != 0
    return 0.0, [odds]


def _expected_logit(
    signs: np.ndarray, centre: np.ndarray, spread: np.ndarray, nodes: Nodes, has_slopes: bool
) -> Sequence[np.ndarray]:
    """Do as `Family.expected` does, at all nodes at once and mostly in place."""
    steps, masses = np.array(nodes, centre.dtype).T
    miss = np.multiply.outer(steps, spread.ravel())
    miss += (centre * signs).ravel()
    beyond = masses @ np.maximum(miss - SATURATION, 0) if miss.max(initial=0) > SATURATION else None
    odds = np.exp(miss.clip(-SATURATION, SATURATION, out=miss), out=miss)
    whole = odds + 1
    slopes = (
        np.array([masses, masses * steps]) @ np.divide(odds, whole, out=odds)
        if has_slopes
        else None
    )
    loss = masses @ np.log(whole, out=whole)
    loss = (loss if beyond is None else loss + beyond).reshape(centre.shape)
    if slopes is None:
        return (loss,)
    return loss, slopes[0].reshape(centre.shape) * signs, slopes[1].reshape(centre.shape)


def _probit_terms(miss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss and its slope, in float32 by a polynomial that is faster than SciPy."""
    if miss.dtype != np.float32:
        return LINKS["probit"].loss_and_slope(NUMPY, miss)
    near = np.abs(miss)
    near *= MILLS_SCALE
    near += 1
    ratio = MILLS[0] * np.reciprocal(near, out=near)
    for coefficient in MILLS[1:]:
        ratio += coefficient
        ratio *= near
    log_density = np.square(miss, out=near)
    log_density *= -0.5
    log_density -= math.log(2 * math.pi) / 2
    slope = np.exp(log_density.clip(-SATURATION))
    tail = slope * ratio
    slope /= 1 - tail
    loss = np.negative(NUMPY.log1p(np.negative(tail, out=tail)), out=tail)
    wrong = np.flatnonzero(miss > 0)
    ratio = ratio.take(wrong)
    loss.put(wrong, -np.log(ratio) - log_density.take(wrong))
    slope.put(wrong, 1 / ratio)
    return loss, slope


def _probit_slope(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    factors = signs.astype(values[0].dtype)
    loss, slope = _probit_terms(np.multiply(values[0], factors, out=values[0]))
    slope *= factors
    loss *= np.abs(factors, out=factors)
    return float(loss.sum()), [slope]


def _probit_curvature(signs: np.ndarray, values: list[np.ndarray]) -> Answer:
    miss = values[0] * signs
    if miss.dtype != np.float32:
        return 0.0, [LINKS["probit"].curvature(NUMPY, miss) * (signs != 0)]
    slope, is_far = _probit_terms(miss)[1], miss > FAR_IN_SINGLE
    curvature = slope * (slope - miss) * (signs != 0)
    curvature[is_far] = far_curvature(miss[is_far])
    return 0.0, [curvature]


KERNELS = {
    "logit": (_logit_slope, _logit_curvature),
    "probit": (_probit_slope, _probit_curvature),
}


def inner_share(share: float, n_cells: float) -> float:
    """Return a share that is at least half a cell away from 0 and from 1."""
    floor = 0.5 / (n_cells + 1)
    return float(np.clip(share, floor, 1 - floor))


def largest(numbers: np.ndarray | None) -> float:
    return 1.0 if numbers is None else float(numbers.max())


@dataclass(frozen=True)
class Bernoulli(Family):
    name, needs, coding = "binary", "0 or 1", SIGNS

    link: str = "logit"

    def __post_init__(self) -> None:
        vars(self).update(in_place=KERNELS[check_choice("link", self.link, LINKS)])

    def admits(self, cells: Cells) -> np.ndarray:
        return (cells.values == 0) | (cells.values == 1)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        signs = 1 - 2 * cells.values
        loss, slope = LINKS[self.link].loss_and_slope(ops, signs * predictor)
        return loss, slope * signs

    def expected(
        self, ops: Ops, cells: Cells, centre: Tensor, spread: Tensor, nodes: Nodes, has_slopes: bool
    ) -> Sequence[Tensor]:
        if ops is NUMPY and self.link == "logit":
            return _expected_logit(1 - 2 * cells.values, centre, spread, nodes, has_slopes)
        return super().expected(ops, cells, centre, spread, nodes, has_slopes)

    def excess(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return LINKS[self.link].loss(ops, (1 - 2 * cells.values) * predictor)

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return LINKS[self.link].curvature(ops, (1 - 2 * cells.values) * predictor)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self.probabilities(predictor)

    def probabilities(self, predictor: np.ndarray) -> np.ndarray:
        return LINKS[self.link].probability(ops_of(predictor), predictor)

    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor:
        return LINKS[self.link].log_odds(ops, predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return rng.random(predictor.shape) < self.mean(predictor, sizes)

    def kernel(self) -> tuple[str, Sequence[float]]:
        return self.link, ()

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        return LINKS[self.link].curvature_bound * largest(extremes.weights)

    def first_constant(self, census: Census) -> float:
        return LINKS[self.link].predictor(inner_share(census.mean, census.n_observed))

    def given_sampling(self) -> Family:
        return _CaseControl(self.link)


class _CaseControl(Bernoulli):
    """Among all ones and a sample of zeros, the offsets raise the log-odds under any link."""

    expected = Family.expected

    def _miss(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Return the miss on the logit's scale, and its derivative in the predictor."""
        link, signs = LINKS[self.link], 1 - 2 * cells.values
        own = predictor - cells.offsets
        return signs * cells.shifted(link.log_odds(ops, own)), signs * link.log_odds_slope(ops, own)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        miss, stretch = self._miss(ops, cells, predictor)
        loss, slope = LOGIT.loss_and_slope(ops, miss)
        return loss, slope * stretch

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        miss, stretch = self._miss(ops, cells, predictor)
        return LOGIT.curvature(ops, miss) * stretch**2


def _trials(cells: Cells) -> Tensor:
    return 0 * cells.values + (1 if cells.trials is None else cells.trials)


def _entropy(ops: Ops, successes: Tensor, trials: Tensor) -> Tensor:
    """Return the loss at the cell's own share of successes."""
    parts = (successes, trials - successes)
    return sum(count * ops.log(trials / ops.clip(count, 1, None)) for count in parts)


def _least_loss(cells: Cells) -> np.ndarray:
    successes, trials = cells.values, _trials(cells)
    choices = betaln(successes + 1, trials - successes + 1) + np.log(trials + 1)
    return _entropy(NUMPY, successes, trials) + choices


@dataclass(frozen=True)
class Binomial(Family):
    """Each trial is a Bernoulli cell with the logit link."""

    name, link, sized_by = "binomial", "logit", "trials"
    may_overdisperse = True
    needs = "whole numbers from 0 to the cell's trials"

    def admits(self, cells: Cells) -> np.ndarray:
        return are_counts(cells.values) & (cells.values <= _trials(cells))

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        trials = _trials(cells)
        successes, failures = cells.values, trials - cells.values
        if_one, rise = LOGIT.loss_and_slope(ops, -predictor)
        if_zero, fall = LOGIT.loss_and_slope(ops, predictor)
        loss = successes * if_one + failures * if_zero
        return loss - _entropy(ops, successes, trials), failures * fall - successes * rise

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return _trials(cells) * LOGIT.curvature(ops, predictor)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return sizes * self.probabilities(predictor)

    def probabilities(self, predictor: np.ndarray) -> np.ndarray:
        return LOGIT.probability(ops_of(predictor), predictor)

    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor:
        return predictor

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return rng.binomial(np.rint(sizes).astype(int), self.probabilities(predictor))

    def kernel(self) -> tuple[str, Sequence[float]]:
        return "binomial", ()

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        return cells.values / _trials(cells)

    def saturated_loss(self, total: Total) -> float:
        return float(total(_least_loss))

    def needs_double(self, extremes: Cells) -> bool:
        return largest(extremes.trials) > MOST_FOR_SINGLE

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        return LOGIT.curvature_bound * largest(extremes.trials) * largest(extremes.weights)

    def first_constant(self, census: Census) -> float:
        trials = census.total(_trials) / census.total(ones)
        return LOGIT.predictor(inner_share(census.mean / trials, census.n_observed * trials))


@dataclass(frozen=True)
class NoisyOr(Family):
    name, link, needs, coding = "binary", "noisy-or", "0 or 1", SIGNS

    def admits(self, cells: Cells) -> np.ndarray:
        return (cells.values == 0) | (cells.values == 1)

    def probability(self, ops: Ops, predictor: Tensor) -> Tensor:
        return -ops.expm1(-predictor)

    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor:
        return predictor + ops.log(self.probability(ops, predictor + LEAST_RATE))

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        chance, ones = self.probability(ops, predictor + LEAST_RATE), cells.values
        return (1 - ones) * predictor - ones * ops.log(chance), 1 - ones / chance

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        chance = self.probability(ops, predictor + LEAST_RATE)
        return cells.values * (1 - chance) / chance**2

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self.probabilities(predictor)

    def probabilities(self, predictor: np.ndarray) -> np.ndarray:
        return self.probability(ops_of(predictor), predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return rng.random(predictor.shape) < self.mean(predictor, sizes)

    def first_constant(self, census: Census) -> float:
        return -float(np.log1p(-inner_share(census.mean, census.n_observed)))
