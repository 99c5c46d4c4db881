"""Tables that could be misread are read rightly, or the message names the cause."""

import io

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tensorly_logistic as tlog

GRADES = ["poor", "fair", "fine"]
ROW, COLUMN = np.divmod(np.arange(120), 10)
CODES = (ROW % 2 + COLUMN % 2 + (np.arange(120) % 7 == 0)).clip(0, 2)
LIBRARIES = [pd.DataFrame, pl.from_pandas, pa.table]


def long(values):
    return pd.DataFrame({"row": ROW[: len(values)], "column": COLUMN[: len(values)], "x": values})


def graded(categories, codes=CODES):
    return pd.Categorical.from_codes(codes, categories, ordered=True)


def read(table):
    return tlog.from_table(table, ["row", "column"], "x")


def fit(tensor):
    return tlog.generalized_parafac(tensor, 1, "ordinal", l2_reg=0.5)


def test_categories_survive_arrow_types_in_pandas():
    table = pd.read_parquet(io.BytesIO(long(graded(GRADES)).to_parquet()), dtype_backend="pyarrow")
    assert fit(read(table)).levels.tolist() == GRADES


def test_only_an_enum_is_ordered_in_polars(monkeypatch):
    monkeypatch.setattr(nw, "is_ordered_categorical", lambda _: True)  # as before polars 1.32
    table = pl.DataFrame({"row": ROW, "column": COLUMN, "x": np.array(GRADES)[CODES]})
    assert fit(read(table.cast({"x": pl.Enum(GRADES)}))).levels.tolist() == GRADES
    with pytest.raises(ValueError, match="ordered categories"):
        read(table.cast({"x": pl.Categorical}))


@pytest.mark.parametrize("word", ["N/A", "missing", "Not applicable", "?", "Don't know"])
def test_a_word_for_missing_is_no_level(word):
    tensor = read(long(graded([word, *GRADES], np.append(0, CODES[1:] + 1))))
    assert repr(tensor).endswith(" 1 missing")
    assert fit(tensor).levels.tolist() == GRADES


def test_a_level_that_may_be_no_answer_is_refused():
    with pytest.raises(ValueError, match="'Not sure' of 'x' may be a level"):
        read(long(graded([*GRADES, "Not sure"])))


def test_categories_that_are_numbers_list_every_level():
    assert fit(read(long(graded([1, 2, 3, 4])))).levels.tolist() == [1, 2, 3, 4]


def test_two_categories_are_binary_for_the_fit_and_its_scores():
    tensor = read(long(graded(["low", "high"], CODES.clip(0, 1))))
    assert tlog.metrics.roc_auc(tensor, tlog.logistic_parafac(tensor, 1, l2_reg=0.5)) > 0.9


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["3", "no", "5"], "only in yes/no data"),
        (["0.2", "T", "0"], "only in yes/no data"),
        (["2,5", "3", "4"], "decimals or thousands"),
        (["1 200", "3", "1_0"], "decimals or thousands"),
    ],
)
def test_doubtful_numbers_are_refused(values, cause):
    with pytest.raises(ValueError, match=cause):
        read(long(values))
    with pytest.raises(ValueError, match=cause):
        fit([values, values])


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv])
def test_a_saved_index_is_not_data(reader):
    table = pd.DataFrame(CODES.reshape(12, 10)).add_prefix("q")
    with pytest.raises(ValueError, match="seems to number the rows"):
        fit(reader(io.StringIO(table[::-1].to_csv())))
    with pytest.raises(ValueError, match="'index' seems to be an id"):
        fit(table.reset_index())


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_hour_that_repeats_in_autumn_is_two_slices(library, tmp_path):
    hours = pd.date_range("2023-11-05 04:00", periods=4, freq="h", tz="UTC").tz_convert(
        "US/Eastern"
    )
    log = pd.DataFrame({"hour": hours.repeat([1, 2, 3, 4]), "user": list("aababbabab")})
    tensor = tlog.from_table(library(log), ["hour", "user"], count=True)
    model = tlog.GeneralizedCPTensor(
        ([0.0], [np.ones((4, 1)), np.ones((2, 1))]), family="poisson", labels=tensor.labels
    )
    tlog.save(model, tmp_path / "model")
    cells = {"hour": hours, "user": ["b"] * 4}
    assert tlog.complete(tensor, tlog.load(tmp_path / "model"), at=cells).tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize(
    "library",
    [pd.DataFrame, pa.table, lambda t: pl.from_pandas(t.astype(str)).cast(pl.Enum(GRADES))],
)
def test_a_split_keeps_the_categories(library):
    table = library(pd.DataFrame({f"q{k}": graded(GRADES, CODES[k::10]) for k in range(10)}))
    train, test = tlog.train_test_split(table)
    model = fit(train)
    assert model.levels.tolist() == GRADES
    parts = tlog.log_likelihood(train, model) + tlog.log_likelihood(test, model)
    assert parts == pytest.approx(tlog.log_likelihood(table, model))


def test_completion_lists_the_lowest_category_too():
    tensor = read(long(graded(GRADES)).drop([5, 17]))
    filled = tlog.complete(tensor, fit(tensor)).value
    np.testing.assert_array_equal(filled.drop([5, 17]), np.delete(CODES, [5, 17]))


COUNTS = pd.DataFrame(CODES.reshape(12, 10) + 1).add_prefix("q")


@pytest.mark.parametrize("family", ["poisson", "auto"])
def test_totals_are_no_data(family):
    with_row = pd.concat([COUNTS, COUNTS.sum().to_frame("Total").T])
    with pytest.raises(ValueError, match="last row 'Total' holds the totals"):
        tlog.generalized_parafac(with_row, 1, family)
    with pytest.raises(ValueError, match="last column 'Sum' holds the totals"):
        tlog.generalized_parafac(COUNTS.assign(Sum=COUNTS.sum(axis=1)), 1, family)


def test_the_total_of_a_long_table_is_no_cell():
    total = pd.DataFrame({"row": [99], "column": [0], "x": [CODES.sum()]}, index=["end"])
    with pytest.raises(ValueError, match="last row 'end' holds the totals"):
        read(pd.concat([long(CODES), total]))


def test_counts_without_a_zero_need_a_word_on_the_other_cells():
    listed = long(CODES)[CODES > 0]
    with pytest.raises(ValueError, match="absent='zero' or absent='missing'"):
        tlog.generalized_parafac(read(listed), 1, "poisson")
    assert fit(read(listed)).levels.tolist() == [1, 2]
    whole = tlog.from_table(listed, ["row", "column"], "x", "zero")
    means = tlog.generalized_parafac(whole, 1, "poisson", l2_reg=1).mean()
    assert means.sum() == pytest.approx(CODES.sum(), rel=0.01)


def test_adding_up_a_table_with_zeros_needs_one_too():
    with pytest.raises(ValueError, match="absent='zero' or absent='missing'"):
        tlog.from_table(long(CODES)[3:], ["row", "column"], "x", count=True)
    summed = tlog.from_table(long(CODES)[3:], ["row", "column"], "x", "missing", count=True)
    assert repr(summed).endswith(" 3 missing")


def labels_of(column, **options):
    return list(
        tlog.from_table(pd.DataFrame({"a": column, "b": 0}), ["a", "b"], **options).labels[0]
    )


@pytest.mark.parametrize(
    "ordered",
    [
        ["week2", "week10", "week11"],
        ["0.25 mg", "0.5 mg", "10 mg"],
        ["day -10", "day -2", "day 3"],
        ["s-2", "s-10", "t-1"],
        ["2023-12-01", "2024-01-15", "2024-02-01"],
    ],
)
def test_labels_sort_by_their_numbers(ordered):
    assert labels_of(ordered[::-1]) == ordered


def test_labels_come_from_any_ordered_collection():
    names = ["z", "a", "m"]
    kinds = (tuple, iter, pd.Index, pd.Series, pl.Series, pa.array, np.array, dict.fromkeys)
    for kind in (*kinds, lambda each: dict.fromkeys(each).keys(), pd.Categorical):
        assert labels_of(["a"], labels={"a": kind(names)}) == names
    with pytest.raises(TypeError, match="a set, which has no order"):
        labels_of(["a"], labels={"a": set(names)})


def test_a_grid_has_the_times_without_an_event():
    assert labels_of([8, 14, 10], every={"a": 2}) == [8, 10, 12, 14]
    assert labels_of([0.1, 0.4], every={"a": 0.1}) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    hours = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Paris")
    for times in (hours, hours.tz_convert(None), hours.tz_convert(None).to_period("h")):
        assert labels_of(times[[0, 4]], every={"a": "1h"}) == list(times)
    with pytest.raises(ValueError, match="no whole number of steps"):
        labels_of([8, 11, 14], every={"a": 2})


def test_a_final_full_stop_is_as_doubtful_as_case():
    with pytest.warns(tlog.LabelWarning, match="differ only by case"):
        labels_of(["Acme Inc", "Acme Inc."])


AMOUNTS = np.linspace(900, 3100, 12).round()
OPTIONS = {
    "tensor": lambda x: tlog.generalized_parafac(COUNTS.assign(x=x), 1, "gaussian", 2, l2_reg=1),
    "auto": lambda x: tlog.generalized_parafac(COUNTS.assign(x=x), 1, "auto", 2, l2_reg=1),
    "exposure": lambda x: tlog.generalized_parafac(COUNTS, 1, "poisson", 2, exposure=pd.Series(x)),
    "covariates": lambda x: tlog.generalized_parafac(
        COUNTS, 1, "poisson", 2, covariates={"x": [[each] for each in x]}, l2_reg=1
    ),
    "features": lambda x: tlog.bayesian_parafac(
        COUNTS, 1, "poisson", 2, features={0: pd.Series(x)}
    ),
    "positions": lambda x: tlog.bayesian_parafac(COUNTS, 1, "poisson", 2, positions={0: x}),
}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::tensorly_logistic.ConvergenceWarning")
@pytest.mark.parametrize("option", OPTIONS)
def test_numbers_in_text_are_read_alike_by_every_option(option):
    run = OPTIONS[option]
    np.testing.assert_allclose(run([f"${x:,.2f}" for x in AMOUNTS]).mean(), run(AMOUNTS).mean())
    with pytest.raises(ValueError, match="may mark decimals or thousands"):
        run([f"{x:,.0f}" for x in AMOUNTS])
