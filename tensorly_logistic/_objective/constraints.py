"""A constraint limits the columns of a factor: their signs, their zeros or their jumps.

Each describes a cone, so rescaling a column never breaks it. A column lies on a *face* of the cone,
such as one pattern of zeros: `project` chooses the face, and `tangent` and `retract` let a smooth
solver move within it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erf

from .._forms.point import column_norms, unit_columns


class Constraint(ABC):
    can_flip = True  # whether a column's negative is feasible too
    sparsity: Sparsity | None = None
    support: np.ndarray | None = None  # the only entries that may differ from zero
    fusion = 0.0  # the strength of a fused-lasso penalty
    is_fixed = is_non_negative = is_fused = False
    has_faces = True  # if not, `tangent` and `retract` reach every feasible point

    @abstractmethod
    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return the feasible ``a`` that minimises ``sum(metric(curvature) * (a - target)**2)``."""

    def priced(self, prices: np.ndarray) -> Constraint:
        """Return a version whose `project` is the fused lasso's proximal step at these prices."""
        return self

    def project_non_negative(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return self.project(np.maximum(target, 0), curvature)

    def metric(self, curvature: np.ndarray) -> np.ndarray:
        """Return the curvature as `project` can use it exactly: by default, each column's mean."""
        return np.broadcast_to(curvature.mean(axis=0), curvature.shape)

    def admits(self, matrix: np.ndarray) -> bool:
        return np.allclose(self.project(matrix, np.ones(matrix.shape)), matrix, 1e-7, 0)

    def same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        return True

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Bring a step along the tangent back to the feasible set."""
        return moved

    def for_columns(self, chosen: list[int]) -> Constraint:
        return self

    def same_as(self, other: Constraint) -> bool:
        return all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )

    def loosened(self, size: int, progress: float) -> Constraint:
        """Return the constraint part of the way from absent (0) to in full force (1)."""
        return self


@dataclass(frozen=True)
class Sparsity(Constraint):
    bounds: np.ndarray  # one for each column

    @property
    def sparsity(self) -> Sparsity:  # type: ignore[override]
        return self

    def same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        return np.array_equal(first != 0, second != 0)

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction * (at != 0)

    @staticmethod
    @abstractmethod
    def loosest(size: float) -> float:
        """Return the bound that constrains nothing; ``ratio`` is a fraction of it."""

    @abstractmethod
    def most_entries(self) -> np.ndarray:
        """Return how many entries of equal size each column can hold."""

    def for_columns(self, chosen: list[int]) -> Constraint:
        return replace(self, bounds=self.bounds.take(chosen, mode="wrap"))

    def loosened(self, size: int, progress: float) -> Constraint:
        loosest = np.maximum(self.loosest(size), self.bounds)
        return replace(self, bounds=self.bounds**progress * loosest ** (1 - progress))

    def search_cost(self, at: np.ndarray, curvature: np.ndarray) -> float:
        """Return degrees of freedom spent on choosing the face, beyond its free entries."""
        return 0.0


class Unconstrained(Constraint):
    has_faces = False

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return target

    def metric(self, curvature: np.ndarray) -> np.ndarray:
        return curvature


@dataclass(frozen=True)
class OnSupport(Constraint):
    """Entries outside a chosen support are zero."""

    support: np.ndarray
    has_faces = False

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return target * self.support

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction * self.support


@dataclass(frozen=True)
class NonNegative(Constraint):
    """This forbids negative entries on top of another constraint. A step may leave zero."""

    inner: Constraint
    can_flip, is_non_negative = False, True

    def __post_init__(self) -> None:
        inherited = ("has_faces", "is_fused", "fusion", "sparsity", "support")
        vars(self).update({name: getattr(self.inner, name) for name in inherited})

    def priced(self, prices: np.ndarray) -> Constraint:
        return NonNegative(self.inner.priced(prices))

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return self.inner.project_non_negative(target, curvature)

    def metric(self, curvature: np.ndarray) -> np.ndarray:
        return self.inner.metric(curvature)

    def same_face(self, first: np.ndarray, second: np.ndarray) -> bool:
        return self.inner.same_face(first, second)

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        along = self.inner.tangent(at, direction)
        return np.where(at > 0, along, np.maximum(along, 0))

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        return self.inner.retract(at, np.maximum(moved, 0))

    def for_columns(self, chosen: list[int]) -> Constraint:
        return NonNegative(self.inner.for_columns(chosen))

    def same_as(self, other: Constraint) -> bool:
        return isinstance(other, NonNegative) and self.inner.same_as(other.inner)

    def loosened(self, size: int, progress: float) -> Constraint:
        return NonNegative(self.inner.loosened(size, progress))


@dataclass(frozen=True)
class FixedDirections(Constraint):
    """Columns keep their direction; only their share of the weight changes."""

    directions: np.ndarray  # unit columns
    has_faces, can_flip, is_fixed = False, False, True

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return self.directions * np.maximum(np.sum(self.directions * target, axis=0), 0)

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self.directions * np.sum(self.directions * direction, axis=0)

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        # One step may not take a length to zero, from where the component could not return.
        before, after = (np.sum(self.directions * columns, axis=0) for columns in (at, moved))
        return self.directions * np.maximum(after, before / 10)

    def for_columns(self, chosen: list[int]) -> Constraint:
        return FixedDirections(self.directions[:, chosen])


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
        # Sorting the values is several times as fast as sorting their places.
        scores = np.ascontiguousarray((curvature * target**2).T)
        counts = np.full(len(scores), np.minimum(self.bounds + 1e-9, len(target)), int)
        least = np.sort(scores)[np.arange(len(scores)), -counts, None]
        is_above, is_tied = scores > least, scores == least
        room = counts - is_above.sum(axis=1)
        if np.any(is_tied.sum(axis=1) > room):  # the first of them stay
            is_tied &= np.cumsum(is_tied, axis=1) <= room[:, None]
        return np.where((is_above | is_tied).T & (counts > 0), target, 0.0)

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


class RowLimit(_Counted):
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
