"""How numba kernels are compiled. Import this only where `jit.with_kernels` allows them.

Kernels release the GIL and start no threads: `threads` spreads the boxes over the cores.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

_FLAGS = {"nogil": True, "fastmath": True, "error_model": "numpy"}
inlined = numba.njit(inline="always", **_FLAGS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(**_FLAGS)(function)
