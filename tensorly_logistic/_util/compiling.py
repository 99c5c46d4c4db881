"""How numba kernels are compiled. Import this only where `jit.with_kernels` allows them.

Kernels release the GIL and start no threads: `threads` spreads the boxes over the cores.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .sources import source_digest

_FLAGS = {"nogil": True, "fastmath": True, "error_model": "numpy"}

inlined = numba.njit(inline="always", **_FLAGS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and cache its machine code on disk.

    numba names the cache after the function and watches only the function's own file. A digest
    in the name makes it watch every file whose code or constants the kernel can contain.
    """
    try:
        function.__qualname__ += "_" + source_digest(Path(inspect.getfile(function)))
        return numba.njit(cache=True, **_FLAGS)(function)
    except (OSError, RuntimeError):  # there are no sources to read, or no folder to cache in
        return numba.njit(**_FLAGS)(function)
