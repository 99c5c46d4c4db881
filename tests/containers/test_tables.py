import io

import numpy as np
import pandas as pd
import pytest

import tensorly_logistic as tlog
from tensorly_logistic._io.read import read_data

NAN = np.nan


def read(text, **options):
    return tlog.from_table(pd.read_csv(io.StringIO(text)), ["s", "o"], **options)


def cells(tensor):
    return np.array([NAN, 0, 1])[read_data(tensor).cells.whole()]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[1, 1], [0, 1]]),
        ({"absent": "missing"}, [[1, 1], [NAN, 1]]),
        ({"value": "x"}, [[1, 0], [NAN, NAN]]),
        ({"value": "x", "absent": "zero"}, [[1, 0], [0, NAN]]),
        ({"shared": ["s", "o"]}, [[NAN, 1, 1], [0, NAN, 1], [0, 0, NAN]]),
        ({"labels": {"o": ["c", "z", "b"]}}, [[1, 0, 1], [1, 0, 0]]),
    ],
)
def test_what_rows_and_absent_cells_mean(options, expected):
    np.testing.assert_array_equal(
        cells(read("s,o,x\nb,c,\na,b,1\na,c,0\na,b,1", **options)), expected
    )


@pytest.mark.parametrize(
    "values",
    [
        [" YES", "no ", "  "],
        ["True", "FALSE", None],
        ["1.0", " 0", ""],
        [True, False, None],
        pd.array([1, 0, None], "Int8"),
        pd.array([True, False, None], "boolean"),
        pd.Categorical(["yes", "no", None]),
    ],
)
def test_spellings_of_values(values):
    table = pd.DataFrame({"s": [1, 1, 1], "o": [1, 2, 3], "x": values})
    before = table.copy()
    np.testing.assert_array_equal(cells(tlog.from_table(table, ["s", "o"], "x")), [[1, 0, NAN]])
    pd.testing.assert_frame_equal(table, before)


def test_empty_rows_leave_integer_labels_intact():
    tensor = read("s,o\n10,a\n,\n2,b\n, \n")
    assert [str(label) for label in tensor.labels[0]] == ["2", "10"]
    np.testing.assert_array_equal(cells(tensor), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s,o,x\na,b,1\nc,d,1\na,b,no", r"\('a', 'b'\) has conflicting values in row 0 and row 2"),
        ("s,o,x\n,,\na,b,1\nc, ,1", "In row 2, 'o' has no label"),
        ("s,o,x\na,b,1\nc,d,maybe", "In row 1, 'x' is 'maybe'"),
        ("s,o,x\na,b,1\nc,d,2", "In row 1, 'x' is 2"),
        ("s;o;x\na;b;1", "check the separator"),
        ("s,o,x\n", "empty"),
    ],
)
def test_errors_name_the_row(text, message):
    with pytest.raises(ValueError, match=message):
        tlog.logistic_parafac(read(text, value="x"), 1)


def test_lookalike_labels_draw_a_warning():
    with pytest.warns(tlog.LabelWarning, match=r"\['UK', 'uk '\]"):
        assert read("s,o\nUK,uk \n", shared=["s", "o"]).shape == (2, 2)


def test_a_missing_label_counts_if_labels_lists_it():
    tensor = read("s,o\na,x\n,y\n,\n", labels={"s": ["a", NAN]})
    np.testing.assert_array_equal(cells(tensor), np.eye(2))
