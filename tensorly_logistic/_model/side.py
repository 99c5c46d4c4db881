"""Side information is a basis for each source, on which each column has a regression prior."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._forms.point import column_norms
from .._io.features import Eigenpairs, Reading, largest_eigenpairs
from .._util.labels import Axes

_MOST_DIRECTIONS = 60  # of a basis; more catch finer detail, at a time that grows as their cube
_N_LANDMARKS = 256  # points that stand for all entities in a kernel, by Nystroem's method
_MOST_FOR_DENSE = 1000  # rows of a matrix that is decomposed in full
_NEGLIGIBLE = 1e-4  # an eigenvalue, relative to the largest
_BLOCK = 4096  # entities whose kernel values are held at once
MAIN_EFFECT = "main effect"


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


def _landmarks(entities: np.ndarray) -> np.ndarray:
    """Return points that spread over the entities' range, and give none of them away.

    They are a Latin hypercube on the principal axes, and so in one dimension a regular grid.
    """
    centre = entities.mean(axis=0)
    axes = _leading((entities - centre).T @ (entities - centre), _MOST_DIRECTIONS)[1]
    scores = (entities - centre) @ axes
    grid = np.tile((np.arange(_N_LANDMARKS) + 0.5) / _N_LANDMARKS, (axes.shape[1], 1))
    shares = np.random.default_rng(0).permuted(grid, axis=1).T
    points = scores.min(axis=0) + shares * np.ptp(scores, axis=0)
    # In many dimensions, most of a box lies farther out than any entity.
    radius, lengths = column_norms(scores.T).max(), column_norms(points.T)
    return centre + (points * (radius / np.maximum(lengths, radius + 1e-300))[:, None]) @ axes.T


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
    landmarks: Any  # an array of points, or `Withheld`
    reach: float
    centre: np.ndarray
    projection: np.ndarray
    own: float = 0.0  # an entity's kernel with itself
    scale: float = 0.0  # the rows' inner products over the kernel; 0 if they leave nothing out
    are_entities: bool = False  # whether the landmarks are real ones, as in older releases
    usual_rest: float = 0.0  # of an old entity's variance, which its own part has taken over

    def values(self, known: Any) -> Any:
        if self.kernel in ("given", "sharp"):
            is_dense = isinstance(known, np.ndarray)
            times = np.multiply if is_dense else type(known).multiply
            return known if self.kernel == "given" else times(known, abs(known))
        if self.kernel == "linear":
            return known[:, self.inputs]
        squares = (
            _squared_distances(known[:, self.inputs], np.asarray(self.landmarks)) / self.reach**2
        )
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
        entities = np.unique(known[:, inputs], axis=0)
        points = entities[np.unique(np.linspace(0, len(entities) - 1, _N_LANDMARKS).astype(int))]
        squares = _squared_distances(points, points)[np.triu_indices(len(points), 1)]
        reach = reach or float(np.sqrt(np.median(squares))) if squares.any() else 1.0
        points = _landmarks(entities)
        basis = replace(cls._blank(source, kernel, inputs), landmarks=points, reach=reach)
        among = replace(basis, inputs=np.arange(len(inputs))).values(points)
        values, vectors = _leading(among, len(points))
        return basis.fitted(known, vectors / np.sqrt(values), own=1.0)

    @classmethod
    def by_similarity(cls, kernel: str, known: Any) -> Basis:
        """Return the basis of a symmetric matrix, without its negative eigenvalues."""
        basis = cls._blank("similarity", kernel, np.empty(0, int))
        matrix = basis.values(known)
        values, vectors = _leading(matrix, _MOST_DIRECTIONS + 1)
        return basis.fitted(known, vectors / np.sqrt(values), float(matrix.diagonal().mean()))


@dataclass(frozen=True, eq=False)
class ColumnFits:
    """A column is a level, plus each basis times coefficients, plus each entity's own part.

    All arrays have the columns as their first axis.
    """

    coefficients: np.ndarray  # the level's, then those of each basis
    roots: np.ndarray  # the coefficients' covariance is root.T @ root
    own: np.ndarray  # the variance of an entity's own part
    shared: np.ndarray  # the prior variance of a coefficient, for the level and each basis
    shares: np.ndarray  # of the column's variance, that each basis explains
    log_spread: np.ndarray  # the variance of the logarithm of an entity's scale

    @classmethod
    def without_bases(cls, mean: np.ndarray, variance: np.ndarray) -> ColumnFits:
        """Return the prior under which a new entity is like those with these moments."""
        level, rank = mean.mean(axis=0), mean.shape[1]
        own, zeros = np.mean((mean - level) ** 2 + variance, axis=0), np.zeros((rank, 1))
        return cls(level[:, None], zeros[..., None], own, zeros, zeros[:, :0], zeros[:, 0])

    def columns(self, chosen: np.ndarray) -> ColumnFits:
        return ColumnFits(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def scaled(self, by: np.ndarray) -> ColumnFits:
        return replace(
            self,
            coefficients=self.coefficients * by[:, None],
            roots=self.roots * by[:, None, None],
            own=self.own * by**2,
            shared=self.shared * by[:, None] ** 2,
        )

    def moments(self, rows: np.ndarray, rests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior mean and variance of entities with these rows and unseen variances."""
        centre = rows @ self.coefficients.T
        mean_variance = np.column_stack(
            [np.sum((rows @ root.T) ** 2, axis=1) for root in self.roots]
        )
        square = centre**2 + mean_variance + self.own + rests @ self.shared.T
        mean = centre * np.exp(self.log_spread / 2)
        return mean, square * np.exp(2 * self.log_spread) - mean**2


@dataclass(frozen=True, eq=False)
class SidePrior:
    """This is one mode's prior. It has no bases if the side information did not help."""

    reading: Reading
    bases: tuple[Basis, ...] = ()
    chosen: tuple[str, ...] = ()  # the features that helped each on its own
    loadings: ColumnFits | None = None
    effect: ColumnFits | None = None

    def rows(self, known: Mapping[str, Any], size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the arguments of `ColumnFits.moments`. A source that is lacking says nothing."""
        parts = [(np.ones((size, 1)), np.zeros(size))] + [
            basis.rows(known[basis.source])
            if basis.source in known
            else (np.zeros((size, basis.projection.shape[1])), np.ones(size))
            for basis in self.bases
        ]
        return np.hstack([rows for rows, _ in parts]), np.column_stack([rest for _, rest in parts])

    def moved(self, order: np.ndarray, scales: np.ndarray) -> SidePrior:
        """Return the prior for the factor's columns in another order, and then rescaled."""
        loadings = self.loadings and self.loadings.columns(order).scaled(scales)
        return replace(self, loadings=loadings)

    def shares(self, fits: ColumnFits | None, n_columns: int) -> dict[str, np.ndarray]:
        """Return by source how much of each column it explains."""
        found = np.zeros((n_columns, len(self.bases))) if fits is None else fits.shares
        return {s: found @ [b.source == s for b in self.bases] for s in self.reading.sources}


def share_rows(
    sides: Mapping[int, SidePrior], axes: Axes, rank: int, effect_modes: Collection[int]
) -> Iterator[dict[str, Any]]:
    """Yield how much of each column each source explains, as rows of a table."""
    for mode, prior in sorted(sides.items()):
        parts: list[Any] = [(range(rank), prior.loadings)]
        if mode in effect_modes:
            parts.append(([MAIN_EFFECT], prior.effect))
        for names, fits in parts:
            shares = prior.shares(fits, len(names))
            for k, name in enumerate(names):
                place = {"mode": axes.name(mode), "component": name}
                yield from (place | {"source": s, "share": v[k]} for s, v in shares.items())


def share_notes(
    sides: Mapping[int, SidePrior], axes: Axes, rows: Sequence[Mapping[str, Any]]
) -> Iterator[str]:
    """Yield a line of the summary for each source of each mode, given the `share_rows`."""
    for mode, prior in sorted(sides.items()):
        for source in prior.reading.sources:
            own = [r for r in rows if (r["mode"], r["source"]) == (axes.name(mode), source)]
            found = ", ".join(f"{row['component']}: {row['share']:.0%}" for row in own)
            has_names = prior.chosen and source == "features"
            names = f" (above all {', '.join(prior.chosen[:5])})" if has_names else ""
            helps = any(basis.source == source for basis in prior.bases)
            verdict = f"{names}, share explained of component {found}" if helps else ": no help"
            yield f"{source.capitalize()} of {axes.name(mode)}{verdict}"
