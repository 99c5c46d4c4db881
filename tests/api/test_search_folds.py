"""In scikit-learn's searches, all that is given beside the tensor is split with its rows."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import KFold, cross_validate

import tensorly_logistic as tlog

RNG = np.random.default_rng(0)
AGE, PRICE = RNG.normal(size=30), RNG.normal(size=(30, 20))
TENSOR = 1.0 * (RNG.logistic(size=(30, 20)) < PRICE + 2 * np.outer(AGE, RNG.normal(size=20)))
ALIKE, FOLDS = np.exp(-np.abs(np.subtract.outer(AGE, AGE))), KFold(2, shuffle=True, random_state=0)
CUTS = {
    "covariates": lambda rows, train: {"price": PRICE[rows], "shelf": PRICE[0]},
    "features": lambda rows, train: {0: pd.DataFrame({"age": AGE[rows]})},
    "similarity": lambda rows, train: {0: ALIKE[rows][:, train]},
    "positions": lambda rows, train: {0: AGE[rows]},
    "mask": lambda rows, train: PRICE[rows] < 2,
}


@pytest.mark.parametrize(
    ("name", "how"),
    [(name, "fit") for name in CUTS if name != "mask"]
    + [(name, how) for name in ("covariates", "mask") for how in ("constructor", "routed")],
)
def test_scores_are_those_of_splitting_by_hand(name, how):
    whole, estimator = {name: CUTS[name](slice(None), slice(None))}, tlog.BayesianLogisticCP(2)
    train, test = next(FOLDS.split(TENSOR))
    by_hand = estimator.fit(TENSOR[train], **{name: CUTS[name](train, train)})
    expected = by_hand.score(TENSOR[test], **{name: CUTS[name](test, train)})
    if how == "constructor":
        estimator, whole = tlog.BayesianLogisticCP(2, **whole), {}
    with sklearn.config_context(enable_metadata_routing=how == "routed"):
        found = cross_validate(estimator, TENSOR, cv=[(train, test)], params=whole)
    assert found["test_score"] == pytest.approx([expected])
