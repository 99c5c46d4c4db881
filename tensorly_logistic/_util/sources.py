"""Fingerprint the sources from which the numba kernels are built."""

from __future__ import annotations

import hashlib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


@cache
def source_digest() -> str:
    """Return a hash of the contents and dates of all files that a kernel can contain."""
    folders = ("_kernels", "_families", "_forms")
    paths = sorted(path for folder in folders for path in (PACKAGE / folder).glob("*.py"))
    stamps = [path.read_bytes() + str(path.stat().st_mtime).encode() for path in paths]
    return hashlib.sha256(b"".join(stamps)).hexdigest()[:12]
