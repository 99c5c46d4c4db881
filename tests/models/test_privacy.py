"""A file that is saved with the defaults gives away nobody's record."""

import json

import numpy as np
import pytest

import tensorly_logistic as tlog
from tests import releases

RNG = np.random.default_rng(0)
AGE, SECRET = RNG.uniform(20, 70, 90), RNG.integers(3, 40, (90, 1)).astype(float)
LOGITS = np.outer(np.cos(AGE / 10), 2 * RNG.normal(size=25))
ONES = RNG.logistic(size=LOGITS.shape) < LOGITS
COUNTS = RNG.binomial(SECRET.astype(int), 1 / (1 + np.exp(-LOGITS)))
FITS = {
    "covariates": lambda: tlog.logistic_parafac(ONES, 1, covariates={"income": SECRET}),
    "cell_weights": lambda: tlog.logistic_parafac(ONES, 1, cell_weights=SECRET),
    "trials": lambda: tlog.generalized_parafac(COUNTS, 1, "binomial", trials=SECRET),
    "exposure": lambda: tlog.generalized_parafac(COUNTS, 1, "poisson", exposure=SECRET),
}


def saved(model, folder):
    tlog.save(model, folder / "m.npz")
    return tlog.load(folder / "m.npz"), dict(np.load(folder / "m.npz"))


@pytest.mark.parametrize("name", FITS)
def test_numbers_by_cell_stay_out_and_are_asked_for_by_name(name, tmp_path):
    model, tensor = FITS[name](), COUNTS if name in ("trials", "exposure") else ONES
    loaded, arrays = saved(model, tmp_path)
    assert len(json.dumps(json.loads(arrays["header"].tobytes()) | {"info": None})) < 4000
    for array in (each for each in arrays.values() if each.shape[:1] == (90,)):
        columns = [column for column in array.reshape(90, -1).T if np.ptp(column)]
        assert all(abs(np.corrcoef(column, SECRET[:, 0])[0, 1]) < 0.9 for column in columns)
    with pytest.raises(ValueError, match=f"saved without its {name}"):
        tlog.fold_in(tensor[:9], loaded)
    known = {name: {"income": SECRET[:9]} if name == "covariates" else SECRET[:9]}
    found, expected = (tlog.fold_in(tensor[:9], each, **known).mean() for each in (loaded, model))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_one_number_for_all_cells_is_kept(tmp_path):
    model = tlog.generalized_parafac(COUNTS, 1, "binomial", trials=40, l2_reg=1)
    np.testing.assert_allclose(saved(model, tmp_path)[0].mean(), model.mean())
    with pytest.raises(ValueError, match="lacks no trials"):
        tlog.load(tmp_path / "m.npz", trials=SECRET)


@pytest.mark.parametrize("source", ["features", "positions"])
def test_no_landmark_is_an_entity(source, tmp_path):
    model = tlog.bayesian_logistic_parafac(ONES, 2, **{source: {0: AGE}})
    loaded, arrays = saved(model, tmp_path)
    landmarks = [
        np.sort(v.ravel()) for k, v in arrays.items() if k.endswith("landmarks") and v.size
    ]
    assert landmarks
    for points in landmarks:  # they are evenly spaced, so they tell only the range
        np.testing.assert_allclose(np.diff(points), np.diff(points).mean())
    new = tlog.fold_in(np.full(ONES.shape, np.nan), loaded, **{source: {0: AGE}})
    assert np.corrcoef(new.logits().ravel(), LOGITS.ravel())[0, 1] > 0.9


def test_an_older_model_is_saved_without_the_entities_that_were_its_landmarks(tmp_path):
    old = tlog.load(releases.DATA / "version_3_side.npz")
    loaded, arrays = saved(old, tmp_path)
    assert not any(array.size for name, array in arrays.items() if name.endswith("landmarks"))
    with pytest.raises(ValueError, match="saved without its entities' features"):
        tlog.fold_in(np.full((1, 12), np.nan), loaded, features={0: [0.5]})
