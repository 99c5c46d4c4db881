"""Compute scores on held-out cells, and errors in recovering a known truth.

The recovery measures take ``(model, truth)``, each a :class:`LogisticCPTensor`, a
``CPTensor`` or a ``(weights, factors)`` pair. They match components first, and a
true component without a partner is compared with zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._evaluation.criteria import measures, predictions_for
from ._evaluation.ranking import ranking
from ._families.base import SIGNS
from ._forms.forms import Factors
from ._forms.point import cross_gram, unit_columns
from ._model.base import coding_of, parameters_of
from ._model.kinds import as_cp_model, as_model
from ._util.backend import to_host
from ._util.types import ModelLike, TensorLike

__all__ = [
    "average_precision",
    "false_positive_rate",
    "log_loss",
    "logit_rmse",
    "mean_vector_error",
    "ranking",
    "roc_auc",
    "true_positive_rate",
    "weight_error",
]


def log_loss(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> float:
    """Return the mean negative log probability of the cells where ``mask`` is 1.

    The parameters are those of :func:`~tensorly_logistic.log_likelihood`.

    Examples
    --------
    >>> round(tlog.metrics.log_loss(np.eye(2), ([3.0, 3.0], [np.eye(2), np.eye(2)])), 3)
    0.371
    """
    if coding_of(as_model(model)) != SIGNS or trials is not None or exposure is not None:
        return measures(tensor, model, mask, trials, exposure)["log_loss"]
    return predictions_for(tensor, model, mask).log_loss()


def roc_auc(tensor: TensorLike, model: ModelLike, mask: TensorLike | None = None) -> float:
    """Return the chance that a one is ranked above a zero; NaN if either outcome is absent.

    Examples
    --------
    >>> tlog.metrics.roc_auc(np.eye(2), ([1.0], [np.eye(2, 1), np.eye(2, 1)]))
    0.75
    """
    return predictions_for(tensor, model, mask).roc_auc()


def average_precision(
    tensor: TensorLike, model: ModelLike, mask: TensorLike | None = None
) -> float:
    """Return the area under the precision-recall curve; NaN if there are no ones.

    Examples
    --------
    >>> tlog.metrics.average_precision(np.eye(2), ([1.0], [np.eye(2, 1), np.eye(2, 1)]))
    0.75
    """
    return predictions_for(tensor, model, mask).average_precision()


def _comparable(model: Any, truth: Any) -> tuple[Any, Any]:
    fitted, known = as_model(model), as_model(truth, "truth")
    if tuple(fitted.shape) != tuple(known.shape):
        raise ValueError(
            f"The model has shape {fitted.shape}, but the truth has shape {known.shape}."
        )
    return fitted, known


def _matched(model: Any, truth: Any) -> list[tuple[np.ndarray, Factors]]:
    """Return the weights and unit factors of both, with the model's in the truth's order."""
    from scipy.optimize import linear_sum_assignment

    found, known = (parameters_of(as_cp_model(item)) for item in _comparable(model, truth))
    found = found.joined(known.scaled(0.0).components(slice(max(0, known.rank - found.rank))))
    ours, theirs = ([unit_columns(f) for f in point.balanced().factors] for point in (found, known))
    likeness = sum(np.abs(a.T @ b) for a, b in zip(theirs, ours, strict=True))
    order = linear_sum_assignment(likeness, maximize=True)[1]
    return [(found.weights()[order], [f[:, order] for f in ours]), (known.weights(), theirs)]


def logit_rmse(model: ModelLike, truth: ModelLike) -> float:
    """Return the root-mean-square error of the log-odds over all cells, offsets included.

    Examples
    --------
    >>> factors = [np.eye(2, 1), np.eye(2, 1)]
    >>> tlog.metrics.logit_rmse(([3.0], factors), ([2.0], factors))
    0.5
    """
    fitted, known = _comparable(model, truth)
    if (
        {"probit", "noisy-or"} & {fitted.link, known.link}
        or fitted.coefficients
        or known.coefficients
    ):
        # These log-odds have no low rank to exploit.
        found, true = (getattr(each, "predictor", each.logits)() for each in (fitted, known))
        return float(np.sqrt(np.mean((to_host(found) - to_host(true)) ** 2)))
    ours, theirs = parameters_of(fitted).cp_columns(), parameters_of(known).cp_columns()
    squares = (cross_gram(ours, ours).sum() + cross_gram(theirs, theirs).sum()) - 2 * cross_gram(
        ours, theirs
    ).sum()
    return float(np.sqrt(max(squares, 0) / np.prod(known.shape, dtype=float)))


def mean_vector_error(model: ModelLike, truth: ModelLike) -> float:
    """Return the mean distance between matched unit columns, up to sign.

    Examples
    --------
    >>> tlog.metrics.mean_vector_error(([5.0], [-np.eye(2, 1)] * 2), ([1.0], [np.eye(2, 1)] * 2))
    0.0
    """
    (_, ours), (_, theirs) = _matched(model, truth)
    distances = [
        np.minimum(np.linalg.norm(a - b, axis=0), np.linalg.norm(a + b, axis=0))
        for a, b in zip(ours, theirs, strict=True)
    ]
    return float(np.mean(distances))


def weight_error(model: ModelLike, truth: ModelLike) -> float:
    """Return the distance between matched weights, relative to the length of the true ones.

    Examples
    --------
    >>> factors = [np.eye(2, 1), np.eye(2, 1)]
    >>> tlog.metrics.weight_error(([3.0], factors), ([2.0], factors))
    0.5
    """
    (ours, _), (theirs, _) = _matched(model, truth)
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def _selection_rate(model: Any, truth: Any, among_nonzero: bool) -> float:
    (_, ours), (_, theirs) = _matched(model, truth)
    rates = [
        np.mean(found[among] != 0)
        for a, b in zip(ours, theirs, strict=True)
        for found, among in zip(a.T, (b.T != 0) == among_nonzero, strict=True)
        if among.any()
    ]
    return float(np.mean(rates)) if rates else np.nan


def true_positive_rate(model: ModelLike, truth: ModelLike) -> float:
    """Return the share of truly nonzero loadings that are nonzero, averaged over columns.

    Examples
    --------
    >>> tlog.metrics.true_positive_rate((None, [np.eye(2, 1)] * 2), (None, [np.ones((2, 1))] * 2))
    0.5
    """
    return _selection_rate(model, truth, among_nonzero=True)


def false_positive_rate(model: ModelLike, truth: ModelLike) -> float:
    """Return the share of truly zero loadings that are nonzero, averaged over their columns.

    Examples
    --------
    >>> tlog.metrics.false_positive_rate((None, [np.ones((2, 1))] * 2), (None, [np.eye(2, 1)] * 2))
    1.0
    """
    return _selection_rate(model, truth, among_nonzero=False)
