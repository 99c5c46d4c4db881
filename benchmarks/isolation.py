"""Running a measurement in a process of its own, for its own threads and peak memory."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch


def isolated(
    function: Callable[..., Any], *args: Any, threads: int | None = None, numba: bool = True
) -> Any:
    settings = {"TENSORLY_LOGISTIC_NUMBA": "auto" if numba else "0"}
    if threads is not None:
        settings |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
    spawn = multiprocessing.get_context("spawn")
    with (
        patch.dict(os.environ, settings),
        ProcessPoolExecutor(1, spawn, warnings.simplefilter, ["ignore"]) as pool,
    ):
        return pool.submit(function, *args).result()


def _megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) * 1024 / 1e6


@contextmanager
def peak_memory() -> Iterator[list[float]]:
    """Afterwards the list holds the block's peak growth in resident MB. Needs Linux."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, growth = _megabytes("VmRSS"), []
    yield growth
    growth.append(_megabytes("VmHWM") - before)
