import warnings

import numpy as np
import pytest
import tensorly as tl
import torch

import tensorly_logistic as tlog
from tests.helpers import may_lose_components, planted, random_mask

SHAPE = (9, 8, 7)
TENSOR, MASK = planted(SHAPE, 1)[0], random_mask(SHAPE)


def logits(tensor, **options):
    return tlog.logistic_parafac(tensor, 1, l2_reg=1, **options).logits()


def test_every_dense_form_gives_the_same_fit(tmp_path):
    np.save(tmp_path / "x.npy", TENSOR.astype("uint8"))
    frozen = TENSOR.astype(bool)
    frozen.flags.writeable = False
    strided = np.repeat(TENSOR, 2, axis=1)[:, ::2]
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for form in (
        frozen,
        strided,
        mapped,
        np.asfortranarray(TENSOR),
        TENSOR.tolist(),
        TENSOR.astype(">i2"),
    ):
        np.testing.assert_array_equal(logits(form), logits(TENSOR))


def test_every_way_to_mark_missing_cells_agrees():
    expected = logits(TENSOR, mask=MASK)
    for junk in (np.nan, np.inf, -7):
        tensor = np.where(MASK, TENSOR, junk)
        np.testing.assert_array_equal(logits(tensor, mask=MASK * 1.0), expected)
        np.testing.assert_array_equal(logits(np.ma.array(tensor, mask=~MASK)), expected)
        np.testing.assert_array_equal(tensor, np.where(MASK, TENSOR, junk))
    np.testing.assert_array_equal(logits(np.where(MASK, TENSOR, np.nan)), expected)
    np.testing.assert_array_equal(logits(np.where(MASK, TENSOR, None).tolist()), expected)


@pytest.mark.parametrize(
    ("value", "advice"), [(-1, "-1/1 data"), (3, "counts"), (0.25, "proportions"), (np.inf, "NaN")]
)
def test_other_values_are_shown_with_place_and_fix(backend, value, advice):
    tensor = np.zeros((90, 80, 70))
    tensor[85, 2, 3] = value
    with pytest.raises(ValueError, match=rf"has {value} at index \(85, 2, 3\).*{advice}"):
        logits(tl.tensor(tensor))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tensor": np.ones(5)}, "at least 2 modes"),
        ({"tensor": np.ones((0, 5))}, "empty"),
        ({"tensor": np.ones(SHAPE)}, "All observed cells are 1"),
        ({"tensor": [[0, 1], [1]]}, "rectangular"),
        ({"tensor": [["no", "maybe"]]}, r"'maybe' at index \(0, 1\)"),
        ({"tensor": TENSOR * 1j}, "complex"),
        ({"mask": MASK[1:]}, r"mask has shape \(8, 8, 7\)"),
        ({"mask": MASK * 0}, "no observed cell"),
        ({"mask": MASK * 0.5}, "weights are not supported"),
        ({"rank": 0}, "rank must be an integer of at least 1"),
        ({"rank": 1.5}, "rank must be an integer"),
        ({"symmetric_modes": (0, 1)}, r"sizes \[9, 8\] differ"),
        ({"symmetric_modes": (0, 0)}, "twice"),
        ({"symmetric_modes": (0,)}, "at least two"),
        ({"fixed_modes": [3]}, "3 is not a mode"),
        ({"solver": "adam"}, "Unknown solver 'adam'"),
        ({"init": "hosvd"}, "Unknown init"),
        ({"init": (None, [np.ones((3, 2))] * 3)}, "init has shape"),
        ({"init": (None, [np.full((n, 2), np.nan) for n in SHAPE])}, "init holds NaN"),
        ({"svd": "qr"}, "Unknown svd"),
        ({"l2_reg": -1}, "l2_reg must be"),
        ({"l2_reg": "best"}, "l2_reg must be"),
        ({"tol": -1}, "tol must be"),
        ({"fit_offset": "no"}, "True or False"),
        ({"random_state": "x"}, "random_state must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        tlog.logistic_parafac(**{"tensor": TENSOR, "rank": 2, **options})


def test_arrays_of_another_backend_are_refused():
    with pytest.raises(TypeError, match=r"set_backend\('pytorch'\)"):
        logits(torch.tensor(TENSOR))
    with tl.backend_context("jax"), pytest.raises(TypeError, match="is a numpy array"):
        logits(TENSOR)


@pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning")
@pytest.mark.parametrize("l2_reg", ["auto", 0])
@pytest.mark.parametrize("solver", ["lbfgs", "als", "power", "joint"])
@pytest.mark.parametrize("shape", [(6, 5, 4), (8, 1, 6), (3, 2)])
@may_lose_components
def test_degenerate_tensors_stay_finite(shape, solver, l2_reg):
    tensor = planted(shape, 1)[0]
    tensor[0], tensor[1], tensor[2] = np.nan, 1, 0
    fit = tlog.sparse_logistic_parafac if solver == "joint" else tlog.logistic_parafac
    model = fit(tensor, 7, 20, solver=solver, l2_reg=l2_reg, n_init=2)
    assert model.rank == 7
    assert np.isfinite(model.logits()).all()


@pytest.mark.parametrize("values", [(0, 1, 2), (1, 2, 3), (0.1, 0.3, 0.8), (0, 1, -9)])
def test_no_advice_merges_values(values):
    with pytest.raises(ValueError, match="generalized_parafac") as caught:
        logits(np.resize(values, SHAPE))
    assert "`" not in str(caught.value)


@pytest.mark.parametrize("option", ["non_negative", "main_effects", "fixed_modes"])
def test_a_mapping_names_the_modes_that_it_makes_true(option):
    found = logits(TENSOR, **{option: {0: False, 1: True}})
    np.testing.assert_array_equal(found, logits(TENSOR, **{option: [1]}))
    for wrong, message in (({0: "no"}, "True or False"), ({7: False}, "not a mode")):
        with pytest.raises(ValueError, match=message):
            logits(TENSOR, **{option: wrong})


@pytest.mark.parametrize("use", [tlog.complete, tlog.deviance, tlog.metrics.log_loss, tlog.fold_in])
def test_a_plain_tensor_that_has_lost_its_offset_is_only_scored_and_with_a_warning(use):
    tensor = planted((20, 15, 10), 1, offset=-2.5)[0]
    model = tlog.logistic_parafac(tensor, 1, l2_reg=1)
    predicts = use in (tlog.complete, tlog.fold_in)
    expect, kind = (pytest.raises, ValueError) if predicts else (pytest.warns, UserWarning)
    with expect(kind, match="no offset.*too high"):
        use(tensor, tl.cp_normalize(model))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        use(tensor, model.to_cp())
