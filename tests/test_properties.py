"""Properties that hold across shapes, masks, types and options."""

import copy

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tensorly_logistic as tlog
from tests.helpers import planted, random_mask

pytestmark = pytest.mark.filterwarnings(r"ignore:::tests.*")
SEEDS = st.integers(0, 1000)


@st.composite
def cases(draw):
    """A small tensor, perhaps degenerate, and options that every fit takes."""
    shape = draw(
        st.lists(st.integers(1, 6), min_size=2, max_size=5).filter(lambda s: np.prod(s) < 700)
    )
    tied = draw(st.booleans())
    shape[1] = shape[0] if tied else shape[1]
    tensor = planted(shape, 1, draw(SEEDS), offset=draw(st.sampled_from([-3, 0, 2])))[0]
    if tied and tensor.sum() >= 10:  # so many ties without a mirror would be refused
        tensor = np.maximum(tensor, tensor.swapaxes(0, 1))
    mask = draw(st.sampled_from([None, random_mask(shape, 0.9), random_mask(shape, 0.3)]))
    assume(len(set(tensor[True if mask is None else mask].ravel())) == 2)
    return {
        "tensor": tensor.astype(
            draw(st.sampled_from(["bool", "int8", "float32", "float64"])),
            order=draw(st.sampled_from("CF")),
        ),
        "rank": draw(st.integers(1, 4)),
        "n_iter_max": draw(st.sampled_from([0, 1, 12])),
        "init": draw(st.sampled_from(["svd", "random"])),
        "mask": mask,
        "fit_offset": draw(st.booleans()),
        "symmetric_modes": (0, 1) if tied else None,
        "main_effects": draw(st.sampled_from([False, False, True, [0]])),
        "n_init": draw(st.integers(1, 2)),
        "random_state": draw(SEEDS),
    }


PENALISED = st.fixed_dictionaries(
    {
        "l2_reg": st.sampled_from(["auto", 0, 0.1, 5]),
        "link": st.sampled_from(["logit", "probit"]),
        "non_negative": st.sampled_from([False, False, True, [0]]),
    }
)


def checked_fit(fit, case, **options):
    before, seen = copy.deepcopy(case), []
    model = fit(**case, **options, callback=lambda model, error: seen.append(model.shape))
    np.testing.assert_equal(case, before)
    assert set(seen) <= {case["tensor"].shape}
    assert np.isfinite(model.logits()).all()
    assert np.isfinite([model.info.objective, tlog.bic(case["tensor"], model, case["mask"])]).all()
    assert np.all(np.diff(model.weights) <= 0)
    assert case["fit_offset"] or model.offset == 0
    for factor in model.factors:
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1, rtol=1e-5)
    for mode in model.info.non_negative:
        assert model.factors[mode].min() >= 0
    if case["symmetric_modes"]:
        np.testing.assert_array_equal(*model.factors[:2])
    return model


@settings(max_examples=80)
@given(cases(), PENALISED, st.sampled_from(["lbfgs", "fused", "als", "power", "irls"]))
def test_dense_fits_are_finite_and_feasible(case, options, solver):
    options |= {"fused": {-1: 0.3}} if solver == "fused" else {"solver": solver}
    assume(not (solver == "irls" and options["non_negative"]))
    checked_fit(tlog.logistic_parafac, case, **options)


@settings(max_examples=20)
@given(
    cases(),
    PENALISED,
    st.sampled_from(["joint", "power"]),
    st.sampled_from(["l0", "l1"]),
    st.none() | st.floats(0.05, 1),
)
def test_sparse_fits_are_finite_and_feasible(case, options, solver, penalty, ratio):
    model = checked_fit(
        tlog.sparse_logistic_parafac, case, solver=solver, penalty=penalty, ratio=ratio, **options
    )
    for factor, bounds in zip(model.factors, model.info.bound, strict=True):
        assert np.all(
            np.linalg.norm(factor, int(penalty[1]), axis=0) <= np.array(bounds) * (1 + 1e-6)
        )


@settings(max_examples=20)
@given(cases(), st.sampled_from(["normal", "spike_slab"]))
def test_bayesian_fits_are_finite(case, prior):
    model = checked_fit(tlog.bayesian_logistic_parafac, case, prior=prior)
    lower, upper = model.probability_interval()
    assert np.all((lower >= 0) & (lower <= upper) & (upper <= 1))


@settings(max_examples=15)
@given(st.sampled_from([(30, 25), (14, 12, 10), (8, 7, 6, 7)]), SEEDS, PENALISED, st.booleans())
def test_relabelling_changes_the_fit_only_as_it_should(shape, seed, options, main_effects):
    tensor, mask = planted(shape, 1, seed)[0], random_mask(shape, 0.9, seed + 1)
    rng = np.random.default_rng(seed)
    shuffle, modes = np.ix_(*map(rng.permutation, shape)), rng.permutation(len(shape))

    def logits(tensor, mask):
        settings = {
            "l2_reg": 1,
            "link": options["link"],
            "main_effects": main_effects,
            "tol": 1e-12,
        }
        return tlog.logistic_parafac(tensor, 1, mask=mask, **settings).logits()

    expected = logits(tensor, mask)
    for found, wanted in [
        (logits(1 - tensor, mask), -expected),
        (logits(tensor[shuffle], mask[shuffle]), expected[shuffle]),
        (logits(tensor.transpose(modes), mask.transpose(modes)), expected.transpose(modes)),
    ]:
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("rows", "modes"), [([[0, 1], [0, 1]], True), ([[0, 1], [1, 1]], [0])])
def test_a_new_term_meets_the_constraints_where_no_step_can(rows, modes):
    case = {"tensor": np.array(rows)[..., None], "rank": 2, "mask": None, "fit_offset": False}
    case |= {"symmetric_modes": (0, 1), "n_init": 1, "random_state": 0}
    model = checked_fit(tlog.sparse_logistic_parafac, case, ratio=0.5, l2_reg=0, non_negative=modes)
    assert np.count_nonzero(model.factors[0], axis=0).max() == 1


@pytest.mark.parametrize("seed", range(8))
def test_two_cells_are_enough_for_a_fit(seed):
    tensor = np.full((1, 4, 3), np.nan)
    tensor[0, 0, 2], tensor[0, 3, 0] = 1, 0
    model = tlog.sparse_logistic_parafac(tensor, 1, random_state=seed)
    assert model.roles == ["empty"]
