"""Shuffles, the test of components, and associations, against counting and SciPy."""

from collections import Counter
from itertools import product

import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import sparse
import xarray as xr
from matplotlib.figure import Figure

import tensorly_logistic as tlog
from tensorly_logistic._cells.shuffles import Shuffler, Ties
from tensorly_logistic._io.read import read_data


def totals(x):
    modes = range(x.ndim)
    return np.concatenate([np.nansum(x, tuple(set(modes) - {mode})) for mode in modes])


def with_holes(shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.1, np.nan, rng.random(shape) < 0.3)


@pytest.mark.parametrize("shape", [(30, 12), (9, 8, 7), (6, 5, 4, 3), (4, 3, 5, 2, 3)])
def test_a_shuffle_keeps_totals_and_holes_and_little_else(shape):
    x = with_holes(shape)
    found = tlog.shuffle(x)
    assert np.array_equal(totals(found), totals(x))
    assert np.array_equal(np.isnan(found), np.isnan(x))
    assert np.mean(found[x == 1]) < 0.55
    assert not np.array_equal(found, tlog.shuffle(x, random_state=1), equal_nan=True)


@pytest.mark.parametrize(
    "x", [[[1, 0], [1, 0], [0, 1], [0, 1]], [[[1, 0], [0, 0]], [[0, 1], [0, 1]]]]
)
def test_all_tensors_with_the_totals_are_equally_likely(x):
    x = np.array(x, float)
    every = (np.reshape(cells, x.shape) for cells in product([0.0, 1.0], repeat=x.size))
    alike = [each.tobytes() for each in every if np.array_equal(totals(each), totals(x))]
    counts = Counter(
        tlog.shuffle(x, symmetric_modes=(), random_state=seed).tobytes() for seed in range(60)
    )
    assert set(counts) == set(alike)
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 0.01


def test_a_tilted_shuffle_follows_multiplied_rates():
    x, rates = np.eye(2)[[0, 0, 1, 1]].T, [np.array([0.3, 2.0]), np.array([0.2, 0.5, 1, 1.5])]
    cells = read_data(x).cells.listed().listing
    shuffler, rng = Shuffler(cells, Ties(), 1, list(map(np.log, rates))), np.random.default_rng(0)
    state, counts = shuffler.start, Counter()
    for _ in range(300):
        state = shuffler.shuffled(state, 10, rng)
        counts[tuple(sorted(state))] += 1
    odds = np.array([np.expm1(np.outer(*rates)).take(ones).prod() for ones in counts])
    assert len(counts) == 6
    assert scipy.stats.chisquare(list(counts.values()), 300 * odds / odds.sum()).pvalue > 0.01


@pytest.mark.parametrize("tie", [{}, {"symmetric_modes": (0, 1)}])
def test_mirrors_stay_mirrors_and_loops_stay(tie):
    x = with_holes((20, 20, 3))
    x = np.where(np.tri(20, dtype=bool)[..., None], x, x.swapaxes(0, 1))
    found = tlog.shuffle(x, **tie)
    assert np.array_equal(found, found.swapaxes(0, 1), equal_nan=True)
    assert np.array_equal(found.diagonal(), x.diagonal(), equal_nan=True)
    assert np.array_equal(totals(found), totals(x))
    assert np.mean(found[x == 1]) < 0.55


def test_directed_ties_keep_both_degrees_and_gain_no_loops():
    x = np.nan_to_num(with_holes((20, 20))) * (1 - np.eye(20))
    found = tlog.shuffle(x, shared_modes=(0, 1))
    assert np.array_equal(totals(found), totals(x))
    assert not found.diagonal().any()
    with pytest.raises(ValueError, match="use shared_modes"):
        tlog.shuffle(x, symmetric_modes=(0, 1))


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (pd.DataFrame, np.asarray),
        (xr.DataArray, np.asarray),
        (da.from_array, np.asarray),
        (scipy.sparse.csr_array, lambda x: x.toarray()),
        (sparse.COO.from_numpy, lambda x: x.todense()),
    ],
)
def test_a_shuffle_is_of_the_kind_given(wrap, unwrap):
    x = with_holes((30, 12))
    found = tlog.shuffle(wrap(x))
    assert type(found) is type(wrap(x))
    assert np.array_equal(unwrap(found), tlog.shuffle(x), equal_nan=True)


def test_a_vast_graph_is_shuffled_without_its_zeros():
    graph = nx.gnm_random_graph(20_000, 3000, seed=0)
    found = tlog.shuffle(graph).to_table()
    assert Counter(found.source) == {node: count for node, count in graph.degree if count}
    assert np.mean(list(map(graph.has_edge, found.source, found.target))) < 0.01


def test_each_slice_of_ratings_keeps_its_levels():
    x = np.random.default_rng(0).integers(4, size=(15, 12, 5)).astype(float)
    found = tlog.shuffle(x)
    assert all(np.array_equal(totals(found == k), totals(x == k)) for k in range(4))
    assert np.mean(found == x) < 0.35


def test_unlike_columns_are_each_put_in_an_order_of_their_own():
    dose = np.linspace(0, 1, 60)
    table = pd.DataFrame({"dose": dose, "level": 5 * dose, "ward": np.repeat(list("abc"), 20)})
    table.loc[3, "ward"] = None
    found = tlog.shuffle(table)
    assert found.isna().equals(table.isna())
    assert all(Counter(found[name].dropna()) == Counter(table[name].dropna()) for name in table)
    assert abs(found.dose.corr(found.level)) < 0.4


def uneven_with_block(lift):
    rng = np.random.default_rng(0)
    log_odds = rng.normal(-1, 1, (80, 1)) + rng.normal(0, 0.7, 24)
    log_odds[:30, :8] += lift
    return rng.logistic(size=log_odds.shape) < log_odds


def test_a_block_is_significant_and_uneven_totals_are_not():
    estimator = tlog.LogisticCP(2, l2_reg=2, main_effects=True)
    found = tlog.significance(uneven_with_block(4), estimator, 19)
    assert found.p_value[0] == 0.05 < found.p_value[1]
    assert (
        tlog.significance(uneven_with_block(0), tlog.LogisticCP(2, l2_reg=2), 19).p_value.min()
        > 0.05
    )
    assert not hasattr(estimator, "decomposition_")


def test_the_statistic_is_the_deviance_beyond_main_effects():
    x, estimator = uneven_with_block(4), tlog.LogisticCP(1, l2_reg=2, main_effects=True)
    model = estimator.fit_transform(x)
    explained = tlog.explained_deviance(x, model)
    expected = explained.null_deviance - explained.component_deviance[0]
    assert tlog.significance(x, estimator, 1).statistic[0] == pytest.approx(expected, rel=0.1)


def test_processes_change_nothing_and_a_bar_counts_the_fits(capsys):
    call = uneven_with_block(1), tlog.LogisticCP(2, l2_reg=1, main_effects=True), 6
    assert tlog.significance(*call, n_jobs=2, verbose=1).equals(tlog.significance(*call))
    assert "6/6" in capsys.readouterr().err


def test_what_cannot_be_shuffled_is_refused():
    x = uneven_with_block(3)
    with pytest.raises(ValueError, match="init"):
        tlog.significance(x, tlog.LogisticCP(1, init=tlog.logistic_parafac(x, 1, l2_reg=1)))
    with pytest.raises(ValueError, match="zeros_along"):
        tlog.shuffle(tlog.from_sparse(scipy.sparse.csr_array(x), zeros_along=1))
    exposure = 1 + np.random.default_rng(0).random(x.shape)
    with pytest.raises(ValueError, match="only one mode"):
        tlog.significance(1 * x, tlog.GeneralizedCP(1, "poisson", exposure=exposure, l2_reg=1))


def model_of(loadings):
    labels = [[f"p{k}" for k in range(len(loadings))], ["x", "y"]]
    factors = [np.reshape(loadings, (len(loadings), -1)), np.ones((2, 1))]
    return tlog.LogisticCPTensor((None, factors), labels=labels)


def people(size=80):
    rng = np.random.default_rng(0)
    loadings = rng.normal(1, size=size)
    table = pd.DataFrame(
        {
            "age": loadings + 3 * rng.normal(size=size),
            "arm": np.where(loadings + 3 * rng.normal(size=size) > 1, "treated", "control"),
            "site": np.where(loadings < 0, "north", rng.choice(["east", "west"], size)),
        },
        index=[f"p{k}" for k in range(size)],
    )
    return loadings, table


def test_effects_and_p_values_are_those_of_scipy():
    loadings, table = people()
    table.iloc[:7, 0] = np.nan
    found = tlog.associate(model_of(loadings), 0, table[::-1]).set_index("column")
    spearman = scipy.stats.spearmanr(loadings, table.age, nan_policy="omit")
    assert (found.n.age, found.effect.age) == (73, pytest.approx(spearman.statistic))
    assert found.p_value.age == pytest.approx(spearman.pvalue, rel=0.3, abs=0.001)
    arms = scipy.stats.mannwhitneyu(*(loadings[table.arm == arm] for arm in table.arm.unique()))
    assert found.p_value.arm == pytest.approx(arms.pvalue, rel=0.3, abs=0.001)
    assert (found.group.arm, found.group.site) == ("treated", "north")
    assert found.low.site < found.effect.site < found.high.site < 0
    assert np.allclose(found.q_value, scipy.stats.false_discovery_control(found.p_value))


def test_groups_are_read_as_their_owner_meant_them():
    loadings, table = people()
    typed = table.copy()
    typed.iloc[:4, 1] = [table.arm.iloc[0].upper(), f" {table.arm.iloc[1]}.", "?", "unknown"]
    table.iloc[2:4, 1] = None
    found, expected = (tlog.associate(model_of(loadings), 0, each) for each in (typed, table))
    assert found.equals(expected)


def test_ordered_categories_count_by_their_order():
    loadings, table = people()
    grade = pd.cut(table.age, 3, labels=["mild", "grave", "dire"]).rename("grade")
    found = tlog.associate(model_of(loadings), 0, grade).effect[0]
    assert found == pytest.approx(scipy.stats.spearmanr(loadings, grade.cat.codes).statistic)


def test_unrelated_columns_are_rejected_at_the_stated_level():
    rng = np.random.default_rng(0)
    loadings = rng.exponential(size=60) * (rng.random(60) < 0.3)
    table = pd.DataFrame(rng.choice(list("aaaabbc"), (60, 200)), people(60)[1].index)
    found = tlog.associate(model_of(loadings), 0, table)
    assert 0.01 < np.mean(found.p_value <= 0.05) < 0.08
    assert np.mean(found.low * found.high > 0) < 0.08


def test_blocks_remove_what_only_differs_between_them():
    rng, batch = np.random.default_rng(0), np.arange(80) % 2
    model = model_of(3 * batch + rng.normal(size=80))
    table = people()[1].assign(age=3 * batch + rng.normal(size=80), batch=batch)[["age", "batch"]]
    assert tlog.associate(model, 0, table).p_value[0] < 0.001
    found = tlog.associate(model, 0, table, blocks="batch")
    assert found.column.tolist() == ["age"]
    assert found.p_value[0] > 0.05


def test_what_the_fit_was_told_is_refused_by_name():
    table = people()[1]
    x = pd.DataFrame(uneven_with_block(4), table.index).add_prefix("sign ")
    told = {
        "a feature": tlog.bayesian_logistic_parafac(x, 3, features={0: table[["age"]]}),
        "a covariate": tlog.logistic_parafac(x, 1, l2_reg=1, covariates={"age": table.age}),
        "a slice": tlog.logistic_parafac(x.rename(columns={"sign 0": "age"}), 1, l2_reg=1),
    }
    for role, model in told.items():
        with pytest.raises(ValueError, match=f"'age' was {role}"):
            tlog.associate(model, 0, table)
        assert set(tlog.associate(model, 0, table.arm).column) == {"arm"}
    unnamed = tlog.bayesian_logistic_parafac(x, 3, features={0: table.age.to_numpy()})
    with pytest.raises(ValueError, match="without names"):
        tlog.associate(unnamed, 0, table)


@pytest.mark.parametrize(
    ("column", "message"),
    [(1.0, "do not differ"), ([f"n{k}" for k in range(80)], "ids or free text"), (np.nan, "few")],
)
def test_a_column_that_says_nothing_is_refused(column, message):
    loadings, table = people()
    with pytest.raises(ValueError, match=message):
        tlog.associate(model_of(loadings), 0, table.assign(odd=column))


def test_only_discoveries_are_coloured_in_the_plot():
    loadings, table = people()
    known = pd.DataFrame({"near": loadings, "$far$": np.argsort(np.argsort(loadings)) % 2})
    found = tlog.associate(model_of(loadings), 0, known.set_axis(table.index))
    ax = tlog.plotting.plot_associations(found, ax=Figure().subplots())
    np.testing.assert_allclose(ax.images[0].get_array(), [[1], [0]])
    assert [label.get_text() for label in ax.get_yticklabels()] == list(known)
