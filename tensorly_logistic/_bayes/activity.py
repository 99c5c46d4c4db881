"""Slices of very different activity get rows that are multiplied by a scale of their own.

The scales are log-normal with a learned spread, which falls to zero if the slices are alike.
As a factor, and not as the rows' variance, they cost the bound nothing in slices without data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._models.side.priors import ColumnFits
from .priors import Approximation, Moments

_FIRST_VARIANCE = 0.1  # of the log scale of a row that the data say nothing of


class Scaled(Approximation):
    """The state holds the log scales' means and log variances, then that of the ``rows``."""

    def __init__(self, rows: Approximation, scales: np.ndarray) -> None:
        super().__init__(np.concatenate([scales, rows.state]), rows.size, rows.rank)
        self._rows, self._scales, self._unscaled = rows, scales, rows.moments()
        self._centre, self._spread = scales[: self.size], np.exp(scales[self.size :].clip(-100))
        self._mean = np.exp(self._centre + self._spread / 2)
        self._variance = self._mean**2 * np.expm1(self._spread)

    @classmethod
    def around(cls, rows: Approximation) -> Approximation:
        if not rows.rank:  # nothing would hold the scales
            return rows
        moments = rows.moments()
        information = np.sum(moments.mean**2 / moments.variance, axis=1)
        log_spread = -np.log(1 / _FIRST_VARIANCE + information)
        return cls(rows, np.concatenate([np.zeros(rows.size), log_spread]))

    def at(self, state: np.ndarray) -> Approximation:
        return Scaled(self._rows.at(state[2 * self.size :]), state[: 2 * self.size])

    def moments(self) -> Moments:
        mean, covariance = self._unscaled
        along = self._variance[:, None, None] * mean[:, :, None] * mean[:, None, :]
        square = self._variance + self._mean**2
        return Moments(self._mean[:, None] * mean, square[:, None, None] * covariance + along)

    @property
    def learns(self) -> bool:
        return self._rows.learns

    @property
    def _prior(self) -> float:
        return float(np.mean(self._centre**2 + self._spread))

    def _for_rows(self, slope: Moments) -> tuple[Moments, np.ndarray]:
        """Return the slope in the unscaled moments, and that in the covariance times their mean."""
        turned = (slope.covariance @ self._unscaled.mean[:, :, None])[:, :, 0]
        by_mean = self._mean[:, None] * slope.mean + 2 * self._variance[:, None] * turned
        square = self._variance + self._mean**2
        return Moments(by_mean, square[:, None, None] * slope.covariance), turned

    def relearned(self, slope: Moments) -> Scaled:
        return Scaled(self._rows.relearned(self._for_rows(slope)[0]), self._scales)

    def side_fits(self) -> ColumnFits | None:
        fits = self._rows.side_fits()
        return fits and replace(fits, log_spread=np.full(self.rank, self._prior))

    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        (mean, covariance), square = self._unscaled, self._variance + self._mean**2
        (for_rows, turned), prior = self._for_rows(slope), self._prior
        divergence, by_rows = self._rows.divergence_and_gradient(for_rows)
        # The derivatives in the logarithms of the scale's mean and of its mean square.
        along = np.sum(turned * mean, axis=1)
        first = self._mean * (np.sum(slope.mean * mean, axis=1) - 2 * self._mean * along)
        second = square * (np.einsum("irs,irs->i", slope.covariance, covariance) + along)
        by_centre = first + 2 * second + self._centre / prior
        by_spread = (self._spread * (first + 4 * second + 1 / prior) - 1) / 2
        divergence += np.log(prior / self._spread).sum() / 2
        return divergence, np.concatenate([by_centre, by_spread, by_rows])

    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        own, for_rows = np.append(self._spread, np.full(self.size, 2.0)), self._rows.natural()
        return lambda vector: np.append(own * vector[: len(own)], for_rows(vector[len(own) :]))

    def columns(self, chosen: np.ndarray) -> Any:
        rows = self._rows.columns(chosen)
        return Scaled(rows, self._scales) if rows.rank else rows
