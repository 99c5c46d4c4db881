"""Learn the normal prior of each column from the posterior means and variances of its entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class PriorCost(NamedTuple):
    """This is the divergence less its part in the posterior's determinant, and its slopes."""

    cost: float
    by_mean: np.ndarray
    by_variance: np.ndarray


def normal_columns(mean: np.ndarray, variance: np.ndarray) -> PriorCost:
    """Return the cost under the best covariance ``a I + c 1 1'`` for each column, with c >= 0.

    That is the variance a in n - 1 directions, and a + n c in the direction of the ones.
    """
    size, level = len(mean), mean.mean(axis=0)
    square, spread = np.sum(mean**2 + variance, axis=0), variance.mean(axis=0)
    along = size * level**2 + spread
    across = np.sum((mean - level) ** 2, axis=0) / max(size - 1, 1) + spread
    has_level = along > across
    along, across = (np.where(has_level, each, square / size) for each in (along, across))
    return PriorCost(
        float(np.sum(np.log(along) + (size - 1) * np.log(across)) / 2),
        (mean - level) / across + level / along,
        (1 / along + (size - 1) / across) / (2 * size),
    )
