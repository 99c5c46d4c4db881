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


@pytest.mark.parametrize("word", ["N/A", "missing", "Not applicable"])
def test_a_word_for_missing_is_no_level(word):
    tensor = read(long(graded([word, *GRADES], np.append(0, CODES[1:] + 1))))
    assert repr(tensor).endswith(" 1 missing")
    assert fit(tensor).levels.tolist() == GRADES


def test_a_non_answer_among_the_levels_draws_a_warning():
    with pytest.warns(tlog.LabelWarning, match="Don't know"):
        read(long(graded([*GRADES, "Don't know"])))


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
    with pytest.warns(tlog.LabelWarning, match="'index' seems to number the rows"):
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
