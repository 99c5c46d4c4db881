"""Features, similarities and positions, against truths that were planted through them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import tensorly as tl
import xarray as xr
from scipy.special import expit

import tensorly_logistic as tlog
from benchmarks import side_data
from tests.helpers import host, may_lose_components
from tests.laws.kinds import DRAWS

N, OLD = 90, 70
RNG = np.random.default_rng(0)
NAMES = [f"p{k:02}" for k in range(N)]
PEOPLE = pd.DataFrame(
    {"age": RNG.uniform(20, 70, N), "town": RNG.choice(["x", "y", "z"], N), "shoe": RNG.random(N)},
    NAMES,
)
# One component is not even monotone in age.
LOADINGS = np.column_stack([1.5 * np.cos((PEOPLE.age - 45) / 9), 2.0 * (PEOPLE.town == "x") - 0.7])
LOGITS = np.einsum("ir,jr,kr->ijk", LOADINGS, *(RNG.standard_normal((n, 2)) for n in (14, 6)))
TENSOR = xr.DataArray(
    1.0 * (RNG.random(LOGITS.shape) < expit(LOGITS)), {"who": NAMES}, ("who", "what", "when")
)
ALIKE = np.exp(-np.sum((LOADINGS[:, None] - LOADINGS) ** 2, axis=2) / 4)
NOBODY = TENSOR[OLD:] * np.nan


def fit(tensor=TENSOR[:OLD], **options):
    return tlog.bayesian_logistic_parafac(tensor, 4, **options)


def explained(predictor, truth=LOGITS[OLD:]):
    return 1 - np.mean((host(predictor) - truth) ** 2) / truth.var()


@pytest.fixture(scope="module")
def model():
    return fit(features={"who": PEOPLE}, main_effects=True)


def test_new_entities_are_predicted_from_nonlinear_features(model):
    new = tlog.fold_in(NOBODY, model, "who", features={"who": PEOPLE})
    assert explained(new.logits()) > 0.8
    lower, upper = new.probability_interval(0.9)
    assert np.mean((lower < expit(LOGITS[OLD:])) & (expit(LOGITS[OLD:]) < upper)) > 0.8
    together = fit(
        xr.concat([TENSOR[:OLD], NOBODY], "who"), features={0: PEOPLE}, main_effects=True
    )
    assert explained(new.logits(), together.logits()[OLD:]) > 0.98
    seen = tlog.fold_in(TENSOR[OLD:], model, "who", features={"who": PEOPLE})
    assert seen.factor_std[0].mean() < new.factor_std[0].mean()


def test_the_model_says_what_helped(model):
    shares = model.side_shares.to_dataframe().set_index("component").share
    assert (shares[[0, 1]] > 0.8).all()
    assert "Features of who (above all" in (summary := repr(model.summary()))
    assert "shoe" not in summary
    bars = tlog.plotting.plot_side_shares(model).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], shares)


def test_copies_and_rescaled_models_keep_the_prior(model, tmp_path):
    tlog.save(model, tmp_path / "model")
    moved = pickle.loads(pickle.dumps(model))
    moved.factors = [f[:, ::-1] * s for f, s in zip(moved.factors, (-3, -1, 1), strict=True)]
    moved.weights = moved.weights[::-1] / 3
    first, *others = (
        tlog.fold_in(NOBODY, each, "who", features={"who": PEOPLE}).probabilities()
        for each in (model, tlog.load(tmp_path / "model"), moved)
    )
    np.testing.assert_allclose(others, [first] * 2, atol=1e-9)


@pytest.mark.parametrize(
    "features",
    [
        PEOPLE.sample(frac=1, random_state=0),
        PEOPLE.assign(age=PEOPLE.age * 1e9 - 5).astype({"town": "category"}),
        PEOPLE.rename_axis("who").reset_index()[::-1],
        pl.DataFrame({"name": NAMES, **PEOPLE.to_dict("list")}).reverse(),
        PEOPLE.to_numpy()[:OLD],
    ],
    ids=["shuffled", "other units", "labels in a column", "polars", "array"],
)
def test_features_may_come_in_any_form(model, features):
    other = fit(features={0: features}, main_effects=True)
    np.testing.assert_allclose(other.logits(), model.logits(), atol=0.02)


def test_missing_rows_and_values_are_missing_features():
    gaps = PEOPLE.assign(age=PEOPLE.age.where(np.arange(N) % 9 > 0))
    with pytest.warns(tlog.LabelWarning, match="no row for p01"):
        lacking = fit(features={0: gaps.drop("p01")})
    blank = fit(features={0: gaps.drop("p01").reindex(NAMES)})
    np.testing.assert_allclose(lacking.logits(), blank.logits())
    with pytest.warns(UserWarning, match="count as missing"):
        unknown = tlog.fold_in(NOBODY, blank, "who")
    assert np.ptp(unknown.logits(), axis=0).max() < 1e-9


def test_sparse_features_are_dense_ones_or_their_leading_directions(monkeypatch):
    rng = np.random.default_rng(1)
    tags = 1.0 * (rng.random((N, 300)) < expit(LOADINGS @ rng.normal(size=(2, 300)) - 3))
    dense, listed = (fit(features={0: f(tags[:OLD])}) for f in (np.array, scipy.sparse.csr_matrix))
    np.testing.assert_allclose(listed.logits(), dense.logits())
    monkeypatch.setattr("tensorly_logistic._io.features._MOST_DENSE", 0)
    monkeypatch.setattr("tensorly_logistic._io.features._REDUCED", 8)
    reduced = fit(features={0: scipy.sparse.csc_matrix(tags[:OLD])})
    new = tlog.fold_in(NOBODY, reduced, features={0: scipy.sparse.coo_matrix(tags[OLD:])})
    assert explained(new.logits()) > 0.7


def test_noise_is_no_help_and_does_not_drown_real_features(model):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(N, 50)), NAMES)
    useless = fit(features={0: noise})
    np.testing.assert_allclose(useless.logits(), fit().logits(), atol=1e-9)
    assert not useless.side_shares.share.any()
    assert "Features of who: no help" in repr(useless.summary())
    assert abs(explained(tlog.fold_in(NOBODY, useless, features={0: noise}).logits())) < 0.2
    both = fit(features={0: PEOPLE.join(noise)}, main_effects=True)
    np.testing.assert_allclose(both.logits(), model.logits(), atol=0.02)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, "table"])
def test_a_similarity_may_be_asymmetric_and_indefinite(form):
    rough = ALIKE + np.random.default_rng(0).normal(0, 0.03, ALIKE.shape)
    table = pd.DataFrame(rough, NAMES, NAMES).iloc[::-1, np.roll(range(N), 7)]
    old, new = (
        table if form == "table" else form(p) for p in (rough[:OLD, :OLD], rough[OLD:, :OLD])
    )
    assert (
        explained(tlog.fold_in(NOBODY, fit(similarity={0: old}), similarity={0: new}).logits())
        > 0.8
    )


def test_a_future_date_follows_the_last_ones():
    rng = np.random.default_rng(0)
    days = np.append(np.sort(rng.choice(3000, 24, replace=False)), 3100)
    trend = np.sin(days / 700) + days / 3000
    logits = 1.5 * np.einsum("i,j,k->ijk", *rng.standard_normal((2, 15)), trend)
    dates = np.datetime64("2010-01-01") + days.astype("timedelta64[D]")
    tensor = xr.DataArray(
        1.0 * (rng.logistic(size=logits.shape) < logits),
        {"day": dates.astype("M8[ns]")},
        ("a", "b", "day"),
    )
    future, past = tensor[..., -1:] * np.nan, tensor[..., :-1]
    forecast = tlog.fold_in(future, fit(past, positions=["day"]), "day")
    plain = tlog.fold_in(future, fit(past, positions={2: days[:-1]}), 2, positions={2: [3100]})
    np.testing.assert_allclose(forecast.logits(), plain.logits(), atol=1e-3)
    average = logits[..., :-1].mean(axis=2, keepdims=True)
    errors = [np.mean((each - logits[..., -1:]) ** 2) for each in (forecast.logits(), average)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("tie", ["symmetric_modes", "shared_modes"])
def test_tied_modes_share_their_features(tie):
    second = LOADINGS[:, ::-1] if tie == "shared_modes" else LOADINGS
    logits = np.einsum("ir,jr,kr->ijk", LOADINGS, second, [[1, 0.5], [-0.5, 1]])
    tensor = 1.0 * (np.random.default_rng(0).logistic(size=logits.shape) < logits)
    rows, options = PEOPLE.to_numpy(), {tie: (0, 1), "main_effects": True}
    model = fit(tensor[:OLD, :OLD], features={1: rows[:OLD]}, **options)
    grown = tlog.fold_in(np.full(tensor.shape, np.nan), model, features={0: rows[OLD:]})
    assert explained(grown.logits()[OLD:, OLD:], logits[OLD:, OLD:]) > 0.7
    np.testing.assert_allclose(grown.probabilities()[:OLD, :OLD], model.probabilities())
    with pytest.raises(ValueError, match="Give them only once"):
        fit(tensor, features={0: rows, 1: rows[::-1]}, **options)


@pytest.mark.parametrize(
    "backend",
    ["numpy", "pytorch", pytest.param("jax", marks=pytest.mark.exhaustive)],
    indirect=True,
)
def test_other_modes_may_be_sparse(backend):
    rows = PEOPLE.to_numpy()
    model = fit(tl.tensor(TENSOR.data[:OLD]), features={0: rows[:OLD]}, prior={1: "spike_slab"})
    new = tlog.fold_in(tl.tensor(NOBODY.data), model, features={0: rows[OLD:]})
    assert explained(new.logits()) > 0.8


@pytest.mark.parametrize("shape", [(60,), (5, 4, 4), (4, 3, 3, 3)])
def test_any_order(shape):
    rng = np.random.default_rng(0)
    logits = tl.cp_to_tensor((None, [LOADINGS, *(rng.choice([-1, 1], (n, 2)) for n in shape)]))
    tensor = 1.0 * (rng.logistic(size=logits.shape) < logits)
    tensor[OLD:] = np.nan
    assert explained(fit(tensor, features={0: PEOPLE}).logits()[OLD:], logits[OLD:]) > 0.8


@pytest.mark.parametrize(
    ("family", "scale", "own"),
    [
        ("poisson", 0.5, {}),
        ("negative_binomial", 0.5, {"dispersion": 1 / 8}),
        ("binomial", 1, {}),
        ("ordinal", 2, {"cut_points": [-1.5, 0, 0.7, 2]}),
        ("gaussian", 20, {"dispersion": 400}),
        ("gamma", 0.5, {"dispersion": 1 / 4}),
    ],
)
def test_every_family_finds_its_rank_parameters_and_intervals(family, scale, own):
    values = DRAWS[family](np.random.default_rng(0), LOGITS, np.full(LOGITS.shape, 3))
    sizes = {"binomial": {"trials": 3}, "poisson": {"exposure": 3}}.get(
        family.replace("negative_binomial", "poisson"), {}
    )
    truth = scale * LOGITS + 50 * (family == "gaussian")
    model = tlog.bayesian_parafac(values[:OLD], 5, family, features={0: PEOPLE[:OLD]}, **sizes)
    assert model.rank == 2
    for name, value in own.items():
        np.testing.assert_allclose(
            getattr(model, name), value, rtol=0.15, atol=0.1 * (name != "dispersion")
        )
    assert (
        0.8 < np.mean(abs(model.predictor() - truth[:OLD]) < 1.645 * model.predictor_std()) < 0.99
    )
    lower, upper = model.mean_interval()
    assert np.all((lower < model.mean()) & (model.mean() < upper))
    new = tlog.fold_in(NOBODY.data, model, features={0: PEOPLE[OLD:]})
    assert explained(new.predictor(), truth[OLD:]) > 0.8


@may_lose_components
@pytest.mark.parametrize("prior", ["normal", {1: "spike_slab"}])
def test_features_of_main_effects_alone(prior, tmp_path):
    logits = np.broadcast_to(LOADINGS[:, :1], (N, 40))
    tensor = 1.0 * (np.random.default_rng(0).logistic(size=logits.shape) < logits)
    tlog.save(
        fit(tensor[:OLD], features={0: PEOPLE[:OLD]}, main_effects=True, prior=prior),
        tmp_path / "m",
    )
    new = tlog.fold_in(tensor[OLD:] * np.nan, tlog.load(tmp_path / "m"), features={0: PEOPLE[OLD:]})
    assert explained(new.logits(), logits[OLD:]) > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": {0: PEOPLE.rename(index=str.upper)}}, "no label in common"),
        ({"features": {0: PEOPLE.reset_index(drop=True)}}, "no label in common"),
        ({"features": {0: pd.concat([PEOPLE, PEOPLE[3:4]])}}, "'p03' twice"),
        ({"features": {0: LOADINGS}}, "has 90 rows, but there are 70"),
        ({"features": {0: PEOPLE.assign(age=np.inf)}}, "'age', has infinite values"),
        ({"features": {0: PEOPLE[[]]}}, "no column"),
        ({"features": PEOPLE}, "must be a dict"),
        ({"features": {"whom": PEOPLE}}, "not a mode"),
        ({"features": {0: PEOPLE}, "prior": "spike_slab"}, "prior must be 'normal'"),
        ({"similarity": {0: ALIKE[:OLD]}}, "has 90 columns"),
        ({"similarity": {0: ALIKE[:OLD, :OLD] * np.inf}}, "infinite"),
        ({"similarity": {0: np.abs(np.subtract.outer(range(OLD), range(OLD)))}}, "distances"),
        ({"positions": ["who"]}, "numbers or dates, but has 'p00'"),
        ({"positions": {2: [1, 2, 3, 4, 5, np.nan]}}, "finite numbers or dates"),
        ({"positions": {2: [1, 2, 3]}}, "has 3 rows"),
    ],
)
def test_bad_side_information_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": {0: PEOPLE[["age", "town"]]}}, "such as \\['shoe'\\]"),
        ({"features": {0: PEOPLE.assign(age="old")}}, "has text in 'age'"),
        ({"features": {1: np.ones(14)}}, "of another mode"),
        ({"similarity": {0: ALIKE[OLD:, :OLD]}}, "fitted without similarity"),
    ],
)
def test_a_fold_in_refuses_what_the_fit_did_not_have(model, options, message):
    with pytest.raises(ValueError, match=message):
        tlog.fold_in(NOBODY, model, "who", **options)


@pytest.mark.real_data
@pytest.mark.parametrize(("case", "expected"), [(1, 0.353), (4, 0.344), (5, 0.315)])
def test_real_entities_and_visits_without_cells(case, expected):
    name, rank, _, how = side_data.CASES[case]
    tensor, known = side_data.load(name) or pytest.skip(f"{name} is not in the data folder")
    test = side_data.held_cells(tensor, how, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlog.RankLimitWarning)
        model = tlog.bayesian_logistic_parafac(tensor, rank, mask=~test, main_effects=True, **known)
    assert tlog.metrics.log_loss(tensor, model, test) < 1.03 * expected
