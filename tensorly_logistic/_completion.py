"""Filling in missing cells."""

from __future__ import annotations

from typing import Any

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
    adopt = data.placement.adopt
    predicted, signs = adopt(fitted.probabilities()), adopt(data.cells.whole())
    filling = predicted if threshold is None else adopt(predicted >= threshold)
    return data.placement.ops.where(signs == 0, filling, adopt(signs < 0))
