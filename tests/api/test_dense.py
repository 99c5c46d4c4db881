import copy
import inspect
import tracemalloc

import numpy as np
import pytest
import tensorly as tl
import torch

import tensorly_logistic as tlog
from tensorly_logistic._point import fit as pilot
from tests.helpers import host, match, may_lose_components, objective, planted, random_mask

SHAPE = (14, 12, 10)
TENSOR, TRUTH = planted(SHAPE, 2)
MASK = random_mask(SHAPE)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "als"},
        {"solver": "power", "n_init": 2},
        {"ratio": 0.6},
        {"penalty": "l1", "ratio": 0.7},
    ],
    ids=str,
)
def test_backends_agree(options):
    fit = tlog.sparse_logistic_parafac if "ratio" in options else tlog.logistic_parafac
    logits = {}
    for backend in ("numpy", "pytorch", "jax"):
        with tl.backend_context(backend):
            model = fit(tl.tensor(TENSOR), 2, mask=tl.tensor(MASK), **options)
            assert all(map(tl.is_tensor, (model.weights, *model.factors, model.logits())))
            logits[backend] = host(model.logits())
        np.testing.assert_allclose(logits[backend], logits["numpy"], atol=0.01, err_msg=backend)


@pytest.mark.parametrize(
    ("given", "expected"),
    [("float32", "float32"), ("float64", "float64"), ("bool", "float64"), ("uint8", "float64")],
)
def test_results_take_the_float_type_of_the_input(backend, given, expected):
    tensor = tl.tensor(TENSOR.astype(given))
    model = tlog.logistic_parafac(tensor, 2, l2_reg=1)
    arrays = [model.weights, *model.factors, model.probabilities(), model.to_cp().weights]
    assert {host(a).dtype.name for a in [*arrays, tlog.complete(tensor, model)]} == {expected}


def test_torch_builds_no_graph():
    with tl.backend_context("pytorch"):
        tensor = torch.tensor(TENSOR)
        init = (None, [torch.tensor(factor, requires_grad=True) for factor in TRUTH])
        model = tlog.logistic_parafac(tensor, 2, init=init, l2_reg=1)
        results = [model.weights, *model.factors, tlog.complete(tensor, model)]
    assert not any(array.requires_grad for array in results)


def test_result_is_normalised_sorted_and_signed():
    model = tlog.logistic_parafac(TENSOR, 3, l2_reg=0.5)
    assert np.all(np.diff(model.weights) <= 0)
    for mode, factor in enumerate(model.factors):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
        assert mode == 2 or np.all(factor.max(axis=0) >= -factor.min(axis=0))
    assert model.info.objective == pytest.approx(objective(TENSOR, model))
    raw = tlog.logistic_parafac(TENSOR, 3, l2_reg=0.5, normalize_factors=False)
    np.testing.assert_array_equal(raw.weights, 1)
    np.testing.assert_allclose(raw.logits(), model.logits())


def test_defaults_repeat_silently_and_leave_global_state_alone(capsys):
    np.random.seed(3)
    expected = np.random.random()
    np.random.seed(3)
    first, second = (tlog.logistic_parafac(TENSOR, 2).logits() for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert np.random.random() == expected
    assert capsys.readouterr() == ("", "")


def test_verbose_shows_a_bar(capsys):
    tlog.logistic_parafac(TENSOR, 2, verbose=1)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"init": "random", "n_init": 3, "random_state": 0},
        {"svd": "symeig_svd"},
        {"svd": "randomized_svd"},
    ],
    ids=str,
)
def test_every_start_finds_the_truth(options):
    assert match(tlog.logistic_parafac(TENSOR, 2, **options).factors, TRUTH) > 0.85


def test_more_starts_never_hurt():
    one, five = (
        tlog.logistic_parafac(TENSOR, 4, l2_reg=0.5, n_init=n).info.objective for n in (1, 5)
    )
    assert five <= one


@pytest.mark.parametrize("solver", ["lbfgs", "als", "power"])
@pytest.mark.parametrize("l2_reg", ["auto", 1.0])
def test_fixed_modes_come_back_as_given(solver, l2_reg):
    init = (np.array([1.0, 5.0]), [np.ones((14, 2)) + np.eye(14, 2), -3 * TRUTH[1], 2 * TRUTH[2]])
    before = copy.deepcopy(init)
    model = tlog.logistic_parafac(
        TENSOR,
        2,
        init=init,
        fixed_modes=[1, 2],
        solver=solver,
        l2_reg=l2_reg,
        normalize_factors=False,
    )
    np.testing.assert_equal(init, before)
    np.testing.assert_equal(model.factors[1:], init[1][1:])
    assert match(model.normalize().factors, TRUTH) > 0.9


def test_a_fitted_model_restarts_where_it_ended():
    model = tlog.logistic_parafac(TENSOR, 2, l2_reg=2)
    again = tlog.logistic_parafac(TENSOR, 2, 0, model, l2_reg=2, tol=None)
    np.testing.assert_allclose(again.logits(), model.logits())


@pytest.mark.parametrize("solver", ["lbfgs", "als", "power"])
@may_lose_components
def test_callback_stops_the_fit(solver):
    seen = []

    def stop_at_two(model, error):
        seen.append(model.rank)
        return len(seen) == 2

    model = tlog.logistic_parafac(TENSOR, 2, solver=solver, callback=stop_at_two)
    assert (seen, model.info.n_iter, model.info.converged) == ([2, 2], 2, False)


def test_running_out_of_iterations_warns_at_the_callers_line():
    with pytest.warns(tlog.ConvergenceWarning, match="n_iter_max=2") as caught:
        model = tlog.logistic_parafac(TENSOR, 2, 2, l2_reg=1)
    assert not model.info.converged
    assert caught[0].filename == __file__


def test_a_lopsided_tensor_starts_in_little_memory():
    tensor, truth = planted((512, 3, 3, 512), 2)
    tracemalloc.start()
    model = tlog.logistic_parafac(tensor, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert match(model.factors, truth) > 0.95


@pytest.mark.parametrize(
    ("kind", "function"),
    [
        (tlog.LogisticCP, tlog.logistic_parafac),
        (tlog.SparseLogisticCP, tlog.sparse_logistic_parafac),
    ],
)
def test_estimators_mirror_the_functions(kind, function):
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    del defaults["tensor"], defaults["return_errors"]
    assert kind(2).get_params() == defaults | {"rank": 2}
    estimator = kind(2, l2_reg=1).fit(TENSOR, mask=MASK)
    model, errors = function(TENSOR, 2, l2_reg=1, mask=MASK, return_errors=True)
    np.testing.assert_array_equal(estimator.decomposition_.logits(), model.logits())
    assert estimator.errors_ == errors
    assert repr(estimator) == f"{kind.__name__}(rank=2, l2_reg=1)"


def test_a_search_on_a_sample_of_a_long_mode_predicts_as_well(monkeypatch):
    tensor = planted((8000, 6, 5), 2, spread=1.5)[0]
    test = ~random_mask(tensor.shape)

    def fits(fewest):  # either search may miss the best ridge by a step, so one fit is no test
        monkeypatch.setattr(pilot, "_FEWEST_CELLS", fewest)
        options = {"mask": ~test, "main_effects": [1]}
        return [tlog.logistic_parafac(tensor, 2, random_state=s, **options) for s in range(5)]

    sampled, whole = fits(1 << 15), fits(1 << 30)
    assert 0 < abs(np.log(sampled[0].info.l2_reg / whole[0].info.l2_reg)) < np.log(1.5)
    assert match(sampled[0].factors[1:], whole[0].factors[1:]) > 0.99
    losses = [
        np.mean([tlog.metrics.log_loss(tensor, model, test) for model in models])
        for models in (sampled, whole)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=2e-3)
