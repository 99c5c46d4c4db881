"""Run threads over blocks of cells, with BLAS held to one thread meanwhile."""

from __future__ import annotations

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from .blas import BlasHold

Item = TypeVar("Item")
Result = TypeVar("Result")

_ITEMS_PER_THREAD = 16  # per batch: bounds both waiting results and the delay of Ctrl-C
_local = threading.local()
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
            _local.team, _local.totals = (pool, n_threads), defaultdict(float)
            try:
                yield
            finally:
                _local.team = _local.totals = None


def call_totals() -> dict[str, float]:
    """Return running totals that last as long as the outermost `threaded` block."""
    totals = getattr(_local, "totals", None)
    return defaultdict(float) if totals is None else totals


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

    helpers = [pool.submit(work) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        waiting.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
