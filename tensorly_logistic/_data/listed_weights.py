"""Weights can be given for the nonzero cells of a sparse tensor alone, as confidences."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._families.codings import MISSING, REALS
from .._labels.axes import Axes
from .._labels.keys import places_among
from .._util.limits import check_dense_result
from .cells.fibres import find
from .cells.listed import Listing
from .containers.container import Data, open_with
from .containers.listed_tensors import ListedInput
from .containers.sparse_arrays import SparseArray
from .reading import READERS


class ListedWeights:
    """This is indexed like an array of weights, in which all cells but some have the weight 1."""

    def __init__(self, shape: tuple[int, ...], keys: np.ndarray, values: np.ndarray) -> None:
        self.shape, self.size, self.ndim = shape, math.prod(shape), len(shape)
        self.keys, self.values = keys, values

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if isinstance(index[0], slice):
            return self._in_box([range(n)[rows] for n, rows in zip(self.shape, index, strict=True)])
        place, found = find(self.keys, np.ravel_multi_index(index, self.shape))
        return np.where(found, self.values[place], 1.0)

    def _in_box(self, box: list[range]) -> np.ndarray:
        stride = self.size // self.shape[0]
        near = slice(*np.searchsorted(self.keys, [box[0].start * stride, box[0].stop * stride]))
        cells = np.array(np.unravel_index(self.keys[near], self.shape)) - [[r.start] for r in box]
        weights = np.ones(shape := list(map(len, box)))
        inside = np.all((cells >= 0) & (cells < np.array(shape)[:, None]), axis=0)
        weights[tuple(cells[:, inside])] = self.values[near][inside]
        return weights

    def dense(self) -> np.ndarray:
        check_dense_result(self.shape)
        return self[(slice(None),) * self.ndim]


def _aligned(listing: Listing, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys and values of the listed cells that lie within the axes."""
    order = axes.order_of(listing.axes, "cell_weights", "the tensor")
    cells = list(listing.indices())
    for theirs, mode in enumerate(order):
        labels, wanted = listing.axes.labels_of(theirs), axes.labels_of(mode)
        if labels is not None and wanted is not None:
            cells[theirs] = places_among(wanted, labels)[cells[theirs]]
    kept = np.all(np.array(cells) >= 0, axis=0) & (listing.codes != MISSING)
    keys = np.ravel_multi_index(tuple(cells[k][kept] for k in np.argsort(order)), axes.shape)
    return np.sort(keys), REALS.decode(listing.codes[kept])[np.argsort(keys)]


def confidence_weights(value: Any, data: Data) -> ListedWeights | None:
    """Return sparse weights beside a tensor whose absent cells are zeros, if those count as 1.

    They do if the weights' own absent cells are unknown, or if they list none of the zeros.
    """
    tensor = data.listing
    if (
        tensor is None
        or not tensor.has_absent_zeros
        or not any(k.recognises(value) for k in (ListedInput, SparseArray))
    ):
        return None
    given = open_with(READERS, value, "cell_weights").read(None, REALS).listing
    if (
        given is None
        or len(given.shape) != len(tensor.shape)
        or (given.axes.labels is None and given.shape != tensor.shape)
    ):
        return None
    keys, values = _aligned(given, data.axes)
    at_zeros = tensor.codes_at(np.unravel_index(keys, tensor.shape)) == tensor.absent
    if not len(keys) or (
        given.absent != MISSING and (at_zeros.any() or not given.has_absent_zeros)
    ):
        return None
    if not np.all(values > 0):
        raise ValueError(
            f"cell_weights must be above 0 where they are listed, but one is {values.min():g}. "
            "To leave a cell out, use mask."
        )
    return ListedWeights(data.shape, keys, values)
