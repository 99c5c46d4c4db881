"""Write files so that a failure leaves the old one in place."""

from __future__ import annotations

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def _copy_access(old: os.stat_result, draft: Path) -> None:
    with suppress(AttributeError, OSError):  # on Windows, or for another user's file
        os.chown(draft, -1, old.st_gid)
        os.chown(draft, old.st_uid, -1)
    draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file as ``open(path, "wb")`` does, following links and keeping permissions."""
    old = path.stat() if path.exists() else None
    if old is not None and not (stat.S_ISREG(old.st_mode) and os.access(path, os.W_OK)):
        with path.open("wb") as stream:  # a pipe or a device, or else the usual error
            yield stream
        return
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None and old.st_nlink > 1:  # replacing it would cut its hard links
            shutil.copyfile(draft, path)
            return
        if old is not None:
            _copy_access(old, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
