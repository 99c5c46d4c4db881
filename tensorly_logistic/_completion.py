"""Filling in missing cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ._core.backend import NUMPY, Placement
from ._core.cells import check_fits_in_memory
from ._core.checks import check_number, optional_import, package_of
from ._core.model import LogisticCPTensor
from ._core.threads import threaded
from ._criteria import read_pair
from ._observations.base import Indices
from ._observations.intake import Data
from ._observations.labelled import rewrap, unwrap
from ._observations.listed import ZERO
from ._observations.sparse_arrays import is_sparse, sparse_like


def _filled(placement: Placement, threshold: float | None, signs: Any, chance: Any) -> Any:
    signs, chance = placement.adopt(signs), placement.adopt(chance)
    filling = chance if threshold is None else placement.adopt(chance >= threshold)
    return placement.ops.where(signs == 0, filling, placement.adopt(signs < 0))


def _at(data: Data, model: LogisticCPTensor, threshold: float | None, positions: Indices) -> Any:
    signs = data.cells.signs_at([index.ravel() for index in positions]).reshape(positions[0].shape)
    return _filled(data.placement, threshold, signs, model.probabilities(tuple(positions)))


def _nonzero_cells(
    data: Data, model: LogisticCPTensor, threshold: float | None
) -> tuple[Indices, np.ndarray]:
    """The cells of a completed sparse tensor that are not zero, and their values."""
    listing, shape = data.listing, data.axes.shape
    if listing is not None and listing._absent == ZERO:
        values = _at(data, model, threshold, listing._indices())
        return [index[values != 0] for index in listing._indices()], values[values != 0]
    check_fits_in_memory(shape)
    keys, found = [], []
    for start in range(0, data.cells.size, 1 << 20):
        batch = np.arange(start, min(start + (1 << 20), data.cells.size))
        values = _at(data, model, threshold, np.unravel_index(batch, shape))
        keys.append(batch[values != 0])
        found.append(values[values != 0])
    return np.unravel_index(np.concatenate(keys), shape), np.concatenate(found)


def _fill_chunk(
    model: LogisticCPTensor,
    placement: Placement,
    threshold: float | None,
    box: Any,
    signs: np.ndarray,
) -> Any:
    return _filled(placement, threshold, signs, model._taken(range(len(box)), box).probabilities())


def _as_listed(bare: Any, data: Data, indices: Indices, values: np.ndarray) -> Any:
    if is_sparse(bare):
        return sparse_like(bare, indices, values)
    columns = {
        data.axes.name(mode): data.axes.ticks(mode)[index] for mode, index in enumerate(indices)
    }
    frame = optional_import("pandas", "labels").DataFrame(columns)
    frame.insert(len(columns), "value", values, allow_duplicates=True)
    return frame


@threaded()
def complete(
    tensor: Any,
    model: Any,
    mask: Any = None,
    threshold: float | None = 0.5,
    *,
    indices: Sequence[Any] | None = None,
) -> Any:
    """A copy of the tensor with its missing cells predicted and the rest untouched.

    Parameters
    ----------
    tensor, model, mask
        As in :func:`log_likelihood`.
    threshold : float or None
        A missing cell becomes 1 if its probability is at least this, and otherwise 0.
        None fills in the probability itself.
    indices : tuple of arrays, optional
        Return only these cells, as a plain array.

    Returns
    -------
    array-like
        Of the tensor's own kind: dense, masked, labelled, sparse, or a lazy Dask array.
        A :class:`ListedTensor` gives a DataFrame with a row for each cell that is not 0.

    Examples
    --------
    >>> model = (np.array([3.0]), [np.ones((2, 1)), np.ones((2, 1))])
    >>> tlog.complete([[0, np.nan], [1, 1]], model)
    array([[0., 1.],
           [1., 1.]])
    """
    if threshold is not None:
        check_number("threshold", threshold, 0, 1)
    data, fitted = read_pair(tensor, model, mask)
    if indices is not None:
        return _at(data, fitted, threshold, data.axes.positions(indices))
    bare, labelled = unwrap(tensor)
    is_lazy, is_masked = package_of(bare) == "dask", isinstance(bare, np.ma.MaskedArray)
    if labelled or is_lazy or is_masked or data.listing is not None:
        data = replace(data, placement=Placement(NUMPY, data.placement.dtype))
    if is_lazy:
        fill = partial(_fill_chunk, fitted, data.placement, threshold)
        result = data.cells.map_chunks(fill, data.placement.dtype)  # type: ignore[attr-defined]
    elif data.listing is not None:
        result = _as_listed(bare, data, *_nonzero_cells(data, fitted, threshold))
    else:
        chance = fitted.probabilities()
        result = _filled(data.placement, threshold, data.cells.whole(), chance)
    return rewrap(tensor, result) if labelled else np.ma.array(result) if is_masked else result
