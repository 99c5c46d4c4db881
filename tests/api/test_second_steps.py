"""What a fit knew, later steps know too: side numbers, ridge, signs and ties."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import sklearn
import xarray as xr
from sklearn.model_selection import GridSearchCV, cross_val_score
from tensorly.cp_tensor import CPTensor, cp_permute_factors

import tensorly_logistic as tlog
from tests.helpers import as_released, planted, random_mask

RNG = np.random.default_rng(1)
DAYS = np.geomspace(1, 50, 14)
COUNTS = RNG.poisson(
    DAYS[:, None] * np.exp(0.4 * RNG.normal(size=(14, 2)) @ RNG.normal(size=(2, 14)))
)
WHO, WHAT = pd.Index([f"p{k:02}" for k in range(14)], name="who"), pd.Index(range(14), name="what")
TABLE = pd.DataFrame(COUNTS, WHO, WHAT)
LONG = TABLE.stack().rename("n").reset_index().assign(days=DAYS.repeat(14))


def fit(tensor, **options):
    return tlog.generalized_parafac(tensor, 2, "poisson", **{"l2_reg": 1, "tol": 1e-9} | options)


MODEL = fit(COUNTS, exposure=DAYS[:, None])


@pytest.mark.parametrize(
    ("tensor", "exposure"),
    [
        (TABLE, pd.Series(DAYS, WHO)[::-1]),
        (TABLE, pd.Series([*DAYS, 9], [*WHO, "someone else"])),
        (TABLE, pd.DataFrame({"days": DAYS}, WHO)[::-1]),
        (TABLE, LONG.set_index(["what", "who"]).days),
        (TABLE.rename_axis(index=None, columns=None), xr.DataArray(DAYS, {"p": list(WHO)})[::-1]),
        (
            tlog.from_table(LONG, ["who", "what"], "n"),
            tlog.from_table(LONG, ["what", "who"], "days"),
        ),
    ],
)
def test_side_numbers_find_their_mode(tensor, exposure):
    np.testing.assert_allclose(fit(tensor, exposure=exposure).mean(), MODEL.mean(), rtol=1e-3)


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_a_bare_series_needs_a_size_that_only_one_mode_has(series):
    model = fit(COUNTS[:, :9], exposure=series(DAYS))
    np.testing.assert_array_equal(model.sizes, DAYS[:, None])
    with pytest.raises(ValueError, match="unclear along which mode"):
        fit(COUNTS, exposure=series(DAYS))


def test_a_column_of_a_long_table_is_not_taken_for_a_mode():
    tensor = tlog.from_table(LONG, ["who", "what"], "n")
    with pytest.raises(TypeError, match=r"exposure=from_table\(table, modes, 'days'\)"):
        fit(tensor, exposure="days")
    with pytest.raises(ValueError, match="unclear along which mode"):
        fit(tensor, exposure=LONG.days)


def test_new_slices_keep_exposure_in_any_order_and_precision():
    model = fit(TABLE.T, exposure=pd.Series(DAYS, WHO))
    folded = tlog.fold_in(TABLE.T.iloc[:3, ::-1].astype("float32"), model)
    np.testing.assert_allclose(folded.mean(), model.mean()[:3], rtol=1e-3)
    given = tlog.fold_in(TABLE.T.iloc[:3, 9::-1], model, exposure=2 * DAYS[9::-1])
    np.testing.assert_array_equal(given.sizes[0], [*2 * DAYS[:10], *DAYS[10:]])


def test_missing_weights_are_guessed_aloud():
    model = fit(COUNTS, exposure=DAYS[:, None], cell_weights=DAYS[:, None])
    for rows, weights in ((slice(None), DAYS[:, None]), (slice(3), DAYS.mean())):
        options = {"new_slices": COUNTS[rows], "model": model, "exposure": DAYS[rows, None]}
        with pytest.warns(UserWarning, match="pass cell_weights"):
            guessed = tlog.fold_in(**options)
        np.testing.assert_allclose(
            guessed.mean(), tlog.fold_in(**options, cell_weights=weights).mean()
        )


def test_new_entities_leave_the_old_cells_their_exposure():
    counts = np.stack([COUNTS, COUNTS.T], axis=2)
    model = fit(counts[:12, :12], shared_modes=(0, 1), exposure=9)
    sizes = tlog.fold_in(counts, model, exposure=3).sizes
    assert (sizes[:12, :12] == 9).all()
    assert (sizes[12:] == 3).all()


def test_a_fold_in_remembers_the_fit_through_reordered_columns():
    model = fit(COUNTS, exposure=DAYS[:, None], non_negative=[0], l2_reg=6)
    first = tlog.fold_in(COUNTS[:5], model, exposure=DAYS[:5, None])
    turned = CPTensor((first.weights[::-1], [factor[:, ::-1] for factor in first.factors]))
    second = tlog.fold_in(COUNTS, cp_permute_factors(turned, first)[0], exposure=DAYS[:, None])
    np.testing.assert_allclose(second.factors[0][:, ::-1], model.factors[0], atol=1e-3)
    assert second.factors[0].min() == 0


def test_only_new_slices_count_as_parameters():
    model = fit(COUNTS, exposure=DAYS[:, None], main_effects=True)
    assert tlog.degrees_of_freedom(tlog.fold_in(COUNTS[:4], model, exposure=1)) == 4 * (2 + 1)


def test_new_relations_of_a_symmetric_tucker_model_are_symmetric():
    tensor = planted((14, 14, 5), 2, tied=True)[0]
    model = tlog.logistic_tucker(tensor[..., :3], 2, modes=(0, 1), symmetric_modes=(0, 1), l2_reg=1)
    for _ in range(2):
        model = tlog.fold_in(tensor[..., 3:], model, 2)
        np.testing.assert_allclose(model.logits(), model.logits().swapaxes(0, 1), atol=1e-9)


def test_equal_weights_are_no_weights_on_sampled_zeros():
    tensor = tlog.from_sparse(sp.coo_array(planted((60, 50), 1, offset=-4)[0]), zero_samples=900)
    plain, weighted = (
        tlog.logistic_parafac(tensor, 1, l2_reg=w or 1, cell_weights=w) for w in (None, 4)
    )
    np.testing.assert_allclose(weighted.logits(), plain.logits())
    assert weighted.info.objective == pytest.approx(4 * plain.info.objective)


def test_scikit_learn_routes_masks_and_exposure():
    mask, estimator = random_mask(COUNTS.shape), tlog.GeneralizedCP(1, "poisson", l2_reg=1)
    holes, days = np.where(mask, COUNTS, np.nan), DAYS[:, None]
    expected = estimator.fit(holes[7:], exposure=days[7:]).score(holes[:7], exposure=days[:7])
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(
            estimator, COUNTS * mask, cv=2, params={"mask": mask, "exposure": days}
        )
    assert found[0] == pytest.approx(expected)
    with pytest.raises(TypeError, match="cross_validate or select_model"):
        GridSearchCV(estimator, {"rank": [1]}, cv=2).fit(
            tlog.from_table(LONG, ["who", "what"], "n")
        )


def test_version_2_pickles_load_whole():
    stored = pickle.loads((Path(__file__).parents[1] / "data" / "version_2.pickle").read_bytes())
    for name, (estimator, tensor, sizes, expected) in stored["fits"].items():
        model = estimator.decomposition_
        found = [tlog.bic(tensor, model), *tlog.fold_in(tensor, model, **sizes).to_tensor().ravel()]
        np.testing.assert_allclose(found, expected, atol=2e-3, err_msg=name)
        assert estimator.fit_transform(tensor).shape == model.shape
    texts = stored["texts"]
    texts["ranking"] = texts["ranking"][:-1] + ", ndcg={}, map={})"  # the pickle has neither
    assert {name: as_released(item) for name, item in stored["others"].items()} == texts
