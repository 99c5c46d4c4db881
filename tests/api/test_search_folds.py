"""In scikit-learn's searches, what goes with the rows travels by labels or by routing."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer

import tensorly_logistic as tlog

RNG = np.random.default_rng(0)
AGE, PRICE = RNG.normal(size=30), RNG.normal(size=(30, 20))
TENSOR = 1.0 * (RNG.logistic(size=(30, 20)) < PRICE + 2 * np.outer(AGE, RNG.normal(size=20)))
ALIKE, NAMES = np.exp(-np.abs(np.subtract.outer(AGE, AGE))), [f"p{k}" for k in range(30)]
TRAIN, TEST = next(KFold(2, shuffle=True, random_state=0).split(TENSOR))
BY_HAND = {
    "covariates": lambda rows: {"price": PRICE[rows]},
    "features": lambda rows: {0: AGE[rows, None]},
    "similarity": lambda rows: {0: ALIKE[rows][:, TRAIN]},
    "positions": lambda rows: {0: AGE[rows]},
    "mask": lambda rows: PRICE[rows] < 1.5,
}
LABELLED = {
    "covariates": {"price": pd.DataFrame(PRICE, NAMES)},
    "features": {0: pd.DataFrame({"age": AGE}, NAMES)},
    "similarity": {0: pd.DataFrame(ALIKE, NAMES, NAMES)},
    "positions": {0: pd.Series(AGE, NAMES)},
    "mask": pd.DataFrame(PRICE < 1.5, NAMES),
}
ROUTED = {
    "covariates": PRICE.view([("price", float)]),
    "features": AGE[:, None],
    "positions": AGE,
    "mask": PRICE < 1.5,
}


def scores(estimator, tensor, params=None, is_routed=False):
    with sklearn.config_context(enable_metadata_routing=is_routed):
        options = {"return_train_score": True, "error_score": "raise"}
        found = cross_validate(estimator, tensor, cv=[(TRAIN, TEST)], params=params, **options)
    return [*found["train_score"], *found["test_score"]]


@pytest.mark.parametrize("name", BY_HAND)
def test_scores_are_those_of_splitting_by_hand(name):
    fitted = tlog.BayesianLogisticCP(2).fit(TENSOR[TRAIN], **{name: BY_HAND[name](TRAIN)})
    expected = [fitted.score(TENSOR[rows], **{name: BY_HAND[name](rows)}) for rows in (TRAIN, TEST)]
    estimator = tlog.BayesianLogisticCP(2, **{name: LABELLED[name]})
    assert scores(estimator, pd.DataFrame(TENSOR, NAMES)) == pytest.approx(expected)
    if name in ROUTED:
        pipeline = make_pipeline(Binarizer(), tlog.BayesianLogisticCP(2))
        assert scores(pipeline, TENSOR, {name: ROUTED[name]}, True) == pytest.approx(expected)


@pytest.mark.parametrize("name", ROUTED)
def test_what_cannot_travel_is_refused(name):
    whole = {name: BY_HAND[name](slice(None))}
    for estimator, params in [
        (tlog.BayesianLogisticCP(2, **whole), None),
        (tlog.BayesianLogisticCP(2), {name: ROUTED[name]}),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*enable_metadata_routing"):
            scores(estimator, TENSOR, params)


def test_transform_needs_the_mask_that_the_fit_had():
    estimator = tlog.LogisticCP(1, l2_reg=1).fit(TENSOR, mask=PRICE < 1)
    with pytest.raises(ValueError, match="The fit had mask"):
        estimator.transform(TENSOR)
    found = estimator.transform(TENSOR, mask=PRICE < 1).logits()
    np.testing.assert_allclose(found, estimator.decomposition_.logits(), atol=0.05)
