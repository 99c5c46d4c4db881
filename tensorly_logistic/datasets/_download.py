"""Fetch pinned files into a cache."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from .._util.atomic_write import atomic_write

SOURCE = (
    "https://raw.githubusercontent.com/probcomp/hierarchical-irm/"
    "b84686071dc6c4e19a261c23422dbc16c279a718/examples/datasets/"
)
SHA256 = {
    "aucs.mpx": "9deedf656b79d4ee7367976f896e483f5a221600b1c3dea1bbc2536e1aef532c",
    "Zoo.rda": "43d6f7a85197e3f5f5e7ae92091b72fc730fe48de0bd1a4973fba953a3696255",
    "dnations.mat": "c8317e39bdf831957a3b3748c8b9135ea44f4d5afad2f735e0d61bef9fd7f5ab",
    "alyawarradata.mat": "0e3b39e139291e4efd5e62faa55896ca96c70cd0c925da0d0a3b92d330883cb0",
    "hangzhou.mat": "55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d",
    "uml.mat": "451db269162875d0f6ca00e0ffddee2e26f4781770cd98fdfcea5210756bb5f6",
    "codex-s/test.txt": "27127fcb34688c4778e88a39ef3c9b540807da846021e9d9685660ac1838aca1",
    "codex-s/test_negatives.txt": (
        "d3fb32c41f3be26d09484ace571965806f1ade0ca712551b0de684c283cdbb22"
    ),
    "codex-s/train.txt": "64f93b7f314f3936a6f65739721429db3f6a7c8f5a1e1104ec3bb544f7434f59",
    "codex-s/valid.txt": "3831c0e57daef03c3a18cdd1a72e370b496f696c5218883d35c7d2ab8a6a772c",
    "codex-s/valid_negatives.txt": (
        "c1d84860d6ee786419f1f118d0e9479c6614283b3e267afc158734389036901f"
    ),
    "WN18RR.tar.gz": "1eb9152f804c140d163462c0d49f65e5a0b30ab5fbb375c5e3353c11a6249060",
}
# Files from elsewhere, by how their names begin. Each address is pinned to a commit.
_OTHER_SOURCES = {
    "aucs": "https://raw.githubusercontent.com/cran/multinet/"
    "8b5fea840ac559cb1281d1e9bf5e6dc9a18a1e9d/inst/extdata/",
    "Zoo": "https://raw.githubusercontent.com/cran/mlbench/"
    "a6ad5ce6cccb46dcaa5df2a6e184aaae97077817/data/",
    "codex-s/": "https://raw.githubusercontent.com/tsafavi/codex/"
    "3132e426c2a6b643b70bad679905a3a6270be440/data/triples/",
    "WN18RR": "https://raw.githubusercontent.com/TimDettmers/ConvE/"
    "f3c0eb286025410fa5b4c04696c918264163d0ca/",
}
# Files whose name in the cache is not that at their source.
_ADDRESSES = {
    "hangzhou.mat": "https://raw.githubusercontent.com/xinychen/transdim/"
    "99a31275f12504f59b0c3d3debd50fea92b2e973/datasets/Hangzhou-data-set/tensor.mat"
}
_TIMEOUT = 30

DataHome = str | os.PathLike[str] | None


def cache_folder(data_home: DataHome) -> Path:
    folder = data_home or os.environ.get("TENSORLY_LOGISTIC_DATA") or "~/.cache/tensorly-logistic"
    return Path(folder).expanduser()


def cached_file(name: str, data_home: DataHome) -> Path:
    """Return the path of a verified copy, which is downloaded if there is none."""
    path = cache_folder(data_home) / name
    if not path.exists():
        _download(name, path)
    elif hashlib.sha256(path.read_bytes()).hexdigest() != SHA256[name]:
        raise OSError(
            f"{path} fails its SHA-256 check. Delete it, and it will be downloaded again."
        )
    return path


def _download(name: str, path: Path) -> None:
    from http.client import HTTPException
    from urllib.request import urlopen

    address = _ADDRESSES.get(name) or (
        next((s for start, s in _OTHER_SOURCES.items() if name.startswith(start)), SOURCE) + name
    )
    try:
        with urlopen(address, timeout=_TIMEOUT) as response:
            content = response.read()
        if hashlib.sha256(content).hexdigest() != SHA256[name]:
            raise OSError("what arrived fails its SHA-256 check")
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            stream.write(content)
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Could not fetch {name} ({error}). Download {address} and save it as {path}, "
            "or point data_home= or TENSORLY_LOGISTIC_DATA at a folder that holds it."
        ) from error
