"""The fused lasso penalises the jumps along a mode whose slices are in order."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .constraints import Constraint


def denoise(target: np.ndarray, threshold: float) -> np.ndarray:
    """Minimise ``sum((x - target)**2) / 2 + threshold * sum(abs(diff(x)))``, exactly.

    The running sum of x is a taut string through a tube around that of the target. Each
    straight piece ends at the contact that blocks the view down the tube.
    """
    running, radius = np.cumsum(target), np.append(np.full(len(target) - 1, threshold), 0)
    result, start, height = np.empty(len(target)), 0, 0.0
    while start < len(target):
        steps = np.arange(1, len(target) - start + 1)
        upper, lower = (
            (running[start:] + side * radius[start:] - height) / steps for side in (1, -1)
        )
        ceiling = np.minimum.accumulate(upper)
        blocked = np.maximum.accumulate(lower) > ceiling
        seen = int(blocked.argmax())
        if not blocked[seen]:
            last, slope = len(steps) - 1, upper[-1]
        elif lower[seen] > ceiling[seen - 1]:
            last, slope = int(upper[:seen].argmin()), upper[:seen].min()
        else:
            last, slope = int(lower[:seen].argmax()), lower[:seen].max()
        result[start : start + last + 1] = slope
        start, height = start + last + 1, height + slope * (last + 1)
    return result


def variation(matrix: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(matrix, axis=0)).sum(axis=0)


def variation_slope(matrix: np.ndarray) -> np.ndarray:
    """Return the gradient of `variation` along a face, where equal neighbours stay equal."""
    return -np.diff(np.sign(np.diff(matrix, axis=0)), axis=0, prepend=0, append=0)


def _averaged(values: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Replace each run between a column's jumps with its mean."""
    starts = np.vstack([np.ones((1, values.shape[1]), bool), jumps])
    runs = np.cumsum(starts.T) - 1
    means = np.bincount(runs, values.T.ravel()) / np.bincount(runs)
    return means[runs].reshape(values.shape[::-1]).T


@dataclass(frozen=True)
class Fused(Constraint):
    """Any column is feasible, but jumps cost. A face is one pattern of rises and falls."""

    fusion: float
    prices: np.ndarray | float = 0.0  # of a unit of variation, by column
    is_fused = True

    def priced(self, prices: np.ndarray) -> Constraint:
        return replace(self, prices=prices)

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        if not np.any(self.prices):
            return target
        thresholds = self.prices / curvature.mean(axis=0)
        return np.column_stack(list(map(denoise, target.T, thresholds)))

    def project_non_negative(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return np.maximum(self.project(target, curvature), 0)

    def same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        return np.array_equal(np.sign(np.diff(first, axis=0)), np.sign(np.diff(second, axis=0)))

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return _averaged(direction, np.diff(at, axis=0) != 0)

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Merge the runs that would pass each other."""
        return _averaged(moved, np.diff(at, axis=0) * np.diff(moved, axis=0) > 0)
