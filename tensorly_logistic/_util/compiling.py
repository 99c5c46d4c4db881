"""Compile numba kernels. Import this only where `kernels_for` has allowed them.

Kernels release the GIL and start no threads: `map_in_order` spreads the boxes over the cores.
numba renews its cache when a kernel's own file changes, but not for the files that it imports.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba

_FLAGS = {"nogil": True, "fastmath": True, "error_model": "numpy"}

inlined = numba.njit(inline="always", **_FLAGS)


def kernel(function: Callable[..., Any], compiler: Any = numba.njit) -> Any:
    """Compile a function, by default on first use, and cache its machine code on disk."""
    try:
        return compiler(cache=True, **_FLAGS)(function)
    except RuntimeError:  # numba can write to no folder, not even in the user's home
        return compiler(**_FLAGS)(function)


@cache
def c_function(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function now, so that other kernels can call it by its ``address``."""
    return kernel(function, lambda nogil, **flags: numba.cfunc(signature, **flags))
