import pickle
import tracemalloc
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import sparse
import tensorly as tl
import xarray as xr
from scipy.special import expit, ndtr

import tensorly_logistic as tlog
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._io.read import read_data
from tensorly_logistic._model.base import parameters_of
from tensorly_logistic._objective.problem import Problem
from tests.helpers import cell_losses, held_out_split, host, planted, random_mask, real_data


def expanded(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def planted_tucker(shape, ranks, seed=0, rows=None, shared=False):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal(pair) for pair in zip(shape, ranks, strict=True)]
    factors[0][rows or shape[0] :] = 0
    factors = [np.linalg.qr(factor)[0] for factor in factors]
    factors[1] = factors[0] if shared else factors[1]
    core = rng.standard_normal(ranks)
    for mode in list(range(len(shape))) * 3:  # so that every direction is clear
        matrix = np.moveaxis(core, mode, 0)
        whitened = scipy.linalg.polar(matrix.reshape(ranks[mode], -1))[0]
        core = np.moveaxis(whitened.reshape(matrix.shape), 0, mode)
    logits = expanded(core, factors)
    return 1.0 * (rng.random(shape) < expit(2 * logits / logits.std() - 0.5)), factors


TENSOR, TRUTH = planted_tucker((20, 20, 8), (3, 3, 2), shared=True)
RESCAL = {"modes": (0, 1), "shared_modes": (0, 1)}
fit = partial(tlog.logistic_tucker, l2_reg=0.5)


def as_fibres(tensor):
    return tlog.from_sparse(sparse.COO.from_numpy(tensor), zeros_along=(0, 1))


def as_cells(tensor):
    return sparse.COO.from_numpy(tensor, fill_value=np.nan)


@pytest.mark.parametrize("convert", [np.array, as_cells, as_fibres])
@pytest.mark.parametrize("shape", [(7, 5), (40, 2, 3), (3, 6, 4, 5), (3, 2, 4, 3, 2)])
def test_gradients_agree_with_finite_differences(shape, convert):
    rng, ranks = np.random.default_rng(0), [min(2 + m % 2, n) for m, n in enumerate(shape)]
    sizes = [np.prod(ranks), *np.multiply(shape, ranks), shape[1], 1]
    cells = read_data(convert(planted(shape, 1)[0])).cells
    problem, tensor = Problem(cells, Bernoulli(), ()), cells.whole()

    def model(x):
        core, *factors, effect, offset = np.split(x, np.cumsum(sizes)[:-1])
        factors = [f.reshape(n, -1) for f, n in zip(factors, shape, strict=True)]
        return tlog.LogisticTuckerTensor(
            (core.reshape(ranks), factors), offset[0], main_effects={1: effect}
        )

    def loss(x):
        m = model(x)
        effect = m.main_effects[1].reshape(-1, *[1] * (len(shape) - 2))
        return np.sum(cell_losses(tensor < 0, expanded(*m) + effect + m.offset) * (tensor != 0))

    x = 0.6 * rng.standard_normal(sum(sizes))
    value, slope = problem.loss_and_gradient(parameters_of(model(x)))
    found = np.concatenate(
        [np.ravel(p) for p in (slope.core, *slope.factors, slope.effects[1], slope.offset)]
    )
    assert value == pytest.approx(loss(x))
    np.testing.assert_allclose(found, scipy.optimize.approx_fprime(x, loss, 1e-7), atol=1e-3)


def test_a_superdiagonal_core_gives_the_loss_of_cp():
    tensor, factors = planted((9, 8, 7), 3)
    core = np.zeros((3, 3, 3))
    core[np.diag_indices(3, 3)] = weights = np.array([30.0, 20, 10])
    assert tlog.deviance(tensor, (core, factors)) == pytest.approx(
        tlog.deviance(tensor, (weights, factors))
    )


def test_the_optimum_is_that_of_scipy():
    tensor = TENSOR[:8, :8, :3]

    def objective(x):
        factor, core = x[1:17].reshape(8, 2), x[17:].reshape(2, 2, 3)
        logits = x[0] + expanded(core, [factor, factor, np.eye(3)])
        return cell_losses(tensor, logits).sum() + (2 * np.sum(factor**2) + np.sum(core**2)) / 4

    starts = np.random.default_rng(0).standard_normal((3, 29))
    best = min(scipy.optimize.minimize(objective, x).fun for x in starts)
    assert fit(tensor, 2, tol=1e-10, n_init=4, **RESCAL).info.objective == pytest.approx(
        best, rel=1e-5
    )


@pytest.mark.parametrize(
    ("shape", "ranks"), [((30, 25, 20), (4, 3, 2)), ((14, 12, 11, 10), (3, 2, 3, 2))]
)
@pytest.mark.sampled(2)
def test_subspaces_are_recovered_in_canonical_form(backend, shape, ranks):
    tensor, truth = planted_tucker(shape, ranks)
    model = fit(tl.tensor(tensor), ranks, mask=random_mask(shape))
    np.testing.assert_allclose(
        host(tl.tucker_to_tensor(model)) + model.offset, host(model.logits()), atol=1e-9
    )
    for mode, (factor, true) in enumerate(zip(map(host, model.factors), truth, strict=True)):
        assert scipy.linalg.subspace_angles(factor, true).max() < 0.2
        np.testing.assert_allclose(factor.T @ factor, np.eye(ranks[mode]), atol=1e-9)
        slices = np.moveaxis(host(model.core), mode, 0).reshape(ranks[mode], -1)
        np.testing.assert_allclose(
            slices @ slices.T, np.diag(np.linalg.svd(slices)[1] ** 2), atol=1e-6
        )


@pytest.mark.parametrize("convert", [da.from_array, sparse.COO.from_numpy, xr.DataArray, as_cells])
def test_every_kind_of_input_gives_the_same_fit(convert):
    options = {"main_effects": [2], "link": "probit", "tol": 1e-8, **RESCAL}
    model, expected = (fit(t, 3, **options) for t in (convert(TENSOR), TENSOR))
    np.testing.assert_allclose(model.probabilities(), expected.probabilities(), atol=0.01)
    np.testing.assert_allclose(ndtr(expanded(*model.to_tucker())), model.probabilities())


def test_tied_modes_and_their_degrees_of_freedom():
    rescal, tied = fit(TENSOR, 3, **RESCAL), fit(TENSOR, (3, 3, 2), symmetric_modes=(0, 1))
    np.testing.assert_array_equal(*rescal.factors[:2])
    np.testing.assert_array_equal(rescal.factors[2], np.eye(8))
    np.testing.assert_allclose(tied.logits(), tied.logits().transpose(1, 0, 2), atol=1e-9)
    assert tlog.degrees_of_freedom(rescal) == 1 + 9 * 8 + 17 * 3
    assert tlog.degrees_of_freedom(tied) == 1 + 6 * 2 + 17 * 3 + 6 * 2
    assert tlog.degrees_of_freedom(fit(TENSOR[..., 0], 2)) == 1 + 2 * (20 + 20 - 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_row_support_is_recovered(seed):
    tensor = planted_tucker((60, 25, 25), (3, 2, 2), seed, rows=12)[0]
    model = tlog.logistic_tucker(tensor, (3, 2, 2), bound={0: 12})
    assert np.flatnonzero(model.factors[0].any(axis=1)).tolist() == list(range(12))
    assert model.info.bound == [12, None, None]


def test_bic_finds_the_ranks_without_the_full_grid():
    tensor = planted_tucker((22, 20, 18), (3, 2, 2), 1)[0]
    found = tlog.select_model(tensor, [range(1, 6)] * 3, l2_reg=1)
    assert found.best_params == {"rank": (3, 2, 2)}
    assert len(found.table.rank) < 15
    assert tlog.plotting.plot_selection(found).texts[0].get_text() == "(3, 2, 2)"
    by_cv = tlog.select_model(TENSOR, [(1, 1), (3, 3), (5, 5)], criterion="cv", n_folds=3, **RESCAL)
    assert by_cv.best.rank == (3, 3, 8)


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("modes", [None, (0, 1)])
def test_folding_in_the_training_slices_gives_the_model_back(mode, modes):
    model = fit(TENSOR, 2, modes=modes, main_effects=[1], tol=1e-11)
    np.testing.assert_allclose(
        tlog.fold_in(TENSOR, model, mode).logits(), model.logits(), atol=0.01
    )


def test_a_new_entity_is_folded_in_through_both_roles():
    model = fit(TENSOR[:18, :18], 3, **RESCAL)
    grown = tlog.fold_in(TENSOR, model)
    np.testing.assert_allclose(grown.logits()[:18, :18], model.logits(), atol=1e-9)
    assert tlog.deviance(TENSOR, grown) < 1.02 * tlog.deviance(TENSOR, fit(TENSOR, 3, **RESCAL))


def test_the_analysis_functions_take_it(tmp_path):
    labels = {"a": [f"${n}$" for n in range(20)], "b": np.arange(20) + 50, "c": list("stuvwxyz")}
    array, test = xr.DataArray(TENSOR, labels), ~random_mask(TENSOR.shape)
    model = fit(array, (3, 2), modes=("a", "b"), mask=~test, main_effects=["c"])
    logits, cp = model.logits(), (None, parameters_of(model).cp_columns())
    assert tlog.log_likelihood(array.transpose("c", "a", "b")[::-1], model) == pytest.approx(
        -cell_losses(TENSOR, logits).sum()
    )
    np.testing.assert_array_equal(tlog.complete(TENSOR, model, ~test)[test], logits[test] > 0)
    np.testing.assert_allclose(
        tlog.most_probable(array, model, 3, mask=~test).probability,
        np.sort(expit(logits[test]))[:-4:-1],
    )
    assert tlog.metrics.ranking(TENSOR * test, model, (0, 2)) == tlog.metrics.ranking(
        TENSOR * test, cp, (0, 2)
    )
    assert (
        tlog.cross_validate(
            TENSOR, tlog.LogisticTucker((3, 3, 2), l2_reg=1), n_folds=2
        ).test_roc_auc.min()
        > 0.75
    )
    assert [tlog.cluster_mode(model, mode, 2).nunique() for mode in "ac"] == [2, 2]
    assert "Column 2" in repr(model.summary())
    assert [text.get_text() for text in tlog.plotting.plot_core(model).texts] == labels["c"]
    assert tlog.plotting.plot_factors(model, "b").images[0].get_array().shape == (20, 2)
    tlog.save(model, tmp_path / "model.npz")
    for twin in (
        tlog.load(tmp_path / "model.npz"),
        pickle.loads(pickle.dumps(model)),
        model.tucker_copy().normalize(),
    ):
        np.testing.assert_allclose(twin.logits(), logits)
        assert (twin.info, twin.dims) == (model.info, model.dims)
    again = fit(array, (3, 2), 0, model, modes=("a", "b"), main_effects=["c"], tol=None)
    np.testing.assert_allclose(again.logits(), logits, atol=1e-9)
    np.testing.assert_allclose(model.mode_dot(np.ones(8), "c").logits(), logits.sum(axis=2))


def test_a_version_2_file_opens_whole():
    model = tlog.load(Path(__file__).parents[1] / "data" / "version_2_tucker.npz")
    np.testing.assert_array_equal(model.logits(), [[1.5, 2.5], [1.5, 2.5], [4.5, 7.5]])
    assert (model.dims, model.info) == (("a", "b"), {"modes": [0]})


def test_what_is_about_components_refuses_it():
    model, plots = fit(TENSOR, 2), tlog.plotting
    for use in (
        plots.plot_weights,
        partial(plots.plot_component, component=0),
        partial(tlog.explained_deviance, TENSOR),
        partial(tlog.metrics.weight_error, model),
        partial(tlog.logistic_parafac, TENSOR, 2, 10),
    ):
        with pytest.raises(TypeError, match="no rank-one components"):
            use(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": (2, 2)}, "for each of the modes"),
        ({"rank": (2, 2, 9)}, "from 1 to its size"),
        ({"rank": (2, 3, 2), "shared_modes": (0, 1)}, "with one rank"),
        ({"modes": (0, 2), "shared_modes": (0, 1)}, "must be in modes"),
        ({"shared_modes": (0, 2)}, "sizes"),
        ({"bound": {0: 1}}, "infeasible"),
        ({"bound": {2: 4}, "modes": (0, 1)}, "no factor"),
        ({"solver": "stochastic"}, "Unknown solver"),
        ({"init": (np.ones((3, 3, 2)), TRUTH)}, "this fit needs"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(TENSOR, **{"rank": 2} | options)


def test_noise_gives_a_constant_and_a_warning():
    with pytest.warns(tlog.ZeroComponentWarning, match="No structure"):
        model = tlog.logistic_tucker(random_mask((15, 14, 13), 0.3), 2)
    assert np.ptp(model.logits()) == 0
    assert tlog.degrees_of_freedom(model) == 1


def test_a_pass_makes_nothing_as_large_as_the_tensor():
    tensor = random_mask((60, 50, 40, 40), 0.3)
    model = fit(tensor, 3, 0, tol=None)
    problem = Problem(read_data(tensor).cells, Bernoulli(), ())
    problem.loss(parameters_of(model))
    tracemalloc.start()
    problem.loss_and_gradient(parameters_of(model))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor.size


@pytest.mark.parametrize(
    ("name", "rank", "options", "limit"),
    [("nations", (8, 8, 10), {}, 0.2), ("kinship", 20, RESCAL, 0.032), ("umls", 20, RESCAL, 0.002)],
)
@pytest.mark.real_data
def test_held_out_loss_on_real_tensors(name, rank, options, limit):
    train, test = held_out_split(tensor := real_data(name).tensor)
    assert (
        tlog.metrics.log_loss(
            tensor, tlog.logistic_tucker(tensor, rank, mask=train, **options), test
        )
        < limit
    )
