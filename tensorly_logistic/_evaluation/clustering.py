"""Read groups off a model's factors."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._forms.parameters import partners, unit_columns
from .._forms.tucker_parameters import TuckerParameters, unfolded
from .._labels.keys import label_text
from .._models.base import LowRankModel, axes_of, parameters_of, record_of
from .._models.cp import as_cp_model, as_model
from .._util.checks import RandomState, check_integer, check_number, optional_import, seed_from
from .._util.types import Labels, Mode, ModelLike

_MOST_SHOWN = 12
_MOST_CLUSTERS = 10
_RESTARTS = 20  # of k-means; more find better clusters, slowly
_MOST_FOR_CENTRES = 2000  # rows on which the restarts run; all then refine the best


@dataclass(frozen=True, repr=False)
class Cocluster:
    """These are one component's members, in an array for each mode, strongest first."""

    #: The component's column in the model.
    component: int
    #: Its weight.
    weight: float
    #: "main effect" if all slices of some mode load with one sign, else "local pattern".
    kind: str
    #: The modes' names.
    dims: list[str]
    #: Labels, or else positions, of the members with a positive loading.
    positive: list[np.ndarray]
    #: Those with a negative loading.
    negative: list[np.ndarray]

    def __repr__(self) -> str:
        lines = [f"Component {self.component}: {self.kind}, weight {self.weight:.4g}"]
        for name, *sides in zip(self.dims, self.positive, self.negative, strict=True):
            for sign, members in zip("+-", sides, strict=True):
                if len(members):
                    more = f", ... ({len(members)} in all)" * (len(members) > _MOST_SHOWN)
                    text = (
                        f"  {name} {sign} {', '.join(map(label_text, members[:_MOST_SHOWN]))}{more}"
                    )
                    lines.append(textwrap.fill(text, 88, subsequent_indent=" " * 6))
        return "\n".join(lines)


def _members(loadings: np.ndarray, labels: np.ndarray, threshold: float) -> np.ndarray:
    order = np.argsort(-loadings, kind="stable")
    return labels[order[loadings[order] > threshold * np.abs(loadings).max()]]


def coclusters(
    model: ModelLike, *, threshold: float = 0.0, labels: Labels | None = None
) -> list[Cocluster]:
    """List the members of each component in each mode, by sign and ordered by loading.

    A component raises the odds in cells whose members' signs multiply to a plus, and
    lowers them where they multiply to a minus. Components of zero weight are left out.

    Parameters
    ----------
    model : LogisticCPTensor, CPTensor or (weights, factors)
    threshold : float
        Leave out loadings up to this fraction of their column's largest. Useful for
        dense models, in which everything is a member.
    labels : list of sequences, optional
        Labels by mode, such as a data set's ``ticks``, in place of the model's own.

    Returns
    -------
    list of Cocluster

    Examples
    --------
    >>> factors = [np.array([[0.6], [0.0], [-0.8]]), np.array([[0.0], [1.0]])]
    >>> tlog.coclusters(([5.0], factors), labels=[["a", "b", "c"], ["x", "y"]])[0]
    Component 0: local pattern, weight 5
      mode 0 + a
      mode 0 - c
      mode 1 + y
    """
    fitted, threshold = as_cp_model(model), check_number("threshold", threshold, 0, 1)
    axes, point, found = axes_of(fitted).relabelled(labels), parameters_of(fitted), []
    modes = range(len(axes.shape))
    for r in np.flatnonzero(point.weights()):
        columns = [factor[:, r] for factor in point.factors]
        one_signed = any(len(c) > 1 and (np.all(c > 0) or np.all(c < 0)) for c in columns)
        positive, negative = (
            [_members(sign * columns[mode], axes.ticks(mode), threshold) for mode in modes]
            for sign in (1, -1)
        )
        kind, weight = "main effect" if one_signed else "local pattern", float(point.weights()[r])
        found.append(
            Cocluster(int(r), weight, kind, list(map(axes.name, modes)), positive, negative)
        )
    return found


def _k_means(rows: np.ndarray, k: int, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    from scipy.cluster.vq import ClusterError, kmeans2

    if (
        len(rows) > _MOST_FOR_CENTRES
        and len(np.unique(some := rng.choice(rows, _MOST_FOR_CENTRES), axis=0)) >= k
    ):
        squares, assigned = _k_means(some, k, rng)
        if np.isfinite(squares):
            centres = np.array([some[assigned == cluster].mean(axis=0) for cluster in range(k)])
            centres, assigned = kmeans2(rows, centres, 3, minit="matrix")
            return float(np.sum((rows - centres[assigned]) ** 2)), assigned
    best = (math.inf, np.zeros(len(rows), int))
    for _ in range(_RESTARTS):
        try:
            centres, assigned = kmeans2(rows, k, 20, minit="++", missing="raise", seed=rng)
        except ClusterError:
            continue
        best = min(
            best, (float(np.sum((rows - centres[assigned]) ** 2)), assigned), key=lambda b: b[0]
        )
    return best


def _bic(rows: np.ndarray, squares: float, assigned: np.ndarray) -> float:
    """Return the BIC of a mixture of Gaussians that share one spherical variance."""
    (n, dimensions), sizes = rows.shape, np.bincount(assigned)
    variance = (squares + 1e-12 * np.sum(rows**2)) / ((n - len(sizes)) * dimensions)
    fit = n * dimensions * np.log(variance) + squares / variance - 2 * sizes @ np.log(sizes / n)
    return float(fit + len(sizes) * (dimensions + 1) * np.log(n))


def _positions(model: LowRankModel, mode: int) -> np.ndarray:
    """Return a row for each slice, with each column as large as its part in the model."""
    if isinstance(point := parameters_of(model), TuckerParameters):
        point = point.canonical()
        if mode not in point.free_modes:
            return unfolded(point.core, mode)
        return point.factors[mode] * point.slice_norms(mode)
    weights = point.weights()
    if mode in record_of(model).shared_modes:  # an entity's column serves in two components
        weights = np.hypot(weights, weights[partners(point.rank)])
    return unit_columns(point.factors[mode]) * weights


def cluster_mode(
    model: ModelLike, mode: Mode, n_clusters: int | None = None, *, random_state: RandomState = None
) -> Any:
    """Group a mode's slices by k-means on their loadings, each scaled by its weight.

    In a Tucker model, that is the size of its slice of the core.

    Parameters
    ----------
    model : a CP or Tucker model
    mode : int or name
    n_clusters : int, optional
        By default chosen by BIC, up to 10 and to a third of the mode's size.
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
    fitted = as_model(model)
    axes, mode = axes_of(fitted), axes_of(fitted).mode(mode)
    rows = _positions(fitted, mode)
    rows = rows[:, rows.any(axis=0)]
    n_distinct = len(np.unique(rows, axis=0)) if rows.size else 1
    counts = range(
        1, min(n_distinct, _MOST_CLUSTERS, max(len(rows) // 3, min(2, len(rows) - 1))) + 1
    )
    if n_clusters is not None:
        if check_integer("n_clusters", n_clusters, 1) > n_distinct:
            raise ValueError(f"n_clusters must not exceed the mode's {n_distinct} distinct rows.")
        counts = range(n_clusters, n_clusters + 1)
    assigned = np.zeros(len(rows), int)
    if max(counts, default=1) > 1:
        rng = np.random.default_rng(seed_from(random_state))
        fits = [fit for k in counts if np.isfinite((fit := _k_means(rows, k, rng))[0])]
        assigned = (min(fits, key=lambda fit: _bic(rows, *fit)) if fits[1:] else fits[0])[1]
    first_seen = np.unique(assigned, return_index=True)[1]
    numbered = np.argsort(np.argsort(first_seen))[assigned]
    if axes.labels_of(mode) is None:
        return numbered
    return optional_import("pandas", "labels").Series(numbered, axes.index(mode), name="cluster")
