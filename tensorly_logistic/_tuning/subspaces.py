"""Find leading singular vectors of a tensor's unfoldings, without forming the unfoldings."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._families.scores import mean_score
from .._forms.parameters import peak_signs
from .._objective.problem import Group, Problem
from .._util.backend import Placement, active_ops, to_host

SvdMethod = str | Callable[..., Any]

# By method: the largest mode whose Gram matrix is formed, and the power iterations beyond.
SVD_METHODS = {"truncated_svd": (256, 4), "symeig_svd": (np.inf, 0), "randomized_svd": (0, 2)}
_OVERSAMPLING = 8  # further vectors make a sketch more exact, and each pass wider
_LARGEST_GRAM = 10_000  # rows, at which the matrix takes 800 MB


def leading_vectors(
    problem: Problem, group: Group, count: int, method: SvdMethod, rng: np.random.Generator
) -> np.ndarray:
    """Return up to ``count`` orthonormal vectors along a group's modes, strongest first."""
    cells, family, size = problem.cells, problem.family, problem.cells.shape[group[0]]
    largest_exact, n_iterations = SVD_METHODS["truncated_svd" if callable(method) else method]
    grams = [cells.gram(mode, family, mean_score(family, cells)) for mode in group]

    def multiply(vectors: np.ndarray) -> np.ndarray:
        return np.sum([gram(vectors) for gram in grams], axis=0)

    if size <= max(largest_exact, count + _OVERSAMPLING):
        if size > _LARGEST_GRAM:
            raise ValueError(
                f"svd={method!r} would form a {size} x {size} matrix for mode {group[0]}. "
                "Use svd='truncated_svd'."
            )
        image = multiply(np.eye(size))
        vectors = np.linalg.eigh(image)[1][:, ::-1]
    else:
        image = rng.standard_normal((size, count + _OVERSAMPLING))
        for _ in range(n_iterations):
            image = multiply(np.linalg.qr(image)[0])
        vectors = np.linalg.svd(image, full_matrices=False)[0]
    if callable(method):
        vectors = _users_vectors(method, image, min(count, size), rng)
    return with_positive_peaks(vectors[:, :count])


def _users_vectors(
    svd: Callable[..., Any], matrix: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Call the function as TensorLy does, on the active backend."""
    takes = inspect.signature(svd).parameters.values()
    seeded = any(p.name == "random_state" or p.kind is p.VAR_KEYWORD for p in takes)
    seed = {"random_state": int(rng.integers(2**31))} if seeded else {}
    return to_host(
        svd(Placement(active_ops(), "float32").put(matrix), n_eigenvecs=count, **seed)[0]
    )


def with_positive_peaks(vectors: np.ndarray) -> np.ndarray:
    """Fix the signs, which otherwise vary with rounding and so between backends."""
    return vectors * peak_signs(vectors)
