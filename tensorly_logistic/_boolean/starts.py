"""A start fits the likelihood alone, with the background held, or the parts would absorb it."""

from __future__ import annotations

import numpy as np

from .events import Events
from .proposals import splits, with_counts

_BACKGROUND_SHARE = 0.5  # of the rate, at the start
_SWEEPS = 10  # after each division; three times as many follow the last


def likelier(events: Events, loadings: np.ndarray, columns: slice, n_sweeps: int) -> np.ndarray:
    """Return the loadings after sweeps of expectation maximisation in some columns."""
    loadings = loadings.copy()
    for _ in range(n_sweeps):
        expected = events.ones.allocate(loadings)[1]
        for side, counts, exposure in events.statistics(loadings, expected):
            old, floor = loadings[events.spans[side]], 0.01 * exposure.mean(axis=0) + 1e-100
            new = (counts + 1e-6) / (exposure + floor) * (exposure > 0)
            old[:, columns] = (new * events.damping(side, old, new))[:, columns]
    return loadings


def levels(events: Events, n_sweeps: int = _SWEEPS // 2) -> np.ndarray:
    """Return the one column that explains all ones by how busy their slices are."""
    counts = events.ones.allocate(np.full((events.height, 1), 1e-2))[1]
    return likelier(events, with_counts(events, counts + 0.5), slice(None), n_sweeps)


def _held_and_rest(events: Events, has_background: bool) -> list[np.ndarray]:
    share, whole = _BACKGROUND_SHARE * has_background, levels(events)
    return [whole * each ** (1 / events.order) for each in (share, 1 - share)]


def by_division(events: Events, rank: int, has_background: bool) -> np.ndarray:
    """Return parts from halving the ones again and again, where they fall apart most clearly."""
    loadings = np.hstack(_held_and_rest(events, has_background))
    while (count := loadings.shape[1] - 1) < rank and (found := splits(events, loadings)):
        parts, halves = zip(*found[: min(rank - count, (count + 1) // 2)], strict=True)
        loadings = np.hstack([np.delete(loadings, parts, axis=1), *halves])
        loadings = likelier(events, loadings, slice(1, None), _SWEEPS)
    return likelier(events, loadings, slice(1, None), 3 * _SWEEPS)


def at_random(
    events: Events, rank: int, has_background: bool, rng: np.random.Generator
) -> np.ndarray:
    held, rest = _held_and_rest(events, has_background)
    parts = rest * rng.exponential(rank ** (-1 / events.order), (events.height, rank))
    return likelier(events, np.hstack([held, parts]), slice(1, None), 10 * _SWEEPS)


def beside(events: Events, parts: np.ndarray, has_background: bool) -> np.ndarray:
    """Return given parts after the background that suits them."""
    loadings = np.hstack([_held_and_rest(events, has_background)[0], parts])
    return likelier(events, loadings, slice(1), _SWEEPS * has_background)


def revived(parts: np.ndarray) -> np.ndarray:
    """Return the parts with a trace in the place of each zero, which could never grow."""
    return parts + 1e-3 * parts.mean(axis=0)
