"""A pool is what the slices of a mode have in common, as a prior for one with few cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


def _typical(counts: np.ndarray) -> float:
    """Return the size of the slice that a cell is in, on average, which a chosen ridge suits."""
    return float(counts @ counts / counts.sum())


@dataclass(frozen=True, eq=False)
class Pool:
    """A slice's row is normal, with the covariance ``scatter.T @ scatter + diag(floor)``.

    A row holds the slice's loadings, and then its main effects.
    """

    centre: np.ndarray
    scatter: np.ndarray
    floor: np.ndarray
    typical: float  # the number of cells with which a slice counts as seen in full

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, ridge: np.ndarray, dispersion: float) -> Pool:
        """Return the pool of slices with these numbers of cells, centred on their mean row.

        The ridge's own prior counts as one more slice, so a short mode keeps some spread. Cells
        that vary ``dispersion`` times as much as their loss assumes say that much less, which
        comes to the same as a narrower pool.
        """
        shares = cls.shares_among(counts)
        total = shares.sum()
        centre = shares @ rows / total
        scatter = np.linalg.qr((rows - centre) * np.sqrt(shares / total)[:, None])[1]
        return cls(
            centre, scatter / dispersion**0.5, 1 / (total * ridge * dispersion), _typical(counts)
        )

    @staticmethod
    def shares_among(counts: np.ndarray) -> np.ndarray:
        """Return the `shares` of the slices that make up a pool."""
        return np.minimum(counts / _typical(counts), 1)

    def shares(self, counts: np.ndarray) -> np.ndarray:
        """Return how much of a typical slice has been seen in slices with this many cells."""
        return np.minimum(counts / self.typical, 1)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        _, values, axes = np.linalg.svd(self.scatter / np.sqrt(self.floor), full_matrices=False)
        return axes, values**2 / (1 + values**2)

    def precision_times(self, rows: np.ndarray) -> np.ndarray:
        """Multiply rows by the inverse covariance, which is not formed, as rows can be long."""
        (axes, explained), scale = self._axes, self.floor**-0.5
        whitened = rows * scale
        return (whitened - (whitened @ axes.T * explained) @ axes) * scale

    def pull(self, rows: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty on rows whose slices were seen to these shares, and its gradient.

        The cells that were seen are a sample of the slice's. Sampling without replacement leaves
        1 - share of the usual doubt about the row that they all would give, so the prior counts
        that much.
        """
        slope = self.precision_times(rows - self.centre) * (1 - shares)[:, None]
        return float(np.vdot(slope, rows - self.centre) / 2), slope

    def reordered(self, order: np.ndarray) -> Pool:
        """Return the pool with the loadings in another order."""
        order = np.append(order, np.arange(len(order), len(self.centre)))
        moved = {name: getattr(self, name)[..., order] for name in ("centre", "scatter", "floor")}
        return replace(self, **moved)
