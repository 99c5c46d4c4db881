"""Check arguments, with errors that name the fix."""

from __future__ import annotations

import importlib
import numbers
from collections.abc import Collection, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from .backend import to_host

RandomState = int | np.random.RandomState | np.random.Generator | None

_OPTIONAL_PACKAGES = ("dask", "pandas", "polars", "pyarrow", "pyttb", "scipy", "sparse", "xarray")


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
