"""``family="auto"`` takes numbers of any shape, and categories without an order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tensorly_logistic as tlog
from tests.helpers import may_lose_components

RNG = np.random.default_rng(3)
IS_ILL = RNG.random(300) < 0.4
CLINIC = pd.DataFrame(
    {
        "cost": (RNG.lognormal(3 + IS_ILL, 0.7) * (RNG.random(300) < 0.3 + 0.6 * IS_ILL)).round(2),
        "rate": RNG.beta(0.4 + 3 * IS_ILL, 1),
        "ward": np.where(
            IS_ILL & (RNG.random(300) < 0.9), "chest", RNG.choice(["eye", "hip"], 300)
        ),
        "dose": np.where(IS_ILL ^ (RNG.random(300) < 0.1), 100, 50),
        "sex": np.where(IS_ILL ^ (RNG.random(300) < 0.2), "male", "female"),
    }
)
HOLES = RNG.random(CLINIC.shape) < 0.1
GAPPY = CLINIC.mask(HOLES)
ANSWERS = pd.DataFrame(RNG.choice(list("abc"), (300, 4), p=[0.6, 0.3, 0.1])).add_prefix("q")


@pytest.fixture(scope="module")
def model():
    return tlog.generalized_parafac(GAPPY, 2, "auto")


def test_holes_get_values_that_their_columns_could_have(model):
    filled = tlog.complete(GAPPY, model)
    assert model.family == ["quantile", "quantile", "categorical", "bernoulli", "bernoulli"]
    assert filled.mask(HOLES).equals(GAPPY)
    assert filled.cost.between(0, GAPPY.cost.max()).all()
    assert filled.rate.between(0, 1).all()
    assert set(filled.ward) == {"chest", "eye", "hip"}
    assert ((filled.ward == "chest") == IS_ILL)[HOLES[:, 2]].mean() > 0.8
    assert tlog.complete(GAPPY, model, threshold=None).dose.between(50, 100).all()


def test_means_are_in_each_columns_own_unit(model):
    means = pd.DataFrame(model.mean(), columns=model.labels[1]).mean()
    numbers = ["cost", "rate", "dose"]
    np.testing.assert_allclose(means[numbers], GAPPY[numbers].mean(), rtol=0.1)
    assert means["ward=chest"] == pytest.approx((CLINIC.ward == "chest").mean(), abs=0.03)


def test_a_stored_model_reads_new_rows_by_its_own_bins_and_values(model, tmp_path):
    tlog.save(model, tmp_path / "model")
    new = CLINIC[IS_ILL].query("ward == 'chest'").iloc[:5, ::-1].assign(cost=1e6)
    folded = tlog.fold_in(new, tlog.load(tmp_path / "model"))
    assert folded.mean(at={0: new.index, 1: ["ward=chest"]}).min() > 0.5
    assert np.all(model.sample(random_state=0)[:, 2:5].sum(axis=1) == 1)


def test_masks_and_splits_keep_a_category_whole(model):
    masked = tlog.generalized_parafac(CLINIC, 2, "auto", mask=~HOLES)
    np.testing.assert_allclose(masked.mean(), model.mean())
    train, test = tlog.train_test_split(CLINIC)
    assert train.ward.fillna(test.ward).equals(CLINIC.ward)
    assert not (train.ward.notna() & test.ward.notna()).any()


def test_members_name_the_column_and_the_value():
    sparse = tlog.generalized_parafac(pl.from_pandas(CLINIC), 2, "auto", ratio="auto", n_init=1)
    assert "ward=chest" in set(tlog.members(sparse, 1).label)


def test_spelling_and_words_for_no_answer_change_nothing(model):
    messy = GAPPY.assign(ward=GAPPY.ward.fillna("Don't know"), sex=GAPPY.sex.fillna("?"))
    messy.loc[::5, "sex"] = messy.sex[::5].str.upper() + " "
    np.testing.assert_allclose(tlog.generalized_parafac(messy, 2, "auto").mean(), model.mean())
    assert tlog.complete(messy, model).sex[~HOLES[:, 4]].equals(messy.sex[~HOLES[:, 4]])


@may_lose_components
def test_independent_columns_of_any_shape_hold_nothing():
    table = pd.concat([CLINIC.apply(RNG.permutation), ANSWERS], axis=1)
    assert not tlog.generalized_parafac(table, 3, "auto").weights.any()


@may_lose_components
@pytest.mark.parametrize("drop_first", [False, True])
def test_dummies_are_no_pattern_for_excluding_each_other(drop_first):
    dummies = pd.get_dummies(ANSWERS, drop_first=drop_first)
    fits = tlog.sparse_logistic_parafac, tlog.boolean_parafac
    for fit in fits:
        assert "pattern" not in fit(dummies, 2, n_init=1).roles
    assert not tlog.generalized_parafac(dummies, 2, "auto").weights.any()


@may_lose_components
def test_no_fold_sees_a_part_of_its_test_categories():
    estimator = tlog.GeneralizedCP(3, "auto", l2_reg=0.3, tol=1e-3)
    rates = np.array([0.6, 0.3, 0.1])
    entropy = -np.mean(rates * np.log(rates) + (1 - rates) * np.log1p(-rates))
    assert tlog.cross_validate(ANSWERS, estimator, n_folds=2).test_log_loss.mean() > entropy
