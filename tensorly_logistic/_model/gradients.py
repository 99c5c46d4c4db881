"""A model is its arrays and a shell around them, which is how it moves and passes gradients."""

from __future__ import annotations

import copy
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from operator import mul
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._forms.forms import whole_tensor
from .._io.covariates import Covariates
from .._util.backend import (
    NUMPY,
    Placement,
    Tensor,
    Tracking,
    backend_of,
    is_traced,
    is_tracked,
    ops_named,
    ops_of,
    result_dtype,
    to_host,
)
from .._util.checks import check_choice, check_dense_result
from .._util.labels import Positions
from .._util.listed_numbers import CellNumbers, values_in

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


def refuse_gradient(arrays: Any, what: str, advice: str) -> None:
    """Raise where PyTorch would lose a derivative in silence. JAX raises an error by itself."""
    if any(backend_of(each) and ops_of(each).has_gradient(each) for each in leaves(arrays)):
        raise TypeError(f"{what} is not differentiable, so no gradient can pass. {advice}")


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
        return new.put(to_host(array))

    return move


class _Shell:
    """This is all of a model but its arrays. JAX compiles anew for each one that differs."""

    def __init__(self, model: Any, arrays: Arrays) -> None:
        self.names = list(arrays)
        self.keys = {name: list(each) for name, each in arrays.items() if isinstance(each, dict)}
        self.model = model._with_arrays(dict.fromkeys(arrays))
        # Users can edit the sizes in place, and a cached shell must not change with them.
        spec = model._stated
        self.model._stated = replace(spec, sizes=copy.copy(spec.sizes))

    def __hash__(self) -> int:
        return hash((type(self.model), self.model.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Shell) or type(self.model) is not type(other.model):
            return False
        ours, theirs = self._contents(), other._contents()
        return ours.keys() == theirs.keys() and all(_are_same(ours[k], theirs[k]) for k in ours)

    def _contents(self) -> dict[Any, Any]:
        spec = {("spec", name): part for name, part in vars(self.model._stated).items()}
        return {**vars(self.model), "_stated": self.keys, **spec}

    def __repr__(self) -> str:
        return f"labels and record of a {type(self.model).__name__} at {id(self.model.info):#x}"


def _are_same(first: Any, second: Any) -> bool:
    try:
        return first is second or pickle.dumps(first) == pickle.dumps(second)
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a family defined in place
        return False


def _flatten(model: Any) -> tuple[list[Any], _Shell]:
    arrays = model._arrays()
    # JAX would sort a dict's keys, and the names of covariates need not have an order.
    values = [list(each.values()) if isinstance(each, dict) else each for each in arrays.values()]
    return values, _Shell(model, arrays)


def _unflatten(shell: _Shell, values: Any) -> Any:
    arrays = dict(zip(shell.names, values, strict=True))
    arrays |= {
        name: dict(zip(keys, arrays[name], strict=True)) for name, keys in shell.keys.items()
    }
    return shell.model._with_arrays(arrays)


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


def numbers_on(on: Placement, numbers: CellNumbers, cells: Sequence[Any] | None) -> Tensor:
    """Return numbers by cell on a backend, also at indices that JAX is tracing."""
    if cells is None or not is_traced(cells[0]):
        return on.put(values_in(numbers, cells))
    pairs = zip(cells, numbers.shape, strict=True)
    return on.put(np.asarray(numbers))[tuple(index if n > 1 else 0 for index, n in pairs)]


def cp_values(on: Tracking, weights: Tensor, factors: Sequence[Tensor], cells: Positions) -> Tensor:
    columns = [on.put(factors[0]) * on.put(weights), *map(on.put, factors[1:])]
    if cells is None:
        return whole_tensor(columns, on)
    rows = (matrix[on.index(index)] for matrix, index in zip(columns, cells, strict=True))
    return on.ops.sum(reduce(mul, rows), -1)


def tucker_values(
    on: Tracking, core: Tensor, factors: Sequence[Tensor], cells: Positions
) -> Tensor:
    ops, product, shape = on.ops, on.put(core), [len(factor) for factor in factors]
    if cells is None:
        check_dense_result(shape)
        for factor in map(on.put, factors):  # each turns the first mode into the last
            product = ops.matmul(ops.reshape(product, (factor.shape[1], -1)).T, factor.T)
        return ops.reshape(product, tuple(shape))
    first, *rest = (on.put(f)[on.index(i).reshape(-1)] for f, i in zip(factors, cells, strict=True))
    product = ops.matmul(first, ops.reshape(product, (first.shape[1], -1)))
    for rows in rest:
        product = ops.sum(ops.reshape(product, (*rows.shape, -1)) * rows[:, :, None], 1)
    return ops.reshape(product, tuple(cells[0].shape))


def covariate_terms(
    on: Tracking, covariates: Covariates, coefficients: Mapping[Any, Any], cells: Positions
) -> Iterator[Tensor]:
    """Yield what each covariate adds to the predictor. An unknown value counts as average."""
    modes, centres = covariates.modes, covariates.centres.tolist()
    for name, values, centre in zip(covariates.names, covariates.values, centres, strict=True):
        x, slope = numbers_on(on, values, cells), on.put(coefficients[name])
        if name in modes:
            slope = along(on, slope, modes[name], values.ndim, cells)
        yield slope * on.ops.where(x == x, x, centre)


def along(on: Tracking, vector: Tensor, mode: int, order: int, cells: Positions) -> Tensor:
    """Return each cell's entry of a vector over one mode, in a shape that broadcasts."""
    if cells is None:
        return on.ops.reshape(on.put(vector), tuple(-1 if m == mode else 1 for m in range(order)))
    return on.put(vector)[on.index(cells[mode])]
