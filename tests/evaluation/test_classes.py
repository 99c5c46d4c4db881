"""One class for each entity, the evidence for a member, and halves of a tall table."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import tensorly_logistic as tlog


def parts():
    """Parts 0 and 2 have mostly the same people. Person 4 is in two groups, and 8 in none."""
    people = np.zeros((9, 3))
    people[:5, 0], people[4:8, 1], people[:3, 2] = 1, [3, 1, 1, 1], 1
    return tlog.BooleanCPTensor((None, [people, np.kron(np.eye(3), np.ones((2, 1)))]))


def test_each_slice_gets_the_group_that_adds_most():
    table = tlog.members(parts(), 0, exclusive=True)
    assert table.label.tolist() == list(range(9))
    assert table.component.fillna(-1).tolist() == [0, 0, 0, 0, 1, 1, 1, 1, -1]
    assert tlog.cluster_mode(parts(), 0).tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 2]
    with pytest.raises(ValueError, match="needs the mode"):
        tlog.members(parts(), exclusive=True)


def test_the_sides_of_a_contrast_are_two_groups():
    factors = [np.array([[1.0], [2], [0], [-1]]), np.array([[1.0], [0], [1]])]
    table = tlog.members(tlog.LogisticCPTensor((None, factors)), 0, exclusive=True)
    assert table.group.fillna(-1).tolist() == [0, 0, -1, 1]


def test_parts_that_nearly_all_belong_to_are_not_merged_into_one_cluster():
    camp = np.arange(18) % 3
    people = np.where(camp[:, None] == np.arange(3), 2.0, 0.3)
    people[[0, 1, 2], [1, 2, 0]] = 0
    model = tlog.BooleanCPTensor((None, [people, np.kron(np.eye(3), np.ones((2, 1)))]))
    assert tlog.members(model, 0, exclusive=True).group.tolist() == camp.tolist()
    assert tlog.cluster_mode(model, 0).tolist() == camp.tolist()


def test_only_shared_patterns_make_entities_similar():
    found = tlog.similar(parts(), 0, [5, 8], k=8)
    assert dict(zip(found.labels[0], found.scores[0].round(2), strict=True)).items() >= {
        (6, 1),
        (3, 0),
        (8, 0),
    }
    assert not found.scores[1].any()


def test_inside_and_outside_are_plain_means_of_the_observed_cells():
    x = np.random.default_rng(0).choice([0, 1, np.nan], (9, 6), p=[0.45, 0.45, 0.1])
    data = pd.DataFrame(x, list("abcdefghi"), list("uvwxyz"))
    model = tlog.BooleanCPTensor(parts(), labels=[data.index, data.columns])
    for row in tlog.members(model, 0, tensor=data.iloc[::-1, ::-1]).itertuples():
        cells, is_inside = data.loc[row.label], np.arange(6) // 2 == row.component
        expected = cells[is_inside].mean(), cells[~is_inside].mean()
        assert np.allclose([row.inside, row.outside], expected, equal_nan=True)


def test_an_entity_of_an_untied_network_counts_in_both_roles():
    sends, receives = np.arange(40) % 2, np.arange(40) // 20
    ties = np.random.default_rng(0).random((40, 40)) < 0.05 + 0.85 * (sends[:, None] == receives)
    by_array = tlog.cluster_mode(tlog.logistic_parafac(ties, 1), (0, 1))
    by_graph = tlog.cluster_mode(tlog.logistic_parafac(nx.DiGraph(ties), 1), "source")
    assert by_array.tolist() == by_graph.tolist() == (sends + 2 * receives).tolist()


@pytest.fixture(scope="module")
def tall():
    chances = np.full((500, 12), 0.05)
    chances[:100, :4] = [0.95, 0.7, 0.6, 0.5]
    x = np.random.default_rng(0).random(chances.shape) < chances
    return x, tlog.stability(x, tlog.BooleanCP(2), n_splits=2)


def test_a_tall_table_is_halved_by_its_rows(tall):
    found = tall[1]
    assert (found.split, found.reproducibility[0] > 0.9) == (0, True)
    assert found.members(1).kept.tolist() == [1] * 4
    assert 0.7 < found.members(0).kept.mean() <= 1
    assert found.members(0).low.isna().all()
    assert "reproducibility" in found._repr_html_()


def test_a_tied_mode_is_not_halved():
    ties = np.kron(np.eye(2), np.ones((6, 6)))
    with pytest.raises(ValueError, match="split='cells'"):
        tlog.stability(ties, tlog.LogisticCP(1, l2_reg=1, symmetric_modes=(0, 1)), split=0)


def test_intervals_from_halves_cover_planted_loadings():
    rng, covered = np.random.default_rng(0), []
    for _ in range(4):
        truth = rng.normal(1, 1, 25)
        x = np.outer(rng.normal(size=200), truth) + rng.normal(size=(200, 25))
        found = tlog.stability(x, tlog.GeneralizedCP(1, "gaussian", l2_reg=0.1), n_splits=3)
        table = found.intervals(0.8)[1][0]
        truth *= np.sign(truth @ table.loading) / np.linalg.norm(truth)
        covered += [(table.low < truth) & (truth < table.high)]
    assert 0.7 < np.mean(covered) < 0.92


def test_a_bayesian_model_gives_labelled_intervals(tall):
    x = pd.DataFrame(tall[0][::4]).add_prefix("sign ")
    model = tlog.bayesian_logistic_parafac(x, 2)
    table = model.to_dataframes("intervals", 0.95)[1][0]
    assert table.index.equals(x.columns)
    assert np.allclose(table.high - table.loading, 1.959964 * model.factor_std[1][:, 0])
    with pytest.raises(ValueError, match="use stability"):
        parts().to_dataframes("intervals")


def test_explained_deviance_prints_as_a_table(tall):
    found = tlog.explained_deviance(tall[0], tall[1].model)
    assert repr(found).split()[:3] == ["component", "marginal", "cumulative"]
    assert np.array_equal(found.to_dataframe().cumulative, found.cumulative)
