import contextlib
import datetime
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr

import tensorly_logistic as tlog
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._model.base import spec_of
from tensorly_logistic._model.record import FitRecord
from tensorly_logistic._objective.spec import Spec
from tensorly_logistic._storage import schema
from tests.helpers import as_released, host, planted

TENSOR = planted((12, 10, 8), 2)[0].astype("float32")
VERSION_1 = Path(__file__).parents[1] / "data" / "version_1.npz"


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


def test_the_header_is_strict_json(tmp_path):
    labels = [pd.cut([0, 9], [-np.inf, 5, np.inf]), [np.nan, "x"]]
    model = tlog.LogisticCPTensor((None, [np.ones((2, 1))] * 2), labels=labels, info={"a": np.inf})
    tlog.save(model, tmp_path / "m.npz")
    json.loads(np.load(tmp_path / "m.npz")["header"].tobytes(), parse_constant=pytest.fail)
    loaded = tlog.load(tmp_path / "m.npz")
    assert (str(loaded.labels), loaded.info) == (str(model.labels), {"a": np.inf})


@pytest.mark.parametrize(
    ("kind", "codec", "elsewhere"),
    [
        (Spec, schema._SPEC, {"family", "family_name", "effect_modes", "optional_effects"}),
        (FitRecord, schema.RECORD, {"factors"}),
    ],
)
def test_the_schema_names_every_field(kind, codec, elsewhere):
    blank = kind(Bernoulli()) if kind is Spec else kind()
    assert set(codec.dump(blank)) == set(vars(blank)) - elsewhere


def test_a_pickle_keeps_what_users_add_and_their_gradients():
    model = tlog.load(VERSION_1).to("pytorch")
    model.note = "mine"
    model.weights.requires_grad_()
    twin = pickle.loads(pickle.dumps(model))
    assert (twin.note, twin.weights.requires_grad) == ("mine", True)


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


def test_version_1_pickles_load_whole():
    stored = pickle.loads(VERSION_1.with_suffix(".pickle").read_bytes())
    for name, estimator in stored["estimators"].items():
        model, tensor = estimator.decomposition_, stored["tensor"]
        np.testing.assert_allclose(model.probabilities(), stored["probabilities"][name])
        tensor = tensor if len(model.shape) == 3 else tensor[:, :, 0]
        assert tlog.deviance(tensor, estimator.fit_transform(tensor)) > 0
    assert {name: as_released(item) for name, item in stored["others"].items()} == stored["texts"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_saving_keeps_permissions_and_links(tmp_path):
    real, soft, hard = (tmp_path / name for name in ("real", "soft", "hard"))
    real.touch()
    real.chmod(0o640)
    soft.symlink_to(real)
    tlog.save((None, [np.ones((2, 1))] * 2), soft)
    assert (soft.is_symlink(), real.stat().st_mode & 0o777, tlog.load(real).shape) == (
        True,
        0o640,
        (2, 2),
    )
    os.link(real, hard)
    tlog.save((None, [np.ones((3, 1))] * 2), hard)
    assert tlog.load(real).shape == (3, 3)


def test_no_flipped_bit_goes_unnoticed(tmp_path):
    content, path = VERSION_1.read_bytes(), tmp_path / "m.npz"
    expected, directory = pickle.dumps(tlog.load(VERSION_1)), content.index(b"PK\1\2")
    for place in [*range(0, directory, 7), *range(directory, len(content))]:
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        with contextlib.suppress(ValueError):
            assert pickle.dumps(tlog.load(path)) == expected


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "changes",
    [
        {"labels_1": None},
        {
            f"{name}_{m}": None
            for name in ("covariances", "inclusion_probabilities")
            for m in range(3)
        },
        {"covariances_1": npy(np.ones((1, 1, 1)))},
        {"weights": npy(np.ones(9))},
        {
            "factors_0": npy(np.ones((4, 1))).replace(
                b"(4, 1), }" + b" " * 20, b"(4, 1" + b"0" * 20 + b"), }"
            )
        },
        {"factors_0": b"no array"},
        {"header": npy(np.frombuffer(b"[" * 50000, np.uint8))},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_malformed_members_get_the_error_of_load(changes, tmp_path):
    tlog.save(tlog.load(VERSION_1), tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        for name in good.namelist():
            if (content := changes.get(name[:-4], good.read(name))) is not None:
                bad.writestr(name, content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        tlog.load(tmp_path / "bad")


def test_a_version_3_file_opens_whole():
    model = tlog.load(VERSION_1.with_name("version_3_sparse.npz"))
    assert model.info.support_from == "evidence"
    members = [np.flatnonzero(p[:, 0] > 0.5).tolist() for p in model.inclusion_probabilities]
    assert members == [[0, 1, 2, 3, 4, 5], [0, 1, 2, 3], [0, 1, 2]]
    np.testing.assert_allclose(model.probabilities(([0, 9], [0, 9], [0, 5])), [0.9, 0.1], atol=0.06)
    assert spec_of(model).cell_weights.ravel().tolist() == [1, 1, 1, 2, 2, 2]


def test_a_version_3_file_keeps_its_side_information():
    model = tlog.load(Path(__file__).parents[1] / "data/version_3_side.npz")
    assert model.coefficient_interval()["dose"] == pytest.approx((0.2389, 0.4048), abs=1e-4)
    new = tlog.fold_in(np.full((1, 12), np.nan), model, features={0: [0.5]})
    np.testing.assert_allclose(new.mean()[0, :3], [1.05, 2.413, 1.767], atol=1e-3)
