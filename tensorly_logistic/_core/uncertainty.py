"""The second moment of a CP tensor whose rows are independent random vectors."""

from __future__ import annotations

import numpy as np

from .parameters import Factors, from_pairs, pair_columns, upper_triangle


def _multiplicity(n_columns: int) -> np.ndarray:
    """A product of two different columns occurs twice in a square."""
    first, second = upper_triangle(n_columns)
    return 2.0 - (first == second)


def squared_columns(means: Factors, covariances: Factors) -> list[np.ndarray]:
    """CP factors of the expected square of each cell."""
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
