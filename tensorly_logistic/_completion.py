"""Filling in missing cells."""

from __future__ import annotations

from typing import Any

from ._core.backend import ops_of
from ._core.checks import check_number
from ._core.threads import threaded
from ._criteria import read_pair


@threaded()
def complete(tensor: Any, model: Any, mask: Any = None, threshold: float | None = 0.5) -> Any:
    """A copy of the tensor with its missing cells predicted and the rest untouched.

    Parameters
    ----------
    tensor, model, mask
        As in :func:`log_likelihood`.
    threshold : float or None
        A missing cell becomes 1 if its probability is at least this, and otherwise 0.
        None fills in the probability itself.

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
    ops, dtype, device = data.placement.ops, data.placement.dtype, data.placement.device

    def placed(array: Any) -> Any:
        owner = ops_of(array)
        return array if owner is ops else ops.send(owner.fetch(array), device)

    predicted = placed(fitted.probabilities())
    filling = predicted if threshold is None else predicted >= threshold
    signs = placed(data.cells.whole())
    return ops.where(signs == 0, ops.cast(filling, dtype), ops.cast(signs < 0, dtype))
