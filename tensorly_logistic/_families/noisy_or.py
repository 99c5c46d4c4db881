"""In the noisy-OR family the predictor is a rate, and a cell is 1 unless a Poisson count is 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import Ops, Tensor, ops_of
from .base import Cells, Census, Family
from .bernoulli import inner_share
from .codings import SIGNS

LEAST_RATE = 1e-18  # keeps the loss finite at a one that nothing explains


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
        return self.probability(ops_of(predictor), predictor)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return rng.random(predictor.shape) < self.mean(predictor, sizes)

    def first_constant(self, census: Census) -> float:
        return -float(np.log1p(-inner_share(census.mean, census.n_observed)))
