"""Bringing a mask of any kind to its tensor's axes and kind."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.backend import NUMPY, Ops, active_ops, backend_of, ops_of
from .._core.checks import package_of
from .arrays import as_array
from .labelled import unwrap
from .listed import MISSING, ONE, ZERO, ListedTensor
from .signs import observed_in
from .sparse_arrays import from_sparse, is_sparse


def _check_shape(shape: tuple[int, ...], axes: Axes) -> None:
    if tuple(shape) != axes.shape:
        raise ValueError(
            f"mask has shape {tuple(shape)}, but the tensor has shape {axes.shape}. "
            "Give one value for each cell, for example with np.broadcast_to."
        )


def _aligned_list(mask: ListedTensor, given: Axes, axes: Axes) -> ListedTensor:
    """Slices that a listed mask does not name count as absent from it."""
    order, rows = axes.locate(given, "mask", "the tensor")
    renumbered = [
        i if chosen is None else chosen[i] for i, chosen in zip(mask._indices(), rows, strict=True)
    ]
    moved = [renumbered[mode] for mode in np.argsort(order)]
    return ListedTensor._of(
        axes, np.ravel_multi_index(tuple(moved), axes.shape), mask._signs, mask._absent
    )


def _aligned_array(mask: Any, given: Axes, axes: Axes) -> Any:
    axes.locate(given, "mask", "the tensor")
    order, rows = given.locate(axes, "The tensor", "mask")
    mask = mask.transpose(order)
    for mode, chosen in enumerate(rows):
        mask = mask if chosen is None else mask[(slice(None),) * mode + (chosen,)]
    return mask


def read_mask(mask: Any, axes: Axes) -> Any:
    """A ListedTensor, a Dask array, or an array of NumPy or of the active backend."""
    bare, given = unwrap(mask)
    bare = from_sparse(bare) if is_sparse(bare) else bare
    if isinstance(bare, ListedTensor):
        if bare._count(MISSING):
            raise ValueError("mask has missing cells. It must be 1 where observed and 0 elsewhere.")
        return _aligned_list(bare, given or bare._axes, axes)
    if package_of(bare) != "dask":
        # Host masks serve every backend.
        owner = NUMPY if backend_of(bare) in (None, "numpy") else active_ops()
        bare = owner.detach(as_array(bare, "mask", owner))
    bare = bare if given is None else _aligned_array(bare, given, axes)
    _check_shape(bare.shape, axes)
    return bare


def dense_mask(mask: Any, ops: Ops, device: Any) -> Any:
    if isinstance(mask, ListedTensor):
        listed, mask = mask, np.full(mask.shape, mask._absent == ONE)
        mask.put(listed._keys, listed._signs == ONE)
    mask = np.asarray(mask) if package_of(mask) == "dask" else mask
    return mask if ops_of(mask) is ops else ops.send(ops_of(mask).fetch(mask), device)


def listed_mask(mask: Any, axes: Axes) -> ListedTensor:
    """Lists the observed cells or the others, whichever are fewer."""
    if isinstance(mask, ListedTensor):
        return mask
    observed = observed_in(NUMPY, np.ma.filled(dense_mask(mask, NUMPY, None), 0), lambda at: at)
    absent = ONE if 2 * np.count_nonzero(observed) > observed.size else ZERO
    keys = np.flatnonzero(observed != (absent == ONE))
    return ListedTensor._of(axes, keys, np.full(len(keys), -absent), absent)
