"""Placing new slices in a fitted model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.backend import all_to_host, to_host
from .._core.bayesian_model import BayesianLogisticCPTensor
from .._core.links import LINKS
from .._core.model import LogisticCPTensor, as_model
from .._core.parameters import column_norms
from .._core.threads import threaded
from .._observations.intake import Data, check_observed, read_data
from .._solvers.new_rows import fit_rows
from .._solvers.penalty import EFFECT_RIDGE
from .._solvers.problem import Problem
from .._solvers.ridge import MILD_RIDGE


def _ridge(model: LogisticCPTensor, mode: int) -> np.ndarray:
    """The penalty that the model's own rows were under, on the scale of its factor."""
    factor = to_host(model.factors[mode])
    if isinstance(model, BayesianLogisticCPTensor):
        return 1 / (np.mean(factor**2 + to_host(model.factor_std[mode]) ** 2, axis=0) + 1e-100)
    share = model._parameters().weights() ** (1 / len(model.shape))
    return model.info.get("l2_reg", MILD_RIDGE) * (share / (column_norms(factor) + 1e-100)) ** 2


def _blank(model: LogisticCPTensor, mode: int, data: Data) -> LogisticCPTensor:
    """The model with the new slices in place of the mode's own, all with zero loadings."""
    axes, put = model._axes, data.placement.put
    theirs = axes.order_of(data.axes, "new_slices", "the model").index(mode)
    size, modes = data.axes.shape[theirs], range(len(axes.shape))
    factors = [
        np.zeros((size, model.rank)) if m == mode else f
        for m, f in enumerate(all_to_host(model.factors))
    ]
    effects = {
        m: np.zeros(size) if m == mode else to_host(e) for m, e in model.main_effects.items()
    }
    labels = [data.axes.labels_of(theirs) if m == mode else axes.labels_of(m) for m in modes]
    return LogisticCPTensor(
        (put(to_host(model.weights)), list(map(put, factors))),
        model.offset,
        link=model.link,
        main_effects={m: put(effect) for m, effect in effects.items()},
        dims=axes.dims,
        labels=labels if any(item is not None for item in labels) else None,
        info={"fit_offset": False, "fixed_modes": [m for m in modes if m != mode]},
    )


@threaded()
def fold_in(new_slices: Any, model: Any, mode: Any = 0, mask: Any = None) -> LogisticCPTensor:
    """A model for new slices along one mode, with everything else held fixed.

    Each new slice gets its own logistic regression, under the ridge that the model was
    fitted with, or a Bayesian model's learned variances. Its loadings are on the scale of
    the old ones, so the two can be compared. They are point estimates, and are not made
    sparse.

    Parameters
    ----------
    new_slices : array-like
        A tensor with the model's modes; keep a mode of size 1 for a single slice.
        If labelled, it may cover only some slices of the other modes.
    model : LogisticCPTensor, CPTensor or (weights, factors)
    mode : int or name
    mask : array-like, optional

    Returns
    -------
    LogisticCPTensor

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.logistic_parafac(tensor[:400], 2)
    >>> tlog.fold_in(tensor[400:], model).factors[0].shape
    (38, 2)
    """
    fitted, data = as_model(model), read_data(new_slices, mask)
    check_observed(data.cells)
    mode = fitted._axes.mode(mode)
    result = _blank(fitted, mode, data)
    theirs = result._axes.order_of(data.axes, "new_slices", "the model").index(mode)
    aligned = result._aligned_to(data.axes, "new_slices")
    factors = all_to_host(aligned.factors)
    factors[theirs - 1] *= to_host(aligned.weights)  # any mode but the one being fitted
    point = replace(aligned._parameters(), factors=factors)
    n_effects, sign_limit = (
        int(mode in fitted.main_effects),
        0 if mode in fitted.info.get("non_negative", []) else -np.inf,
    )
    ridge = np.append(_ridge(fitted, mode), [EFFECT_RIDGE] * n_effects)
    lowest = np.array([sign_limit] * fitted.rank + [-np.inf] * n_effects)
    rows = fit_rows(
        Problem(data.cells.for_fitting(), LINKS[fitted.link], groups=()),
        point,
        theirs,
        ridge,
        lowest,
    )
    result.factors[mode] = data.placement.put(rows[:, : fitted.rank])
    if n_effects:
        result.main_effects[mode] = data.placement.put(rows[:, -1])
    return result
