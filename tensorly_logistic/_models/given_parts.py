"""Take weights and factors from other libraries, and hand them to TensorLy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._util.backend import Placement, Tensor, active_ops, backend_of, ops_of, result_dtype
from .._util.checks import is_integer, package_of
from .._util.labels import Axes, label_array


def _frame_values(frame: Any) -> np.ndarray:
    """Return a DataFrame's numbered columns, without the named metadata that TLViz adds."""
    numbered = [is_integer(name) for name in frame.columns]
    values = (frame.loc[:, numbered] if any(numbered) else frame).to_numpy()
    return np.array(values, None if values.dtype.kind == "f" else float)


def _axes_of(factors: Sequence[Any]) -> Axes:
    """Return the names and labels of factors that are DataFrames."""
    indexes = [f.index if package_of(f) == "pandas" else None for f in factors]
    shape = tuple(int(f.shape[0]) for f in factors)
    names = [getattr(i, "name", None) for i in indexes]
    if all(index is None for index in indexes):
        return Axes(shape)
    named = None not in names and len(set(names)) == len(names)
    labels = tuple(None if index is None else label_array(index) for index in indexes)
    return Axes(shape, tuple(names) if named else None, labels)


def read_factors(factors: Sequence[Any]) -> tuple[list[Tensor], Callable[[Any], Tensor], Axes]:
    """Return arrays of one backend, a way to bring others there, and their axes."""
    if not len(factors) or any(len(getattr(factor, "shape", ())) != 2 for factor in factors):
        raise ValueError("factors must be a list with a (size, rank) matrix for each mode.")
    matrices = [_frame_values(f) if package_of(f) == "pandas" else f for f in factors]
    owned = next((factor for factor in factors if backend_of(factor)), None)
    placement = (
        Placement(active_ops(), result_dtype(np.asarray(matrices[0]).dtype))
        if owned is None
        else Placement.like(owned)
    )

    def on_backend(array: Any) -> Tensor:
        return (
            array
            if backend_of(array) == placement.ops.name
            else placement.put(ops_of(array).fetch(array))
        )

    return list(map(on_backend, matrices)), on_backend, _axes_of(factors)


def read_parts(weights: Any, factors: Sequence[Any]) -> tuple[Tensor, list[Tensor], Axes]:
    matrices, on_backend, axes = read_factors(factors)
    ranks, dtype = [matrix.shape[1] for matrix in matrices], Placement.like(matrices[0]).dtype
    weights = on_backend(np.ones(ranks[0], dtype) if weights is None else weights)
    if {(rank,) for rank in ranks} != {tuple(weights.shape)}:
        raise ValueError(
            f"Each factor needs a column for each weight, but the factors have {ranks} columns "
            f"and the weights have shape {tuple(weights.shape)}."
        )
    return weights, matrices, axes


def plain_cp(weights: Tensor, factors: Sequence[Tensor]) -> CPTensor:
    """Build a CPTensor on any backend, since its constructor accepts only the active one."""
    cp = CPTensor.__new__(CPTensor)
    cp.weights, cp.factors = weights, list(factors)
    cp.shape, cp.rank = tuple(int(f.shape[0]) for f in factors), int(weights.shape[0])
    return cp
