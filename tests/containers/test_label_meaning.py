"""A label, and a cell that a table leaves out, mean the same in every function."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import tensorly_logistic as tlog
from tests.helpers import may_lose_components, planted

MATRIX = planted((30, 20), 2, offset=-1)[0]
MATRIX[:, 0] = MATRIX[0] = 1  # so that every user and item has a fact
USERS, ITEMS = np.nonzero(MATRIX)
FACTS = pd.DataFrame({"user": USERS + 1, "item": ITEMS + 1})
DATA = tlog.from_table(FACTS, ["user", "item"])
MODEL = tlog.logistic_parafac(DATA, 2, l2_reg=1, main_effects=True)
LIST_LIKES = [list, tuple, np.array, pd.Series, pd.Index, pd.array, pl.Series, pa.array, iter]
pytestmark = pytest.mark.filterwarnings("error::tensorly_logistic.LabelWarning")


@pytest.mark.parametrize("convert", LIST_LIKES)
def test_at_and_where_take_ids_in_any_list(convert):
    found = MODEL.logits(at={"item": convert([3, 20]), "user": 7})
    np.testing.assert_allclose(found, MODEL.logits()[6, [2, 19]])
    top = tlog.most_probable(DATA, MODEL, 99, where={"user": convert([7, 30])})
    assert set(top.user) == {7, 30}


def test_every_method_with_indices_takes_at():
    model = tlog.bayesian_logistic_parafac(DATA, 4)
    users, items = np.ix_([2, 30], [1, 5, 9])
    at, cells = {"user": users, 1: items}, (users - 1, items - 1)
    for method in (model.logits, model.probabilities, model.logit_std):
        np.testing.assert_allclose(method(at=at), method()[cells])
    upper = model.probability_interval(at=at)[1]
    np.testing.assert_allclose(upper, model.probability_interval()[1][cells])
    np.testing.assert_array_equal(tlog.complete(DATA, model, at=at), MATRIX[cells])


def test_integers_warn_only_where_they_have_two_readings():
    with pytest.warns(tlog.LabelWarning, match="at=") as caught:
        assert MODEL.logits(([7], [3])) == pytest.approx(MODEL.logits()[7, 3])
    assert caught[0].filename == __file__
    with pytest.raises(IndexError, match="at="):
        MODEL.logits(([30], [0]))
    MODEL.logits(([0, 7], [0, 3]))  # 0 is no id, so these can only be positions
    tlog.LogisticCPTensor(MODEL, labels=[range(30), range(100, 120)]).logits(([7], [3]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"user": 1}}, "Add item"),
        ({"at": {"user": 0, "item": 1}}, "does not know: 0"),
        ({"at": {"user": "1", "item": 1}}, "It has 1, of another type"),
        ({"at": {"user": [True, False], "item": 1}}, "has True and False for user"),
        ({"at": {"user": [1, 2], "item": [1, 2, 3]}}, "broadcast"),
        ({"at": {"user": 1, "item": 1}, "indices": (0, 0)}, "only one"),
    ],
)
def test_bad_cells_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.logits(**options)


@pytest.mark.parametrize(
    ("labels", "asked"),
    [
        (pd.Index([1.5, np.nan]), float("nan")),
        (pd.Index(["a", None], dtype="string"), None),
        (pd.to_datetime(["2024-01-01", None]), pd.NaT),
        (pd.to_datetime(["2024-01-01", "2024-01-02"]), datetime.date(2024, 1, 2)),
        (pd.to_datetime(["2024-01-01", "2024-01-02"]), "2024-01-02"),
        (pd.to_datetime([1, 2]), np.datetime64(2, "ns")),
        (pd.MultiIndex.from_tuples([("a", 1), ("a", np.nan)]), ("a", np.nan)),
    ],
)
def test_awkward_labels_match_themselves(labels, asked, tmp_path):
    frame = pd.DataFrame([[1, 0], [0, 0]], labels)
    tlog.save(
        tlog.LogisticCPTensor((None, [np.array([[1.0], [2]])] * 2), labels=[labels, None]),
        tmp_path / "m",
    )
    model = tlog.load(tmp_path / "m")
    assert model.logits(at={0: asked, 1: 0}) == 2
    assert tlog.deviance(frame[::-1], model) == pytest.approx(tlog.deviance(frame.values, model))


@pytest.mark.parametrize(
    ("labels", "warns"),
    [
        ([f"week{k}" for k in range(1, 13)], False),
        (["1", "2", "10"], False),
        (["01/03/2024", "15/03/2024", "02/04/2024"], True),
        (["11/30/2023", "12/31/2023", "01/31/2024"], True),
        (["Jan", "Feb", "Mar"], True),
        ([f"week{k:02}" for k in range(1, 13)], False),
        (["2023-12-31", "2024-01-01", "2024-02-01"], False),
        (["08:30", "09:00", "09:30"], False),
        (["10-19", "20-29", "30-39"], False),
        ([1, 2, 10], False),
    ],
)
@may_lose_components
def test_fused_warns_of_an_alphabetical_order(labels, warns):
    table = pd.DataFrame({"who": np.arange(len(labels)) % 2, "when": labels})
    options = {"rank": 1, "l2_reg": 1, "fused": {"when": 1}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tlog.logistic_parafac(tlog.from_table(table, ["who", "when"]), **options)
    assert any("alphabetical" in str(w.message) for w in caught) == warns
    tlog.logistic_parafac(
        tlog.from_table(table, ["who", "when"], labels={"when": labels}), **options
    )


def test_a_few_facts_are_scored_over_all_of_the_models_cells():
    some = FACTS.query("user > 25 and item < 9")
    table, array = tlog.from_table(some, ["item", "user"]), np.zeros(MATRIX.shape)
    array[some.user - 1, some.item - 1] = 1
    for score in (tlog.bic, tlog.metrics.roc_auc, tlog.metrics.log_loss):
        assert score(table, MODEL) == pytest.approx(score(array, MODEL))
    np.testing.assert_allclose(*(tlog.most_probable(t, MODEL).probability for t in (table, array)))
    cells = tlog.from_table(pd.DataFrame({"user": [1, 2], "item": [19, 20]}), ["user", "item"])
    expected = 2 * np.logaddexp(0, MODEL.logits()[[0, 1], [18, 19]]).sum()
    assert tlog.deviance(table, MODEL, cells) == pytest.approx(expected)


def test_given_labels_and_full_masks_keep_a_table_to_its_own_slices():
    some, expected = (
        FACTS.query("user == 1"),
        tlog.deviance(MATRIX, MODEL, np.indices((30, 20))[0] == 0),
    )
    closed = tlog.from_table(some, ["user", "item"], labels={"user": [1]})
    assert tlog.deviance(closed, MODEL) == pytest.approx(expected)
    assert tlog.deviance(
        tlog.from_table(some, ["user", "item"]), MODEL, np.ones((1, 20))
    ) == pytest.approx(expected)


@pytest.mark.parametrize(("absent", "fill"), [("zero", 0), ("missing", np.nan)])
def test_a_new_user_is_folded_in_over_all_items(absent, fill):
    rows = FACTS.query("user == 4").assign(user=99)
    new = tlog.from_table(rows, ["user", "item"], absent=absent)
    folded = tlog.fold_in(new, MODEL, "user")
    expected = tlog.fold_in(np.where(MATRIX[[3]] == 1, 1, fill), MODEL)
    np.testing.assert_allclose(folded.logits(), expected.logits(), atol=1e-4)
    assert set(tlog.most_probable(new, folded, 99).item) == set(range(1, 21)) - set(rows.item)


def test_an_array_without_coordinates_gets_the_models_labels():
    top = tlog.most_probable(xr.DataArray(MATRIX, dims=["user", "item"]), MODEL)
    np.testing.assert_array_equal(top.user, tlog.most_probable(DATA, MODEL).user)
