"""Hold BLAS to one thread while the package's own threads share out a pass."""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import threadpoolctl

Library = Any  # a threadpoolctl.LibController


def _free_openblas() -> None:
    """Release OpenBLAS, which from threadpoolctl 3.8 on heeds only the first thread's limit."""
    if clear := getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", None):
        clear(force=True)


def _set_limits(libraries: Sequence[Library], counts: Sequence[int]) -> None:
    """Take control of the limits for this call only, so that no thread is left owning them."""
    _free_openblas()
    for library, count in zip(libraries, counts, strict=True):
        library.set_num_threads(count)
    _free_openblas()


def _limit_is_per_thread(library: Library) -> bool:
    """Tell whether each thread has its own limit, as in MKL. Older releases cannot, so say no."""
    if "debugging_info" not in inspect.signature(library.info).parameters:
        return False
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
