"""Fill in missing cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._families.base import MISSING
from .._io.container import Data, Filler
from .._io.read import read_cells
from .._models.base import aligned_to, axes_of, coding_of, filling_at, filling_in, record_of
from .._models.cp import as_model
from .._models.generalized import GeneralizedCPTensor
from .._models.pairs import open_for_model, warn_if_offset_is_lost
from .._util.backend import to_host
from .._util.checks import check_number
from .._util.labels import At, cell_positions
from .._util.threads import threaded
from .._util.types import ModelLike, TensorLike


def _for_filling(model: GeneralizedCPTensor, data: Data, threshold: float | None) -> Any:
    """Return the model, and give a multinomial one the totals that observed cells suggest."""
    if threshold not in (0.5, None) and record_of(model).family.slice_mode is None:
        raise ValueError("This model fills cells with their mean. Leave threshold unset.")
    if (mode := record_of(model).family.share_mode) is None:
        return model
    model, shares = model.cp_copy(), to_host(model.probabilities())
    codes = to_host(data.cells.whole())
    seen, expected = (
        part.sum(mode, keepdims=True)
        for part in (data.cells.coding.decode(codes), shares * (codes != MISSING))
    )
    model.sizes = np.divide(seen, expected, np.ones(seen.shape), where=expected > 0)
    return model


@threaded()
def complete(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    threshold: float | None = 0.5,
    *,
    indices: Sequence[Any] | None = None,
    at: At = None,
) -> Any:
    """Return a copy of the tensor with its missing cells predicted and the rest untouched.

    Parameters
    ----------
    tensor, model, mask
        As in :func:`log_likelihood`.
    threshold : float or None
        A missing cell becomes 1 if its probability is at least this, and otherwise 0.
        None fills in the probability itself. Other families fill in their mean; for
        "multinomial", at the total that the fibre's observed cells suggest, or else as a share.
        With a family for each slice, the threshold holds for binary slices, ordinal ones get the
        level nearest their mean, and a table's columns keep their types. None gives means in all.
    indices, at : optional
        Return only these cells, as a plain array. See :meth:`LogisticCPTensor.logits`.

    Returns
    -------
    array-like
        Of the tensor's own kind: dense, masked, labelled, sparse, or a lazy Dask array.
        A :class:`ListedTensor` gives a table with a row for each cell that is not 0. For
        counts or ratings whose absent cells are missing, it has a row for every cell.

    Examples
    --------
    >>> model = (np.array([3.0]), [np.ones((2, 1)), np.ones((2, 1))])
    >>> tlog.complete([[0, np.nan], [1, 1]], model)
    array([[0., 1.],
           [1., 1.]])
    """
    if threshold is not None:
        check_number("threshold", threshold, 0, 1)
    container = open_for_model(tensor, fitted := as_model(model))
    data = read_cells(container, mask, coding_of(fitted))
    warn_if_offset_is_lost(data, model, fitted := aligned_to(fitted, data.axes))
    if isinstance(fitted, GeneralizedCPTensor):
        fitted = _for_filling(fitted, data, threshold)
    at_cells = partial(filling_at, fitted, threshold=threshold)
    within = partial(filling_in, fitted, threshold=threshold)
    filler = Filler(data.cells.coding, data.placement, threshold, at_cells, within)
    positions = cell_positions(data.axes.filled_from(axes_of(fitted)), indices, at)
    return (
        container.completed(data, filler) if positions is None else filler.at(data.cells, positions)
    )
