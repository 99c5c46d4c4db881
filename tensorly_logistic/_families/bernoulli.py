"""The Bernoulli family is for cells of 0 and 1.

With a symmetric link, one formula serves both outcomes: the loss is a function of the *miss*,
(1 - 2 y) times the predictor, which is large for a confident wrong prediction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util.backend import Ops, Tensor, ops_of
from .._util.checks import check_choice
from .base import Cells, Census, Family
from .codings import SIGNS
from .in_place import KERNELS
from .links import LINKS, LOGIT


def inner_share(share: float, n_cells: float) -> float:
    """Return a share that is at least half a cell away from 0 and from 1."""
    return float(np.clip(share, floor := 0.5 / (n_cells + 1), 1 - floor))


def largest(numbers: np.ndarray | None) -> float:
    return 1.0 if numbers is None else float(numbers.max())


@dataclass(frozen=True)
class Bernoulli(Family):
    name, needs, coding = "binary", "0 or 1", SIGNS

    link: str = "logit"

    def __post_init__(self) -> None:
        vars(self).update(in_place=KERNELS[check_choice("link", self.link, LINKS)])

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.link,)

    def admits(self, cells: Cells) -> np.ndarray:
        return (cells.values == 0) | (cells.values == 1)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        signs = 1 - 2 * cells.values
        loss, slope = LINKS[self.link].loss_and_slope(ops, signs * predictor)
        return loss, slope * signs

    def excess(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return LINKS[self.link].loss(ops, (1 - 2 * cells.values) * predictor)

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return LINKS[self.link].curvature(ops, (1 - 2 * cells.values) * predictor)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return LINKS[self.link].probability(ops_of(predictor), predictor)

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
