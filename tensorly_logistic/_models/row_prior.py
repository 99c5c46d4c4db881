"""This is the prior of a slice's row, as pooling and fold-in use it and as a model stores it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._forms.forms import Factors
from .._forms.point import column_scales, matched_columns

POOL_FIELDS = ("centre", "scatter", "floor", "typical")


def _typical(counts: np.ndarray) -> float:
    """Return the size of the slice that a cell is in, on average, which a chosen ridge suits."""
    return float(counts @ counts / counts.sum())


def seen_shares(counts: np.ndarray) -> np.ndarray:
    """Return how much of a typical slice has been seen in each, given their numbers of cells."""
    return np.minimum(counts / _typical(counts), 1)


@dataclass(frozen=True, eq=False)
class RowPrior:
    """A row z holds a slice's loadings and then its main effects.

    If the slice was seen in full, z costs ``sum(ridge * abs(z - mean)**power) / power``. With
    partial pooling, the share that was not seen has a normal prior learned from the other slices
    instead, with the mean ``centre`` and the covariance ``scatter.T @ scatter + diag(floor)``.
    """

    ridge: np.ndarray
    #: The factor's row is ``z @ basis``, so that z belongs to the balanced factors.
    basis: Any = None
    mean: Any = 0.0
    power: Any = 2
    #: Whether the loadings' ridge is multiplied by the root of the slice's number of ones.
    grows_with_ones: bool = False
    #: Under a spike-and-slab prior: each column's share, centre, variance and mirroring, as rows.
    #: In a Boolean model: the fields of its mixture's prior, with the background's column last.
    slabs: np.ndarray | None = None

    centre: Any = None
    scatter: Any = None
    floor: Any = None
    #: The number of cells with which a slice counts as seen in full, or None without pooling.
    typical: float | None = None

    def pooled(self, rows: np.ndarray, counts: np.ndarray, dispersion: float) -> RowPrior:
        """Return the prior with the pool of slices that have these rows and numbers of cells.

        The ridge's own prior counts as one more slice, so a short mode keeps some spread. Cells
        that vary ``dispersion`` times as much as their loss assumes say that much less, which
        comes to the same as a narrower pool.
        """
        total = (shares := seen_shares(counts)).sum()
        centre = shares @ rows / total
        scatter = np.linalg.qr((rows - centre) * np.sqrt(shares / total / dispersion)[:, None])[1]
        floor = 1 / (total * self.ridge * dispersion)
        return replace(self, centre=centre, scatter=scatter, floor=floor, typical=_typical(counts))

    def with_pool_of(self, other: RowPrior | None) -> RowPrior:
        pool: dict[str, Any] = {name: getattr(other, name, None) for name in POOL_FIELDS}
        return replace(self, **pool)

    def shares(self, counts: np.ndarray) -> np.ndarray:
        """Return, as a column, how much of a typical slice has been seen in each of these."""
        seen = np.minimum(counts / self.typical, 1) if self.typical else np.ones(len(counts))
        return seen[:, None]

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        _, values, axes = np.linalg.svd(self.scatter / np.sqrt(self.floor), full_matrices=False)
        return axes, values**2 / (1 + values**2)

    def precision_times(self, rows: np.ndarray) -> np.ndarray:
        """Multiply rows by the pool's precision, which is not formed, as rows can be long."""
        (axes, explained), scale = self._axes, self.floor**-0.5
        whitened = rows * scale
        return (whitened - (whitened @ axes.T * explained) @ axes) * scale

    def penalty(self, rows: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log prior of rows with these `shares`, and its gradient.

        The cells that were seen are a sample of the slice's. Sampling without replacement leaves
        1 - share of the usual variance of the row that they all would give, so the pool counts
        that much.
        """
        slope = shares * self.ridge * (gap := rows - self.mean) * np.abs(gap) ** (self.power - 2)
        cost = np.vdot(slope, gap / self.power)
        if self.typical is None:
            return float(cost), slope
        pull = self.precision_times(rows - self.centre) * (1 - shares)
        return float(cost + np.vdot(pull, rows - self.centre) / 2), slope + pull

    def following(self, order: np.ndarray | None, scales: np.ndarray) -> RowPrior:
        """Return the prior for the factor's columns in another order, and then rescaled."""
        if order is None:
            return replace(self, basis=self.basis * scales)
        arrays = {name: getattr(self, name) for name in ("ridge", "slabs", *POOL_FIELDS[:3])}
        moved = {
            name: each[..., np.append(order, np.arange(len(order), each.shape[-1]))]
            for name, each in arrays.items()
            if each is not None
        }
        return replace(self, basis=self.basis[order][:, order] * scales, **moved)


@dataclass(frozen=True, eq=False)
class RowPriors:
    """A model keeps these, with the ridge of the loadings, once its factors do not show them."""

    by_mode: Sequence[RowPrior]
    factors: Factors  # whose columns they refer to
    symmetric_core: tuple[tuple[int, ...], ...] = ()  # groups of modes, in a Tucker model

    def following(self, factors: Factors, may_reorder: bool) -> RowPriors | None:
        """Return the same priors for rescaled or reordered columns, or None after a resizing."""
        if [factor.shape for factor in factors] != [factor.shape for factor in self.factors]:
            return None
        if all(map(np.array_equal, factors, self.factors)):
            return self
        order = matched_columns(self.factors, factors) if may_reorder else None
        by_mode = [
            prior.following(order, column_scales(old if order is None else old[:, order], new))
            for prior, old, new in zip(self.by_mode, self.factors, factors, strict=True)
        ]
        return replace(self, by_mode=by_mode, factors=factors)
