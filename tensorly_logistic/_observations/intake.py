"""Turning what users pass into observations. Input is checked here, once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.axes import Axes, check_shape
from .._core.backend import NUMPY, Placement, active_ops, backend_of, result_dtype
from .._core.checks import package_of
from .arrays import as_array
from .base import Observations
from .dense import dense_observations
from .distributed import Distributed
from .implicit import listed_observations
from .labelled import unwrap
from .listed import ListedTensor
from .masks import dense_mask, listed_mask, read_mask
from .sparse_arrays import from_sparse, is_sparse


@dataclass(frozen=True)
class Data:
    """Checked input: its cells, its modes, and where results belong."""

    cells: Observations
    axes: Axes
    placement: Placement
    listing: ListedTensor | None = None  # for sparse input, with the mask applied


def read_data(tensor: Any, mask: Any = None) -> Data:
    if isinstance(tensor, Data) and mask is None:
        return tensor
    bare, axes = unwrap(tensor)
    if isinstance(bare, ListedTensor) or is_sparse(bare):
        return _read_listed(bare, axes, mask)
    if package_of(bare) == "dask":
        return _read_dask(bare, axes, mask)
    # Containers that no backend owns are swept by NumPy, whichever backend is active.
    on_host = axes or backend_of(bare) is None or isinstance(bare, (np.ma.MaskedArray, np.memmap))
    ops = NUMPY if on_host else active_ops()
    values = as_array(bare, "tensor", ops)
    axes, device = axes or Axes(tuple(values.shape)), ops.device(values)
    check_shape(axes.shape)
    observed = None if mask is None else dense_mask(read_mask(mask, axes), ops, device)
    placement = Placement(active_ops(), result_dtype(ops.dtype(values)), device)
    return Data(dense_observations(ops, values, observed), axes, placement)


def _read_listed(array: Any, axes: Axes | None, mask: Any) -> Data:
    placement = Placement(active_ops())
    if backend_of(array) == "pytorch":
        placement = Placement.like(as_array(array, "tensor", active_ops()))
    elif not isinstance(array, ListedTensor):
        placement = Placement(active_ops(), result_dtype(array.dtype))
    listing = array if isinstance(array, ListedTensor) else from_sparse(array)
    axes = axes or listing._axes
    if mask is not None:
        listing = listing._masked(listed_mask(read_mask(mask, axes), axes))
    return Data(listed_observations(listing), axes, placement, listing)


def _read_dask(array: Any, axes: Axes | None, mask: Any) -> Data:
    if not hasattr(array, "chunks") or np.isnan(array.size) or array.dtype.kind not in "biuf":
        raise ValueError(
            "Dask input must be a numeric array with known chunk sizes. See its astype and "
            "compute_chunk_sizes."
        )
    if is_sparse(array._meta):
        raise ValueError("Dask arrays of sparse chunks are not supported. Pass array.compute().")
    axes = axes or Axes(tuple(array.shape))
    check_shape(axes.shape)
    observed = None if mask is None else read_mask(mask, axes)
    if observed is not None and package_of(observed) != "dask":
        observed = dense_mask(observed, NUMPY, None)
    placement = Placement(active_ops(), result_dtype(array.dtype))
    return Data(Distributed.from_array(array, observed), axes, placement)


def check_learnable(cells: Observations) -> None:
    check_observed(cells)
    if cells.n_rarer <= 0:
        raise ValueError(
            f"All observed cells are {int(cells.n_ones > 0)}, so there is nothing to decompose. "
            "Check the threshold and the mask; if only ones were recorded, code the rest as 0."
        )


def check_observed(cells: Observations) -> None:
    if cells.n_observed == 0:
        raise ValueError(
            "The tensor has no observed cell: all are NaN or masked. "
            "Note that mask is 1 where a cell is observed."
        )
