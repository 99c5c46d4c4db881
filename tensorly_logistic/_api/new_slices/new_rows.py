"""Find the posterior of new slices, with that of the rest of a model held fixed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._bayes.bound import Likelihood, expected_loss
from ..._bayes.priors import Moments, Normal, PriorCost
from ..._objective.problem import Problem
from ..._point.descent import RESOLUTION
from ..._point.lbfgs import Landscape, minimize

_SETTLED = 1e-4  # nats for each new slice, gained in an iteration
_MOST_ITERATIONS = 300


@dataclass
class NewRows(Landscape):
    """Each new slice has a vector z with a normal prior, and in some modes the row ``z @ map``."""

    problem: Problem
    weight: float  # of its loss
    known: Sequence[Moments]  # of the predictor's columns by mode, with zeros where z goes
    maps: Mapping[int, np.ndarray]
    in_data: Mapping[int, np.ndarray]  # the problem's slices of each mode, in its order of modes
    centre: np.ndarray
    ridge: np.ndarray
    resolution = RESOLUTION["float64"]

    def _prior(self, mean: np.ndarray, variance: np.ndarray) -> PriorCost:
        gap = mean - self.centre
        cost = float(np.sum(self.ridge * (gap**2 + variance))) / 2
        return PriorCost(cost, self.ridge * gap, self.ridge / 2)

    def _on_data(self, z: Moments, mode: int) -> Moments:
        mean, covariance = self.known[mode]
        if (change := self.maps.get(mode)) is not None:
            mean, covariance = mean.copy(), covariance.copy()
            mean[-len(z.mean) :] += z.mean @ change
            covariance[-len(z.mean) :] = change.T @ z.covariance @ change
        return Moments(mean[self.in_data[mode]], covariance[self.in_data[mode]])

    def _pulled(self, mode: int, slope: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.known[mode].mean), *slope.shape[1:]))
        np.add.at(total, self.in_data[mode], slope)
        return self.weight * total[-len(self.centre) :]

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        rows, order = Normal(x, *self.centre.shape), list(self.in_data)
        with np.errstate(all="ignore"):  # a trial step may overflow; the line search rejects it
            on_data = zip(*(self._on_data(rows.moments(), mode) for mode in order), strict=True)
            loss, by_mean, by_matrix = expected_loss(Likelihood(self.problem, 1.0), *on_data)
            parts = [(mode, order.index(mode), change) for mode, change in self.maps.items()]
            slope = Moments(
                np.sum([self._pulled(m, by_mean[k]) @ c.T for m, k, c in parts], axis=0),
                np.sum([c @ self._pulled(m, by_matrix[k]) @ c.T for m, k, c in parts], axis=0),
            )
            divergence, gradient = rows.divergence_and_gradient(slope, self._prior)
        return self.weight * loss + divergence, gradient

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        return Normal(x, *self.centre.shape).natural()

    def posterior(self, start: Moments) -> Moments:
        small_gain, state = _SETTLED * len(self.centre), Normal.near(start).state
        end = minimize(self, state, _MOST_ITERATIONS, lambda _: small_gain, lambda _: False)[0]
        return Normal(end.x, *self.centre.shape).moments()
