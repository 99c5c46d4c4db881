"""Group the entities of a mode by their slices of the predictor."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._models.base import axes_of
from .._models.cp import as_model
from .._util.checks import RandomState, check_integer, optional_import, seed_from
from .._util.types import Mode, ModelLike
from .geometry import slice_rows
from .k_means import clustered, n_clusters_in


def clusters_of(rows: np.ndarray, n_clusters: int | None, random_state: RandomState) -> np.ndarray:
    """Return each row's cluster, numbered in order of first appearance."""
    rng = np.random.default_rng(seed_from(random_state))
    k = (
        n_clusters_in(rows, rng)
        if n_clusters is None
        else check_integer("n_clusters", n_clusters, 1)
    )
    assigned = clustered(rows, k, rng) if k > 1 else np.zeros(len(rows), int)
    _, first_seen, assigned = np.unique(assigned, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_seen))[assigned]


def cluster_mode(
    model: ModelLike, mode: Mode, n_clusters: int | None = None, *, random_state: RandomState = None
) -> Any:
    """Group a mode's entities by the pattern of their predictions, whatever their overall level.

    Each slice of the predictor loses its own mean and the average slice. k-means groups them as
    they are and scaled to about unit length, and the better silhouette decides. If modes are tied
    or have the same labels, an entity's slices in all of them count. Covariates do not.

    Parameters
    ----------
    model : a CP or Tucker model
    mode : int or name
    n_clusters : int, optional
        By default the fewest, up to 10 and to a third of the mode's size, whose silhouette is
        within a standard error of the best; or more of those, if each has a silhouette above 0.5.
        It is 1 unless the silhouette exceeds a single Gaussian's by two standard deviations.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    ndarray of int
        Each slice's cluster, numbered in order of first appearance. For a labelled mode,
        a pandas Series.

    Examples
    --------
    >>> loadings = np.array([[1.0], [-1.0], [1.1], [-0.9], [0.9], [-1.1]])
    >>> tlog.cluster_mode((None, [loadings, np.ones((3, 1))]), mode=0)
    array([0, 1, 0, 1, 0, 1])
    """
    axes = axes_of(fitted := as_model(model))
    numbered = clusters_of(slice_rows(fitted, mode := axes.mode(mode)), n_clusters, random_state)
    if axes.labels_of(mode) is None:
        return numbered
    return optional_import("pandas", "labels").Series(numbered, axes.index(mode), name="cluster")
