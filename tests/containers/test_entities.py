"""All options find their entities by one rule, and features may be of any type."""

import datetime
import io
import uuid
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tensorly_logistic as tlog
from tensorly_logistic._io.align import cell_numbers
from tensorly_logistic._io.features import largest_eigenpairs
from tensorly_logistic._io.side import read_more, read_side_information
from tensorly_logistic._util.labels import Axes

N = 12
IDS, AGES = np.arange(N), 1000 + 250.25 * np.random.default_rng(0).permutation(N)
AXES, BARE = Axes((N, 5), ("user", "item"), (IDS, None)), Axes((N, 5))
ORDER, LEFTOVER = np.roll(IDS, 5), IDS[::-1]
TABLE = pd.DataFrame({"user": IDS, "age": AGES})
SQUARE = pd.DataFrame(np.exp(-np.abs(np.subtract.outer(AGES, AGES)) / 999))


def side(source, value, axes=AXES):
    return read_side_information({source: [value]}, axes, (0,)).matrices[source]


def read(option, table, axes=AXES):
    """Return what an option makes of a table, whose "age" a similarity replaces by its columns."""
    if option == "by cell":
        return cell_numbers(table, "exposure", axes)
    if option == "similarity":
        rows = SQUARE.to_numpy()[[AGES.tolist().index(age) for age in table.age]]
        table = table.drop(columns="age").assign(**{str(k): rows[:, k] for k in IDS})
    return side(option, table, axes)


OPTIONS = pytest.mark.parametrize("option", ["features", "similarity", "positions", "by cell"])


@OPTIONS
def test_a_column_named_after_the_mode_beats_a_leftover_index(option):
    found = read(option, TABLE.iloc[ORDER].set_axis(LEFTOVER))
    np.testing.assert_allclose(found, read(option, TABLE))


@OPTIONS
def test_two_readings_that_disagree_are_both_named(option):
    table = TABLE.iloc[ORDER].set_axis(pd.Index(LEFTOVER, name="user"))
    with pytest.raises(ValueError, match="by its index or by its column 'user'"):
        read(option, table)


@OPTIONS
def test_a_shuffled_index_beside_a_tensor_without_labels_is_refused(option):
    with pytest.raises(ValueError, match="by position or by its index"):
        read(option, TABLE[["age"]].iloc[ORDER], BARE)


@OPTIONS
def test_further_rows_may_repeat_and_ids_may_have_become_text(option):
    table = pd.concat([TABLE.iloc[ORDER], TABLE[:2].assign(user=99)], ignore_index=True)
    np.testing.assert_allclose(read(option, table.astype({"user": str})), read(option, TABLE))
    with pytest.raises(ValueError, match="label 3 twice"):
        read(option, pd.concat([TABLE, TABLE[3:4]], ignore_index=True))


def test_a_column_of_ids_with_another_name_must_agree_with_the_index():
    table = TABLE.rename(columns={"user": "id"}).iloc[ORDER]
    for agreeing in (table, table.reset_index(drop=True)):
        np.testing.assert_allclose(side("features", agreeing), side("features", TABLE))
    with pytest.raises(ValueError, match="by its index or by its column 'id'"):
        side("features", table.set_axis(LEFTOVER))


@pytest.mark.parametrize("axes", [AXES, BARE], ids=["labelled", "bare"])
def test_blank_rows_are_skipped(axes):
    table = TABLE if axes is AXES else TABLE[["age"]]
    lines = table.to_csv(index=False).splitlines()
    blank = "," if axes is AXES else '""'
    gappy = pd.read_csv(io.StringIO("\n".join([*lines[:4], blank, *lines[4:], blank, blank])))
    np.testing.assert_allclose(side("features", gappy, axes), side("features", table, axes))


DAY = datetime.datetime(2000, 1, 1)
FORMS = {
    "Decimal": lambda x: Decimal(str(x)),
    "Fraction": Fraction,
    "text": str,
    "bytes": lambda x: str(x).encode(),
    "thousands": "{:,.2f}".format,
    "decimal comma": lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
    "money": "$ {:,.2f}".format,
    "duration": datetime.timedelta,
    "date": lambda x: DAY + datetime.timedelta(x),
    "date as text": lambda x: (DAY + datetime.timedelta(x)).isoformat(),
    "time": lambda x: (DAY + datetime.timedelta(seconds=x)).time(),
}


@pytest.mark.parametrize(
    ("form", "library"),
    [(form, pd.DataFrame) for form in FORMS]
    + [(form, other) for form in FORMS if form != "Fraction" for other in (pl.DataFrame, pa.table)],
)
def test_a_quantity_in_any_type_is_the_same_feature(form, library):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = side(
            "features", library({"user": IDS, "age": list(map(FORMS[form], AGES.tolist()))})
        )
    np.testing.assert_allclose(found, side("features", TABLE), atol=1e-6)


def test_a_row_of_units_and_a_spreadsheet_error_leave_numbers():
    lines = TABLE.to_csv(index=False).splitlines()
    table = pd.read_csv(io.StringIO("\n".join([lines[0], "id,years", *lines[1:-1], "11,#DIV/0!"])))
    with pytest.warns(UserWarning, match="in 'age', so these count as missing: '#DIV/0!'"):
        found = side("features", table)
    np.testing.assert_allclose(found, side("features", TABLE.assign(age=[*AGES[:-1], np.nan])))


@pytest.mark.parametrize(
    "values", [["1", "2", "3+"], ["02139", "10001", "94110"], ["NA", "EU", "AS"]]
)
def test_codes_and_open_scales_are_categories(values):
    found = read_side_information({"features": [TABLE.assign(age=values * 4)]}, AXES, (0,))
    assert sorted(found.reading.features[0].categories) == sorted(values)


@pytest.mark.parametrize(
    "column", [[uuid.UUID(int=k) for k in range(N)], [f"{k} kg" for k in IDS], [7] * N, [None] * N]
)
def test_a_column_that_goes_unused_is_named(column):
    with pytest.warns(UserWarning, match="little or nothing from 'odd'"):
        side("features", TABLE.assign(odd=column))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("column", [[[1, 2]] * N, [{"a": 1}] * N, ["1,234", "1.234"] * 6])
def test_a_column_that_cannot_be_read_is_named(column, library):
    with pytest.raises(ValueError, match="'odd'"):
        side("features", library({"user": IDS, "odd": column}))


def test_new_entities_are_read_in_the_types_of_the_fit():
    fitted = read_side_information(
        {"features": [TABLE.assign(age=["1", "2", "x"] * 4)]}, AXES, (0,)
    )
    new = read_more({"features": [TABLE.assign(age=1.0)]}, AXES, (0,), 0, fitted.reading)
    np.testing.assert_allclose(new["features"][0], fitted.matrices["features"][0])


def test_eigenvectors_repeat_where_eigenvalues_tie():
    groups = np.arange(300) % 7 % 5
    alike = 1.0 * np.equal.outer(groups, groups)  # it has a rank of 5, and ties among the rest
    (values, vectors), again = (largest_eigenpairs(alike.dot, 300, 20) for _ in range(2))
    np.testing.assert_array_equal(vectors, again[1])
    np.testing.assert_allclose(vectors * values @ vectors.T, alike, atol=1e-3)


def test_a_scalar_dask_array_is_a_number():
    import dask.array

    counts = np.random.default_rng(0).binomial(5, np.linspace(0.1, 0.9, 9), (8, 9))
    lazy, plain = (
        tlog.generalized_parafac(counts, 1, "binomial", trials=n, l2_reg=1).mean()
        for n in (dask.array.from_array(counts).max(), 5)
    )
    np.testing.assert_array_equal(lazy, plain)


def test_categories_that_differ_only_by_case_are_named():
    towns = TABLE.assign(town=["Oslo", "Lyon"] * 5 + ["OSLO", "Lyon"])
    with pytest.warns(tlog.LabelWarning, match=r"town.*\['Oslo', 'OSLO'\]"):
        side("features", towns)


def test_a_feature_of_the_fit_stays_one_where_it_repeats_the_new_labels():
    towns = pd.DataFrame({"town": ["Oslo", "Lyon"] * 6}, IDS)
    known = read_side_information({"features": [towns]}, AXES, (0,))
    names = np.array(["Lyon", "Oslo"], object)
    new = Axes((2, 5), ("user", "item"), (names, None))
    table = pd.DataFrame({"town": names}, names)
    found = read_more({"features": [table]}, new, (0,), 0, known.reading)
    np.testing.assert_array_equal(found["features"], known.matrices["features"][[1, 0]])
