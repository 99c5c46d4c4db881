"""Tables in which each column has a family of its own."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import tensorly as tl
from scipy import stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import tensorly_logistic as tlog
from tests.helpers import host, may_lose_components
from tests.laws.paths import PATHS

N_ROWS, GRADES = 200, ["low", "mid", "high"]
FAMILIES = {
    "smoker": "bernoulli",
    "sex": "bernoulli",
    "grade": "ordinal",
    "visits": "negative_binomial",
    "height": "gaussian",
    "cost": "gamma",
    "stars": "ordinal",
}


def patients(seed=0):
    """All columns rise with one hidden score, which is returned too."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=N_ROWS)
    grades = np.searchsorted([-1, 1], 2 * z + rng.logistic(size=N_ROWS))
    columns = {
        "smoker": rng.random(N_ROWS) < expit(2 * z),
        "sex": np.where(rng.random(N_ROWS) < expit(2 * z), "m", "f"),
        "grade": pd.Categorical.from_codes(grades, GRADES, ordered=True),
        "visits": rng.poisson(np.exp(1 + z / 2) * rng.gamma(3, 1 / 3, N_ROWS)),
        "height": 170 + 10 * z + 5 * rng.normal(size=N_ROWS),
        "cost": np.exp(5 + z) * rng.gamma(4, 1 / 4, N_ROWS),
        "stars": 1 + np.searchsorted([-3, -1.5, 0, 1.5], z + rng.logistic(size=N_ROWS)),
    }
    return pd.DataFrame(columns, [f"p{k}" for k in range(N_ROWS)]), z


TABLE, SCORE = patients()
HOLES = np.random.default_rng(1).random(TABLE.shape) < 0.1
GAPPY = TABLE.convert_dtypes().mask(HOLES)


@pytest.fixture(scope="module")
def model():
    return tlog.generalized_parafac(GAPPY, 1, FAMILIES)


def test_auto_places_each_column_and_says_so():
    model = tlog.generalized_parafac(GAPPY, 1, "auto")
    assert model.family == ["bernoulli"] * 2 + ["ordinal"] * 2 + ["quantile"] * 2 + ["ordinal"]
    assert "Family ordinal: grade, visits, stars" in repr(model.summary())
    assert abs(np.corrcoef(model.factors[0][:, 0], SCORE)[0, 1]) > 0.9
    np.testing.assert_allclose(
        tlog.generalized_parafac(GAPPY, 1, model.family).mean(), model.mean(), rtol=1e-5
    )


def test_a_mapping_and_a_sequence_give_one_fit(model):
    for family in (dict(reversed(FAMILIES.items())), list(FAMILIES.values())):
        np.testing.assert_allclose(tlog.generalized_parafac(GAPPY, 1, family).mean(), model.mean())


@may_lose_components
def test_without_a_component_each_column_is_its_own_regression():
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 9, N_ROWS)
    table = TABLE.assign(wins=rng.binomial(sizes, 0.3), calls=rng.poisson(2 * sizes))
    families = FAMILIES | {"wins": "binomial", "calls": "poisson"}
    known = {
        "trials": sizes[:, None],
        "exposure": np.where(table.columns == "calls", sizes[:, None], 1),
    }
    null = tlog.generalized_parafac(table, 1, families, l2_reg=1e6, tol=1e-10, **known)
    means, ones = pd.DataFrame(null.mean(), columns=table.columns), np.ones(N_ROWS)
    glm = lambda y, family, **options: sm.GLM(y, ones, family, **options).fit().fittedvalues  # noqa: E731
    expected = {
        "smoker": glm(1.0 * table.smoker, sm.families.Binomial()),
        "wins": sizes * glm(np.c_[table.wins, sizes - table.wins], sm.families.Binomial()),
        "calls": glm(table.calls, sm.families.Poisson(), exposure=sizes),
        "height": glm(table.height, sm.families.Gaussian()),
        "cost": glm(table.cost, sm.families.Gamma(sm.families.links.Log())),
        "visits": (counts := sm.NegativeBinomial(table.visits, ones).fit(disp=0)).predict(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(means[name], values, rtol=1e-3, err_msg=name)
    assert null.dispersion["visits"] == pytest.approx(counts.params.iloc[-1], rel=0.01)
    assert null.dispersion["height"] == pytest.approx(table.height.var(ddof=0), rel=0.01)
    assert 1 / null.dispersion["cost"] == pytest.approx(
        stats.gamma.fit(table.cost, floc=0)[0], rel=0.01
    )
    ratings = OrderedModel(table.stars.to_numpy(), None, distr="logit")
    cuts = ratings.transform_threshold_params(ratings.start_params)[1:-1]
    np.testing.assert_allclose(null.cut_points["stars"] - null.predictor()[0, 6], cuts, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"l2_reg": 2}])
def test_a_columns_unit_and_origin_change_nothing_else(options):
    other = GAPPY.assign(height=GAPPY.height / 1e4 - 37, cost=GAPPY.cost * 1e6)
    first, second = (
        tlog.generalized_parafac(t, 1, FAMILIES, **options).mean() for t in (GAPPY, other)
    )
    second[:, 4], second[:, 5] = (second[:, 4] + 37) * 1e4, second[:, 5] / 1e6
    np.testing.assert_allclose(second, first, rtol=2e-3)


@may_lose_components
@pytest.mark.parametrize("options", [{}, {"l2_reg": 0.5}])
def test_no_variance_collapses_where_a_component_could_copy_a_column(options):
    noise = np.random.default_rng(0).normal(size=(80, 4))
    fitted = tlog.generalized_parafac(noise, 2, "gaussian", along=1, **options)
    assert min(fitted.dispersion) > 0.1


@may_lose_components
def test_noisy_columns_get_their_own_dispersion():
    rng, spreads = np.random.default_rng(0), np.repeat([0.3, 3], [10, 2])
    table = np.outer(rng.normal(size=150), rng.normal(size=12)) + spreads * rng.normal(
        size=(150, 12)
    )
    assert np.shape(tlog.generalized_parafac(table, 1, "gaussian").dispersion) == (12,)
    with pytest.warns(tlog.DispersionWarning, match="in a fit with an offset"):
        tlog.generalized_parafac(table, 1, "gaussian", fit_offset=False)
    fitted = tlog.bayesian_parafac(table, 4, "gaussian")
    assert fitted.rank == 1
    ratios = np.sqrt(fitted.dispersion) / spreads
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    assert ratios.min() > 0.8  # a column that the others can hardly check errs on the high side


def test_complete_keeps_each_columns_type_and_unit(model):
    filled = tlog.complete(GAPPY, model)
    assert filled.dtypes.equals(GAPPY.dtypes)
    assert filled.notna().all(axis=None)
    assert filled.mask(HOLES).equals(GAPPY)
    errors = (filled.height - TABLE.height)[HOLES[:, 4]]
    assert errors.abs().mean() < 0.8 * (TABLE.height - 170).abs().mean()
    assert (filled.sex == TABLE.sex)[HOLES[:, 1]].mean() > 0.6


def test_complete_keeps_the_types_of_polars_and_arrow():
    arrow = pa.Table.from_pandas(GAPPY, preserve_index=False).replace_schema_metadata()
    polars = pl.from_pandas(GAPPY).with_columns(
        pl.col("grade").cast(pl.String).cast(pl.Enum(GRADES))
    )
    for table in (arrow, polars):
        filled = tlog.complete(table, tlog.generalized_parafac(table, 1, "auto", l2_reg=2))
        assert filled.schema == table.schema
        assert filled.to_pandas().notna().all(axis=None)


def test_deviance_and_likelihood_add_up_over_the_columns(model):
    parts, means = tlog.deviance(GAPPY, model, per=1), model.mean()
    assert list(parts.index) == list(FAMILIES)
    assert parts.sum() == pytest.approx(tlog.deviance(GAPPY, model))
    seen, is_full = ~HOLES[:, 0], ~HOLES.any(axis=1, keepdims=True)
    smokers = stats.bernoulli.logpmf(TABLE.smoker[seen], means[seen, 0]).sum()
    assert parts["smoker"] == pytest.approx(-2 * smokers)
    only_heights = is_full & (TABLE.columns == "height")  # a thin row's density is a mixture
    heights = stats.norm.logpdf(TABLE.height, means[:, 4], model.dispersion["height"] ** 0.5)
    assert tlog.log_likelihood(TABLE, model, only_heights) == pytest.approx(heights @ is_full[:, 0])


def test_new_rows_are_read_by_the_models_categories(model, tmp_path):
    """They show only one sex, and have their columns in another order."""
    new, score = patients(seed=5)
    men = new[new.sex == "m"].iloc[:, ::-1]
    tlog.save(model, tmp_path / "model")
    folded = tlog.fold_in(men, tlog.load(tmp_path / "model"))
    assert abs(np.corrcoef(folded.factors[0][:, 0], score[new.sex == "m"])[0, 1]) > 0.8
    assert folded.mean()[:, 1].mean() > 0.6
    with pytest.raises(ValueError, match="'x', which is not among its categories"):
        tlog.fold_in(men.assign(sex="x"), model)
    with pytest.raises(ValueError, match="own family"):
        tlog.fold_in(TABLE[["height"]], model, 1)


def test_a_score_that_raises_some_columns_is_a_pattern_of_those():
    rng = np.random.default_rng(2)
    coins = {f"coin {k}": rng.random(N_ROWS) < 0.4 for k in range(4)}
    table = TABLE.assign(**coins, **{f"noise {k}": rng.normal(size=N_ROWS) for k in range(4)})
    sparse = tlog.generalized_parafac(table, 2, "auto", ratio="auto")
    assert sparse.roles == ["pattern", "empty"]
    assert set(tlog.members(sparse, 1).label) == set(FAMILIES)


@may_lose_components
def test_a_shuffled_table_has_no_pattern():
    rng = np.random.default_rng(0)
    table = TABLE.apply(lambda column: column.iloc[rng.permutation(N_ROWS)].set_axis(TABLE.index))
    assert tlog.members(tlog.generalized_parafac(table, 2, "auto", ratio="auto")).empty


@pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning")
def test_backends_agree(backend):
    numbers, families = (
        TABLE[["smoker", "visits", "stars"]].to_numpy(float),
        ["bernoulli", "negative_binomial", "ordinal"],
    )
    options = {
        "along": 1,
        "l2_reg": 2,
        "n_iter_max": 0,
        "init": (np.ones(1), [SCORE[:, None], np.ones((3, 1))]),
    }
    found = tlog.generalized_parafac(tl.tensor(numbers), 1, families, **options)
    with tl.backend_context("numpy"):
        expected = tlog.generalized_parafac(numbers, 1, families, **options)
        deviance = tlog.deviance(numbers, expected)
    np.testing.assert_allclose(host(found.mean()), expected.mean(), rtol=1e-4)
    assert tlog.deviance(tl.tensor(numbers), found) == pytest.approx(deviance, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "family", "message"),
    [
        (TABLE.assign(number=range(N_ROWS)), "auto", "'number' seems to be an id"),
        (
            TABLE.assign(note=[f"seen {k % 150}" for k in range(N_ROWS)]),
            "auto",
            "'note' has 150 distinct",
        ),
        (TABLE.assign(height=3.5), "auto", "'height' of mode 1 is 3.5 wherever"),
        (TABLE, FAMILIES | {"height": "poisson"}, "row 'p0', column 'height'"),
        (TABLE, FAMILIES | {"sex": "gamma"}, "'sex' holds categories"),
        (TABLE, FAMILIES | {"cost": "multinomial"}, "family of a slice"),
        (TABLE, {"smoker": "bernoulli"}, "no entry for 'sex'"),
        (TABLE, FAMILIES | {"height": "ordinal"}, "'height' has 200 distinct values.*at most 100"),
        (TABLE.assign(site_id=np.arange(N_ROWS) % 5), "auto", "'site_id' seems to be an id"),
        (TABLE.assign(sex=["m", "?"] * 100), "auto", "'sex' has only the value"),
        (TABLE.assign(sex=["m", "-"] * 100), "auto", "'sex' has '-', which may be"),
        (TABLE, ["bernoulli"], "1 entries, but mode 1 has 7"),
        (np.ones((4, 2)), ["poisson", "poisson"], "needs along="),
        (np.ones((4, 2)), "auto", "pandas, polars or Arrow"),
    ],
)
def test_what_cannot_be_read_is_named(table, family, message):
    with pytest.raises(ValueError, match=message):
        tlog.generalized_parafac(table, 1, family)


@pytest.mark.parametrize("options", [{}, {"ratio": "auto"}], ids=str)
def test_as_many_components_as_columns_lose_no_weak_one(options):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(300, 3)) * [2, 1, 0.7] @ rng.normal(size=(3, 9))
    table = signal + 0.3 * rng.normal(size=signal.shape)
    test = rng.random(table.shape) < 0.15
    model = tlog.generalized_parafac(table, 9, "gaussian", along=1, mask=~test, **options)
    assert np.mean((model.mean() - signal)[test] ** 2) < 0.15  # 0.49 without the weakest


def test_a_sparse_fit_can_start_on_a_sample_of_the_rows():
    table, z = patients()
    with PATHS["pilot"].taken() as calls:
        model = tlog.generalized_parafac(table, 2, "auto", ratio="auto")
    assert any(calls)
    assert abs(np.corrcoef(model.factors[0][:, 0], z)[0, 1]) > 0.85


def test_a_precise_column_counts_no_more_than_others_in_the_explained_deviance():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(300, 1))
    table = np.hstack([common + rng.normal(0, 0.1, (300, 3)), rng.random((300, 6)) < 0.5])
    model = tlog.generalized_parafac(table, 1, ["gaussian"] * 3 + ["bernoulli"] * 6, along=1)
    assert tlog.explained_deviance(table, model).cumulative[0] == pytest.approx(1 / 3, abs=0.02)
