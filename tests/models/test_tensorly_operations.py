"""Whatever TensorLy or TLViz does to a model, it stays true or becomes a plain CP tensor."""

from functools import partial

import numpy as np
import pytest
import tensorly as tl
import tlviz
import xarray as xr
from tensorly import decomposition
from tensorly.cp_tensor import CPTensor, cp_flip_sign, cp_mode_dot, cp_permute_factors

import tensorly_logistic as tlog
from tests.helpers import host, planted

ARRAY = xr.DataArray(
    planted((20, 16, 12), 3)[0], {"a": range(20), "b": list("abcdefghijklmnop"), "c": range(12)}
)
BAYESIAN = tlog.bayesian_logistic_parafac(
    ARRAY, 5, main_effects=True, prior=["normal", "spike_slab", "normal"]
)


def predictions(model):
    return [model.probabilities(), model.logit_std(), model.sparse_model().logits()]


def permuted(model):
    reference = CPTensor((model.weights[[1, 2, 0]], [f[:, [1, 2, 0]] for f in model.factors]))
    return cp_permute_factors(reference, model)[0]


def flipped(model):
    model.weights, model.factors = cp_flip_sign(model, 1)
    return model


def rescaled(model):
    model.weights, model.factors[2] = model.weights / 2, model.factors[2] * 2
    return model


@pytest.mark.parametrize(
    "change", [permuted, flipped, rescaled, lambda m: rescaled(permuted(m)).normalize()]
)
def test_the_posterior_follows_the_columns(change, tmp_path):
    model = change(BAYESIAN.cp_copy())
    assert not all(map(np.array_equal, model.factors, BAYESIAN.factors))
    tlog.save(model.cp_copy(), tmp_path / "m")
    for other in (model, tlog.load(tmp_path / "m")):
        np.testing.assert_allclose(predictions(other), predictions(BAYESIAN), atol=1e-9)


def test_other_edits_of_a_bayesian_model_are_refused():
    model = BAYESIAN.cp_copy()
    model.factors[0][3] = 0
    with pytest.raises(ValueError, match="posterior no longer fits"):
        model.probabilities()


@pytest.mark.parametrize("other", [np.eye(16)[::-1], np.ones((2, 16)), np.ones(16)])
def test_a_mode_product_in_place_leaves_a_plain_cp_tensor(other):
    expected = tl.tenalg.mode_dot(BAYESIAN.to_tensor(), other, 1)
    for copy in (True, False):
        result = cp_mode_dot(BAYESIAN.cp_copy(), other, 1, copy=copy)
        assert type(result) is CPTensor
        np.testing.assert_allclose(result.to_tensor(), expected, atol=1e-9)


def with_a_block():
    rates = np.full((60, 30), 0.05)
    rates[:15, :10] = 0.85
    return np.random.default_rng(0).random(rates.shape) < rates


def test_an_edited_model_that_had_no_probabilities_lists_its_loadings():
    model = tlog.sparse_logistic_parafac(with_a_block(), 1, ratio=0.4)
    model.factors[0] = model.factors[0][::-1]
    assert set(tlog.members(model, 0).label) == set(np.flatnonzero(model.factors[0]))


@pytest.mark.parametrize("fit", [tlog.sparse_logistic_parafac, tlog.boolean_parafac])
def test_probabilities_of_members_follow_columns_and_no_other_edit(fit, tmp_path):
    model = fit(with_a_block(), 3, n_init=1)
    expected = tlog.members(model, 0).probability.tolist()
    model.weights, model.factors = model.weights[::-1], [2 * f[:, ::-1] for f in model.factors]
    assert tlog.members(model, 0).probability.tolist() == expected
    model.factors[0] = model.factors[0][::-1]
    tlog.save(model, tmp_path / "m")
    for edited in (model, tlog.load(tmp_path / "m")):
        with pytest.raises(ValueError, match="members no longer fit"):
            tlog.members(edited)
        assert "Ones:" not in repr(edited.summary())


@pytest.mark.parametrize("fit", [tlog.sparse_logistic_parafac, tlog.boolean_parafac])
def test_empty_components_have_independent_unit_columns(fit):
    model = fit(with_a_block(), 3, n_init=1)
    assert model.roles == ["pattern", "empty", "empty"]
    score = tlviz.factor_tools.factor_match_score(model, model, consider_weights=False)
    assert score == pytest.approx(1)
    _, factors = model
    assert tlviz.outliers.compute_leverage(factors[0]).sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parafac", {}),
        ("constrained_parafac", {"l2_reg": 0.1}),
        ("non_negative_parafac", {}),
        ("non_negative_parafac_hals", {}),
        ("tucker", {}),
        ("non_negative_tucker_hals", {}),
    ],
)
@pytest.mark.parametrize("is_normalised", [False, True])
def test_a_model_is_a_start_for_tensorly_and_stays_as_it_was(name, options, is_normalised):
    own = {"normalize_factors": is_normalised, "non_negative": True}
    fit = tlog.logistic_tucker if "tucker" in name else partial(tlog.logistic_parafac, **own)
    model = fit(ARRAY, 2, l2_reg=1)
    before = model.logits()
    getattr(decomposition, name)(ARRAY.data, model.rank, init=model, n_iter_max=2, **options)
    np.testing.assert_array_equal(model.logits(), before)


def test_fold_in_follows_a_flipped_non_negative_mode():
    model = tlog.logistic_parafac(ARRAY, 2, l2_reg=1, non_negative=[0])
    expected = tlog.fold_in(ARRAY[:3], model).logits()
    model.factors[0], model.factors[1] = -model.factors[0], -model.factors[1]
    np.testing.assert_allclose(tlog.fold_in(ARRAY[:3], model).logits(), expected, atol=1e-6)


def test_dataframes_as_factors_keep_their_labels():
    array = ARRAY.assign_coords(group=("b", list("xy") * 8))
    model = tlog.logistic_parafac(array, 2, l2_reg=1)
    tidy = tlviz.postprocessing.postprocess(model, array, include_metadata=True)
    again = tlog.LogisticCPTensor(tidy, model.offset)
    assert again.dims == model.dims
    assert tlog.deviance(array[:, ::-1], again) == pytest.approx(tlog.deviance(array, model))
    again.factors = list(model.to_dataframes().values())
    again.weights = model.weights
    np.testing.assert_allclose(again.logits(), model.logits())
    restarted = tlog.logistic_parafac(array[:, ::-1], 2, 0, tidy, l2_reg=1, tol=None)
    np.testing.assert_allclose(restarted.to_tensor()[:, ::-1], model.to_tensor(), atol=1e-9)


@pytest.mark.parametrize("owner", ["numpy", "pytorch", "jax"])
def test_methods_work_under_any_other_backend(owner, backend, tmp_path):
    with tl.backend_context("numpy"):
        tlog.save(BAYESIAN, tmp_path / "m")
    with tl.backend_context(owner):
        model = tlog.load(tmp_path / "m")
    whole, logits = BAYESIAN.to_tensor(), BAYESIAN.logits()
    pairs = [
        (model.normalize(inplace=False).logits(), logits),
        (model.norm(), np.linalg.norm(whole)),
        (model.to_vec(), whole.ravel()),
        (model.to_unfolded(2), whole.reshape(-1, 12).T),
        (model.to_cp().weights[:3], BAYESIAN.weights),
        (model.mode_dot(np.ones(20), 0).logits(), logits.sum(axis=0)),
        (model.sparse_model().logits(), BAYESIAN.sparse_model().logits()),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-8)
    assert host(tlog.fold_in(ARRAY[:2], model).logits()).shape == (2, 16, 12)


@pytest.mark.parametrize("other", [np.eye(16)[::-1], np.ones((2, 16)), np.ones(16)])
def test_a_mode_product_in_place_leaves_a_tucker_model_as_it_was(other):
    model = tlog.logistic_tucker(ARRAY, 2, l2_reg=1)
    before, product = model.logits(), tl.tucker_tensor.tucker_mode_dot(model, other, 1)
    np.testing.assert_array_equal(model.logits(), before)
    np.testing.assert_allclose(product.to_tensor(), tl.tenalg.mode_dot(model.to_tensor(), other, 1))
