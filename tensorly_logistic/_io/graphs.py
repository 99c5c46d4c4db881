"""Read the graphs of NetworkX and igraph, and layers of them, as listed cells."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._cells.listing import Listing
from .._families.base import REALS
from .._util.backend import NUMPY
from .._util.checks import check_shape, package_of
from .._util.labels import Axes, label_array, label_key, places_among
from .._util.words import as_floats
from .long_tables import add_repeats, sorted_labels, typed

GRAPH_MODES = ("source", "target", "layer")


class _Edges(NamedTuple):
    nodes: Sequence[Any]
    rows: Sequence[tuple[Any, Any, Any, Any]]  # each edge's source, target, layer and weight
    is_directed: bool
    layers: np.ndarray | None = None


def _is_one_graph(value: Any) -> bool:
    return package_of(value) in ("networkx", "igraph") and hasattr(value, "is_directed")


def _layers_of(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, (list, tuple)):
        return dict(enumerate(value))
    return value if isinstance(value, Mapping) else {}


def is_graph(value: Any) -> bool:
    """Tell whether a value is a graph, or a mapping or a list of them."""
    first = value[:1] if isinstance(value, (list, tuple)) else value
    return _is_one_graph(value) or _is_one_graph(next(iter(_layers_of(first).values()), None))


def _only_count_repeats(rows: Sequence[tuple[Any, ...]]) -> bool:
    """Tell whether keys are those that NetworkX gives by itself: 0, 1, ... within each pair."""
    counts = Counter(row[:2] for row in rows)
    return all(type(row[2]) is int and 0 <= row[2] < counts[row[:2]] for row in rows)


def _from_networkx(graph: Any) -> _Edges:
    if not graph.is_multigraph():
        rows = [(u, v, 0, weight) for u, v, weight in graph.edges(data="weight", default=1)]
        return _Edges(list(graph), rows, graph.is_directed())
    rows = list(graph.edges(keys=True, data="weight", default=1))
    layers = None if _only_count_repeats(rows) else sorted_labels([row[2] for row in rows])
    return _Edges(list(graph), rows, graph.is_directed(), layers)


def _from_igraph(graph: Any) -> _Edges:
    nodes = graph.vs["name"] if "name" in graph.vs.attributes() else range(graph.vcount())
    if len(set(nodes)) < len(nodes):
        raise ValueError("The graph's vertices repeat a name. Make the names unique.")
    weights = graph.es["weight"] if graph.is_weighted() else [None] * graph.ecount()
    pairs = zip(graph.get_edgelist(), weights, strict=True)
    rows = [(nodes[u], nodes[v], 0, 1 if weight is None else weight) for (u, v), weight in pairs]
    return _Edges(nodes, rows, graph.is_directed())


def _edges(graph: Any) -> _Edges:
    if not _is_one_graph(graph):
        raise TypeError(f"Each layer must be a graph, but one is a {type(graph).__name__}.")
    return _from_networkx(graph) if package_of(graph) == "networkx" else _from_igraph(graph)


def _stacked(graphs: Mapping[Any, Any]) -> _Edges:
    """Return layers over all their nodes. A node that a layer lacks has no tie there."""
    layers = {name: _edges(graph) for name, graph in graphs.items()}
    kinds = {each.is_directed for each in layers.values()}
    if len(kinds) > 1:
        raise ValueError("Some layers are directed and some are not. Convert them to one kind.")
    if any(each.layers is not None for each in layers.values()):
        raise ValueError("A layer is a multigraph with layers of its own. Give each its own graph.")
    nodes = {label_key(node): node for each in layers.values() for node in each.nodes}
    rows = [(u, v, name, w) for name, each in layers.items() for u, v, _, w in each.rows]
    return _Edges(list(nodes.values()), rows, kinds.pop(), typed(list(layers)))


def listing_of_graph(value: Any) -> Listing:
    """Return each pair's summed weights, with an edge that has none counted as 1."""
    edges = _edges(value) if _is_one_graph(value) else _stacked(_layers_of(value))
    nodes = typed(list(edges.nodes))
    labels = (nodes, nodes) if edges.layers is None else (nodes, nodes, edges.layers)
    axes = Axes(tuple(map(len, labels)), GRAPH_MODES[: len(labels)], labels)
    check_shape(axes.shape)
    columns = [label_array([row[k] for row in edges.rows]) for k in range(4)]
    cells = np.array(list(map(places_among, labels, columns)))
    weights, is_loop = as_floats(columns[3], "The edges' weight"), cells[0] == cells[1]
    if not edges.is_directed:
        mirrors = cells[[1, 0, *range(2, len(cells))]][:, ~is_loop]
        cells, weights = np.hstack([cells, mirrors]), np.append(weights, weights[~is_loop])
    keys = np.ravel_multi_index(tuple(cells), axes.shape)
    return Listing.of(
        axes,
        *add_repeats(keys, REALS.encode(NUMPY, weights, None, tuple)),
        REALS.code_of(0),
        coding=REALS,
        shared=(0, 1),
        network="directed" if edges.is_directed else "undirected",
        has_no_loops=not is_loop.any(),
    ).compacted()
