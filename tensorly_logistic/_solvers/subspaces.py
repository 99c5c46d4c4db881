"""Leading singular vectors of a tensor's unfoldings, without forming the unfoldings."""

from __future__ import annotations

import numpy as np

from .._core.parameters import peak_signs
from .._observations.base import Observations
from .problem import Group

# By method: the largest mode whose Gram matrix is formed, and the power iterations beyond.
SVD_METHODS = {"truncated_svd": (256, 4), "symeig_svd": (np.inf, 0), "randomized_svd": (0, 2)}
_OVERSAMPLING = 8
_LARGEST_GRAM = 10_000


def leading_vectors(
    cells: Observations, group: Group, count: int, method: str, rng: np.random.Generator
) -> np.ndarray:
    """Up to ``count`` orthonormal vectors along a group's modes, strongest first."""
    size = cells.shape[group[0]]
    largest_exact, n_iterations = SVD_METHODS[method]
    grams = [cells.gram(mode) for mode in group]

    def multiply(vectors: np.ndarray) -> np.ndarray:
        return np.sum([gram(vectors) for gram in grams], axis=0)

    if size <= max(largest_exact, count + _OVERSAMPLING):
        if size > _LARGEST_GRAM:
            raise ValueError(
                f"svd={method!r} would form a {size} x {size} matrix for mode {group[0]}. "
                "Use svd='truncated_svd'."
            )
        vectors = np.linalg.eigh(multiply(np.eye(size)))[1][:, ::-1]
    else:
        image = rng.standard_normal((size, count + _OVERSAMPLING))
        for _ in range(n_iterations):
            image = multiply(np.linalg.qr(image)[0])
        vectors = np.linalg.svd(image, full_matrices=False)[0]
    return with_positive_peaks(vectors[:, :count])


def with_positive_peaks(vectors: np.ndarray) -> np.ndarray:
    """Fix the signs, which otherwise vary with rounding and so between backends."""
    return vectors * peak_signs(vectors)
