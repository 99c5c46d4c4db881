"""Cluster rows by their directions, and choose the number of clusters."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

_MOST_CLUSTERS = 10
_RESTARTS = 20  # of k-means; more find better clusters, slowly
_MOST_FOR_CENTRES = 2000  # rows on which the restarts run; all then refine the best
_MOST_FOR_COUNT = 500  # rows on which the number of clusters is chosen
_SOFTNESS = 0.3  # of the median length; a much shorter row has no direction to speak of
_DISTINCT = 0.5  # a silhouette at which rows are half as far from their own as from the next
_REFERENCES = 20  # Gaussian draws; more make the choice of a single cluster steadier


def directions(rows: np.ndarray) -> np.ndarray:
    """Scale centred rows to about unit length, as a fit shrinks those with few ties the most."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / (np.hypot(lengths, _SOFTNESS * np.median(lengths)) + 1e-300)


def k_means(
    rows: np.ndarray, k: int, rng: np.random.Generator, n_starts: int = _RESTARTS
) -> np.ndarray:
    """Return each row's cluster. There must be at least ``k`` distinct rows."""
    from scipy.cluster.vq import ClusterError, kmeans2

    is_large = len(rows) > _MOST_FOR_CENTRES
    if is_large and len(np.unique(some := rng.choice(rows, _MOST_FOR_CENTRES), axis=0)) >= k:
        assigned = k_means(some, k, rng)
        centres = np.array([some[assigned == each].mean(axis=0) for each in np.unique(assigned)])
        return kmeans2(rows, centres, 3, minit="matrix")[1]
    least, best = math.inf, np.zeros(len(rows), int)
    for _ in range(n_starts):
        try:
            centres, assigned = kmeans2(rows, k, 20, minit="++", missing="raise", seed=rng)
        except ClusterError:
            continue
        if (squares := float(np.sum((rows - centres[assigned]) ** 2))) < least:
            least, best = squares, assigned
    return best


def silhouettes(rows: np.ndarray, assigned: np.ndarray) -> np.ndarray:
    """Return each row's silhouette (Rousseeuw, 1987), which is 0 in a cluster of one row."""
    from scipy.spatial.distance import cdist

    members = assigned[:, None] == np.unique(assigned)
    if members.shape[1] < 2:
        return np.zeros(len(rows))
    sizes, totals = members.sum(axis=0), cdist(rows, rows) @ members
    others = members @ sizes - 1
    inside = totals[members] / others.clip(1)
    nearest = np.where(members, np.inf, totals / sizes).min(axis=1)
    return (others > 0) * (nearest - inside) / np.maximum(nearest, inside)


def _some(count: int, rng: np.random.Generator) -> np.ndarray | slice:
    return rng.permutation(count)[:_MOST_FOR_COUNT] if count > _MOST_FOR_COUNT else slice(None)


def _n_distinct(rows: np.ndarray) -> int:
    return len(np.unique(rows, axis=0))


def clustered(rows: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``k`` clusters of the rows' directions, or of the rows if those are more distinct."""
    views, some = [directions(rows), rows], _some(len(rows), rng)
    found = [(view, k_means(view, k, rng)) for view in views if _n_distinct(view) >= k]
    if not found:
        raise ValueError(
            f"n_clusters must not exceed the mode's {_n_distinct(rows)} distinct rows."
        )
    return max(found, key=lambda pair: silhouettes(pair[0][some], pair[1][some]).mean())[1]


def _fewest_that_suffice(points: np.ndarray, ways: list[np.ndarray]) -> tuple[float, int]:
    """Return the silhouette and the number of clusters of a way that is as good as the best.

    Among those, more clusters win only if each of them is distinct.
    """
    scores = [silhouettes(points, assigned) for assigned in ways]
    best = max(scores, key=np.mean)
    least = best.mean() - best.std() / math.sqrt(len(points))
    tied = [pair for pair in zip(scores, ways, strict=True) if pair[0].mean() >= least]
    distinct = [(s, a) for s, a in tied if np.all(np.bincount(a, s) > _DISTINCT * np.bincount(a))]
    score, assigned = distinct[-1] if distinct else tied[0]
    return float(score.mean()), int(assigned.max()) + 1


def _best_count(
    rows: np.ndarray, view: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> tuple[float, int]:
    """Return the best number of clusters, after how far its silhouette exceeds a Gaussian's."""
    points, spreads = view(rows), np.linalg.svd(rows, compute_uv=False)
    counts = range(2, min(_n_distinct(points), _MOST_CLUSTERS, len(rows) // 3) + 1)
    if not counts:
        return 0.0, 1
    score, k = _fewest_that_suffice(points, [k_means(points, k, rng) for k in counts])
    draws = rng.standard_normal((_REFERENCES, len(rows), len(spreads))) * spreads
    alike = map(view, draws - draws.mean(axis=1, keepdims=True))
    chance = [silhouettes(each, k_means(each, k, rng, _RESTARTS // 4)).mean() for each in alike]
    gap = score - float(np.mean(chance))
    return (gap, k) if gap > 2 * np.std(chance) else (0.0, 1)


def n_clusters_in(rows: np.ndarray, rng: np.random.Generator) -> int:
    """Return the number of clusters among the rows or their directions, which may be 1."""
    rows = rows[_some(len(rows), rng)]
    return max(_best_count(rows, view, rng) for view in (directions, np.asarray))[1]
