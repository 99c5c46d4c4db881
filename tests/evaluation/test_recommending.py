"""Rankings of every family against scikit-learn, and confidences on the ones of a sparse tensor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.metrics import average_precision_score, ndcg_score

import tensorly_logistic as tlog
from tests.helpers import planted

RNG = np.random.default_rng(0)
EXPOSURE = RNG.uniform(0.5, 3, (1, 30))
MODEL = tlog.GeneralizedCPTensor(
    (None, [RNG.normal(size=(n, 2)) / 2 for n in (12, 30)]), -0.5, family="poisson", sizes=EXPOSURE
)
COUNTS = RNG.poisson(MODEL.mean())
IS_TEST = RNG.random(COUNTS.shape) < 0.5
TEST, TRAIN = COUNTS * IS_TEST, COUNTS * ~IS_TEST
SOME = RNG.random(COUNTS.shape) < 0.4


@pytest.mark.parametrize(
    ("among", "competes"),
    [
        (None, TRAIN == 0),
        ("missing", IS_TEST),
        (SOME, (SOME & (TRAIN == 0)) | (TEST > 0)),
        (scipy.sparse.csr_matrix(SOME), (SOME & (TRAIN == 0)) | (TEST > 0)),
        (list(range(20)), (TRAIN == 0) & (np.arange(30) < 20)),
        ({0: [1, 2, 5]}, (TRAIN == 0) & np.isin(range(12), [1, 2, 5])[:, None]),
    ],
    ids=["all", "missing", "mask", "sparse mask", "labels", "users"],
)
@pytest.mark.parametrize("has_ties", [False, True])
def test_ndcg_and_map_are_those_of_scikit_learn(among, competes, has_ties):
    model = MODEL.cp_copy()
    if has_ties:
        model.factors[1], model.sizes = model.factors[1].round(), 1
    found = tlog.metrics.ranking(
        TEST, model, 1, np.where(IS_TEST, np.nan, TRAIN), (5, 30), among=among
    )
    rows = [
        (y[c], s[c]) for y, s, c in zip(TEST, model.mean(), competes, strict=True) if y[c].any()
    ]
    for k in (5, 30):
        assert found.ndcg[k] == pytest.approx(np.mean([ndcg_score([y], [s], k=k) for y, s in rows]))
    assert found.map[30] == pytest.approx(
        np.mean([average_precision_score(y > 0, s) for y, s in rows])
    )


def test_map_at_k_divides_by_the_most_hits_possible():
    model = (None, [np.ones((1, 1)), np.arange(5.0, 0, -1)[:, None]])
    found = tlog.metrics.ranking([[1, 0, 1, 1, 1]], model, 1, k=3)
    assert found.map[3] == pytest.approx((1 + 2 / 3) / 3)


def test_the_largest_means_are_recommended():
    means = np.where(TRAIN > 0, 0, MODEL.mean())
    np.testing.assert_allclose(
        tlog.most_probable(TRAIN, MODEL, 7)["mean"], -np.sort(-means, None)[:7]
    )
    np.testing.assert_allclose(
        tlog.most_probable(TRAIN, MODEL, 1, per=0)["mean"], means.max(axis=1)
    )


CLICKS = planted((40, 30), 2)[0]
CONFIDENCE = CLICKS * RNG.integers(1, 9, CLICKS.shape)


@pytest.mark.parametrize("options", [{}, {"zeros_along": 1}, {"zero_samples": 20_000}], ids=str)
def test_confidences_leave_absent_cells_a_weight_of_one(options):
    tensor, weights = (
        tlog.from_sparse(scipy.sparse.csr_matrix(CLICKS), **options),
        scipy.sparse.csr_matrix(CONFIDENCE),
    )
    model = tlog.logistic_parafac(tensor, 2, l2_reg=2, cell_weights=weights)
    dense = tlog.logistic_parafac(CLICKS, 2, l2_reg=2, cell_weights=CONFIDENCE.clip(1))
    again = tlog.fold_in(tensor, model, cell_weights=weights)
    for found in (model, again):
        errors = found.probabilities() - dense.probabilities()
        assert abs(errors.mean()) < 0.02  # without the weights, the mean is 0.19 lower
        assert np.abs(errors).mean() < 2e-3 or model.info.is_estimate


def test_confidences_come_from_a_table_and_survive_a_split():
    who, what = CLICKS.nonzero()
    rows = pd.DataFrame(
        {"who": [f"u{k:02}" for k in who], "what": what, "plays": CONFIDENCE[who, what]}
    )
    train = tlog.train_test_split(tlog.from_table(rows, ["who", "what"]))[0]
    weights, kept = tlog.from_table(rows, ["what", "who"], "plays"), np.zeros(CLICKS.shape)
    listed = train.to_table()
    kept[listed.who.str[1:].astype(int), listed.what] = 1
    model = tlog.logistic_parafac(train, 2, l2_reg=2, cell_weights=weights)
    dense = tlog.logistic_parafac(kept, 2, l2_reg=2, cell_weights=CONFIDENCE.clip(1))
    np.testing.assert_allclose(model.probabilities(), dense.probabilities(), atol=0.02)
    with pytest.raises(ValueError, match="above 0"):
        tlog.logistic_parafac(
            train, 2, cell_weights=tlog.from_table(rows.assign(plays=-1), ["who", "what"], "plays")
        )


def test_minibatches_and_vast_tensors_take_confidences():
    ones = scipy.sparse.coo_matrix(CLICKS)
    models = [
        tlog.logistic_parafac(
            ones, 2, 40, solver="stochastic", l2_reg=0.02, tol=None, cell_weights=ones * w
        )
        for w in (1, 5)
    ]
    assert np.median(models[1].logits() - models[0].logits()) > 0.5 * np.log(5)
    ones.resize((60_000, 50_000))  # an array of its weights would not fit in memory
    vast = tlog.from_sparse(ones, zero_samples=5000)
    with pytest.raises(ValueError, match="Give solver='stochastic'"):
        tlog.logistic_parafac(vast, 1, l2_reg=1)
    with pytest.warns(tlog.ConvergenceWarning):
        model = tlog.logistic_parafac(vast, 1, 10, l2_reg=1, solver="lbfgs", cell_weights=ones * 5)
    assert model.probabilities((ones.row, ones.col)).mean() > 0.01


@pytest.mark.parametrize("library", [pd, pl])
def test_a_listed_tensor_gives_its_rows_back(library):
    rows = {"who": list("aaabbbccc"), "when": [3, 5, 7] * 3, "value": [2.0, 0, 1] * 3}
    rows["price"] = [float(k) for k in range(9)]
    tensor = tlog.from_table(
        library.DataFrame(rows), ["who", "when"], "value", covariates=["price"]
    )
    assert isinstance(table := tensor.to_table(), library.DataFrame)
    assert {name: list(table[name]) for name in table.columns} == rows
    parts = [part.to_table() for part in tlog.train_test_split(tensor, 0.25)]
    assert sorted(price for part in parts for price in part["price"]) == rows["price"]


def test_categories_come_back_as_their_names():
    grades = pd.Categorical(["good", "bad"], ["bad", "good"], ordered=True)
    tensor = tlog.from_table(
        pd.DataFrame({"a": [1, 2], "b": [1, 1], "grade": grades}), ["a", "b"], "grade"
    )
    assert list(tensor.to_table().value) == ["good", "bad"]
