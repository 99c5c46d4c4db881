import numpy as np
import pytest

import tensorly_logistic as tlog
from tests.helpers import (
    held_out_split,
    match,
    may_lose_components,
    planted,
    random_mask,
    real_data,
)

SHAPE = (20, 20, 10)
TENSOR, _ = planted(SHAPE, 2, tied=True, spread=1.5)


def counts(model):
    return [np.count_nonzero(factor, axis=0).tolist() for factor in model.factors]


@pytest.mark.parametrize("solver", ["joint", "power"])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"ratio": 0.35}, [[7, 7], [7, 7], [3, 3]]),
        ({"ratio": [0.5, None, 0.3]}, [[10, 10], [20, 20], [3, 3]]),
        ({"bound": 12}, [[12, 12], [12, 12], [10, 10]]),
        ({"bound": {2: [3, 8]}}, [[20, 20], [20, 20], [3, 8]]),
        ({"bound": {0: 9}, "symmetric_modes": (0, 1)}, [[9, 9], [9, 9], [10, 10]]),
    ],
    ids=str,
)
def test_l0_bounds_hold_exactly(options, expected, solver):
    model = tlog.sparse_logistic_parafac(
        TENSOR, 2, solver=solver, l2_reg=0.5, n_init=2, tol=1e-3, **options
    )
    assert counts(model) == expected


@pytest.mark.parametrize("solver", ["joint", "power"])
def test_l1_bounds_hold_exactly(solver):
    model = tlog.sparse_logistic_parafac(
        TENSOR,
        2,
        penalty="l1",
        bound={0: [1.8, 1.5], 2: 1.5},
        solver=solver,
        l2_reg=0.5,
        mask=random_mask(SHAPE),
        n_init=2,
        tol=1e-3,
    )
    np.testing.assert_allclose(np.abs(model.factors[0]).sum(axis=0), [1.8, 1.5], rtol=1e-9)
    np.testing.assert_allclose(np.abs(model.factors[2]).sum(axis=0), 1.5, rtol=1e-9)
    assert max(counts(model)[0]) < 20


@pytest.mark.parametrize("penalty", ["l0", "l1"])
@pytest.mark.parametrize("ratio", [None, "common"])
def test_ratio_is_chosen_and_reported(penalty, ratio):
    tensor, truth = planted((60, 40, 30), 2, spread=0.8, density=0.3)
    model = tlog.sparse_logistic_parafac(tensor, 2, penalty=penalty, ratio=ratio)
    assert 0.2 <= model.info.ratio <= 0.5
    assert match(model.factors, truth) > 0.9
    assert tlog.aic(tensor, model) < tlog.aic(tensor, tlog.logistic_parafac(tensor, 2))


def test_a_common_ratio_leaves_fixed_modes_alone():
    start = tlog.logistic_parafac(TENSOR, 2)
    model = tlog.sparse_logistic_parafac(TENSOR, 2, init=start, fixed_modes=[2], ratio=0.5)
    np.testing.assert_allclose(model.factors[2], start.factors[2])
    assert counts(model)[:2] == [[10, 10], [10, 10]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio": 0}, r"ratio must lie in \(0, 1\]"),
        ({"ratio": 3}, "use bound"),
        ({"ratio": "best"}, "Use one of 'auto', 'common'"),
        ({"bound": 0}, "infeasible"),
        ({"bound": 2.5}, "whole number"),
        ({"bound": {2: 11}}, "infeasible for mode 2 of size 10"),
        ({"bound": 0.9, "penalty": "l1"}, "infeasible"),
        ({"bound": 3, "ratio": 0.5}, "only one"),
        ({"bound": [3, 3]}, "each of the 3 modes"),
        ({"bound": {0: [3, 3, 3]}}, "each of the 2 components"),
        ({"bound": {5: 3}}, "5 is not a mode"),
        ({"bound": {}}, "constrains no mode"),
        ({"bound": [3, 4, 5], "symmetric_modes": (0, 1)}, "same bound"),
        ({"bound": {0: 3}, "fixed_modes": [0]}, "cannot also be sparse"),
        ({"penalty": "l2"}, "Unknown penalty 'l2'"),
        ({"solver": "als"}, "'joint', 'power'"),
    ],
    ids=str,
)
def test_bad_sparsity_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tlog.sparse_logistic_parafac(TENSOR, 2, **options)


@pytest.mark.parametrize("options", [{}, {"l2_reg": 1}, {"symmetric_modes": (0, 1)}], ids=str)
def test_each_column_gets_its_own_count(options):
    ratio = {0: [0.8, 0.2], 1: [0.8, 0.2], 2: [0.25, 1.0]}
    data = tlog.datasets.simulate(
        (40, 40, 20), 2, weights=[400, 120], ratio=ratio, symmetric_modes=(0, 1), random_state=0
    )
    model = tlog.sparse_logistic_parafac(data.tensor, 2, **options)
    assert counts(model) == model.info.bound
    np.testing.assert_allclose(counts(model), counts(data.truth), atol=6)
    assert model.info.ratio == pytest.approx(np.sum(counts(model)) / 200, abs=0.03)
    options = options | {"bound": model.info.bound, "l2_reg": model.info.l2_reg}
    again = tlog.sparse_logistic_parafac(data.tensor, 2, init=model, **options)
    assert match(again.factors, model.factors) > 0.99
    if options["l2_reg"] == 1:  # only then is the model the optimum under a ridge
        np.testing.assert_allclose(again.probabilities(), model.probabilities(), atol=0.05)


@may_lose_components
@pytest.mark.exhaustive
def test_the_default_finds_signals_that_the_dense_fit_cannot():
    draws = [
        tlog.datasets.simulate((1000, 10, 10), weights=380, ratio=0.2, random_state=k)
        for k in range(4)
    ]
    dense, sparse = (
        np.array([tlog.metrics.mean_vector_error(fit(d.tensor, 1), d.truth) for d in draws])
        for fit in (tlog.logistic_parafac, tlog.sparse_logistic_parafac)
    )
    assert dense.mean() > 0.95
    # In the other two draws, nearly all of the signal lies in one or two cells of each slice.
    assert sparse[[1, 3]].max() < 0.6


def test_an_l1_bound_gives_zeros_where_cells_saturate():
    data = tlog.datasets.simulate((300, 50, 10), 1, weights=200, ratio=0.2, random_state=0)
    model = tlog.sparse_logistic_parafac(data.tensor, 1, penalty="l1", ratio=0.35)
    assert np.mean(model.factors[0] == 0) > 0.5
    assert tlog.metrics.true_positive_rate(model, data.truth) > 0.8


@pytest.mark.parametrize(
    ("name", "rank"), [("nations", 10), pytest.param("kinship", 25, marks=pytest.mark.exhaustive)]
)
@pytest.mark.real_data
def test_the_default_predicts_about_as_well_as_the_dense_fit_on_real_tensors(name, rank):
    tensor = real_data(name).tensor
    train, test = held_out_split(tensor)
    dense, sparse = (
        tlog.metrics.log_loss(tensor, fit(tensor, rank, mask=train), test)
        for fit in (tlog.logistic_parafac, tlog.sparse_logistic_parafac)
    )
    assert sparse <= 1.04 * dense
