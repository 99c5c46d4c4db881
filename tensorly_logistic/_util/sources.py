"""Fingerprint a module's source and all that it imports from its own package."""

from __future__ import annotations

import ast
import hashlib
from functools import cache
from pathlib import Path


@cache
def _imported_files(path: Path) -> list[Path]:
    """Return the files that a module's top-level relative imports refer to."""
    found = []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found += [target.with_suffix(".py"), *(target / f"{n.name}.py" for n in node.names)]
    return [file for file in found if file.is_file()]


@cache
def source_digest(path: Path) -> str:
    """Return a hash that changes when the file, or any that it imports even indirectly, does."""
    files = [path]
    for file in files:
        files += [new for new in dict.fromkeys(_imported_files(file)) if new not in files]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
