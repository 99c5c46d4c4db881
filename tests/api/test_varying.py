"""A coefficient for each slice, and predictions at new values of the covariates."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import tensorly_logistic as tlog
from tests.helpers import may_lose_components
from tests.laws.kinds import KINDS

RNG = np.random.default_rng(0)
COORDS = {"site": [f"s{k}" for k in range(150)], "species": [f"${k}$" for k in range(30)]}
HEIGHT = xr.DataArray(RNG.normal(500, 100, 150), {"site": COORDS["site"]})
SLOPES, SCALED = RNG.normal(0.5, 0.7, 30) / 100, HEIGHT.data[:, None] - 500
LOGITS = (
    RNG.normal(-0.5, 1, 30) + SCALED * SLOPES + np.outer(RNG.normal(size=150), RNG.normal(size=30))
)
SEEN = xr.DataArray(1.0 * (RNG.logistic(size=LOGITS.shape) < LOGITS), COORDS)
KNOWN = {"covariates": {"height": HEIGHT}, "varying": {"height": "species"}}


@pytest.fixture(scope="module")
def bayesian():
    return tlog.bayesian_logistic_parafac(SEEN, 3, **KNOWN)


@pytest.fixture(scope="module")
def point():
    return tlog.logistic_parafac(SEEN, 1, l2_reg=3, **KNOWN)


def test_pooled_coefficients_beat_a_regression_for_each(bayesian, point):
    alone = [LogisticRegression(C=1e4).fit(SCALED, each).coef_.item() for each in SEEN.data.T]
    for model in (bayesian, point):
        found = model.coefficients["height"]
        assert list(found.index) == COORDS["species"]
        assert np.mean((found - SLOPES) ** 2) < np.mean((alone - SLOPES) ** 2)


def test_intervals_cover_the_planted_coefficients(bayesian):
    lower, upper = bayesian.coefficient_interval(0.9)["height"]
    assert np.mean((lower < SLOPES) & (upper > SLOPES)) >= 0.8
    assert np.mean(upper - lower) < 3.3 * SLOPES.std() / 2  # half of what the prior alone gives


@may_lose_components
def test_equal_coefficients_are_pooled_into_one():
    seen = np.random.default_rng(1).logistic(size=LOGITS.shape) < SCALED / 100
    model = tlog.bayesian_logistic_parafac(seen, 2, covariates={"x": SCALED}, varying={"x": 1})
    np.testing.assert_allclose(model.coefficients["x"], 0.01, atol=0.002)


def test_a_response_curve_follows_the_coefficient(point):
    cell, heights = {"site": "s3", "species": "$7$"}, np.linspace(200, 800, 5)
    logits = point.logits(at=cell, covariates={"height": heights})
    steps = (heights - HEIGHT.data[3]) * point.coefficients["height"]["$7$"]
    np.testing.assert_allclose(logits, point.logits()[3, 7] + steps)
    np.testing.assert_allclose(
        point.probabilities(at=cell, covariates={"height": heights}), expit(logits)
    )


def test_new_values_are_matched_by_label(bayesian, point):
    for model in (bayesian, point):
        turned = model.probabilities(covariates={"height": HEIGHT[::-1]})
        np.testing.assert_allclose(turned, model.probabilities(), atol=1e-6)
    higher = point.logits(covariates={"height": HEIGHT.to_series() + 50}) - point.logits()
    np.testing.assert_allclose(
        higher, np.tile(50 * point.coefficients["height"], (150, 1)), atol=1e-6
    )


def test_the_plot_sorts_the_coefficients_and_keeps_labels_as_text(bayesian):
    ax = tlog.plotting.plot_coefficients(bayesian, "height")
    ax.figure.canvas.draw()
    shown = [tick.get_text().replace("\\", "") for tick in ax.get_yticklabels()]
    ordered = list(bayesian.coefficients["height"].sort_values().index)
    assert shown in (ordered, ordered[::-1])


def test_bad_requests_name_their_cause(point):
    with pytest.raises(ValueError, match="depth"):
        tlog.logistic_parafac(SEEN, 1, covariates={"height": HEIGHT}, varying={"depth": 1})
    with pytest.raises(ValueError, match="varying"):
        tlog.logistic_parafac(SEEN, 1, varying={"height": 1})
    with pytest.raises(ValueError, match="model's own"):
        point.logits(covariates={"depth": 1})
    with pytest.raises(ValueError, match="does not broadcast"):
        point.logits(covariates={"height": np.arange(7)})
    with pytest.raises(ValueError, match="coefficient"):
        tlog.fold_in(SEEN[:, :2], point, "species", covariates={"height": HEIGHT})


def test_scores_do_not_depend_on_the_order_of_the_modes():
    kind = KINDS["varying"]
    turned = kind.tensor.transpose("c", "a", "b")
    expected = tlog.deviance(kind.tensor, kind.model)
    assert tlog.deviance(turned, kind.model) == pytest.approx(expected)
