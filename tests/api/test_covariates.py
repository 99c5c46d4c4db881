"""Covariates, against statsmodels and against planted coefficients."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import sparse
import statsmodels.api as sm
import tensorly as tl
import xarray as xr
from scipy.special import expit, softmax

import tensorly_logistic as tlog
from tests.helpers import host, may_lose_components
from tests.laws.kinds import DRAWS

SHAPE = (24, 20, 8)
TRUE = {"price": -0.004, "sale": 0.6}


def drawn(family="logit", seed=0, strength=1.0):
    """A tensor of rank 1 with two covariates, of which one is far from 0 and from unit scale."""
    rng = np.random.default_rng(seed)
    given = {"price": rng.normal(2000, 150, (*SHAPE[:2], 1)), "sale": rng.random(SHAPE) < 0.3}
    low_rank = strength * np.einsum("i,j,k->ijk", *(rng.uniform(-1.6, 1.6, n) for n in SHAPE))
    predictor = low_rank + 8 + sum(TRUE[name] * given[name] for name in TRUE)
    factor = {"logit": 0.5, "ordinal": 0.5, "probit": 1, "binomial": 1, "gaussian": 1}.get(
        family, 2
    )
    return 1.0 * DRAWS[family](rng, factor * predictor, np.full(SHAPE, 3)), given, predictor


def assert_true(model, unit=1):
    assert model.coefficients == pytest.approx({k: unit * v for k, v in TRUE.items()}, rel=0.25)


@may_lose_components
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("logit", sm.families.Binomial()),
        ("probit", sm.families.Binomial(sm.families.links.Probit())),
        ("poisson", sm.families.Poisson()),
        ("gaussian", sm.families.Gaussian()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_without_components_the_fit_is_a_glm(name, reference):
    tensor, given, _ = drawn(name, strength=0)
    design = np.column_stack([np.broadcast_to(v, SHAPE).ravel() for v in (1, *given.values())])
    glm = sm.GLM(tensor.ravel(), design, reference).fit()
    is_binary = name.endswith("it")
    fit = tlog.logistic_parafac if is_binary else tlog.generalized_parafac
    model = fit(
        tensor, 1, covariates=given, l2_reg=1e6, **{"link" if is_binary else "family": name}
    )
    np.testing.assert_allclose([model.offset, *model.coefficients.values()], glm.params, rtol=3e-3)
    assert tlog.degrees_of_freedom(model) == 3 + (name in ("gaussian", "gamma"))
    if name in ("logit", "poisson", "gaussian"):
        fit = tlog.bayesian_logistic_parafac if is_binary else tlog.bayesian_parafac
        model = fit(tensor, 1, *[name] * (not is_binary), covariates=given)
        widths = np.diff(list(model.coefficient_interval(0.95).values()))
        np.testing.assert_allclose(widths, np.diff(glm.conf_int()[1:]), rtol=0.02)


@pytest.mark.parametrize(
    "estimator",
    [
        tlog.LogisticCP(1, main_effects=True, non_negative=False),
        tlog.SparseLogisticCP(2),
        tlog.SparseLogisticCP(1, ratio=0.8),
        tlog.LogisticTucker(1),
        tlog.BayesianLogisticCP(3),
        tlog.BayesianLogisticCP(3, prior="spike_slab"),
        tlog.GeneralizedCP(1, "negative_binomial"),
        tlog.GeneralizedCP(1, "multinomial", along=1),
        tlog.GeneralizedCP(2, "multinomial", along=1, ratio="auto"),
        tlog.GeneralizedCP(1, "ordinal"),
        tlog.BayesianCP(3, "ordinal"),
        tlog.BayesianCP(3, "binomial", trials=3),
    ],
    ids=repr,
)
@pytest.mark.sampled(3)
def test_every_fit_finds_planted_coefficients(estimator, tmp_path):
    family = estimator.get_params().get("family", "logit")
    tensor, given, predictor = drawn(family)
    if family == "multinomial":
        shares = softmax(predictor, axis=1).swapaxes(1, 2)
        tensor = np.random.default_rng(0).multinomial(30, shares).swapaxes(1, 2)
    tlog.save(estimator.fit_transform(tensor, covariates=given), tmp_path / "model")
    assert_true(model := tlog.load(tmp_path / "model", covariates=given))
    whole = model.to_tensor() + model.offset + sum(model.coefficients[k] * given[k] for k in TRUE)
    whole += sum(np.expand_dims(e, tuple({0, 1, 2} - {m})) for m, e in model.main_effects.items())
    np.testing.assert_allclose(model.predictor(), whole, atol=1e-8)
    assert "Coefficient of price" in repr(model.summary())


def test_every_backend_and_sparse_input_agree(backend):
    tensor, given, _ = drawn()
    model = tlog.logistic_parafac(tl.tensor(tensor), 1, l2_reg=1, covariates=given)
    with tl.backend_context("numpy"):
        listed = tlog.logistic_parafac(sparse.COO.from_numpy(tensor), 1, l2_reg=1, covariates=given)
    np.testing.assert_allclose(host(model.probabilities()), host(listed.probabilities()), atol=5e-3)
    assert_true(model)


def test_zeros_along_gives_the_fit_to_its_fibres():
    tensor, given, _ = drawn()
    tensor[:4, :5] = 0
    facts = tlog.from_sparse(sparse.COO.from_numpy(tensor), zeros_along=2)
    fibres = np.broadcast_to(tensor.any(axis=2, keepdims=True), SHAPE)
    masked = tlog.logistic_parafac(tensor, 1, mask=fibres, l2_reg=1, covariates=given)
    listed = tlog.logistic_parafac(facts, 1, l2_reg=1, covariates=given)
    assert listed.coefficients == pytest.approx(masked.coefficients, rel=0.01)


def test_intervals_allow_for_main_effects_that_resemble_a_covariate():
    """With 30 slices, the doubt is that of a regression on 30 points, whatever their cells."""
    misses, widths = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        age, own = rng.standard_normal((2, 30, 1))
        values = 0.5 * age + own + 0.3 * rng.standard_normal((30, 60))
        with pytest.warns(tlog.ZeroComponentWarning):
            model = tlog.bayesian_parafac(
                values, 2, "gaussian", covariates={"age": age}, main_effects=[0]
            )
        line = sm.OLS(values.mean(axis=1), sm.add_constant(age)).fit()
        misses.append((model.coefficients["age"] - line.params[1]) / line.bse[1])
        widths.append(np.diff(model.coefficient_interval()["age"]) / np.diff(line.conf_int(0.1)[1]))
    assert np.abs(misses).max() < 0.3
    np.testing.assert_allclose(widths, 1, atol=0.15)


def long_table(tensor, given):
    arrays = {"bought": tensor} | {k: np.broadcast_to(v, SHAPE) for k, v in given.items()}
    coords = {dim: [f"{dim}{k:02}" for k in range(n)] for dim, n in zip("uid", SHAPE, strict=True)}
    return (
        xr.Dataset({k: (list("uid"), v) for k, v in arrays.items()}, coords)
        .to_dataframe()
        .reset_index()
    )


def test_a_long_table_brings_its_covariates_to_fits_scores_and_fold_ins():
    tensor, given, _ = drawn()
    rows = long_table(tensor, given).sample(frac=1, random_state=0)

    def read(part):
        return tlog.from_table(part, list("uid"), "bought", covariates=list(TRUE))

    model = tlog.logistic_parafac(read(rows[:3000]), 1)
    assert_true(model)
    test, at = rows[3000:], {dim: rows[dim][3000:] for dim in "uid"}
    base = model.logits(at=at) - sum(model.coefficients[k] * rows[k][:3000].mean() for k in TRUE)
    chances = expit(base + sum(model.coefficients[k] * test[k] for k in TRUE))
    expected = -np.log(np.where(test.bought, chances, 1 - chances)).mean()
    assert tlog.metrics.log_loss(read(test), model) == pytest.approx(expected)
    assert tlog.deviance(read(test), model) == pytest.approx(2 * len(test) * expected)
    again = tlog.fold_in(read(rows[rows.u == "u03"].assign(u="new")), model, "u")
    assert np.corrcoef(again.logits().ravel(), drawn()[2][3].ravel())[0, 1] > 0.9
    plain = tlog.from_table(rows, list("uid"), "bought")
    losses = [tlog.cross_validate(t, tlog.LogisticCP(1), n_folds=2) for t in (read(rows), plain)]
    assert losses[0].test_log_loss.mean() < losses[1].test_log_loss.mean() - 0.02


def test_a_fitted_model_is_a_start_at_its_own_optimum():
    tensor, given, _ = drawn()
    options, seen = {"l2_reg": 1, "covariates": given}, []
    model = tlog.logistic_parafac(tensor, 1, callback=lambda m, _: seen.append(m), **options)
    again = tlog.logistic_parafac(tensor, 1, init=model, **options)
    for other in (again, *seen[-1:]):
        np.testing.assert_allclose(other.logits(), model.logits(), atol=0.05)


def test_rankings_take_the_covariates_into_account():
    tensor, given, _ = drawn()
    model = tlog.logistic_parafac(tensor, 1, covariates=given)
    chances = np.where(tensor == 1, 0, model.probabilities())
    np.testing.assert_allclose(
        tlog.most_probable(tensor, model, 5).probability, -np.sort(-chances, None)[:5]
    )
    best = model.probabilities() == model.probabilities().max(axis=1, keepdims=True)
    assert tlog.metrics.ranking(best, model, along=1).mrr == 1


HOLE = np.where(np.arange(8) == 2, np.nan, np.arange(8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"day": HOLE}}, r"'day' is missing at the observed cell \(0, 0, 2\)"),
        ({"covariates": {"day": np.nan_to_num(HOLE, nan=np.inf)}}, "infinite"),
        ({"covariates": {"day": np.arange(7)}}, "does not broadcast"),
        ({"covariates": {"day": np.ones(8)}}, "is 1 in all observed cells"),
        ({"covariates": {"day": list("abcdefgh")}}, "must hold numbers"),
        ({"covariates": {"day": "day"}}, "from_table"),
        ({"covariates": np.arange(8)}, "must be a dict"),
        ({"covariates": {"day": np.arange(8)}, "solver": "als"}, "does not support covariates"),
        ({"covariates": {"day": np.arange(8)}, "solver": "stochastic"}, "not support covariates"),
    ],
)
def test_bad_covariates_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tlog.logistic_parafac(drawn()[0], 1, **options)


def test_fold_ins_and_tables_need_their_covariates():
    tensor, given, _ = drawn()
    model = tlog.logistic_parafac(tensor, 1, l2_reg=1, covariates=given)
    with pytest.raises(ValueError, match="covariates\\['price'\\]"):
        tlog.fold_in(tensor[:2], model)
    with pytest.raises(ValueError, match="without the covariate 'day'"):
        tlog.fold_in(tensor, model, covariates=given | {"day": np.arange(8)})
    facts = pd.DataFrame({"a": [0, 1, 1], "b": [0, 0, 1], "x": [1.0, 2.0, 3.0]})
    with pytest.raises(ValueError, match="absent cells are zeros"):
        tlog.logistic_parafac(tlog.from_table(facts, ["a", "b"], covariates=["x"]), 1)


@may_lose_components
@pytest.mark.parametrize(
    ("family", "far", "outcome"),
    [("logit", 1e5, 1), ("logit", -1e9, 0), ("logit", 1e3, 0), ("poisson", -1e5, 0)],
)
def test_one_far_value_leaves_the_coefficient_at_its_likeliest(family, far, outcome):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(40, 30))
    tensor = 1.0 * DRAWS[family](rng, z, 1)
    z[0, 0], tensor[0, 0] = far, outcome
    fit = (
        tlog.logistic_parafac
        if family == "logit"
        else partial(tlog.generalized_parafac, family=family)
    )
    found = fit(tensor, 1, covariates={"z": z}, l2_reg=1e4).coefficients["z"]
    # A far cell that the model gets right adds nothing to the loss.
    used = slice(0 if far == 1e3 else 1, None)
    glm = sm.Logit if family == "logit" else sm.Poisson
    expected = glm(tensor.ravel()[used], sm.add_constant(z.ravel()[used])).fit(disp=0).params[1]
    assert found == pytest.approx(expected, rel=0.02)


def test_the_bayesian_fit_takes_a_covariate_with_heavy_tails():
    rng = np.random.default_rng(0)
    z = rng.standard_cauchy((40, 30)) ** 3
    tensor = rng.logistic(size=z.shape) < z + 2 * np.outer(*map(rng.standard_normal, z.shape))
    lower, upper = tlog.bayesian_logistic_parafac(
        tensor, 2, covariates={"z": z}
    ).coefficient_interval(0.99)["z"]
    assert 0.5 < lower < 1 < upper < 1.7


def test_empty_slices_fold_in_with_their_covariates_alone():
    tensor, given, _ = drawn()
    model, new = (
        tlog.logistic_parafac(tensor, 1, covariates=given),
        {k: v[:2] for k, v in given.items()},
    )
    with pytest.warns(tlog.EmptySliceWarning):
        alone, beside = (
            tlog.fold_in(
                np.vstack([tensor[:1] * np.nan, tensor[1:2] * other]), model, covariates=new
            )
            for other in (np.nan, 1)
        )
    np.testing.assert_allclose(alone.logits()[0], beside.logits()[0], atol=1e-3)
