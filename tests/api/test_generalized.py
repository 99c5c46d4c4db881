import pickle
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import sparse
import statsmodels.api as sm
import tensorly as tl
import xarray as xr
from scipy import stats
from scipy.special import expit, softmax
from statsmodels.miscmodels.ordinal_model import OrderedModel

import tensorly_logistic as tlog
from tensorly_logistic._cells.sweep import SWITCH
from tests.helpers import (
    Rayleigh,
    dense,
    held_out_split,
    host,
    match,
    planted,
    random_mask,
    real_data,
)

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.DispersionWarning")
CUTS = np.array([-1.5, 0, 0.7, 2])


def draw(name, shape=(16, 12, 6), seed=0):
    """A tensor of rank 2, the options that fit it, its predictor and its factors."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.standard_normal((size, 2)))[0] for size in shape]
    eta = 0.5 + dense(factors, np.sqrt(np.prod(shape)) * np.array([0.7, 0.5]))
    sizes = rng.integers(1, 6, (shape[0], *[1] * (len(shape) - 1)))
    values, options = {
        "poisson": lambda: (rng.poisson(sizes * np.exp(eta)), {"exposure": sizes}),
        "negative_binomial": lambda: (
            rng.poisson(sizes * np.exp(eta) * rng.gamma(2, 0.5, shape)),
            {"exposure": sizes},
        ),
        "binomial": lambda: (rng.binomial(2 * sizes, expit(eta)), {"trials": 2 * sizes}),
        "ordinal": lambda: (1 + np.searchsorted(CUTS, eta + rng.logistic(size=shape)), {}),
        "multinomial": lambda: (rng.multinomial(30, softmax(eta, axis=-1)), {"along": -1}),
        "gaussian": lambda: (eta + rng.normal(0, 0.5**0.5, shape), {}),
        "gamma": lambda: (np.exp(eta) * rng.gamma(2, 0.5, shape), {}),
        "rayleigh": lambda: (rng.rayleigh(np.exp(eta)), {"family": Rayleigh()}),
    }[name]()
    return 1.0 * values, {"family": name} | options, eta, factors


def log_densities(name, y, model, options):
    """By SciPy."""
    eta, sizes = host(model.predictor()), options.get("exposure", options.get("trials"))
    spread = getattr(model, "dispersion", None)
    if name == "ordinal":
        edges, level = np.array([-np.inf, *model.cut_points, np.inf]), y.astype(int)
        return np.log(expit(edges[level] - eta) - expit(edges[level - 1] - eta))
    return {
        "poisson": lambda: stats.poisson.logpmf(y, sizes * np.exp(eta)),
        "negative_binomial": lambda: stats.nbinom.logpmf(
            y, 1 / spread, 1 / (1 + spread * sizes * np.exp(eta))
        ),
        "binomial": lambda: stats.binom.logpmf(y, sizes, expit(eta)),
        "multinomial": lambda: stats.multinomial.logpmf(y, 30, softmax(eta, axis=-1)),
        "gaussian": lambda: stats.norm.logpdf(y, eta, spread**0.5),
        "gamma": lambda: stats.gamma.logpdf(y, 1 / spread, scale=spread * np.exp(eta)),
        "rayleigh": lambda: stats.rayleigh.logpdf(y, scale=np.exp(eta)),
    }[name]()


NAMES = [
    "poisson",
    "negative_binomial",
    "binomial",
    "ordinal",
    "multinomial",
    "gaussian",
    "gamma",
    "rayleigh",
]
every_family = pytest.mark.parametrize("name", NAMES)
fit = partial(tlog.generalized_parafac, l2_reg=0.5)


@every_family
def test_a_planted_truth_is_recovered(name):
    tensor, options, _, factors = draw(name, (40, 30, 12))
    model = tlog.generalized_parafac(tensor, 2, **options)
    assert model.info.converged
    modes = slice(2 if name == "multinomial" else None)  # shares leave a constant open
    assert match(model.factors[modes], factors[modes]) > 0.95
    assert tlog.log_likelihood(tensor, model) == pytest.approx(
        log_densities(name, tensor, model, options).sum()
    )
    if name in ("negative_binomial", "gaussian", "gamma"):
        assert model.dispersion == pytest.approx(0.5, rel=0.08)
    if name == "ordinal":
        np.testing.assert_allclose(model.cut_points, CUTS - 0.5, atol=0.1)
        np.testing.assert_allclose(model.probabilities() @ [1, 2, 3, 4, 5], model.mean())


@pytest.mark.parametrize("name", NAMES[:-1])
def test_with_other_modes_fixed_it_is_a_regression(name):
    tensor, options, _, factors = draw(name, (4, 20, 6))
    model = tlog.generalized_parafac(
        tensor, 2, init=([5, 5], factors), fixed_modes=[1, 2], l2_reg=0, tol=1e-11, **options
    )
    design = np.kron(np.eye(4), np.einsum("jr,kr->jkr", *factors[1:]).reshape(-1, 2))
    y, x = tensor.ravel(), sm.add_constant(design)
    sizes = np.broadcast_to(options.get("exposure", options.get("trials", 1)), tensor.shape).ravel()
    if name == "ordinal":
        found = OrderedModel(y, design, distr="logit").fit(method="bfgs", gtol=1e-8, disp=0)
        expected = design @ found.params[:8]
    elif name == "multinomial":  # a Poisson regression with a constant for each fibre
        both = np.hstack([design, np.kron(np.eye(80), np.ones((6, 1)))])
        expected = design @ sm.GLM(y, both, sm.families.Poisson()).fit().params[:8]
    elif name == "negative_binomial":
        found = sm.NegativeBinomial(y, x, exposure=sizes).fit(maxiter=500, gtol=1e-8, disp=0)
        expected = x @ found.params[:-1]
        assert model.dispersion == pytest.approx(found.params[-1], rel=1e-3)
    else:
        families = sm.families
        glm = {
            "poisson": lambda: sm.GLM(y, x, families.Poisson(), exposure=sizes),
            "binomial": lambda: sm.GLM(np.column_stack([y, sizes - y]), x, families.Binomial()),
            "gaussian": lambda: sm.GLM(y, x),
            "gamma": lambda: sm.GLM(y, x, families.Gamma(families.links.Log())),
        }[name]()
        expected = x @ (found := glm.fit()).params
        scale = getattr(model, "dispersion", 1)
        assert scale * tlog.deviance(tensor, model) == pytest.approx(found.deviance, rel=1e-5)
    np.testing.assert_allclose(model.predictor().ravel(), expected, atol=3e-3)


@pytest.mark.parametrize("name", ["negative_binomial", "multinomial", "rayleigh"])
@pytest.mark.sampled(2)
def test_every_backend_gives_the_same_fit(backend, name):
    tensor, options, _, _ = draw(name, (8, 7, 5))
    options |= {"mask": random_mask(tensor.shape), "n_iter_max": 5, "tol": None}
    model = fit(tl.tensor(tensor), 1, **options)
    filled = host(tlog.complete(tl.tensor(tensor), model, options["mask"]))
    np.testing.assert_array_equal(filled[options["mask"]], tensor[options["mask"]])
    with tl.backend_context("numpy"):
        np.testing.assert_allclose(host(model.mean()), fit(tensor, 1, **options).mean(), rtol=0.02)


def as_table(tensor):
    table = pd.DataFrame(np.argwhere(tensor), columns=list("abc")).assign(n=tensor[tensor != 0])
    return tlog.from_table(table, list("abc"), "n", absent="zero")


@pytest.mark.parametrize(
    "convert", [partial(da.from_array, chunks=7), sparse.COO.from_numpy, xr.DataArray, as_table]
)
@pytest.mark.parametrize("name", ["negative_binomial", "ordinal", "multinomial"])
def test_every_kind_of_input_gives_the_same_fit(convert, name):
    tensor, options, _, _ = draw(name, (9, 7, 5))
    options |= {
        "mask": random_mask(tensor.shape),
        "tol": 1e-7,
        "init": ([5], [f[:, :1] for f in draw(name, (9, 7, 5))[3]]),
    }
    model, expected = (fit(t, 1, **options) for t in (convert(tensor), tensor))
    np.testing.assert_allclose(model.mean(), expected.mean(), rtol=0.01)
    assert tlog.bic(convert(tensor), model) == pytest.approx(tlog.bic(tensor, model))


@every_family
def test_the_analysis_functions_take_it(name, tmp_path):
    tensor, options, _, _ = draw(name)
    array, mask = (
        xr.DataArray(tensor, {"a": range(16), "b": range(12), "c": list("uvwxyz")}),
        random_mask(tensor.shape),
    )
    model = fit(array, 2, main_effects=["c"], tol=1e-9, **options)
    turned = array.transpose("c", "a", "b")[:, ::-1]
    assert tlog.aic(turned, model) == pytest.approx(
        2 * tlog.degrees_of_freedom(model) - 2 * tlog.log_likelihood(array, model)
    )
    filled, sizes = (
        tlog.complete(tensor, model, mask),
        {k: options[k] for k in options.keys() & {"exposure", "trials"}},
    )
    assert np.corrcoef(filled[~mask], tensor[~mask])[0, 1] > 0.3
    np.testing.assert_allclose(
        tlog.fold_in(array, model, **sizes).mean(), model.mean(), rtol=0.02, atol=0.005
    )
    assert 0 < tlog.explained_deviance(array, model).cumulative[-1] < 1
    assert name in repr(model.summary())
    assert len(tlog.coclusters(model)) == len(tlog.plotting.plot_weights(model).patches) == 2
    tlog.save(model, tmp_path / "model.npz", with_data=True)
    own = {"family": Rayleigh()} if name == "rayleigh" else {}
    for twin in (tlog.load(tmp_path / "model.npz", **own), pickle.loads(pickle.dumps(model))):
        assert tlog.deviance(tensor, twin) == tlog.deviance(tensor, model)
    again = fit(array, 2, init=model, n_iter_max=0, tol=None, main_effects=["c"], **options)
    np.testing.assert_allclose(again.mean(), model.mean(), rtol=0.02, atol=0.005)
    with pytest.raises(TypeError, match="no log-odds"):
        tlog.metrics.roc_auc(tensor, model)


@pytest.mark.parametrize("name", ["poisson", "gaussian", "multinomial"])
def test_selection_finds_the_rank(name):
    tensor, options, _, _ = draw(name)
    assert tlog.select_model(tensor, [1, 2, 3], l2_reg=1, **options).best.rank == 2
    low, right = (
        tlog.cross_validate(tensor, tlog.GeneralizedCP(r, l2_reg=1, **options), n_folds=3)
        for r in (1, 2)
    )
    assert right.test_log_loss.mean() < low.test_log_loss.mean()


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"bound": {0: 5}}, lambda m: np.count_nonzero(m.factors[0], axis=0).max() == 5),
        ({"ratio": "auto"}, lambda m: m.info.ratio > 0.9),  # the truth is dense
        ({"non_negative": [0]}, lambda m: m.factors[0].min() == 0),
        ({"symmetric_modes": (0, 1)}, lambda m: np.array_equal(*m.factors[:2])),
        ({"shared_modes": (0, 1)}, lambda m: np.array_equal(m.factors[0], m.factors[1][:, ::-1])),
        ({"fused": {2: 100.0}}, lambda m: len(np.unique(m.factors[2][:, 0])) < 10),
    ],
)
@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_structure_holds(name, options, holds):
    tensor, given, _, _ = draw(name, (12, 12, 10))
    model, errors = fit(tensor, 2, return_errors=True, **given, **options)
    assert holds(model)
    assert np.all(np.diff(errors) < 1e-3)


def test_one_trial_is_the_binary_fit():
    tensor = planted((20, 15, 10), 2)[0]
    model, expected = (
        tlog.generalized_parafac(tensor, 2, "binomial", trials=1),
        tlog.logistic_parafac(tensor, 2),
    )
    assert model.info.l2_reg == expected.info.l2_reg
    np.testing.assert_allclose(model.probabilities(), expected.probabilities(), atol=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        tlog.logistic_parafac,
        partial(tlog.logistic_parafac, link="probit"),
        *(partial(tlog.logistic_parafac, solver=s, n_init=1) for s in ("als", "irls", "power")),
        partial(tlog.sparse_logistic_parafac, bound={1: 10}),
        tlog.logistic_tucker,
        partial(tlog.generalized_parafac, family="gaussian"),
    ],
)
@pytest.mark.sampled(2)
def test_whole_weights_are_repeated_cells(function):
    """With no ridge, a repeated slice gets the same loadings twice."""
    rng, repeats = np.random.default_rng(0), np.array([1, 3, 0, 2, 1, 2])
    factors = [np.linspace(0.7, 1.3, n)[:, None] * rng.choice([-1, 1], (n, 1)) for n in (6, 12, 10)]
    factors[1][:2] = 0
    tensor = 1.0 * (rng.random((6, 12, 10)) < expit(dense(factors)))
    run = partial(function, rank=1, l2_reg=0, tol=1e-8, n_iter_max=600)
    weighted, repeated = (
        run(tensor, cell_weights=repeats[:, None, None]),
        run(tensor.repeat(repeats, 0)),
    )
    assert weighted.info.objective == pytest.approx(repeated.info.objective, rel=1e-5)


def test_weights_and_exposure_are_aligned_by_label():
    tensor, options, _, _ = draw("poisson")
    array = xr.DataArray(tensor, {"a": np.arange(16) + 5, "b": range(12), "c": range(6)})
    exposure = xr.DataArray(options["exposure"].ravel(), {"a": array.a})[::-1]
    weights = array.copy(data=np.random.default_rng(0).random(tensor.shape))
    model = fit(array, 2, "poisson", exposure=exposure, cell_weights=weights.T[::-1])
    np.testing.assert_allclose(
        model.mean(), fit(tensor, 2, cell_weights=weights.data, **options).mean()
    )
    assert tlog.deviance(array, model, exposure=1) > 2 * tlog.deviance(array, model)
    with pytest.raises(ValueError, match="differ between slices"):
        tlog.fold_in(tensor[:3], model)


def test_the_gaussian_fit_does_not_depend_on_the_unit():
    tensor = draw("gaussian")[0]
    small, large = (
        tlog.generalized_parafac(scale * tensor, 2, "gaussian") for scale in (1e-4, 1e6)
    )
    np.testing.assert_allclose(1e4 * small.mean(), 1e-6 * large.mean(), atol=0.01)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_counts_of_a_million_and_the_kernels(name, monkeypatch):
    tensor, options, eta, _ = draw(name, (40, 30, 30))
    large = np.random.default_rng(0).poisson(1e6 * np.exp(eta))
    np.testing.assert_allclose(fit(large, 2, name).predictor(), eta + np.log(1e6), atol=0.01)
    objectives = []
    for switch in "01":
        monkeypatch.setenv(SWITCH, switch)
        objectives.append(
            fit(tensor.clip(0, 999), 2, mask=random_mask(tensor.shape), **options).info.objective
        )
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-5)


def test_a_vast_sparse_tensor_of_counts_is_sampled():
    counts = np.random.default_rng(0).poisson(np.outer(*[np.linspace(1, 2, 30)] * 2))
    matrix = scipy.sparse.coo_array(counts)
    matrix.resize((20000, 20000))
    model = fit(tlog.from_sparse(matrix, zero_samples=20000), 1, "poisson")
    assert model.info.is_estimate
    assert model.mean(np.indices((30, 30)).tolist()).mean() == pytest.approx(counts.mean(), rel=0.1)


def test_tables_of_events_and_of_categories():
    log = pd.DataFrame({"who": list("aaab"), "what": list("xxyx"), "n": [1, 4, 2, 3]})
    model = tlog.GeneralizedCPTensor((None, [np.zeros((2, 1))] * 2), family="poisson")
    for value, expected in ((None, [[2, 1], [1, 0]]), ("n", [[5, 2], [3, 0]])):
        counted = tlog.from_table(log, ["who", "what"], value, count=True)
        assert (
            tlog.complete(counted, model, indices=np.indices((2, 2)).tolist()).tolist() == expected
        )
    with pytest.raises(ValueError, match=r"has 5 at index \(0, 0\).*generalized_parafac"):
        tlog.logistic_parafac(counted, 1)
    tensor, names = draw("ordinal", (20, 15))[0], ["awful", "poor", "fair", "good", "best"]
    wide = pd.DataFrame(
        {
            k: pd.Categorical.from_codes(c - 1, names, ordered=True)
            for k, c in enumerate(tensor.T.astype(int))
        }
    )
    long = wide.melt(ignore_index=False).reset_index().astype({"value": wide[0].dtype})
    for table in (wide, tlog.from_table(long, ["index", "variable"], "value")):
        rated = fit(table, 1, "ordinal")
        assert rated.levels.tolist() == names
        np.testing.assert_allclose(
            rated.probabilities(), fit(tensor, 1, "ordinal").probabilities(), atol=0.01
        )
    train, test = tlog.train_test_split(table)
    assert tlog.metrics.log_loss(test, fit(train, 1, "ordinal", l2_reg=3)) < 1.8


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (2.5, {"family": "poisson"}, r"whole numbers.*2.5 at index \(1, 2\).*'gamma'"),
        (-1, {"family": "gamma"}, r"-1 at index \(1, 2\).*'gaussian'"),
        (9, {"family": "binomial", "trials": 8}, r"9 at index \(1, 2\).*'poisson'"),
        (np.inf, {"family": "gaussian"}, "inf at index"),
        (1, {"family": "binomial"}, "needs trials"),
        (1, {"family": "multinomial"}, "needs along"),
        (1, {"family": "gamma", "exposure": 2}, "exposure applies only"),
        (1, {"family": "poisson", "exposure": 0}, "exposure is 0"),
        (1, {"family": "poisson", "exposure": [1, 2]}, "does not broadcast"),
        (
            1,
            {"family": "poisson", "cell_weights": -1},
            "cell_weights must be finite and at least 0",
        ),
        (1, {"family": "multinomial", "along": 1, "cell_weights": [1, 2, 3]}, "same along"),
        (1, {"family": "poison"}, "Unknown family"),
    ],
)
def test_bad_input_is_refused(value, options, message):
    with pytest.raises(ValueError, match=message):
        fit([[1, 2, 3], [4, 5, value]], 1, **options)


def test_overdispersion_is_reported():
    tensor, options, _, _ = draw("negative_binomial")
    with pytest.warns(tlog.DispersionWarning, match="negative_binomial"):
        fit(tensor, 2, "poisson", exposure=options["exposure"])
    tensor, options, _, _ = draw("poisson")
    assert fit(tensor, 2, **options).info.overdispersion < 1.2


def test_a_version_2_file_opens_whole():
    model = tlog.load(Path(__file__).parents[1] / "data" / "version_2_counts.npz")
    np.testing.assert_allclose(model.mean(), [[1, np.e], [3, 3 * np.e**2]])
    assert (model.family, model.dispersion) == ("negative_binomial", 0.25)


@pytest.mark.real_data
def test_held_out_loss_on_hangzhou():
    train, test = held_out_split(tensor := real_data("hangzhou").tensor)
    model = tlog.generalized_parafac(
        tensor, 10, "negative_binomial", mask=train, main_effects=True, tol=1e-4
    )
    assert tlog.metrics.log_loss(tensor, model, test) < 4.22
