"""A basis turns what is known of an entity into a row, whose inner products are a kernel."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_MOST_DIRECTIONS = 60  # of a basis; more catch finer detail, at a time that grows as their cube
_MOST_LANDMARKS = 256  # entities that stand for all in a kernel, by Nystroem's method
_MOST_FOR_DENSE = 1000  # rows of a matrix that is decomposed in full
_NEGLIGIBLE = 1e-4  # an eigenvalue, relative to the largest
_KRYLOV_STEPS = 5  # more sharpen the last directions, at the square of their number in time
_BLOCK = 4096  # entities whose kernel values are held at once

Operator = Callable[[np.ndarray], np.ndarray]
Eigenpairs = tuple[np.ndarray, np.ndarray]


def _by_block_krylov(times: Operator, start: np.ndarray, count: int) -> Eigenpairs:
    """Return rougher eigenpairs by a method that cannot fail (Musco and Musco, 2015)."""
    blocks = [np.linalg.qr(start)[0]]
    for _ in range(_KRYLOV_STEPS):
        blocks.append(np.linalg.qr(times(blocks[-1]))[0])
    basis = np.linalg.qr(np.hstack(blocks))[0]
    values, turn = np.linalg.eigh(basis.T @ times(basis))
    return values[-count:], basis @ turn[:, -count:]


def largest_eigenpairs(times: Operator, size: int, count: int) -> Eigenpairs:
    """Return the top eigenvalues and vectors of a symmetric operator, the same in every call."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    rng, operator = np.random.default_rng(0), LinearOperator((size, size), times, dtype=float)
    # ARPACK draws anew after each invariant subspace. Before SciPy 1.17 it has its own fixed seed.
    seed = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
    try:
        return eigsh(operator, count, which="LA", v0=rng.standard_normal(size), tol=1e-4, **seed)
    except ArpackError:
        return _by_block_krylov(times, rng.standard_normal((size, count + 8)), count)


def _leading(matrix: Any, count: int) -> Eigenpairs:
    """Return the largest positive eigenvalues of a symmetric matrix, and their vectors."""
    if matrix.shape[0] <= max(_MOST_FOR_DENSE, 2 * count):
        values, vectors = np.linalg.eigh(
            matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        )
    else:
        values, vectors = largest_eigenpairs(matrix.__matmul__, matrix.shape[0], count)
    order = np.argsort(-values)[:count]
    order = order[values[order] > _NEGLIGIBLE * values.max(initial=0)]
    return values[order], vectors[:, order]


def principal_turn(rows: np.ndarray) -> np.ndarray:
    """Return the map to the leading axes of centred rows, scaled to a mean square length of 1."""
    if rows.shape[1] > len(rows):
        values, left = _leading(rows @ rows.T, _MOST_DIRECTIONS)
        axes = rows.T @ left / np.sqrt(values)
    else:
        values, axes = _leading(rows.T @ rows, _MOST_DIRECTIONS)
    total = values.sum() / len(rows)
    return axes / np.sqrt(total) if total > 1e-12 else axes[:, :0]


def _squared_distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    lengths = np.sum(left**2, axis=1)[:, None] + np.sum(right**2, axis=1)
    return np.maximum(lengths - 2 * left @ right.T, 0)


@dataclass(frozen=True, eq=False)
class Basis:
    """An entity's row is ``(values - centre) @ projection``, with values that depend on ``kernel``.

    "linear" takes the inputs as they are. "smooth" and "rough" are exp(-d**2) and exp(-d) of the
    distance d to each landmark, in units of ``reach``. "given" takes similarities to the old
    entities as they are, and "sharp" squares them.
    """

    source: str
    kernel: str
    inputs: np.ndarray  # the columns of the source that it reads
    landmarks: np.ndarray
    reach: float
    centre: np.ndarray
    projection: np.ndarray
    own: float = 0.0  # an entity's kernel with itself
    scale: float = 0.0  # the rows' inner products over the kernel; 0 if they leave nothing out
    usual_rest: float = 0.0  # of an old entity's variance, which its own part has taken over

    def values(self, known: Any) -> Any:
        if self.kernel in ("given", "sharp"):
            is_dense = isinstance(known, np.ndarray)
            times = np.multiply if is_dense else type(known).multiply
            return known if self.kernel == "given" else times(known, abs(known))
        if self.kernel == "linear":
            return known[:, self.inputs]
        squares = _squared_distances(known[:, self.inputs], self.landmarks) / self.reach**2
        return np.exp(-squares if self.kernel == "smooth" else -np.sqrt(squares))

    def rows_and_means(self, known: Any) -> tuple[np.ndarray, np.ndarray]:
        blocks = (self.values(known[k : k + _BLOCK]) for k in range(0, known.shape[0], _BLOCK))
        parts = [(each @ self.projection, np.ravel(each.mean(axis=1))) for each in blocks]
        rows, means = map(np.concatenate, zip(*parts, strict=True))
        return rows - self.centre @ self.projection, means

    def rows(self, known: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each entity's row, and the variance that the old entities say nothing of."""
        rows, means = self.rows_and_means(known)
        whole = self.scale * (self.own - 2 * means + self.centre.mean())
        return rows, np.maximum(whole - np.sum(rows**2, axis=1) - self.usual_rest, 0)

    def fitted(self, known: Any, roots: np.ndarray | None, own: float = 0.0) -> Basis:
        """Centre and turn the basis, given the map from its values to roots of its kernel."""
        blocks = range(0, known.shape[0], _BLOCK)
        sums = (np.ravel(self.values(known[k : k + _BLOCK]).sum(axis=0)) for k in blocks)
        basis = replace(self, centre=np.asarray(sum(sums)) / known.shape[0])
        if roots is None:
            return replace(basis, projection=principal_turn(self.values(known) - basis.centre))
        turn = principal_turn(replace(basis, projection=roots).rows_and_means(known)[0])
        scale = float(np.sum(turn[:, :1] ** 2))
        basis = replace(basis, projection=roots @ turn, own=own, scale=scale)
        return replace(basis, usual_rest=float(basis.rows(known)[1].mean()))

    @classmethod
    def _blank(cls, source: str, kernel: str, inputs: np.ndarray) -> Basis:
        return cls(source, kernel, inputs, np.empty((0, 0)), 1.0, np.empty(0), np.empty((0, 0)))

    @classmethod
    def linear(cls, source: str, known: np.ndarray, inputs: np.ndarray) -> Basis:
        return cls._blank(source, "linear", inputs).fitted(known, None)

    @classmethod
    def by_distance(
        cls, source: str, kernel: str, known: np.ndarray, inputs: np.ndarray, reach: float = 0.0
    ) -> Basis:
        """Return a basis whose reach is, unless given, the median distance between entities."""
        points = np.unique(known[:, inputs], axis=0)
        points = points[np.unique(np.linspace(0, len(points) - 1, _MOST_LANDMARKS).astype(int))]
        squares = _squared_distances(points, points)[np.triu_indices(len(points), 1)]
        reach = reach or float(np.sqrt(np.median(squares))) if squares.any() else 1.0
        basis = replace(cls._blank(source, kernel, inputs), landmarks=points, reach=reach)
        among = replace(basis, inputs=np.arange(len(inputs))).values(points)
        values, vectors = _leading(among, len(points))
        return basis.fitted(known, vectors / np.sqrt(values), own=1.0)

    @classmethod
    def by_similarity(cls, kernel: str, known: Any) -> Basis:
        """Return the basis of a symmetric matrix, without its negative eigenvalues."""
        basis = cls._blank("similarity", kernel, np.empty(0, int))
        values, vectors = _leading(matrix := basis.values(known), _MOST_DIRECTIONS + 1)
        return basis.fitted(known, vectors / np.sqrt(values), float(matrix.diagonal().mean()))
