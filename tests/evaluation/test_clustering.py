import numpy as np
import pytest
import tensorly as tl
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, silhouette_score

import tensorly_logistic as tlog
from benchmarks.blocks import planted_blocks
from tensorly_logistic._evaluation import clusters as k_means
from tests.helpers import may_lose_components, real_data


def test_members_are_split_by_sign_and_ordered():
    rows = np.array([[0.1, 2, 1], [0.9, 2, 1], [-0.4, 2.2, 1], [0, 2, 1]])
    columns = np.array([[1.0, 1, 1], [0, -1, 1], [2, 0, 1]])
    model = (np.array([2.0, 1, 0]), [rows, columns])
    local, main = tlog.coclusters(model, labels=[list("abcd"), None])
    assert (local.kind, main.kind) == ("local pattern", "main effect")
    assert [m.tolist() for m in local.positive] == [["b", "a"], [2, 0]]
    assert [m.tolist() for m in local.negative] == [["c"], []]
    assert tlog.coclusters(model, threshold=0.2)[0].positive[0].tolist() == [1]


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_number_of_planted_clusters_is_found(k):
    rng = np.random.default_rng(k)
    truth = np.arange(60) % k
    rows = 3 * rng.standard_normal((k, 3))[truth] + 0.2 * rng.standard_normal((60, 3))
    model = (None, [rows, np.eye(3)])
    assert adjusted_rand_score(truth, tlog.cluster_mode(model, 0)) == 1
    assert set(tlog.cluster_mode(model, 0, 5)) == set(range(5))
    with pytest.raises(ValueError, match="3 distinct rows"):
        tlog.cluster_mode(model, 1, 4)


@pytest.mark.real_data
def test_the_documented_call_separates_the_cold_war_blocs():
    data = real_data("nations")
    model = tlog.logistic_parafac(data.tensor, 4, symmetric_modes=(0, 1))
    cluster = dict(zip(data.ticks[0], tlog.cluster_mode(model, 0), strict=True))
    east = {cluster[name] for name in ("USSR", "Poland", "Cuba", "China")}
    west = {cluster[name] for name in ("USA", "UK", "Netherlands", "Brazil")}
    assert len(east) == len(west) == 1
    assert east != west


def test_many_rows_are_clustered_from_a_sample():
    rng = np.random.default_rng(0)
    groups = np.arange(9000) % 3
    loadings = 8 * np.eye(3)[groups] + rng.standard_normal((9000, 3))
    np.testing.assert_array_equal(tlog.cluster_mode((None, [loadings, np.eye(3)]), 0), groups)


def test_the_silhouette_is_that_of_scikit_learn():
    rows, assigned = (
        np.random.default_rng(0).normal(size=(30, 3)),
        np.arange(30) % 4 + (np.arange(30) == 3),
    )
    assert k_means.silhouettes(rows, assigned).mean() == pytest.approx(
        silhouette_score(rows, assigned)
    )


@may_lose_components
@pytest.mark.parametrize(
    "estimator",
    [
        tlog.LogisticCP(8, shared_modes=(0, 1), main_effects=True),
        tlog.LogisticTucker(5, modes=(0, 1), shared_modes=(0, 1), main_effects=True),
        tlog.GeneralizedCP(8, "poisson", shared_modes=(0, 1), main_effects=True),
    ],
    ids=repr,
)
@pytest.mark.sampled(2)
def test_communities_with_uneven_degrees_are_found(estimator):
    counts, groups = planted_blocks(4, True, True, np.random.default_rng(0))
    model = estimator.fit_transform(counts if hasattr(estimator, "family") else counts > 0)
    assert adjusted_rand_score(groups, tlog.cluster_mode(model, 0)) > 0.9
    blocks = tlog.coclusters(model, n_clusters={2: 1}, threshold=0.3)
    assert len(blocks) == 4
    for block in blocks:
        senders, receivers, layers = block.positive
        assert (set(senders), len(layers)) == (set(receivers), 4)
        assert np.bincount(groups[senders]).max() > 0.9 * len(senders)


def drawn_model(form):
    rng = np.random.default_rng(0)
    factors = [rng.normal(0.5, 1, (n, 3)) for n in (40, 9, 5)]
    own = {"offset": -2, "main_effects": {0: rng.normal(size=40), 1: rng.normal(size=9)}}
    if form == "CP":
        return tlog.LogisticCPTensor((np.array([1, -2, 0.5]), factors), **own)
    return tlog.LogisticTuckerTensor((rng.normal(size=(3, 3, 3)), factors), **own)


def cosines(*roles):
    """Between the slices of the whole predictor, less their own means and the average slice."""
    rows = np.hstack([each - each.mean(axis=1, keepdims=True) for each in roles])
    return 1 - cdist(*[rows - rows.mean(axis=0)] * 2, "cosine") - 3 * np.eye(len(rows))


@pytest.mark.parametrize("form", ["CP", "Tucker"])
def test_similar_entities_are_those_with_similar_slices(form):
    model = drawn_model(form)
    for mode, k in ((0, 4), (2, 10)):
        expected, found = cosines(tl.unfold(model.logits(), mode)), tlog.similar(model, mode, k=k)
        best = np.argsort(-expected, axis=1)[:, : min(k, len(expected) - 1)]
        np.testing.assert_array_equal(found.indices, best)
        np.testing.assert_allclose(found.scores, np.take_along_axis(expected, best, 1))


def test_both_roles_of_an_entity_count_and_labels_are_kept():
    names, rng = [f"<{k}>" for k in range(12)], np.random.default_rng(0)
    cp = (None, [rng.normal(size=(n, 3)) for n in (12, 12, 4)])
    model = tlog.LogisticCPTensor(cp, dims=["from", "to", "how"], labels=[names, names, None])
    expected = cosines(*(tl.unfold(model.logits(), mode) for mode in (0, 1)))
    found = tlog.similar(model, "to", ["<7>", "<2>"], k=1)
    assert found.labels.tolist() == [[names[k]] for k in expected[[7, 2]].argmax(axis=1)]
    assert repr(found).startswith(f"<7>: {found.labels[0, 0]} (")
    with pytest.raises(ValueError, match="does not know: 'nobody'"):
        tlog.similar(model, "to", "nobody")


def test_the_search_in_groups_is_exact():
    rng = np.random.default_rng(0)
    model = tlog.LogisticCPTensor((None, [rng.normal(size=(n, 2)) for n in (1003, 6)]))
    found = tlog.similar(model, 0, range(0, 1003, 9), 3)
    np.testing.assert_allclose(
        found.scores, -np.sort(-cosines(model.logits())[::9])[:, :3], atol=1e-6
    )


def test_mixing_the_components_of_a_matrix_changes_nothing():
    rng = np.random.default_rng(0)
    left, right = (2 * np.eye(3)[np.arange(n) % 3] + rng.normal(0, 0.2, (n, 3)) for n in (30, 24))
    turn = rng.normal(size=(3, 3)) * [1, 50, 0.02]
    first, second = ((None, [left @ t, right @ np.linalg.inv(t).T]) for t in (np.eye(3), turn))
    np.testing.assert_array_equal(tlog.cluster_mode(second, 0), np.arange(30) % 3)
    np.testing.assert_array_equal(tlog.similar(first, 1).indices, tlog.similar(second, 1).indices)
    assert repr(tlog.coclusters(first, n_clusters=3)) == repr(
        tlog.coclusters(second, n_clusters="auto")
    )
