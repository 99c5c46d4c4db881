"""Approximate the inverse of the objective's curvature cheaply.

A row's Hessian is modelled as its exact diagonal with the correlations that the
components' Gram matrix shows. On real tensors this saves about as many sweeps as
exact row Hessians do, and measuring it takes one sweep at any rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters, consecutive
from .._objective.problem import Group, Problem, group_sum, shared_effects

_DAMPING = 0.95  # of correlations, so that near-duplicate components stay invertible


class RowInverse(NamedTuple):
    scales: np.ndarray
    inverse_correlation: np.ndarray

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        return (gradient * self.scales) @ self.inverse_correlation * self.scales


class FlatInverse:
    """This applies row inverses and then a diagonal to a flat vector, in few array calls."""

    def __init__(self, rows: Sequence[RowInverse], diagonal: np.ndarray) -> None:
        self._scales = np.concatenate([*(row.scales.ravel() for row in rows), np.sqrt(diagonal)])
        self._before, self._after = np.empty((2, len(self._scales)), diagonal.dtype)
        *spans, self._rest = consecutive([*(row.scales.size for row in rows), len(diagonal)])
        self._products = [
            (
                self._before[span].reshape(row.scales.shape),
                row.inverse_correlation,
                self._after[span].reshape(row.scales.shape),
            )
            for row, span in zip(rows, spans, strict=True)
        ]

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        np.multiply(vector, self._scales, self._before)
        for matrix, inverse, out in self._products:
            matrix.dot(inverse, out)
        self._after[self._rest] = self._before[self._rest]
        return self._after * self._scales


def penalised_curvature(problem: Problem, curvature: Parameters, group: Group) -> np.ndarray:
    """Return the diagonal for a group's factor, kept positive in rows that have no data."""
    diagonal = group_sum(curvature.factors, group)
    floor = diagonal.sum(axis=0) * (1e-4 / len(diagonal))
    return diagonal + (floor + (len(group) * problem.l2_reg + 1e-10))


def row_inverse(
    problem: Problem, point: Parameters, curvature: Parameters, group: Group
) -> RowInverse:
    diagonal = penalised_curvature(problem, curvature, group)
    gram = point.gram_without(group[0])
    from_data = (group_sum(curvature.factors, group) / diagonal).sum(axis=0) / len(diagonal)
    shrink = np.sqrt(_DAMPING * from_data / (gram.diagonal() + 1e-300))
    correlation = gram * shrink * shrink[:, None]
    correlation.flat[:: len(gram) + 1] = 1
    return RowInverse(
        1 / np.sqrt(diagonal, dtype=problem.dtype), np.linalg.inv(correlation).astype(problem.dtype)
    )


def additive_inverse(problem: Problem, curvature: Parameters) -> np.ndarray:
    """Return inverse curvatures of the main effects, then of the offset."""
    effects = [
        effect + problem.effect_ridge
        for effect in shared_effects(problem, curvature.effects).values()
    ]
    return 1 / np.concatenate([*effects, [curvature.offset + 1e-3]])
