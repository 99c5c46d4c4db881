"""Graphs and edge lists mean what their owners mean."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import tensorly_logistic as tlog
from tensorly_logistic._families.base import REALS
from tensorly_logistic._io.read import open_tensor, read_data

CLIQUES = nx.relabel_nodes(nx.ring_of_cliques(3, 8), "n{}".format)
CLIQUES.add_node("alone")
NAMES = list(CLIQUES)
DENSE = nx.to_numpy_array(CLIQUES) + np.diag([np.nan] * 25)
EDGES = nx.to_pandas_edgelist(CLIQUES)
ENDS = ["source", "target"]


def values(graph):
    return open_tensor(graph).read(None, REALS).listing.values_at(np.indices(shape_of(graph)))


def shape_of(graph):
    return open_tensor(graph).axes.shape


@pytest.mark.parametrize(
    "graph",
    [
        CLIQUES,
        nx.MultiGraph(CLIQUES),
        igraph.Graph.from_networkx(CLIQUES, vertex_attr_hashable="name"),
    ],
    ids=["Graph", "MultiGraph", "igraph"],
)
def test_an_undirected_graph_is_its_symmetric_matrix_without_a_diagonal(graph):
    model = tlog.logistic_parafac(graph, 3, l2_reg=1)
    expected = tlog.logistic_parafac(DENSE, 3, l2_reg=1, symmetric_modes=(0, 1))
    assert list(model.labels[0]) == NAMES
    np.testing.assert_allclose(model.probabilities(), expected.probabilities(), atol=0.01)


def test_the_kind_of_graph_sets_the_ties_unless_the_user_does():
    def ties(graph, fit=tlog.logistic_parafac, **options):
        info = fit(graph, 2, l2_reg=1, **options).info
        return info.symmetric_modes, info.shared_modes

    arrows = nx.DiGraph(CLIQUES.edges)
    assert ties(CLIQUES) == ties(CLIQUES, tlog.logistic_tucker) == ([[0, 1]], [])
    assert ties(CLIQUES, symmetric_modes=()) == ties(arrows) == ([], [])
    layers = {"to": arrows, "from": arrows.reverse()}
    assert ties(layers) == ties(layers, tlog.logistic_tucker) == ([], [0, 1])
    assert tlog.select_model(CLIQUES, [1, 2]).best.info.symmetric_modes == [[0, 1]]


def test_no_fold_sees_the_mirror_of_its_test_cells():
    noise = nx.gnp_random_graph(40, 0.3, seed=0)
    scores = tlog.cross_validate(noise, tlog.LogisticCP(8, l2_reg=0.3, tol=1e-3), n_folds=2)
    assert scores.test_roc_auc.mean() < 0.6


def test_keys_and_mappings_give_layers():
    multi = nx.MultiDiGraph([(1, 2, "work", {}), (1, 2, "lunch", {}), (2, 3, "work", {})])
    mapping = {"lunch": nx.DiGraph([(1, 2)]), "work": nx.DiGraph([(1, 2), (2, 3)])}
    np.testing.assert_array_equal(values(multi), values(mapping))
    assert list(read_data(multi).axes.labels[2]) == ["lunch", "work"]
    assert np.argwhere(values(multi) == 1).tolist() == [[0, 1, 0], [0, 1, 1], [1, 2, 1]]
    with pytest.raises(ValueError, match="Some layers are directed"):
        read_data(mapping | {"friends": CLIQUES})


def test_weights_are_values_for_counts_and_ones_for_ties():
    graph = nx.MultiGraph([((0, 0), "b", {"weight": 2}), ((0, 0), "b"), ("b", "b")])
    np.testing.assert_array_equal(values(graph), [[0, 3], [3, 1]])
    assert read_data(graph).cells.mean == 0.75
    with pytest.raises(ValueError, match="negative weights"):
        read_data(nx.Graph([(0, 1, {"weight": -1}), (1, 2)]))


def test_an_edge_list_has_no_diagonal_unless_it_lists_one():
    ties = tlog.from_table(EDGES, ENDS, shared=ENDS, undirected=True)
    assert repr(ties).endswith(" 24 missing")
    assert len(ties.to_table()) == 2 * len(EDGES)
    model = tlog.boolean_parafac(ties, 4, symmetric_modes=ENDS)
    assert model.roles.count("pattern") == 3
    assert len(tlog.complete(ties, model)) == 2 * len(EDGES)
    assert tlog.deviance(ties, model, mask=ties) > 0
    train, test = tlog.train_test_split(ties)
    assert tlog.metrics.ranking(test, model, "target", known=train).mrr > 0.9
    with_loop = pd.concat([EDGES, pd.DataFrame([["n0", "n0"]], columns=ENDS)])
    assert repr(tlog.from_table(with_loop, ENDS, shared=ENDS)).endswith(" 0 missing")


def test_a_symmetric_fit_of_ties_that_are_listed_once_is_refused():
    with pytest.raises(ValueError, match="undirected=True"):
        tlog.logistic_parafac(tlog.from_table(EDGES, ENDS, shared=ENDS), 2, symmetric_modes=ENDS)
