"""The binomial family is for the number of successes in some trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln

from .._util.backend import NUMPY, Ops, Tensor, ops_of
from .base import MOST_FOR_SINGLE, Cells, Census, Family, Total, ones
from .bernoulli import inner_share, largest
from .links import LOGIT
from .poisson import are_counts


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
        successes, failures = cells.values, (trials := _trials(cells)) - cells.values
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
