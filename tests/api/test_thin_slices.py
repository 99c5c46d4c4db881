"""Slices with few cells borrow from the others, and splits can imitate such holes."""

import warnings

import dask.array as da
import numpy as np
import pytest
import sparse
import tensorly as tl
from scipy.special import expit

import tensorly_logistic as tlog
from benchmarks.common import held_out_split
from tensorly_logistic._model.record import RowPrior
from tests.helpers import real_data

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")
THIN = slice(0, 12)


def alike_people(seed=0, shape=(40, 20, 15)):
    """The loadings of mode 0 lie around 1, so a slice that is pulled to zero is far off."""
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(n, 2)) for n in shape]
    factors[0] = 1 + 0.3 * factors[0]
    chances = expit(1.5 * tl.cp_to_tensor((None, factors)) - 0.5)
    return 1.0 * (rng.random(shape) < chances), chances


def thinned(tensor, keep):
    train = tensor.copy()
    for piece in train[THIN]:
        piece.flat[np.random.default_rng(keep).permutation(piece.size)[keep:]] = np.nan
    return train


def error(model, chances):
    return np.abs(tl.to_numpy(model.probabilities())[THIN] - chances[THIN]).mean()


FITS = {
    "dense": lambda x: tlog.logistic_parafac(x, 2),
    "non-negative": lambda x: tlog.logistic_parafac(x, 2, non_negative=[0]),
    "main effects": lambda x: tlog.logistic_parafac(x, 2, main_effects=True),
    "sparse": lambda x: tlog.sparse_logistic_parafac(x, 2),
    "bounded": lambda x: tlog.sparse_logistic_parafac(x, 2, bound={1: 18}),
    "Bayesian": lambda x: tlog.bayesian_logistic_parafac(x, 3),
    "Tucker": lambda x: tlog.logistic_tucker(x, 2),
    "no factor": lambda x: tlog.logistic_tucker(x, 2, modes=(1, 2)),
    "listed": lambda x: tlog.logistic_parafac(sparse.COO.from_numpy(x, fill_value=np.nan), 2),
    "Dask": lambda x: tlog.logistic_parafac(da.from_array(x, chunks=(20, 20, 15)), 2),
    "selected": lambda x: tlog.select_model(x, [2], penalty="l0", ratios=[1]).best,
}


@pytest.mark.parametrize("keep", [0, 5])
@pytest.mark.parametrize("name", FITS)
@pytest.mark.sampled(3)
def test_thin_slices_are_predicted_about_as_well_as_by_the_true_mean_slice(name, keep):
    tensor, chances = alike_people()
    best = np.abs(chances[THIN] - chances.mean(axis=0)).mean()
    assert error(FITS[name](thinned(tensor, keep)), chances) < best + 0.03


def test_every_backend_pools(backend):
    with tl.backend_context("numpy"):
        tensor, chances = alike_people()
    assert error(tlog.logistic_parafac(tl.tensor(thinned(tensor, 5)), 2), chances) < 0.07


def test_new_slices_with_few_cells_borrow_too():
    tensor, chances = alike_people()
    chosen = tlog.logistic_parafac(tensor[12:], 2)
    given = tlog.logistic_parafac(tensor[12:], 2, l2_reg=chosen.info.l2_reg)
    new = thinned(tensor, 5)[THIN]
    pooled, plain = (error(tlog.fold_in(new, model), chances) for model in (chosen, given))
    assert pooled < 0.07 < 0.12 < plain


def test_a_given_penalty_and_the_papers_solvers_keep_their_objective():
    train = thinned(alike_people()[0], 0)
    for options in ({"l2_reg": 2}, {"solver": "als"}):
        with pytest.warns(
            tlog.EmptySliceWarning, match="0, 1, 2, 3, 4 and 7 more of mode 0.*say no"
        ):
            model = tlog.logistic_parafac(train, 2, **options)
        assert np.abs(model.factors[0][THIN]).max() < 0.02


def test_full_slices_stay_where_the_ridge_put_them():
    train = thinned(alike_people()[0], 5)
    model = tlog.logistic_parafac(train, 2, tol=1e-8)
    plain = tlog.logistic_parafac(train, 2, l2_reg=model.info.l2_reg, tol=1e-8)
    np.testing.assert_allclose(model.probabilities()[12:], plain.probabilities()[12:], atol=0.01)


def test_a_slice_of_zeros_is_not_empty():
    tensor = alike_people()[0]
    tensor[0] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = tlog.logistic_parafac(sparse.COO.from_numpy(tensor), 2, main_effects=True)
    assert model.probabilities()[0].mean() < 0.05


@pytest.mark.parametrize("penalty", ["l0", "l1"])
def test_limits_and_signs_hold_afterwards(penalty):
    train = thinned(alike_people()[0], 2)
    model = tlog.sparse_logistic_parafac(
        train, 2, penalty=penalty, ratio={0: 0.8}, non_negative=[0]
    )
    sizes = (model.factors[0] != 0 if penalty == "l0" else model.factors[0]).sum(axis=0)
    assert np.all(sizes <= np.array(model.info.bound[0]) + 1e-9)
    assert model.factors[0].min() >= 0


@pytest.mark.parametrize("tie", ["symmetric_modes", "shared_modes"])
def test_an_empty_entity_is_average_in_both_roles(tie):
    rng = np.random.default_rng(1)
    rows = 1 + 0.3 * rng.normal(size=(30, 1))
    chances = expit(tl.cp_to_tensor((None, [rows, rows, np.linspace(-3, 3, 8)[:, None]])))
    tensor = 1.0 * (rng.random(chances.shape) < chances)
    tensor[0], tensor[:, 0] = np.nan, np.nan
    found = tlog.logistic_parafac(tensor, 1, **{tie: (0, 1)}).probabilities()
    for role in (found[0], found[:, 0]):
        assert np.abs(role - chances.mean(axis=0)).mean() < 0.04


def test_a_pools_precision_inverts_the_weighted_covariance():
    rng = np.random.default_rng(0)
    rows, ridge = rng.normal(size=(4, 6)), rng.uniform(1, 2, 6)
    pool = RowPrior(ridge).pooled(rows, np.array([10.0, 10, 10, 0]), 1)
    covariance = np.cov(rows[:3].T, bias=True) + np.diag(1 / (3 * ridge))
    np.testing.assert_allclose(pool.precision_times(covariance), np.eye(6), atol=1e-9)


@pytest.mark.parametrize("spread", [0, 1])
def test_an_exam_is_told_of_main_effects_only_if_they_help(spread):
    rng = np.random.default_rng(0)
    logits = spread * (rng.normal(size=(500, 1)) + rng.normal(size=30))
    logits = logits + (1 - 0.8 * spread) * np.outer(rng.normal(size=500), rng.normal(size=30))
    train, test = tlog.train_test_split(1.0 * (rng.random(logits.shape) < expit(logits)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain, richer = (tlog.logistic_parafac(train, 2, main_effects=on) for on in (False, True))
    helps = tlog.metrics.log_loss(test, richer) < tlog.metrics.log_loss(test, plain)
    assert plain.info.main_effects_would_help == helps == bool(spread)
    assert sum(w.category is tlog.MainEffectsWarning for w in caught) == spread
    assert ("main_effects=True" in repr(plain.summary())) == helps


@pytest.mark.filterwarnings("ignore::tensorly_logistic.ZeroComponentWarning")
@pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_vanished_components_stay_zero_while_every_mode_is_pooled(seed):
    rng = np.random.default_rng(seed)
    data = tlog.datasets.simulate((24, 20, 16), 2, weights=130, random_state=seed)
    seen = np.einsum("i,j,k->ijk", *(rng.uniform(0.3, 1, n) for n in data.tensor.shape))
    model = tlog.logistic_parafac(
        data.tensor, 8, mask=rng.random(seen.shape) < seen, main_effects=True
    )
    assert (model.weights == 0).any()
    assert np.all((model.weights == 0) | ((model.weights > 1e-3) & (model.weights < 1e3)))


@pytest.mark.real_data
def test_pooling_leaves_nearly_full_slices_of_a_saturated_model_alone():
    tensor = real_data("umls").tensor
    train, test = held_out_split(tensor)
    model = tlog.logistic_parafac(tensor, 50, mask=train, shared_modes=(0, 1))
    assert tlog.metrics.log_loss(tensor, model, test) < 0.0036
