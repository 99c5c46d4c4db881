import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr

import tensorly_logistic as tlog
from tests.helpers import host, planted

TENSOR = planted((12, 10, 8), 2)[0].astype("float32")
VERSION_1 = Path(__file__).parent / "data" / "version_1.npz"


@pytest.mark.parametrize("fit", [tlog.sparse_logistic_parafac, tlog.bayesian_logistic_parafac])
def test_everything_survives_under_any_backend(backend, fit, tmp_path):
    with tl.backend_context("numpy"):
        options = {"ratio": 0.8, "l2_reg": 1} if fit is tlog.sparse_logistic_parafac else {}
        model = fit(
            xr.DataArray(TENSOR, {"a": list("abcdefghijkl")}, ["a", "b", "c"]), 3, **options
        )
        tlog.save(model, tmp_path / "model")
    loaded = tlog.load(tmp_path / "model")
    assert (type(loaded), loaded.info, loaded.dims) == (type(model), model.info, model.dims)
    assert tl.is_tensor(loaded.weights)
    assert host(loaded.weights).dtype == np.float32
    np.testing.assert_equal(loaded.labels, model.labels)
    np.testing.assert_allclose(host(loaded.probabilities()), model.probabilities(), atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "é\0 "],
        [1, "1"],
        [("a", 1), ("a", 2.5)],
        [datetime.date(2024, 1, 2), None],
        pd.date_range("2024-01-01", periods=2),
        pd.date_range("2024-01-01", periods=2, tz="Europe/Paris"),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
    ],
)
def test_labels_keep_their_types(labels, tmp_path):
    model = tlog.LogisticCPTensor((None, [np.ones((2, 1))] * 2), labels=[labels, None])
    tlog.save(model, tmp_path / "m.npz")
    found = tlog.load(tmp_path / "m.npz").labels[0]
    assert [(type(x), str(x)) for x in found] == [(type(x), str(x)) for x in model.labels[0]]


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "m.npz"
    path.write_bytes(b"old")

    def run_out_of_space(stream, **arrays):
        stream.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez_compressed", run_out_of_space)
    with pytest.raises(OSError, match="disk full"):
        tlog.save((None, [np.ones((2, 1))] * 2), path)
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, b"old")]


def test_a_version_1_file_opens_whole():
    model = tlog.load(VERSION_1)
    expected = json.loads(VERSION_1.with_suffix(".json").read_text())
    assert (model.dims, model.labels[0][1], model.link) == (("who", "day", "kind"), "b", "logit")
    assert model.labels[1][0] == np.datetime64("2024-01-01")
    assert model.info.prior == ["spike_slab", "normal", "normal"]
    cells = ([0, 3], [1, 2], [2, 0])
    np.testing.assert_allclose(model.probabilities(cells), expected["probabilities"])
    np.testing.assert_allclose(model.logit_std(cells), expected["logit_std"])
    np.testing.assert_allclose(model.inclusion_probabilities[0][:2], expected["inclusion"])


def test_bad_files_get_clear_errors(tmp_path):
    path, content = tmp_path / "m.npz", VERSION_1.read_bytes()
    for damaged in (b"", content[:40], content[:-30], content[:300] + bytes(50) + content[350:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            tlog.load(path)
    for write in (lambda: path.write_text("a,b"), lambda: np.savez(path, x=[1])):
        write()
        with pytest.raises(ValueError, match="not a model saved by"):
            tlog.load(path)
    header = json.dumps({"format": "tensorly-logistic", "version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        tlog.load(path)
