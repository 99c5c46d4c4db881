"""Bring a mask to its tensor's axes, and to the form in which that tensor is held."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._families.codings import MISSING, ONE, ZERO, observed_in
from ..._labels.axes import Axes
from ..._util.backend import NUMPY, Ops, ops_of
from ..._util.checks import package_of
from ..cells.listed import Listing


def checked_shape(mask: Any, axes: Axes) -> Any:
    if tuple(mask.shape) != axes.shape:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but the tensor has shape {axes.shape}. "
            "Give one value for each cell, for example with np.broadcast_to."
        )
    return mask


def aligned_mask(mask: Any, given: Axes, axes: Axes, name: str = "mask") -> Any:
    """Return the mask in the tensor's order. Only a listed one may leave out slices."""
    order, rows = axes.locate(given, name, "the tensor")
    if isinstance(mask, Listing):
        if mask.count(MISSING):
            raise ValueError("mask has missing cells. It must be 1 where observed and 0 elsewhere.")
        return mask.moved(axes, np.argsort(order).tolist(), rows)
    order, rows = given.locate(axes, "The tensor", name)
    mask = mask.transpose(order)
    for mode, chosen in enumerate(rows):
        mask = mask if chosen is None else mask[(slice(None),) * mode + (chosen,)]
    return mask


def dense_mask(mask: Any, ops: Ops, values: Any) -> Any:
    """Return the mask as an array beside ``values``. Its own masked cells count as 0."""
    if isinstance(mask, Listing):
        listed, mask = mask, np.full(mask.shape, mask.absent == ONE)
        mask.put(listed.keys, listed.codes == ONE)
    mask = mask.compute() if package_of(mask) == "dask" else mask
    mask = mask.filled(0) if np.ma.isMA(mask) else mask
    if ops_of(mask) is not ops:  # as booleans, since the device may have no float64
        mask = ops.send(observed_in(NUMPY, ops_of(mask).fetch(mask)))
    return ops.beside(mask, values)


def listed_mask(mask: Any, axes: Axes) -> Listing:
    """List the observed cells or the others, whichever are fewer."""
    if isinstance(mask, Listing):
        return mask
    observed = observed_in(NUMPY, dense_mask(mask, NUMPY, None))
    absent = ONE if 2 * np.count_nonzero(observed) > observed.size else ZERO
    keys = np.flatnonzero(observed != (absent == ONE))
    return Listing.of(axes, keys, np.full(len(keys), -absent), absent)
