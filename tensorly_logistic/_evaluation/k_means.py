"""Cluster rows by their directions, and choose the number of clusters."""

from __future__ import annotations

import math

import numpy as np

_MOST_CLUSTERS = 10
_RESTARTS = 20  # of k-means; more find better clusters, slowly
_MOST_FOR_CENTRES = 2000  # rows on which the restarts run; all then refine the best
_MOST_FOR_COUNT = 500  # rows on which the number of clusters is chosen
_SOFTNESS = 0.3  # of the median length; a much shorter row has no direction to speak of
_REFERENCES = 19  # so that rows without clusters seem to have some in about one case of 20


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


def silhouette(rows: np.ndarray, assigned: np.ndarray) -> float:
    """Return the mean silhouette (Rousseeuw, 1987), in which a cluster of one row counts as 0."""
    from scipy.spatial.distance import cdist

    members = assigned[:, None] == np.unique(assigned)
    if members.shape[1] < 2:
        return 0.0
    sizes, totals = members.sum(axis=0), cdist(rows, rows) @ members
    others = members @ sizes - 1
    inside = totals[members] / others.clip(1)
    nearest = np.where(members, np.inf, totals / sizes).min(axis=1)
    return float(np.mean((others > 0) * (nearest - inside) / np.maximum(nearest, inside)))


def n_clusters_in(rows: np.ndarray, rng: np.random.Generator) -> int:
    """Return the number with the best silhouette, or 1 if a single Gaussian can do as well."""
    rows = (
        rows[rng.permutation(len(rows))[:_MOST_FOR_COUNT]] if len(rows) > _MOST_FOR_COUNT else rows
    )
    points, spreads = directions(rows), np.linalg.svd(rows, compute_uv=False)
    most = min(len(np.unique(points, axis=0)), _MOST_CLUSTERS, len(rows) // 3)
    scores = {k: silhouette(points, k_means(points, k, rng)) for k in range(2, most + 1)}
    best = max(scores, key=scores.__getitem__, default=1)
    for _ in range(_REFERENCES * (best > 1)):
        draws = rng.standard_normal((len(rows), len(spreads))) * spreads
        alike = directions(draws - draws.mean(axis=0))
        if silhouette(alike, k_means(alike, best, rng, _RESTARTS // 4)) >= scores[best]:
            return 1
    return best
