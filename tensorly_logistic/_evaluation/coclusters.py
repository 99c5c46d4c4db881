"""List the entities of several modes that belong together."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._api.arguments.bounds import by_mode
from .._labels.axes import Axes
from .._labels.keys import label_text
from .._models.base import LowRankModel, axes_of, parameters_of
from .._models.cp import LogisticCPTensor, as_model, member_loadings
from .._models.roles import PATTERN
from .._util.backend import NUMPY, Placement
from .._util.checks import RandomState, check_choice, check_number, is_integer, seed_from
from .._util.types import Labels, ModelLike
from .clustering import clusters_of
from .geometry import slice_rows, untied_point

_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Cocluster:
    """A component or a block has these members, in an array for each mode, strongest first."""

    #: The component's column in the model, or the block's number.
    component: int
    #: Its weight, or how far the block's mean predictor lies above what its slices' means suggest.
    weight: float
    #: "local pattern" for a pattern, "main effect" for a level, which has no members, or "block".
    kind: str
    #: The modes' names.
    dims: list[str]
    #: Labels, or else positions, of the members with a positive loading.
    positive: list[np.ndarray]
    #: Those with a negative loading.
    negative: list[np.ndarray]

    def __repr__(self) -> str:
        lines = [f"Component {self.component}: {self.kind}, weight {self.weight:.4g}"]
        if self.kind == "main effect" and not any(map(len, self.positive + self.negative)):
            lines.append("  A level: some slices are busier than others. It has no members.")
        if self.kind == "block":
            lines = [f"Block {self.component}: raised by {self.weight:.4g}"]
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


def _components(model: LogisticCPTensor, axes: Axes, threshold: float) -> Iterator[Cocluster]:
    point, modes, roles = parameters_of(model), range(len(axes.shape)), model.roles
    factors = member_loadings(model)
    for r in np.flatnonzero(point.weights()):
        columns = [factor[:, r] for factor in factors]
        positive, negative = (
            [_members(sign * columns[mode], axes.ticks(mode), threshold) for mode in modes]
            for sign in (1, -1)
        )
        kind = "local pattern" if roles[r] == PATTERN else "main effect"
        weight, names = float(point.weights()[r]), list(map(axes.name, modes))
        yield Cocluster(int(r), weight, kind, names, positive, negative)


def _lifts(model: LowRankModel, clusters: Sequence[np.ndarray]) -> np.ndarray:
    """Return each block's mean predictor, less the additive part that its slices' means give."""
    point, members = untied_point(model), [np.eye(each.max() + 1)[each] for each in clusters]
    means = [m.T @ f / m.sum(axis=0)[:, None] for m, f in zip(members, point.factors, strict=True)]
    lifts = replace(point, factors=means, effects={}).predictor(None, Placement(NUMPY))
    shares = reduce(np.multiply.outer, [each.mean(axis=0) for each in members])
    for mode in range(lifts.ndim):
        others = tuple(m for m in range(lifts.ndim) if m != mode)
        lifts = lifts - np.average(lifts, others, shares, keepdims=True)
    return lifts


def _typical_first(rows: np.ndarray, clusters: np.ndarray) -> list[np.ndarray]:
    """Return each cluster's positions, from the one that lies farthest in its direction."""
    groups = (np.flatnonzero(clusters == k) for k in range(clusters.max() + 1))
    return [own[np.argsort(-rows[own] @ rows[own].mean(axis=0), kind="stable")] for own in groups]


def _blocks(
    model: LowRankModel, axes: Axes, threshold: float, counts: Mapping[int, int], seed: RandomState
) -> Iterator[Cocluster]:
    modes = range(len(axes.shape))
    rows = [slice_rows(model, mode) for mode in modes]
    clusters = [clusters_of(rows[mode], counts.get(mode), seed) for mode in modes]
    members = list(map(_typical_first, rows, clusters))
    lifts, names = _lifts(model, clusters), list(map(axes.name, modes))
    order = np.argsort(-lifts, axis=None, kind="stable")
    for number, key in enumerate(order[lifts.flat[order] > max(threshold * lifts.max(), 1e-9)]):
        found = [
            axes.ticks(m)[members[m][k]] for m, k in enumerate(np.unravel_index(key, lifts.shape))
        ]
        yield Cocluster(
            number, float(lifts.flat[key]), "block", names, found, [f[:0] for f in found]
        )


def coclusters(
    model: ModelLike,
    *,
    threshold: float = 0.0,
    labels: Labels | None = None,
    n_clusters: str | int | Sequence[int] | Mapping[Any, int] | None = None,
    random_state: RandomState = None,
) -> list[Cocluster]:
    """List the members of each component in each mode, or the blocks of clusters that go together.

    Components suit a sparse model. One raises the odds in cells whose members' signs multiply to
    a plus, and lowers them where they multiply to a minus. Empty ones are left out, a level
    (see ``model.roles``) has no members, and a slice without an observed cell is in none.

    Blocks suit a dense model, as they do not depend on how its components are scaled or turned.
    A block has one cluster of :func:`cluster_mode` in each mode. Those whose predictor is higher
    than their slices' means suggest are listed, the highest first.

    Parameters
    ----------
    model : a CP or Tucker model, or (weights, factors)
    threshold : float
        Leave out loadings up to this fraction of their column's largest, or blocks up to this
        fraction of the highest.
    labels : list of sequences, optional
        Labels by mode, such as a data set's ``ticks``, in place of the model's own.
    n_clusters : "auto", int, list or dict, optional
        Asks for blocks, with this many clusters in each mode. The number is chosen for modes that
        a dict leaves out. A Tucker model has no components, so its default is "auto".
    random_state : int, Generator or RandomState, optional
        For the clusters.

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
    fitted, threshold = as_model(model), check_number("threshold", threshold, 0, 1)
    axes = axes_of(fitted).relabelled(labels)
    if n_clusters is None and isinstance(fitted, LogisticCPTensor):
        if random_state is not None:
            raise ValueError("random_state applies only to blocks. Give n_clusters too.")
        return list(_components(fitted, axes, threshold))
    if n_clusters is None or isinstance(n_clusters, str):
        check_choice("n_clusters", n_clusters or "auto", ["auto"])
        n_clusters = {}
    given = [n_clusters] * len(axes.shape) if is_integer(n_clusters) else n_clusters
    counts, seed = by_mode("n_clusters", given, axes), seed_from(random_state)
    return list(_blocks(fitted, axes, threshold, counts, seed))
