"""Deciding whether to use the numba kernels, and doing without them if they fail."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache
from typing import TypeVar

from .notices import warn

Result = TypeVar("Result")

SWITCH = "TENSORLY_LOGISTIC_NUMBA"
FEWEST_CELLS = 1 << 17  # below this, loading numba takes longer than it saves
_failures: list[str] = []  # after one, the process keeps to NumPy


@cache
def _can_compile() -> bool:
    """Whether numba is installed, and its compiler switched on."""
    try:
        import numba
    except ImportError:
        return False
    return not numba.config.DISABLE_JIT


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
    try:
        return work(_can_compile())
    except Exception as error:  # a damaged cache or compiler can raise anything
        result = work(False)  # an error that is not numba's comes up again here
        _failures.append(f"{type(error).__name__}: {error}".splitlines()[0])
    warn(
        f"The numba kernels failed ({_failures[0]}), so the slower NumPy ones are used. "
        "Delete the .nbi and .nbc files in numba's cache, or reinstall numba.",
        UserWarning,
    )
    return result
