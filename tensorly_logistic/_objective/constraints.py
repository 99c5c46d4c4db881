"""A constraint limits the columns of a factor matrix.

Each describes a cone, so rescaling a column never breaks it. A column lies on a
*face* of the cone, such as one pattern of zeros: `project` chooses the face, and
`tangent` and `retract` let a smooth solver move within it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np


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
