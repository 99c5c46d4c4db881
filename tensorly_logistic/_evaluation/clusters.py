"""Two entities are alike if their slices of the predictor are. Find neighbours and clusters.

Unlike distances between loadings, those between slices do not depend on how the components are
scaled or turned. They follow from Gram matrices, without forming the tensor.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeGuard

import numpy as np

from .._api.spec import values_by_mode
from .._forms.point import Parameters, cross_gram, unit_columns
from .._io.graphs import GRAPH_MODES
from .._model.base import LowRankModel, axes_of, parameters_of, spec_of
from .._model.cp import CPModel, chose_by_evidence, member_loadings
from .._model.kinds import BooleanCPTensor, as_model
from .._model.membership import PATTERN
from .._util.backend import NUMPY, Placement, to_host
from .._util.checks import (
    RandomState,
    check_choice,
    check_dense_result,
    check_integer,
    check_number,
    is_integer,
    optional_import,
    seed_from,
)
from .._util.labels import Axes, label_text, name_the_same_entities, same_labels
from .._util.threads import map_in_order, threaded
from .._util.types import Labels, ModelLike, Modes
from .members import classes_of, in_order_of_appearance

_ROUNDING = 1e-9  # an eigenvalue, relative to the predictor's mean square

_MOST_CLUSTERS = 10
_RESTARTS = 20  # of k-means; more find better clusters, slowly
_MOST_FOR_CENTRES = 2000  # rows on which the restarts run; all then refine the best
_MOST_FOR_COUNT = 500  # rows on which the number of clusters is chosen
_SOFTNESS = 0.3  # of the median length; a much shorter row has no direction to speak of
_DISTINCT = 0.5  # a silhouette at which rows are half as far from their own as from the next
_REFERENCES = 20  # Gaussian draws; more make the choice of a single cluster steadier

_SEVERAL = 1.5  # groups of an average entity, beyond which they are no partition
_BROAD = 1 / 3  # of the entities; overlapping groups of that size are traits, and no classes

_MOST_SHOWN = 12

_TILE_ENTRIES = 1 << 18  # larger tiles share more overhead, but leave the cache
_MOST_QUERIES_SHOWN = 10


def untied_point(model: LowRankModel) -> Parameters:
    """Return the predictor in a form in which every mode has a factor of its own."""
    return parameters_of(model).taken(range(len(model.shape)), list(map(np.arange, model.shape)))


def _levels_and_patterns(point: Parameters, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each slice's mean, and rows as far apart as the slices are without their means."""
    means = replace(point, factors=[f.mean(axis=0, keepdims=True) for f in point.factors])
    level = means.multipliers(mode, [np.zeros(1, int)] * len(point.shape))[0]
    second = point.gram_without(mode) * point.shape[mode] / math.prod(map(float, point.shape))
    sizes = np.sqrt(np.mean(point.factors[mode] ** 2, axis=0)) + 1e-100
    values, axes = np.linalg.eigh((second - np.outer(level, level)) * np.outer(sizes, sizes))
    kept = values > _ROUNDING * (second.diagonal() @ sizes**2)
    patterns = point.factors[mode] / sizes @ (axes[:, kept] * np.sqrt(values[kept]))
    return point.factors[mode] @ level + point.effects.get(mode, 0), patterns


def _roles(model: LowRankModel, modes: Modes) -> list[int]:
    """Return the given modes, or for one all that list its entities in the same order."""
    axes = axes_of(model)
    given = axes.modes(modes, "mode")
    if len({axes.shape[mode] for mode in given}) != 1:
        raise ValueError("mode must be one mode, or several that list the same entities.")
    labels = [axes.labels_of(mode) for mode in range(len(axes.shape))]
    own = labels[given[0]]
    alike = {m for m, each in enumerate(labels) if _are_equal(own, each)}
    if any(labels[mode] is not None and own is not None and mode not in alike for mode in given):
        raise ValueError("The modes have other labels, or another order. Give one of them.")
    is_graph = axes.dims is not None and axes.dims[:2] == GRAPH_MODES[:2]
    is_named = name_the_same_entities(own, own) or (is_graph and alike <= {0, 1})
    tied = {mode for group in spec_of(model).ties if set(given) & set(group) for mode in group}
    return sorted({*given, *tied, *(alike if is_named else ())})


def _are_equal(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is not None and second is not None and same_labels(first, second)


def _sets_members_apart(model: LowRankModel, mode: int) -> TypeGuard[CPModel]:
    """Tell whether a fit decided who of a mode is in its patterns, and found any."""
    if not isinstance(model, CPModel):
        return False
    is_bounded = any(spec_of(model).bounds[mode : mode + 1])
    is_sparse = is_bounded or isinstance(model, BooleanCPTensor) or chose_by_evidence(model)
    return is_sparse and bool(member_loadings(model)[mode].any())


def _membership_rows(model: CPModel, mode: int) -> np.ndarray:
    """Return rows with the inner products of what the entities' patterns add to their slices."""
    loadings = member_loadings(model)
    others, weights = loadings[:mode] + loadings[mode + 1 :], np.abs(to_host(model.weights))
    values, axes = np.linalg.eigh(cross_gram(others, others))
    return loadings[mode] * weights @ (axes * np.sqrt(values.clip(0)))


def slice_rows(model: LowRankModel, mode: Modes) -> np.ndarray:
    """Return a row for each entity, which stands for how its slices differ from the average.

    An entity of several modes has a slice in each role. A slice's overall level is taken out,
    unless slices differ in nothing else.
    """
    point, roles = untied_point(model), _roles(model, mode)
    levels, patterns = zip(*(_levels_and_patterns(point, role) for role in roles), strict=True)
    for rows in (np.hstack(patterns), np.column_stack(levels)):
        centred = rows - rows.mean(axis=0)
        if np.sum(centred**2) > _ROUNDING**2 * np.sum(rows**2):
            return centred
    return np.zeros((point.shape[roles[0]], 1))


def _rows_to_compare(model: LowRankModel, roles: list[int]) -> np.ndarray:
    if _sets_members_apart(model, roles[0]):
        return np.hstack([_membership_rows(model, role) for role in roles])
    return slice_rows(model, roles)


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


def clusters_of(rows: np.ndarray, n_clusters: int | None, random_state: RandomState) -> np.ndarray:
    """Return each row's cluster, numbered in order of first appearance."""
    rng = np.random.default_rng(seed_from(random_state))
    k = (
        n_clusters_in(rows, rng)
        if n_clusters is None
        else check_integer("n_clusters", n_clusters, 1)
    )
    assigned = clustered(rows, k, rng) if k > 1 else np.zeros(len(rows), int)
    return in_order_of_appearance(assigned)


def _clusters(
    model: LowRankModel, roles: list[int], n_clusters: int | None, random_state: RandomState
) -> np.ndarray:
    """Return the model's own groups if they divide the entities, and no other number is asked."""
    if _sets_members_apart(model, roles[0]):
        groups, _, shares = classes_of(model, roles)
        numbered = in_order_of_appearance(groups)
        are_broad = shares.sum() > _SEVERAL and shares.mean() > _BROAD
        count = numbered.max() + 1
        wanted = count if n_clusters is None else check_integer("n_clusters", n_clusters, 1)
        if wanted == count > 1 and not are_broad:
            return numbered
    return clusters_of(slice_rows(model, roles), n_clusters, random_state)


def cluster_mode(
    model: ModelLike,
    mode: Modes,
    n_clusters: int | None = None,
    *,
    random_state: RandomState = None,
) -> Any:
    """Group a mode's entities by the pattern of their predictions, whatever their overall level.

    A sparse or Boolean model gives the groups of :func:`members` with ``exclusive=True``, and one
    more for the entities in none. That is unless an entity is in many of them, or ``n_clusters``
    differs. Otherwise each slice of the predictor loses its own mean and the average slice.
    k-means groups them as they are and scaled to about unit length, and the better silhouette
    decides. Covariates do not count.

    Parameters
    ----------
    model : a CP or Tucker model
    mode : int or name, or a list of those
        An entity counts in all its roles, such as sender and receiver, in the modes that are tied
        or have the same labels. If those labels only count from 0 or 1, list the modes.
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
    fitted = as_model(model)
    axes, roles = axes_of(fitted), _roles(fitted, mode)
    first = axes.modes(mode, "mode")[0]
    numbered = _clusters(fitted, roles, n_clusters, random_state)
    if axes.labels_of(first) is None:
        return numbered
    return optional_import("pandas", "labels").Series(numbered, axes.index(first), name="cluster")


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
                    more = f", ... ({len(members)} in all)" if len(members) > _MOST_SHOWN else ""
                    text = (
                        f"  {name} {sign} {', '.join(map(label_text, members[:_MOST_SHOWN]))}{more}"
                    )
                    lines.append(textwrap.fill(text, 88, subsequent_indent=" " * 6))
        return "\n".join(lines)


def _members(loadings: np.ndarray, labels: np.ndarray, threshold: float) -> np.ndarray:
    order = np.argsort(-loadings, kind="stable")
    return labels[order[loadings[order] > threshold * np.abs(loadings).max()]]


def _components(model: CPModel, axes: Axes, threshold: float) -> Iterator[Cocluster]:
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
    clusters = [_clusters(model, _roles(model, mode), counts.get(mode), seed) for mode in modes]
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
    if n_clusters is None and isinstance(fitted, CPModel):
        if random_state is not None:
            raise ValueError("random_state applies only to blocks. Give n_clusters too.")
        return list(_components(fitted, axes, threshold))
    if n_clusters is None or isinstance(n_clusters, str):
        check_choice("n_clusters", n_clusters or "auto", ["auto"])
        n_clusters = {}
    given = [n_clusters] * len(axes.shape) if is_integer(n_clusters) else n_clusters
    counts, seed = values_by_mode("n_clusters", given, axes), seed_from(random_state)
    return list(_blocks(fitted, axes, threshold, counts, seed))


@dataclass(frozen=True, repr=False)
class Similar:
    """:func:`similar` returns this. It has a row for each entity asked for, the nearest first."""

    #: The positions of the similar entities in their mode.
    indices: np.ndarray
    #: Their labels, or else their positions.
    labels: np.ndarray
    #: The cosines, from -1 to 1.
    scores: np.ndarray
    #: The labels that were asked for.
    queries: np.ndarray

    def __repr__(self) -> str:
        rows = zip(self.queries[:_MOST_QUERIES_SHOWN], self.labels, self.scores, strict=False)
        lines = [
            f"{label_text(query)}: "
            + ", ".join(f"{label_text(a)} ({b:.2f})" for a, b in zip(*pairs, strict=True))
            for query, *pairs in rows
        ]
        return "\n".join(
            [*lines, f"... ({len(self.queries):,} in all)"]
            if len(lines) < len(self.queries)
            else lines
        )


def nearest(rows: np.ndarray, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for these rows the ``k`` others with the largest inner products, and those products.

    The rows are dealt to groups, of which a first pass keeps only the maximum. The best rows lie
    in the best groups, so only those are searched.
    """
    size, depth = rows.shape
    width = min(size, max(math.isqrt(size * (k + 1) * depth), k + 1))
    n_tiles = -(-size // width)
    tiles = np.resize(rows, (n_tiles, width, depth))  # the last is filled up with the first rows
    by_column = np.ascontiguousarray(tiles.transpose(0, 2, 1), "float32")
    n_groups = min(width, 2 * (k + 1))  # such a copy can make a second group look good

    def search(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = rows[own].astype("float32")
        best, scores = left @ by_column[0], np.empty((len(own), width), "float32")
        for tile in by_column[1:]:
            np.maximum(best, np.matmul(left, tile, out=scores), out=best)
        groups = np.argpartition(best, -n_groups, axis=1)[:, -n_groups:]
        found = (groups[:, :, None] + width * np.arange(n_tiles)).reshape(len(own), -1)
        exact = (rows.take(found, axis=0, mode="clip") @ rows[own, :, None])[..., 0]
        exact[(found >= size) | (found == own[:, None])] = -np.inf
        top = np.argpartition(exact, -k, axis=1)[:, -k:]
        found, exact = (np.take_along_axis(each, top, 1) for each in (found, exact))
        order = np.lexsort((found, -exact))
        return np.take_along_axis(found, order, 1), np.take_along_axis(exact, order, 1)

    height = max(1, min(_TILE_ENTRIES // width, 8 * _TILE_ENTRIES // (n_groups * n_tiles * depth)))
    parts = map_in_order(search, np.split(queries, range(height, len(queries), height)))
    indices, scores = map(np.concatenate, zip(*parts, strict=True))
    return indices, scores


@threaded()
def similar(model: ModelLike, mode: Modes, labels: Any = None, k: int = 10) -> Similar:
    """Return for some entities the ``k`` others whose predictions are most like theirs.

    The score is the cosine between two slices of the predictor, after each slice's own mean and
    the average slice are taken out, as in :func:`cluster_mode`. In a sparse or Boolean model only
    the patterns that an entity belongs to count, so one in no pattern scores 0 with all others.

    Parameters
    ----------
    model : a CP or Tucker model
    mode : int or name, or a list of those
        As in :func:`cluster_mode`.
    labels : label or list of labels, optional
        By default all of the mode's. A mode without labels takes positions.
    k : int
        A mode with fewer other entities gives them all.

    Returns
    -------
    Similar

    Examples
    --------
    >>> loadings = np.array([[1.0, 0.0], [0.0, 1.0], [0.9, 0.2], [-1.0, -1.0]])
    >>> tlog.similar((None, [loadings, np.eye(3, 2)]), mode=0, labels=0, k=2).indices
    array([[2, 3]])
    """
    fitted = as_model(model)
    axes, roles = axes_of(fitted), _roles(fitted, mode)
    first, k = axes.modes(mode, "mode")[0], check_integer("k", k, 1)
    size, ticks = axes.shape[first], axes.ticks(first)
    asked = (
        np.arange(size) if labels is None else axes.look_up(first, labels, "labels", "the model")
    )
    shape = (asked.size, min(k, size - 1))
    check_dense_result(shape)
    indices, scores = np.empty(shape, np.int64), np.empty(shape)
    if indices.size:
        rows = np.ascontiguousarray(unit_columns(_rows_to_compare(fitted, roles).T).T)
        indices, scores = nearest(rows, asked.ravel(), shape[1])
    return Similar(indices, ticks[indices], scores.clip(-1, 1), ticks[asked.ravel()])
