"""Check arguments and sizes, with errors that name the fix, and show warnings and progress."""

from __future__ import annotations

import importlib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .backend import to_host

RandomState = int | np.random.RandomState | np.random.Generator | None

_OPTIONAL_PACKAGES = (
    "anndata",
    "networkx",
    "igraph",
    "dask",
    "pandas",
    "polars",
    "pyarrow",
    "pyttb",
    "scipy",
    "sparse",
    "xarray",
)

MAX_ORDER = 24
MAX_RANK = 4096
MAX_BAYESIAN_RANK = 128  # a pass costs the square of the rank for each cell
_ALWAYS_ALLOWED_RANK = 1000  # on any shape, however few components it could use
_WORKING_COPIES = 40  # of the parameters: 24 in the quasi-Newton memory, and temporaries
_MINIBATCH_COPIES = 10
_BYTES_PER_CELL = 24  # a dense result in double precision, and its temporaries
_WITHOUT_POSTERIOR = (
    "Larger models fit with logistic_parafac or boolean_parafac, or as sparse ones with a "
    "given ratio or bound."
)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_PACKAGE = __name__.partition(".")[0]


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and bool(np.isfinite(float(value)))
    )


def check_integer(name: str, value: Any, least: int) -> int:
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, least: float = 0, most: float = np.inf) -> float:
    if not is_number(value) or not least <= value <= most:
        limits = f"of at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be a finite number {limits}, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, (numbers.Integral, np.bool_)) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, choices))}.")
    return value


def as_list(value: Any) -> list[Any]:
    """Return a list: of nothing for None, of a single value, or of a mapping's true keys."""
    if value is None:
        return []
    if isinstance(value, Mapping):
        return [key for key, flag in value.items() if check_flag(f"The entry for {key!r}", flag)]
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def seed_from(random_state: RandomState) -> int:
    """Return a seed, which for None is fixed, so that calls repeat without global state."""
    if random_state is None:
        return 0
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if not is_integer(random_state) or random_state < 0:
        raise ValueError(
            "random_state must be None, a non-negative integer, or a NumPy Generator or "
            f"RandomState, not {random_state!r}."
        )
    return int(random_state)


def package_of(value: Any) -> str:
    """Name the optional library that a value comes from, without importing any."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((p for p in packages if p in _OPTIONAL_PACKAGES), "")


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from tensorly-logistic's {extra!r} extra. "
            f'In a checkout, run: pip install ".[{extra}]"'
        ) from error


def mode_operand(matrix_or_vector: Any, shape: tuple[int, ...], mode: int) -> np.ndarray:
    """Return the second argument of a mode product on the host, if its shape fits the mode."""
    other = to_host(matrix_or_vector)
    if other.ndim not in (1, 2) or other.shape[-1] != shape[mode]:
        raise ValueError(
            f"mode_dot needs a vector or a matrix with a column for each of the "
            f"{shape[mode]} slices of mode {mode}, not shape {other.shape}."
        )
    return other


def is_auto(value: Any) -> bool:
    """Tell whether an option is "auto", which an array cannot be compared with."""
    return isinstance(value, str) and value == "auto"


def available_memory() -> int:
    """Return the machine's memory in bytes, or the container's share of it."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # as on Windows
        return 64 * 10**9
    for path in _CONTAINER_LIMITS:
        try:
            memory = min(memory, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return memory


def _check_memory(needed: int, what: str, fix: str) -> None:
    if needed > 1 << 26 and needed > (memory := available_memory()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.0f} GB, more than this machine's "
            f"{memory / 1e9:,.0f} GB. {fix}"
        )


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"The tensor needs at least 2 modes, but has shape {shape}. Reshape it.")
    if len(shape) > MAX_ORDER:
        raise ValueError(
            f"The tensor has {len(shape)} modes, and the limit on the order is {MAX_ORDER}. "
            "Merge some modes with reshape."
        )
    if 0 in shape:
        raise ValueError(
            f"The tensor is empty: it has shape {shape}. If it is from a file, check the separator."
        )
    if math.prod(shape) >= 2**63:
        raise ValueError(f"Shape {shape} has more than 2**63 cells. Drop or merge rare labels.")


def check_dense_result(shape: Sequence[int]) -> None:
    _check_memory(
        _BYTES_PER_CELL * math.prod(shape),
        f"A dense result of shape {tuple(shape)}",
        "Ask for some cells with indices=, or for the likeliest ones with most_probable.",
    )


def check_fit_size(
    shape: Sequence[int], rank: int, with_posterior: bool = False, by_minibatches: bool = False
) -> None:
    """Refuse a fit beyond the memory, or a rank beyond the fibres along the longest mode."""
    useful = math.prod(shape) // max(shape)
    limit = (
        MAX_BAYESIAN_RANK if with_posterior else min(MAX_RANK, max(_ALWAYS_ALLOWED_RANK, useful))
    )
    others = f" {_WITHOUT_POSTERIOR}" if with_posterior else ""
    if rank > limit:
        whose = "a fit that weighs evidence" if with_posterior else f"a tensor of shape {(*shape,)}"
        raise ValueError(
            f"rank={rank} exceeds the limit of {limit} for {whose}. Lower the rank.{others}"
        )
    per_row = rank * (rank + 3) // 2 if with_posterior else rank  # a mean and a covariance
    _check_memory(
        8 * (_MINIBATCH_COPIES if by_minibatches else _WORKING_COPIES) * sum(shape) * per_row,
        f"Fitting the {'posterior' if with_posterior else 'factors'} of shape {tuple(shape)} "
        f"at rank {rank}",
        f"Lower the rank, or drop slices that hold no data.{others}",
    )


def holds_posterior(shape: Sequence[int], rank: int) -> bool:
    """Tell whether a fit with a matrix of rank by rank for each slice is within the limits."""
    try:
        check_fit_size(shape, rank, with_posterior=True)
    except (ValueError, MemoryError):
        return False
    return True


def check_core_size(n_entries: int, n_loadings: int) -> None:
    _check_memory(
        8 * _WORKING_COPIES * (n_entries + n_loadings),
        f"Fitting a core of {n_entries:,} entries and {n_loadings:,} loadings",
        "Lower the ranks, or give long modes a factor by adding them to modes.",
    )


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
