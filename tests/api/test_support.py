"""The default sparse fit, against planted supports."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
import tensorly as tl
import xarray as xr
from scipy.special import expit

import tensorly_logistic as tlog
from benchmarks.tensors import found_and_false, planted_sparse
from tests.helpers import Rayleigh, dense, host, objective, planted, random_mask
from tests.laws.kinds import DRAWS

pytestmark = pytest.mark.usefixtures("compiled")

fit = partial(tlog.sparse_logistic_parafac, n_init=1)  # clear supports need no second search
SHAPE = (40, 30, 20)


def drawn(kind="blocks", shape=SHAPE, weight=2.5, seed=1):
    return planted_sparse(kind, shape, 3, weight, np.random.default_rng(seed))


@cache
def weak():
    """A tensor whose support is in some doubt, its truth, and the default fit."""
    tensor, truth = drawn("normal", (40, 36, 28), weight=4)
    return tensor, truth, tlog.sparse_logistic_parafac(tensor, 4)


def assert_support(model, truth):
    found, false = found_and_false(model, truth)
    assert np.count_nonzero(host(model.weights)) == truth.rank
    assert found >= 0.95
    assert false <= 0.07  # 4 of 58 in the smallest case


@pytest.mark.parametrize("kind", ["blocks", pytest.param("away", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("shape", [(200, 150), SHAPE, (24, 20, 16, 12), (8,) * 5], ids=str)
def test_spare_components_are_zero_and_the_others_have_the_true_support(kind, shape):
    tensor, truth = drawn(kind, shape, 4 if len(shape) == 5 else 2.5)  # 243 cells each at order 5
    model = fit(tensor, 7)
    assert_support(model, truth)
    unpruned = tlog.logistic_parafac(tensor, 3, init=truth, l2_reg=3)
    # At order 5 a component's cells are all saturated, which leaves their log-odds open.
    scale = "probabilities" if len(shape) == 5 else "logits"
    ours, theirs, wanted = (getattr(each, scale)() for each in (model, unpruned, truth))
    assert np.linalg.norm(ours - wanted) < 0.7 * np.linalg.norm(theirs - wanted)
    assert model.rank == 7


@pytest.mark.parametrize("seed", range(3))
def test_blocks_in_a_small_matrix_are_not_left_as_their_sum_and_difference(seed):
    tensor, truth = drawn(shape=(120, 100), seed=seed)
    assert_support(fit(tensor, 3), truth)


def test_blocks_without_noise_are_found_exactly():
    truth = drawn()[1]
    assert found_and_false(fit(truth.to_tensor() > 0, 5), truth) == [1, 0]


@pytest.mark.parametrize("shape", [(60, 50), (20, 15, 10), (300, 8, 6)], ids=str)
@pytest.mark.parametrize("rate", [0.5, 0.05])
def test_noise_gives_nothing(shape, rate):
    with pytest.warns(tlog.ZeroComponentWarning, match="support no component"):
        model = fit(np.random.default_rng(0).random(shape) < rate, 3)
    assert not model.weights.any()
    assert not any(map(np.any, model.inclusion_probabilities))


def test_dense_modes_stay_dense():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 2)) for size in SHAPE]
    factors[1][10:] = 0
    model = fit(rng.logistic(size=SHAPE) < dense(factors), 4)
    counts = np.array([np.count_nonzero(factor[:, :2], axis=0) for factor in model.factors])
    assert counts[[0, 2]].sum() >= 0.95 * 2 * (40 + 20)
    assert counts[1].max() <= 11


@pytest.mark.parametrize(
    "options",
    [
        {"mask": random_mask(SHAPE, 0.6)},
        {"non_negative": True},
        {"main_effects": True},
        {"link": "probit"},
        {"l2_reg": 1},
        {"penalty": "l1"},
        {"cell_weights": np.linspace(50, 150, 20)},
        {"init": "random", "n_init": 2},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.sampled(2)
def test_options_keep_the_support(options):
    tensor, truth = drawn()
    model = fit(tensor, 5, **options)
    assert_support(model, truth)
    if "non_negative" in options:
        assert min(map(np.min, model.factors)) >= 0
    if "l2_reg" in options:
        assert model.info.objective == pytest.approx(objective(tensor, model), rel=1e-6)


def test_every_backend_finds_it(backend):
    tensor, truth = drawn()
    model = fit(tl.tensor(tensor), 4)
    assert_support(model, truth)
    assert all(map(tl.is_tensor, model.inclusion_probabilities))


def test_sparse_and_labelled_inputs_find_it():
    tensor, truth = drawn(shape=(200, 150))
    assert_support(fit(sp.csr_array(tensor), 4), truth)
    model = fit(xr.DataArray(tensor, dims=("gene", "patient")), 4)
    assert_support(model, truth)
    assert model.dims == ("gene", "patient")


@pytest.mark.parametrize("tie", ["symmetric_modes", "shared_modes"])
def test_tied_modes_have_one_support(tie):
    rng, order = np.random.default_rng(0), [0, 1, 2, 3] if tie[1] == "y" else [1, 0, 3, 2]
    truth = planted_sparse("blocks", (50, 50, 12), 4, 2.5, rng)[1]
    truth.factors[1] = truth.factors[0][:, order]
    tensor = rng.random(truth.shape) < truth.probabilities()
    if tie == "symmetric_modes":
        tensor = np.where(np.tri(50, dtype=bool)[..., None], tensor, tensor.swapaxes(0, 1))
    model = fit(tensor, 6, **{tie: (0, 1)})
    assert_support(model, truth)
    first, second, _ = model.inclusion_probabilities
    np.testing.assert_array_equal(first[:, order], second[:, :4])


def test_a_component_keeps_the_place_of_its_fixed_column():
    tensor, truth = drawn()
    start = [np.insert(f, 1, np.resize([1, -1], len(f)), axis=1) for f in truth.factors]
    model = fit(tensor, 4, init=(None, start), fixed_modes=[1])
    np.testing.assert_array_equal(model.weights > 0, [True, False, True, True])
    np.testing.assert_array_equal(model.factors[0][:, [0, 2, 3]] != 0, truth.factors[0] != 0)


@pytest.mark.parametrize("family", [name for name in DRAWS if name not in ("logit", "probit")])
@pytest.mark.sampled(2)
def test_every_family_finds_it(family):
    truth = drawn("away")[1]
    values = DRAWS[family](np.random.default_rng(0), truth.logits(), np.full(SHAPE, 3.0))
    options = {"binomial": {"trials": 3}, "multinomial": {"along": 2}}.get(family, {})
    given = Rayleigh() if family == "rayleigh" else family
    model = tlog.generalized_parafac(values, 5, given, ratio="auto", n_init=1, **options)
    assert_support(model, truth)
    assert model.inclusion_probabilities[0].shape == (40, 5)


def test_the_support_is_the_loadings_that_are_more_likely_in_than_out():
    model = weak()[2]
    for factor, chances in zip(model.factors, model.inclusion_probabilities, strict=True):
        np.testing.assert_array_equal(factor * model.weights != 0, chances > 0.5)
    assert np.any(np.abs(model.inclusion_probabilities[0] - 0.5) < 0.4)


def test_the_bayesian_fit_has_the_same_chances():
    tensor, _, model = weak()
    bayesian = tlog.bayesian_logistic_parafac(tensor, 4, prior="spike_slab")
    assert model.info.evidence_bound == pytest.approx(bayesian.info.evidence_bound, abs=1)
    sums = [m.inclusion_probabilities[0].sum(axis=1) for m in (model, bayesian)]
    np.testing.assert_allclose(*sums, atol=0.15)


def test_fdr_keeps_the_largest_set_within_it():
    model = fit(weak()[0], 4, fdr=0.005)
    chances = np.vstack(model.inclusion_probabilities)
    is_kept = np.vstack(model.factors) * model.weights != 0
    doubts, next_best = 1 - chances[is_kept], 1 - chances[~is_kept].max()
    assert doubts.mean() <= 0.005 < np.append(doubts, next_best).mean()
    assert doubts.max() <= next_best < 0.5
    assert model.info.fdr == 0.005


def test_the_share_of_false_members_is_within_the_one_asked_for():
    draws = [drawn("normal", (60, 50, 40), seed=seed) for seed in range(5)]
    shares = [found_and_false(fit(tensor, 3, fdr=0.02), truth) for tensor, truth in draws]
    found, false = np.mean(shares, axis=0)
    assert found > 0.2
    assert false < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 0.1, "ratio": 0.5}, "Give ratio='auto'"),
        ({"fdr": 0.1, "bound": 3}, "Give ratio='auto'"),
        ({"fdr": 0.1, "solver": "power"}, "Give ratio='auto'"),
        ({"fdr": 0.1, "family": "gaussian"}, "Give ratio='auto'"),
        ({"fdr": 5}, "fdr"),
    ],
    ids=str,
)
def test_a_misplaced_fdr_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        (tlog.generalized_parafac if "family" in options else fit)(weak()[0], 2, **options)


def test_the_chances_follow_the_columns_and_are_stored(tmp_path):
    model = weak()[2].cp_copy()
    expected = [chances[:, ::-1] for chances in model.inclusion_probabilities]
    model.weights, model.factors = model.weights[::-1], [-2 * f[:, ::-1] for f in model.factors]
    tlog.save(model, tmp_path / "model")
    for twin in (model, tlog.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(twin.inclusion_probabilities, expected)


def test_other_models_say_where_chances_come_from():
    bounded = fit(tensor := weak()[0], 1, bound=5, l2_reg=1)
    for other in (bounded, tlog.fold_in(tensor[:2], bounded)):
        with pytest.raises(AttributeError, match="without ratio and bound"):
            _ = other.inclusion_probabilities


@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_rank_beyond_the_limit_is_refused_with_what_would_serve(family):
    function = partial(tlog.generalized_parafac, family=family, ratio="auto") if family else fit
    with pytest.raises(ValueError, match=r"limit of 128.*given ratio or bound"):
        function(drawn()[0], 129)


def test_a_model_that_nearly_separates_its_cells_is_not_overconfident():
    """The posterior mean would be, so the loadings are fitted to the averaged predictions."""
    tensor, mask = planted((60, 50), 4, spread=4)[0], random_mask((60, 50), 0.6)
    bayesian = tlog.bayesian_logistic_parafac(tensor, 5, prior="spike_slab", mask=mask, n_init=1)
    sparse = fit(tensor, 5, mask=mask).probabilities()
    chances = sparse, bayesian.probabilities(), expit(bayesian.logits())
    own, averaged, at_mean = (np.abs(each - 0.5).mean() for each in chances)
    assert abs(own - averaged) < at_mean - averaged
