"""Compute the moments of a CP tensor whose factors' rows are independent random vectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._util.backend import Placement, Tensor, to_host
from .parameters import (
    Factors,
    column_scales,
    from_pairs,
    matched_columns,
    pair_columns,
    upper_triangle,
)


def _multiplicity(n_columns: int) -> np.ndarray:
    """Return how often each product of two columns occurs in a square."""
    first, second = upper_triangle(n_columns)
    return 2.0 - (first == second)


def squared_columns(means: Factors, covariances: Factors) -> list[np.ndarray]:
    """Return CP factors of the expected square of each cell."""
    n_columns = means[0].shape[1]
    first, second = upper_triangle(n_columns)
    squares = [
        pair_columns(m) + c[:, first, second] for m, c in zip(means, covariances, strict=True)
    ]
    return [squares[0] * _multiplicity(n_columns), *squares[1:]]


def by_covariance(by_square: Factors, n_columns: int) -> list[np.ndarray]:
    """Carry derivatives in `squared_columns` back to the rows' covariance matrices."""
    others = [slope / _multiplicity(n_columns) for slope in by_square[1:]]
    return [from_pairs(slope, n_columns) for slope in (by_square[0], *others)]


def scaled_covariance(covariance: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the rows' covariances after the first columns are multiplied by ``scales``."""
    scales = np.append(scales, np.ones(covariance.shape[1] - len(scales)))
    return covariance * scales * scales[:, None]


def _column_moves(old: Factors, new: Factors) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the order and scales for which ``new[m] = old[m][:, order] * scales[m]``."""
    changed = ValueError(
        "This Bayesian model's factors were changed by more than reordering or rescaling their "
        "columns, so its posterior no longer fits them. For a model without uncertainty, use "
        "LogisticCPTensor(model, model.offset, main_effects=model.main_effects)."
    )
    if [len(a) for a in old] != [len(b) for b in new] or new[0].shape[1] > old[0].shape[1]:
        raise changed
    order, scales = matched_columns(old, new), []
    for a, b in zip(old, new, strict=True):
        scales.append(column_scales(a[:, order], b))
        if np.any(np.abs(a[:, order] * scales[-1] - b) > 1e-4 * np.abs(b).max(axis=0)):
            raise changed
    return order, scales


@dataclass(frozen=True, eq=False)
class FactorPosterior:
    """This holds by mode the uncertainty of the factors, and the means to which it refers."""

    means: list[np.ndarray]
    covariances: list[Tensor]
    inclusion: list[Tensor]

    def following(self, factors: list[np.ndarray], placement: Placement) -> FactorPosterior:
        """Return the same posterior for columns that were reordered, rescaled or flipped."""
        if len(factors) == len(self.means) and all(map(np.array_equal, factors, self.means)):
            return self
        order, scales = _column_moves(self.means, factors)
        moved = np.append(order, np.arange(self.means[0].shape[1], self.covariances[0].shape[1]))
        covariances = [
            placement.put(scaled_covariance(to_host(covariance)[:, moved][:, :, moved], by_column))
            for covariance, by_column in zip(self.covariances, scales, strict=True)
        ]
        inclusion = [placement.put(to_host(chances)[:, order]) for chances in self.inclusion]
        return FactorPosterior(factors, covariances, inclusion)
