"""A model is its arrays and a shell around them, which is how it moves and how JAX sees it."""

from __future__ import annotations

import copy
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._util.backend import (
    NUMPY,
    Placement,
    Tensor,
    Tracking,
    backend_of,
    is_tracked,
    ops_named,
    ops_of,
    result_dtype,
    to_host,
)
from .._util.checks import check_choice
from .._util.notices import warn

Arrays = dict[str, Any]  # by attribute: an array or a number, or a list or dict of them

_BACKENDS = ("numpy", "pytorch", "jax", "tensorflow", "cupy", "paddle")


def leaves(arrays: Any) -> Iterator[Any]:
    if isinstance(arrays, (Mapping, list, tuple, CPTensor)):
        for each in arrays.values() if isinstance(arrays, Mapping) else arrays:
            yield from leaves(each)
    else:
        yield arrays


def mapped(function: Callable[[Any], Any], arrays: Any) -> Any:
    if isinstance(arrays, Mapping):
        return {key: mapped(function, each) for key, each in arrays.items()}
    if isinstance(arrays, list):
        return [mapped(function, each) for each in arrays]
    return function(arrays)


def tracking_of(arrays: Arrays) -> Tracking | None:
    """Return where to compute so that gradients pass, or None if no array asks for that."""
    if (tracked := next(filter(is_tracked, leaves(arrays)), None)) is None:
        return None
    ops, first = ops_of(tracked), arrays["factors"][0]
    return Tracking(ops, result_dtype(ops_of(first).dtype(first)), ops.device(tracked))


def warn_if_cut(arrays: Any, what: str, advice: str) -> None:
    """Say so where PyTorch would lose a gradient in silence. JAX raises an error by itself."""
    if any(backend_of(each) == "pytorch" and is_tracked(each) for each in leaves(arrays)):
        warn(
            f"{what} is not differentiable, so no gradient passes through it. {advice}", UserWarning
        )


def _read_dtype(dtype: Any) -> str:
    is_torch = type(dtype).__module__ == "torch"
    name = (
        str(dtype).removeprefix("torch.")
        if is_torch or isinstance(dtype, str)
        else np.dtype(dtype).name
    )
    return check_choice("dtype", name, ("float32", "float64"))


def mover(old: Placement, backend: str | None, dtype: Any, device: Any) -> Callable[[Any], Tensor]:
    """Return a function that copies an array to a backend, float type and device."""
    ops = old.ops if backend is None else ops_named(check_choice("backend", backend, _BACKENDS))
    device = old.device if device is None and ops is old.ops else ops.find_device(device)
    new = Placement(ops, old.dtype if dtype is None else _read_dtype(dtype), device)
    if dtype is not None and new.dtype != _read_dtype(dtype):
        raise ValueError(
            "This backend or device has no float64 now. Use float32, or for JAX first call "
            "jax.config.update('jax_enable_x64', True)."
        )

    def move(array: Any) -> Tensor:
        if isinstance(array, float):
            return array
        if ops is not NUMPY and ops_of(array) is ops:
            return ops.moved(array, new.dtype, device)
        warn_if_cut(array, "A move to another backend", "Make it under torch.no_grad().")
        return new.put(to_host(array))

    return move


class _Shell:
    """This is all of a model but its arrays. JAX compiles anew for each one that differs."""

    def __init__(self, model: Any, arrays: Arrays) -> None:
        self.model, self.names = copy.copy(model), list(arrays)
        self.keys = {name: list(each) for name, each in arrays.items() if isinstance(each, dict)}
        for name in arrays:
            vars(self.model).pop("_" * (name == "coefficients") + name, None)

    def __hash__(self) -> int:
        return hash((type(self.model), self.model.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Shell) or type(self.model) is not type(other.model):
            return False
        ours, theirs = ({**vars(each.model), "": each.keys} for each in (self, other))
        return ours.keys() == theirs.keys() and all(
            _are_same(v, theirs[k]) for k, v in ours.items()
        )

    def __repr__(self) -> str:
        return f"labels and record of a {type(self.model).__name__} at {id(self.model.info):#x}"


def _are_same(first: Any, second: Any) -> bool:
    try:
        return first is second or pickle.dumps(first) == pickle.dumps(second)
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a family defined in place
        return False


def _flatten(model: Any) -> tuple[list[Any], _Shell]:
    arrays = model._arrays()  # noqa: SLF001
    # JAX would sort a dict's keys, and the names of covariates need not have an order.
    return [list(v.values()) if isinstance(v, dict) else v for v in arrays.values()], _Shell(
        model, arrays
    )


def _unflatten(shell: _Shell, values: Any) -> Any:
    arrays = dict(zip(shell.names, values, strict=True))
    arrays |= {
        name: dict(zip(keys, arrays[name], strict=True)) for name, keys in shell.keys.items()
    }
    return shell.model._with_arrays(arrays)  # noqa: SLF001


@cache
def _register(kind: type) -> None:
    sys.modules["jax"].tree_util.register_pytree_node(kind, _flatten, _unflatten)


def tell_jax_of(kind: type) -> None:
    """Make a class of models a pytree, if JAX is in use. This package never imports it for that."""
    if hasattr(sys.modules.get("jax"), "tree_util"):
        _register(kind)


def offset_text(offset: Any) -> str:
    """Return the offset as a model's repr shows it. Within JAX it can be any object."""
    try:
        return f"{offset:.4g}"
    except (TypeError, ValueError):
        return repr(offset)
