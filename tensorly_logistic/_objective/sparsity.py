"""The l0 and l1 constraints make factors sparse."""

from __future__ import annotations

import numpy as np
from scipy.special import erf

from .._forms.parameters import column_norms, unit_columns
from .constraints import Constraint, Sparsity


class _Counted(Sparsity):
    """These bounds count things that are not zero."""

    @staticmethod
    def loosest(size: float) -> float:
        return size

    def most_entries(self) -> np.ndarray:
        return self.bounds

    def metric(self, curvature: np.ndarray) -> np.ndarray:
        return curvature


class L0(_Counted):
    """Column r has at most ``bounds[r]`` nonzero entries."""

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        order = np.argsort(-curvature * target**2, axis=0, kind="stable")
        is_kept = np.empty(target.shape, bool)
        places = np.arange(1, len(target) + 1)[:, None]
        np.put_along_axis(is_kept, order, places <= self.bounds + 1e-9, axis=0)
        return np.where(is_kept, target, 0.0)

    def search_cost(self, at: np.ndarray, curvature: np.ndarray) -> float:
        """Return the further freedom of picking the largest of many noisy entries.

        At a threshold of t standard errors each entry that is truly zero costs a further
        2 t phi(t) (Tibshirani, "Degrees of freedom and model search", 2015). Their number
        is estimated from the entries left out.
        """
        scores = np.where(at != 0, np.abs(at) * np.sqrt(curvature), np.inf)
        alive = np.any(at, axis=0)
        threshold = np.maximum(scores.min(axis=0)[alive], 1e-6)
        n_null = np.sum(at == 0, axis=0)[alive] / erf(threshold / np.sqrt(2))
        return float(n_null @ (threshold * np.exp(-(threshold**2) / 2))) * np.sqrt(2 / np.pi)


class Rows(_Counted):
    """At most ``bounds[0]`` rows are not zero, which no rotation of the columns changes."""

    def same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        return np.array_equal(first.any(axis=1), second.any(axis=1))

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction * at.any(axis=1, keepdims=True)

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        order = np.argsort(-np.sum(curvature * target**2, axis=1), kind="stable")
        return np.where((np.argsort(order) + 1 <= self.bounds + 1e-9)[:, None], target, 0.0)


class L1(Sparsity):
    """Column r, scaled to unit length, has an l1 norm of at most ``bounds[r]``."""

    @staticmethod
    def loosest(size: float) -> float:
        return float(np.sqrt(size))

    def most_entries(self) -> np.ndarray:
        return self.bounds**2

    def _binding(self, at: np.ndarray) -> np.ndarray:
        return np.abs(at).sum(axis=0) > (1 - 1e-9) * self.bounds * column_norms(at)

    def same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        same_bounds = np.array_equal(self._binding(first), self._binding(second))
        return same_bounds and super().same_face(first, second)

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        result = target.copy()
        for r in np.flatnonzero(self._binding(target)):
            result[:, r] = _onto_l1_surface(target[:, r], self.bounds[r])
        return result

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        normal = np.sign(at) - self.bounds * unit_columns(at)
        normal = unit_columns(normal * (self._binding(at) & (column_norms(normal) > 1e-6)))
        return super().tangent(at, direction) - normal * np.sum(normal * direction, axis=0)

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        binding = self._binding(at)
        result = np.where(binding & (at * moved < 0), 0.0, moved)
        for r in np.flatnonzero(binding | self._binding(result)):
            support = np.flatnonzero(result[:, r])
            result[support, r] = _onto_l1_surface(result[support, r], self.bounds[r])
        return result


class L1OnSupport(L1):
    """This l1 bound has its support set once, by soft thresholding, and can only shrink it.

    Large loadings saturate their cells, so they can swell at little cost and make room under
    the bound for all the small ones. The optimum under `L1` therefore has few zeros.
    """

    has_faces = False

    def loosened(self, size: int, progress: float) -> Constraint:
        return self  # a fit under a looser bound would already swell


def _onto_l1_surface(vector: np.ndarray, bound: float) -> np.ndarray:
    """Return the nearest vector whose l1 norm is ``bound`` times its length.

    With the k largest entries kept, the threshold solves a quadratic equation, so
    sorting finds it exactly.
    """
    if len(vector) <= bound**2:
        return vector
    order = np.argsort(-np.abs(vector), kind="stable")
    # The slight tilt breaks ties, between which no threshold could choose.
    sizes = np.abs(vector[order]) / np.abs(vector).max() - 1e-13 * np.arange(len(vector))
    gaps, counts = sizes[0] - sizes, np.arange(1, len(vector) + 1)
    mean = np.cumsum(gaps) / counts
    variance = np.maximum(np.cumsum(gaps**2) / counts - mean**2, 0)
    spare = counts - bound**2
    cutoff = mean + bound * np.sqrt(variance / np.where(spare > 0, spare, np.inf))
    last = np.argmax((spare > 0) & (cutoff <= np.append(gaps[1:], np.inf)))
    kept = cutoff[last] - gaps[: last + 1]
    direction = np.zeros(len(vector))
    direction[order[: last + 1]] = np.where(kept > 1e-12 * kept[0], kept, 0) / np.linalg.norm(kept)
    direction *= np.sign(vector)
    return direction * (direction @ vector)


SPARSITY: dict[str, type[Sparsity]] = {"l0": L0, "l1": L1}
