"""Run threads over blocks of cells, with BLAS held to one thread meanwhile."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

Library = Any  # a threadpoolctl.LibController

Item = TypeVar("Item")
Result = TypeVar("Result")

_ITEMS_PER_THREAD = 16  # per batch: bounds both waiting results and the delay of Ctrl-C
_local = threading.local()


def _free_openblas() -> None:
    """Release OpenBLAS, which heeds only the limit of the thread that controls it."""
    threadpoolctl.OpenBLASController.clear_controlling_thread(force=True)


def _set_limits(libraries: Sequence[Library], counts: Sequence[int]) -> None:
    """Take control of the limits for this call only, so that no thread is left owning them."""
    _free_openblas()
    for library, count in zip(libraries, counts, strict=True):
        library.set_num_threads(count)
    _free_openblas()


def _limit_is_per_thread(library: Library) -> bool:
    """Tell whether each thread has its own limit, as in MKL."""
    _free_openblas()
    return bool(library.info(debugging_info=True)["thread_limit_scope"] == "current_thread")


@cache
def _libraries() -> tuple[list[Library], list[Library]]:
    """Return the libraries whose limit holds for the process, and those with one per thread."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    per_thread = list(filter(_limit_is_per_thread, found))
    return [library for library in found if library not in per_thread], per_thread


class BlasHold:
    """This counts overlapping fits, so that the last to end restores the process's limits."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._shared_limits: list[int] = []

    def limit_this_thread(self) -> None:
        with self._lock:
            per_thread = _libraries()[1]
            _set_limits(per_thread, [1] * len(per_thread))

    @contextmanager
    def held(self) -> Iterator[int]:
        """Hold BLAS to one thread, and give the number that it was allowed before."""
        with self._lock:
            shared, per_thread = _libraries()
            if self._holders == 0:
                self._shared_limits = [library.num_threads for library in shared]
            own_limits = [library.num_threads for library in per_thread]
            _set_limits(shared + per_thread, [1] * len(shared + per_thread))
            self._holders += 1
        try:
            # The most of any library: some packages bundle a BLAS that only has one thread.
            yield max(self._shared_limits + own_limits, default=sys.maxsize)
        finally:
            with self._lock:
                self._holders -= 1
                _set_limits(per_thread, own_limits)
                if self._holders == 0:
                    _set_limits(shared, self._shared_limits)


_blas = BlasHold()


def _allowed_threads(blas_limit: int) -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [blas_limit, len(affinity(0)) if affinity else os.cpu_count() or 1]
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit():
        limits.append(int(requested))
    return max(1, min(limits))


@contextmanager
def threaded() -> Iterator[None]:
    """Let `map_in_order` use threads, all of which end with the outermost block."""
    if getattr(_local, "team", None):
        yield
        return
    with _blas.held() as blas_limit:
        n_threads = _allowed_threads(blas_limit)
        with ThreadPoolExecutor(max(1, n_threads - 1), initializer=_blas.limit_this_thread) as pool:
            _local.team = pool, n_threads
            try:
                yield
            finally:
                _local.team = None


def map_in_order(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield results in order, so that sums do not depend on the number of threads."""
    pool, n_threads = getattr(_local, "team", None) or (None, 1)
    if pool is None or min(n_threads, len(items)) < 2:
        yield from map(function, items)
        return
    for start in range(0, len(items), n_threads * _ITEMS_PER_THREAD):
        batch = items[start : start + n_threads * _ITEMS_PER_THREAD]
        yield from _share_out(function, batch, pool, min(n_threads, len(batch)))


def _share_out(
    function: Callable[[Item], Result],
    batch: Sequence[Item],
    pool: ThreadPoolExecutor,
    n_threads: int,
) -> list[Result]:
    results: list[Any] = [None] * len(batch)
    waiting = list(range(len(batch)))

    def work() -> None:
        while True:
            try:
                position = waiting.pop()
            except IndexError:
                return
            results[position] = function(batch[position])

    # Each thread has its own settings for overflow, and should follow the caller's.
    helpers = [pool.submit(np.errstate(**np.geterr())(work)) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        waiting.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
