"""Fetching pinned files into a cache."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from .._core.runtime.files import atomic_write

SOURCE = (
    "https://raw.githubusercontent.com/probcomp/hierarchical-irm/"
    "b84686071dc6c4e19a261c23422dbc16c279a718/examples/datasets/"
)
SHA256 = {
    "dnations.mat": "c8317e39bdf831957a3b3748c8b9135ea44f4d5afad2f735e0d61bef9fd7f5ab",
    "alyawarradata.mat": "0e3b39e139291e4efd5e62faa55896ca96c70cd0c925da0d0a3b92d330883cb0",
    "uml.mat": "451db269162875d0f6ca00e0ffddee2e26f4781770cd98fdfcea5210756bb5f6",
}
_TIMEOUT = 30

DataHome = str | os.PathLike[str] | None


def cache_folder(data_home: DataHome) -> Path:
    folder = data_home or os.environ.get("TENSORLY_LOGISTIC_DATA") or "~/.cache/tensorly-logistic"
    return Path(folder).expanduser()


def cached_file(name: str, data_home: DataHome) -> Path:
    """The path of a verified copy, which is downloaded if there is none."""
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

    try:
        with urlopen(SOURCE + name, timeout=_TIMEOUT) as response:
            content = response.read()
        if hashlib.sha256(content).hexdigest() != SHA256[name]:
            raise OSError("what arrived fails its SHA-256 check")
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            stream.write(content)
    except (OSError, HTTPException) as error:
        raise OSError(
            f"Could not fetch {name} ({error}). Download {SOURCE + name} and save it as {path}, "
            "or point data_home= or TENSORLY_LOGISTIC_DATA at a folder that holds it."
        ) from error
