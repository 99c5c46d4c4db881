"""Deciding whether to use the numba kernels."""

from __future__ import annotations

import os
from functools import cache
from types import ModuleType

SWITCH = "TENSORLY_LOGISTIC_NUMBA"
_FEWEST_CELLS = 1 << 17  # below this, loading numba takes longer than it saves


@cache
def _load() -> ModuleType | None:
    try:
        from . import compiled
    except ImportError:
        return None
    return compiled


def kernels_for(n_cells: int) -> ModuleType | None:
    setting = os.environ.get(SWITCH, "auto") or "auto"
    if setting not in ("0", "1", "auto"):
        raise ValueError(f"{SWITCH} must be 0, 1 or auto, not {setting!r}.")
    if setting == "0" or (setting == "auto" and n_cells < _FEWEST_CELLS):
        return None
    if setting == "1" and _load() is None:
        raise ImportError(
            f"{SWITCH}=1 needs numba, from the 'fast' extra. Install it, or unset this."
        )
    return _load()
