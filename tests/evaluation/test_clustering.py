import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import tensorly_logistic as tlog
from tests.helpers import real_data


def test_members_are_split_by_sign_and_ordered():
    rows = np.array([[0.1, 1, 1], [0.9, 2, 1], [-0.4, 3, 1], [0, 1, 1]])
    columns = np.array([[1.0, 1, 1], [0, -1, 1], [2, 0, 1]])
    model = (np.array([2.0, 1, 0]), [rows, columns])
    local, main = tlog.coclusters(model, labels=[list("abcd"), None])
    assert (local.kind, main.kind) == ("local pattern", "main effect")
    assert [m.tolist() for m in local.positive] == [["b", "a"], [2, 0]]
    assert [m.tolist() for m in local.negative] == [["c"], []]
    assert tlog.coclusters(model, threshold=0.2)[0].positive[0].tolist() == [1]


@pytest.mark.parametrize("k", [1, 2, 4])
def test_bic_finds_planted_clusters(k):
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
