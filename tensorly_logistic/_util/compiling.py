"""Compile numba kernels. Import this only where `jit.with_kernels` allows them.

Kernels release the GIL and start no threads: `threads` spreads the boxes over the cores.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from .sources import source_digest

_FLAGS = {"nogil": True, "fastmath": True, "error_model": "numpy"}

inlined = numba.njit(inline="always", **_FLAGS)


def kernel(function: Callable[..., Any], compiler: Any = numba.njit) -> Any:
    """Compile a function, by default on first use, and cache its machine code on disk.

    numba names the cache after the function and watches only the function's own file. A digest
    in the name makes it watch every file whose code or constants the kernel can contain.
    """
    try:
        function.__qualname__ += "_" + source_digest()
        return compiler(cache=True, **_FLAGS)(function)
    except (OSError, RuntimeError):  # there are no sources to read, or no folder to cache in
        return compiler(**_FLAGS)(function)


@cache
def c_function(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function now, so that other kernels can call it by its ``address``."""
    return kernel(function, lambda nogil, **flags: numba.cfunc(signature, **flags))
