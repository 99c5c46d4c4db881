"""Show warnings and progress bars."""

from __future__ import annotations

import inspect
import warnings
from contextlib import nullcontext
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called into this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        _PACKAGE,
        "contextlib",
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def progress_bar(verbose: int, description: str, unit: str, total: int | None = None) -> Any:
    """Return a context that gives a terminal or notebook bar, or None when not verbose."""
    if not verbose:
        return nullcontext()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without widgets, tqdm's text bar serves notebooks too
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's monitor thread would outlive the fit

    return Bar(desc=description, unit=unit, total=total)
