"""Find the row of the average slice, which is not the average row unless the link is linear."""

from __future__ import annotations

import numpy as np

from .._families.base import Family
from .slices import Slices

_MOST_PEERS = 256  # slices whose predictions are averaged
_MOST_STEPS = 30
_LONGEST_STEP = 2.0  # in any cell's predictor


def average_row(slices: Slices, shares: np.ndarray, family: Family) -> np.ndarray:
    """Return the row whose expected values best match the mean of the slices' expected values.

    Slices count by their ``shares``. The match makes the gaps orthogonal to the design, which
    under a canonical link minimises the expected loss in a slice drawn from them. A prior that
    counts as one typical cell holds the row where cells hardly see it, or else it would run away.
    """
    row = mean = shares @ slices.rows / shares.sum()
    if family.share_mode is not None:  # a share is no function of one cell's predictor
        return row
    base, design = slices.design()
    sizes = np.sqrt(shares @ slices.rows**2 / shares.sum())
    scaled = design * sizes

    def means(predictor: np.ndarray) -> np.ndarray:
        return family.mean(predictor, 1.0)

    peers, weights = _peers(shares)
    # Under a log link, one row that extrapolates from a few cells would swamp the mean.
    trusted = row + shares[peers, None] * (slices.rows[peers] - row)
    target = sum(w * means(base + design @ peer) for peer, w in zip(trusted, weights, strict=True))
    for _ in range(_MOST_STEPS):
        predictor = base + design @ row
        slopes = np.abs(means(predictor + 1e-3) - means(predictor - 1e-3)) / 2e-3
        prior = slopes.mean() + 1e-100
        pull = scaled.T @ (target - means(predictor)) - prior * (row - mean) / (sizes + 1e-100)
        step = sizes * np.linalg.solve(scaled.T * slopes @ scaled + prior * np.eye(len(row)), pull)
        length = np.abs(design @ step).max()
        row = row + step / max(length / _LONGEST_STEP, 1)
        if length < 1e-2:
            break
    return row


def _peers(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slices to average and their weights. Of many, take an evenly spaced sample."""
    if len(seen := np.flatnonzero(shares)) <= _MOST_PEERS:
        return seen, shares[seen] / shares.sum()
    marks = (np.arange(_MOST_PEERS) + 0.5) / _MOST_PEERS * shares.sum()
    return np.searchsorted(np.cumsum(shares), marks), np.full(_MOST_PEERS, 1 / _MOST_PEERS)
