"""Filling in missing cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._core.base_model import aligned_to, axes_of
from .._core.indexing import At, cell_positions
from .._core.model import as_model
from .._core.runtime.checks import check_number
from .._core.runtime.threads import threaded
from .._core.types import ModelLike, TensorLike
from .._inputs.container import Filler
from .._inputs.readers import open_tensor, read_cells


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
    """A copy of the tensor with its missing cells predicted and the rest untouched.

    Parameters
    ----------
    tensor, model, mask
        As in :func:`log_likelihood`.
    threshold : float or None
        A missing cell becomes 1 if its probability is at least this, and otherwise 0.
        None fills in the probability itself.
    indices, at : optional
        Return only these cells, as a plain array. See :meth:`LogisticCPTensor.logits`.

    Returns
    -------
    array-like
        Of the tensor's own kind: dense, masked, labelled, sparse, or a lazy Dask array.
        A :class:`ListedTensor` gives a table with a row for each cell that is not 0.

    Examples
    --------
    >>> model = (np.array([3.0]), [np.ones((2, 1)), np.ones((2, 1))])
    >>> tlog.complete([[0, np.nan], [1, 1]], model)
    array([[0., 1.],
           [1., 1.]])
    """
    if threshold is not None:
        check_number("threshold", threshold, 0, 1)
    fitted, container = as_model(model), open_tensor(tensor)
    data = read_cells(container, mask)
    filler = Filler(data.cells.coding, data.placement, aligned_to(fitted, data.axes), threshold)
    positions = cell_positions(data.axes.filled_from(axes_of(filler.model)), indices, at)
    return (
        container.completed(data, filler) if positions is None else filler.at(data.cells, positions)
    )
