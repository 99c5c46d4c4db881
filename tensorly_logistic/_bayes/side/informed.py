"""Rows with full covariances can have the prior of `regression` too.

A row is the bases times coefficients, plus a part of its own. Given the coefficients, rows are
independent, and respond to them as the latest sites say. Gradients move all means and the rows'
own covariances. The priors, the coefficients' covariance and that response stay as they are until
`relearned` is called.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._models.side.priors import ColumnFits
from ..priors import Approximation, Moments, Normal, PriorCost
from ..sparse.slabs import Sites
from .regression import Design, Regression, Variances


def marginal_precisions(hessians: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return the precision of each loading's site, if the rest of its row is free to follow."""
    variances = np.einsum("irr->ir", np.linalg.inv(hessians + np.diag(1 / own)))
    return np.maximum(1 / variances - 1 / own, 0)


class _Held(NamedTuple):
    """This is the part of the posterior that gradients do not move."""

    regression: Regression
    hessians: np.ndarray
    covariance: np.ndarray  # that the doubt about the coefficients adds to each row's
    divergence: float

    @classmethod
    def of(cls, regression: Regression, hessians: np.ndarray) -> _Held:
        own, doubt = regression.variances.own, regression.doubt[:, None]
        response = np.linalg.inv(hessians + np.diag(1 / own)) / own
        lag = np.sum((np.eye(len(own)) - response) ** 2 * doubt / own[:, None]) / 2
        covariance = (response * doubt) @ response.transpose(0, 2, 1)
        return cls(regression, hessians, covariance, regression.spread_divergence.sum() + lag)

    def own_cost(self, mean: np.ndarray, variance: np.ndarray) -> PriorCost:
        own = self.regression.variances.own
        cost = np.sum((mean**2 + variance) / own + np.log(own) - 1) / 2
        return PriorCost(float(cost), mean / own, 1 / (2 * own))


class Informed(Approximation):
    """The state holds the coefficients, then that of the rows' own parts."""

    def __init__(self, held: _Held, coefficients: np.ndarray, rest: Normal) -> None:
        super().__init__(np.append(coefficients, rest.state), rest.size, rest.rank)
        self._held, self._coefficients, self._rest = held, coefficients, rest
        self._variances = held.regression.variances
        self._rows = self._variances.design.rows

    @classmethod
    def _at_best(
        cls, variances: Variances, sites: Sites, hessians: np.ndarray, covariance: np.ndarray
    ) -> Informed:
        best = Regression(variances, sites)
        return cls(
            _Held.of(best, hessians), best.coefficients, Normal.near(Moments(best.rest, covariance))
        )

    @classmethod
    def around(cls, design: Design, start: Moments, sites: Sites, hessians: np.ndarray) -> Informed:
        """Return the posterior near a start whose loadings have these sites."""
        square = np.mean(start.mean**2 + start.variance, axis=0)
        variances = Variances.even(design, square).learned(sites)
        covariance = _rescaled(start.covariance, sites, square, variances.own)
        return cls._at_best(variances, sites, hessians, covariance)

    def relearned(self, slope: Moments) -> Informed:
        """Learn from the sites under which the present means would be the best."""
        old, hessians, rest = self._variances, 2 * slope.covariance, self._rest.moments()
        precision = marginal_precisions(hessians, old.own)
        sites = Sites(precision, precision * self.moments().mean + rest.mean / old.own)
        new = old.learned(sites, 1)
        return self._at_best(
            new, sites, hessians, _rescaled(rest.covariance, sites, old.own, new.own)
        )

    @property
    def learns(self) -> bool:
        return True

    def _split(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self._coefficients.size
        return flat[:count].reshape(self._coefficients.shape), flat[count:]

    def at(self, state: np.ndarray) -> Informed:
        coefficients, rest = self._split(state)
        return Informed(self._held, coefficients, Normal(rest, self.size, self.rank))

    def moments(self) -> Moments:
        mean, covariance = self._rest.moments()
        return Moments(mean + self._rows @ self._coefficients.T, covariance + self._held.covariance)

    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        divergence, by_rest = self._rest.divergence_and_gradient(slope, self._held.own_cost)
        pull = self._coefficients / self._variances.by_coefficient
        divergence += self._held.divergence + float(np.vdot(pull, self._coefficients)) / 2
        return divergence, np.append(slope.mean.T @ self._rows + pull, by_rest)

    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        for_rest, regression = self._rest.natural(), self._held.regression
        lag, count = (
            1 - regression.kept,
            self.size * self.rank,
        )  # own parts undo this much of a move

        def multiply(vector: np.ndarray) -> np.ndarray:
            by_coefficients, by_rest = self._split(vector)
            undone = (lag * by_rest[:count].reshape(lag.shape)).T @ self._rows
            moves, steps = regression.covariance_times(by_coefficients - undone), for_rest(by_rest)
            steps[:count] -= (lag * (self._rows @ moves.T)).ravel()
            return np.append(moves, steps)

        return multiply

    def columns(self, chosen: np.ndarray) -> Informed:
        regression = self._held.regression.columns(chosen)
        held = _Held.of(regression, self._held.hessians[:, chosen][:, :, chosen])
        return Informed(held, self._coefficients[chosen], self._rest.columns(chosen))

    def side_fits(self) -> ColumnFits:
        return self._held.regression.fits(self._coefficients, self._rest.moments().mean)


def _rescaled(covariance: np.ndarray, sites: Sites, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the rows' covariances as they change with the prior variance of their own parts."""
    scales = np.sqrt((1 / old + sites.precision) / (1 / new + sites.precision))
    return covariance * scales[:, None] * scales[:, :, None]
