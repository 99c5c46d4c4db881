import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io
import tensorly as tl

from tensorly_logistic import datasets
from tensorly_logistic.datasets import _real
from tests.helpers import host, real_data


def test_serology(backend):
    data = datasets.load_serology()
    levels = host(tl.datasets.load_covid19_serology().tensor)
    assert tl.is_tensor(data.tensor)
    np.testing.assert_array_equal(
        host(data.tensor)[:, 2, 3], levels[:, 2, 3] > levels[:, 2, 3].mean()
    )
    assert [len(ticks) for ticks in data.ticks] == [438, 6, 11]
    assert len(data.dims) == 3
    assert "Tan" in data.reference[0]


@pytest.mark.parametrize(
    ("name", "shape", "ones"),
    [
        ("nations", (14, 14, 56), 2024),
        ("kinship", (104, 104, 26), 10790),
        ("umls", (135, 135, 49), 6752),
    ],
)
@pytest.mark.real_data
def test_fetched_data(name, shape, ones):
    data = real_data(name)
    assert data.tensor.shape == shape == tuple(map(len, data.ticks))
    assert np.nansum(data.tensor) == ones


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up Kinship file on a loopback server."""
    file = tmp_path / "alyawarradata.mat"
    scipy.io.savemat(file, {"Rs": np.ones((3, 3, 2))})
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setattr(_real, "_RETRIES", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_real, "SOURCE", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setitem(_real.SHA256, file.name, hashlib.sha256(file.read_bytes()).hexdigest())
    yield file
    server.shutdown()
    server.server_close()


def test_download_is_cached(served, tmp_path, monkeypatch):
    assert datasets.fetch_kinship(tmp_path / "cache").tensor.shape == (3, 3, 2)
    served.unlink()
    monkeypatch.setenv("TENSORLY_LOGISTIC_DATA", str(tmp_path / "cache"))
    assert datasets.fetch_kinship().tensor.shape == (3, 3, 2)
    assert [path.name for path in (tmp_path / "cache").iterdir()] == [served.name]


def test_damaged_files_are_refused(served, tmp_path):
    served.write_bytes(b"something else")
    with pytest.raises(OSError, match="SHA256"):
        datasets.fetch_kinship(tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())


def test_a_damaged_copy_is_fetched_again(served, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / served.name).write_bytes(b"half")
    assert datasets.fetch_kinship(tmp_path / "cache").tensor.shape == (3, 3, 2)


def test_a_failed_download_says_what_to_put_where(served, tmp_path):
    with pytest.raises(OSError, match=r"Download http.*uml\.mat and save it as .*cache.uml\.mat"):
        datasets.fetch_umls(tmp_path / "cache")


@pytest.mark.parametrize(
    ("name", "counts"), [("codex_s", (32888, 1827, 1828)), ("wn18rr", (86835, 3034, 3134))]
)
@pytest.mark.real_data
def test_graphs_have_their_published_splits(name, counts):
    data = real_data(name)
    for split, count in zip(("train", "valid", "test"), counts, strict=True):
        assert f": {count:,} ones" in repr(data[split])
        assert data[split].labels[2].tolist() == data.ticks[0]
