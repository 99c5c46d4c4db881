import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorly_logistic as tlog
from tests.helpers import planted, random_mask

COORDS = {
    "who": [f"<b>${k}$</b>" for k in range(14)],
    "day": pd.date_range("2024-01-01", periods=12),
    "code": np.arange(10)[::-1] * 10,
}
ARRAY = xr.DataArray(planted((14, 12, 10), 2)[0], COORDS)
MASK = ARRAY.copy(data=random_mask(ARRAY.shape))
MODEL = tlog.logistic_parafac(ARRAY, 2, l2_reg=1)


def shuffled(array):
    return array.transpose("code", "who", "day").isel(
        who=slice(None, None, -1), day=np.roll(range(12), 3)
    )


def test_labels_reach_frames_clusters_and_summaries():
    frame = MODEL.to_dataframes()["day"]
    assert frame.index.equals(COORDS["day"])
    np.testing.assert_array_equal(frame, MODEL.factors[1])
    strongest = COORDS["who"][MODEL.factors[0][:, 0].argmax()]
    assert tlog.coclusters(MODEL)[0].positive[0][0] == strongest
    assert list(tlog.cluster_mode(MODEL, "who", 2).index) == COORDS["who"]
    assert f"who: {strongest}" in str(MODEL.summary())
    assert "<b>" not in MODEL._repr_html_()
    assert "&lt;b&gt;" in MODEL._repr_html_()


def test_tensors_masks_and_starts_align_by_label():
    expected = tlog.bic(ARRAY.values, MODEL, MASK.values)
    assert tlog.bic(shuffled(ARRAY), MODEL, MASK) == pytest.approx(expected)
    assert tlog.bic(ARRAY, MODEL, shuffled(MASK)) == pytest.approx(expected)
    part = np.zeros(ARRAY.shape)
    part[3:6] = 1
    assert tlog.deviance(ARRAY[3:6], MODEL) == pytest.approx(tlog.deviance(ARRAY, MODEL, part))
    xr.testing.assert_allclose(
        tlog.complete(shuffled(ARRAY), MODEL, MASK, None),
        shuffled(tlog.complete(ARRAY, MODEL, MASK, None)),
    )
    restarted = tlog.logistic_parafac(shuffled(ARRAY), 2, 0, MODEL, l2_reg=1, tol=None)
    assert tlog.deviance(ARRAY, restarted) == pytest.approx(tlog.deviance(ARRAY, MODEL))


def test_tables_align_too():
    rows = shuffled(MASK).to_dataframe("seen").query("seen").reset_index()
    listed = tlog.from_table(rows, ["day", "code", "who"])
    assert tlog.deviance(ARRAY, MODEL, listed) == pytest.approx(tlog.deviance(ARRAY, MODEL, MASK))


def test_a_bayesian_model_aligns_its_uncertainty():
    model = tlog.bayesian_logistic_parafac(ARRAY, 4)
    assert tlog.metrics.log_loss(shuffled(ARRAY), model) == pytest.approx(
        tlog.metrics.log_loss(ARRAY, model)
    )


def test_indices_take_labels():
    found = MODEL.logits((COORDS["who"][3], COORDS["day"][[5, 1]], [0, 2]))
    np.testing.assert_allclose(found, MODEL.logits()[3, [5, 1], [0, 2]])


def test_unknown_labels_are_reported():
    renamed = ARRAY.assign_coords(who=["stranger", *COORDS["who"][1:]])
    with pytest.raises(ValueError, match=r"in who that the model does not know: 'stranger'"):
        tlog.deviance(renamed, MODEL)
    with pytest.raises(ValueError, match="in who that mask does not know"):
        tlog.logistic_parafac(ARRAY, 1, mask=renamed)
    with pytest.raises(ValueError, match="'stranger'"):
        tlog.fold_in(renamed, MODEL, "day")
    with pytest.raises(ValueError, match="Rename them"):
        tlog.deviance(ARRAY.rename(who="person"), MODEL)
    with pytest.raises(ValueError, match="labels differ"):
        tlog.logistic_parafac(ARRAY[:10], 1, symmetric_modes=("who", "code"))


def test_a_dataframe_is_a_matrix():
    frame = ARRAY[:, :, 0].to_pandas().astype("boolean")
    frame.iloc[2, 3] = pd.NA
    model = tlog.logistic_parafac(frame, 1, l2_reg=1)
    completed = tlog.complete(frame, model, threshold=None)
    assert model.dims == ("who", "day")
    assert completed.index.equals(frame.index)
    assert completed.iloc[2, 3] == pytest.approx(model.probabilities()[2, 3])
    with pytest.raises(ValueError, match="from_table"):
        tlog.logistic_parafac(frame.reset_index(), 1)


def test_a_start_may_lack_some_slices():
    early = tlog.logistic_parafac(ARRAY[3:, :10], 2, l2_reg=1, main_effects=True)
    options = {"l2_reg": 1, "main_effects": True}
    grown = tlog.logistic_parafac(shuffled(ARRAY), 2, init=early, **options)
    assert grown.info.objective == pytest.approx(
        tlog.logistic_parafac(ARRAY, 2, **options).info.objective, rel=1e-3
    )
    with pytest.raises(ValueError, match="of who, a mode that is fixed"):
        tlog.logistic_parafac(ARRAY, 2, init=early, fixed_modes=["who"])
    with pytest.raises(ValueError, match="shares no label"):
        tlog.logistic_parafac(ARRAY[:3], 2, init=early)
