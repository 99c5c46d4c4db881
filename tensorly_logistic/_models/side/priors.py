"""These are the priors learned from side information, and the shares that they explain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..._forms.parameters import Factors, column_scales, matched_columns
from ..._labels.axes import Axes
from ..table import Table
from .bases import Basis
from .features import Feature

SOURCES = ("features", "similarity", "positions")
MAIN_EFFECT = "main effect"


@dataclass(frozen=True, eq=False)
class Reading:
    """This says how a mode's side information was read, so that new entities' is read alike."""

    sources: tuple[str, ...]
    size: int
    labels: np.ndarray | None = None  # of the fit's entities, to which similarities refer
    features: tuple[Feature, ...] = ()
    are_named: bool = False  # whether the features came as a table
    reduction: np.ndarray | None = None  # from the columns of a wide sparse matrix to features
    origin: float = 0.0  # of the positions
    are_dates: bool = False
    positions_are_labels: bool = False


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
        doubt = np.column_stack([np.sum((rows @ root.T) ** 2, axis=1) for root in self.roots])
        square = centre**2 + doubt + self.own + rests @ self.shared.T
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

    def shares(self, fits: ColumnFits | None, n_columns: int) -> dict[str, np.ndarray]:
        """Return by source how much of each column it explains."""
        found = np.zeros((n_columns, len(self.bases))) if fits is None else fits.shares
        return {s: found @ [b.source == s for b in self.bases] for s in self.reading.sources}


@dataclass(frozen=True, eq=False)
class Sides:
    by_mode: Mapping[int, SidePrior]
    factors: Factors  # whose columns the priors refer to

    def following(self, factors: Factors) -> Sides | None:
        """Return the same priors for rescaled or reordered columns, or None after a resizing."""
        if [factor.shape for factor in factors] != [factor.shape for factor in self.factors]:
            return None
        if all(map(np.array_equal, factors, self.factors)):
            return self
        order, moved = matched_columns(self.factors, factors), dict(self.by_mode)
        for mode, prior in self.by_mode.items():
            if prior.loadings is not None:
                scales = column_scales(self.factors[mode][:, order], factors[mode])
                moved[mode] = replace(prior, loadings=prior.loadings.columns(order).scaled(scales))
        return Sides(moved, factors)


def _rows(sides: Sides, axes: Axes, effect_modes: Any) -> Iterator[dict[str, Any]]:
    rank = sides.factors[0].shape[1]
    for mode, prior in sorted(sides.by_mode.items()):
        parts: list[Any] = [(range(rank), prior.loadings)]
        parts += [([MAIN_EFFECT], prior.effect)] * (mode in effect_modes)
        for names, fits in parts:
            shares = prior.shares(fits, len(names))
            for k, name in enumerate(names):
                place = {"mode": axes.name(mode), "component": name}
                yield from (place | {"source": s, "share": v[k]} for s, v in shares.items())


def share_table(sides: Sides, axes: Axes, effect_modes: Any) -> Table:
    return Table.from_rows(list(_rows(sides, axes, effect_modes)))


def share_notes(sides: Sides, axes: Axes, effect_modes: Any) -> list[str]:
    """Return a line of the summary for each source of each mode."""
    rows, notes = list(_rows(sides, axes, effect_modes)), []
    for mode, prior in sorted(sides.by_mode.items()):
        for source in prior.reading.sources:
            own = [r for r in rows if (r["mode"], r["source"]) == (axes.name(mode), source)]
            found = ", ".join(f"{row['component']}: {row['share']:.0%}" for row in own)
            names = f" (above all {', '.join(prior.chosen[:5])})"
            names *= bool(prior.chosen) and source == "features"
            helps = any(basis.source == source for basis in prior.bases)
            verdict = f"{names}, share explained of component {found}" if helps else ": no help"
            notes.append(f"{source.capitalize()} of {axes.name(mode)}{verdict}")
    return notes
