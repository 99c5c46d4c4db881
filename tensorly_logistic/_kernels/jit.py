"""The numba kernels are used once they are worth compiling, and done without if they fail."""

from __future__ import annotations

import hashlib
import logging
import os
import platform
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from .._util.notices import warn
from .._util.sources import PACKAGE, source_digest
from .._util.threads import call_totals

Result = TypeVar("Result")

SWITCH = "TENSORLY_LOGISTIC_NUMBA"
FEWEST_CELLS = 1 << 17  # below this, even loading compiled kernels takes longer than it saves
# Compiling takes about this long. A call that first waits as long is at most twice as slow.
_COMPILING_SECONDS = 20.0

_failures: list[str] = []  # after one, the process keeps to NumPy


@cache
def _can_compile() -> bool:
    """Tell whether numba is installed, and its compiler switched on."""
    try:
        import numba
    except ImportError:
        return False
    return not numba.config.DISABLE_JIT


def _markers() -> list[Path]:
    """Return where a file may say that numba's cache is complete, since importing it is slow."""
    if (numba := find_spec("numba")) is None or numba.origin is None:
        return []
    stamps = [sys.version, platform.machine(), os.path.getmtime(numba.origin), source_digest()]
    digest = hashlib.sha256(repr(stamps).encode()).hexdigest()
    own = os.environ.get("NUMBA_CACHE_DIR")
    folders: list[str | Path] = (
        [own] if own else [PACKAGE / "__pycache__", os.path.expanduser("~/.cache/numba")]
    )
    return [Path(folder, f"tensorly_logistic_{digest[:16]}.compiled") for folder in folders]


@cache
def _is_compiled() -> bool:
    return any(map(os.path.exists, _markers()))


@cache
def _compile() -> None:
    import_module(".ahead", __package__).compile_all()
    for marker in _markers():
        with suppress(OSError):
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.touch()
            break


def is_ready(is_forced: bool) -> bool:
    """Tell whether the kernels can be used, after compiling them if this call has earned that."""
    if _is_compiled() or _compile.cache_info().currsize:
        return _can_compile()
    if not (is_forced or call_totals()["numpy_seconds"] > _COMPILING_SECONDS) or not _can_compile():
        return False
    if not is_forced:
        logging.getLogger("tensorly_logistic").warning(
            "This is a long fit, so tensorly-logistic now compiles its numba kernels. That takes "
            "about 20 seconds, once for this environment."
        )
    _compile()
    return True


def _raise_any_interrupt(error: BaseException | None, outer: BaseException | None) -> None:
    """Raise the Ctrl-C or exit that numba wraps in a SystemError, if it arrives during a call."""
    while error is not None and error is not outer:
        if not isinstance(error, Exception):
            raise error from None
        error = error.__cause__ or error.__context__


def with_kernels(n_cells: int, work: Callable[[bool], Result]) -> Result:
    """Run ``work`` with True where compiled kernels help and work, or else with False."""
    setting = os.environ.get(SWITCH, "auto") or "auto"
    if setting not in ("0", "1", "auto"):
        raise ValueError(f"{SWITCH} must be 0, 1 or auto, not {setting!r}.")
    if setting == "0" or _failures or (setting == "auto" and n_cells < FEWEST_CELLS):
        return work(False)
    if setting == "1" and not _can_compile():
        raise ImportError(
            f"{SWITCH}=1 needs numba, from the 'fast' extra, without NUMBA_DISABLE_JIT. "
            "Install it, or unset this."
        )
    outer = sys.exc_info()[1]
    try:
        if is_ready(setting == "1"):
            return work(True)
    except Exception as error:  # a damaged cache or compiler can raise anything
        _raise_any_interrupt(error, outer)
        result = work(False)  # an error that is not numba's comes up again here
        _failures.append(f"{type(error).__name__}: {error}".splitlines()[0])
        warn(
            f"The numba kernels failed ({_failures[0]}), so the slower NumPy ones are used. "
            "Delete the .nbi and .nbc files in numba's cache, or reinstall numba.",
            UserWarning,
        )
        return result
    start, result = time.perf_counter(), work(False)
    call_totals()["numpy_seconds"] += time.perf_counter() - start
    return result
