"""Placing new slices in a fitted model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.base_model import (
    LowRankModel,
    aligned_to,
    axes_of,
    parameters_of,
    with_factors,
)
from ..._core.bayesian_model import BayesianLogisticCPTensor
from ..._core.forms.parameters import column_norms, peak_signs
from ..._core.generalized_model import GeneralizedCPTensor, distribution_of
from ..._core.model import LogisticCPTensor, as_model
from ..._core.runtime.backend import all_to_host, to_host
from ..._core.runtime.threads import threaded
from ..._core.types import Mode, ModelLike, TensorLike
from ..._inputs.container import Data
from ..._inputs.families.tabulation import cells_under, with_sizes
from ..._inputs.readers import check_observed, read_for_model
from ..._objective.penalty import EFFECT_RIDGE
from ..._objective.problem import Problem
from ..._observations.folds import Folds
from ..._search.ridge import MILD_RIDGE
from ..._solvers.new_rows import fit_rows
from .new_entities import fold_in_entities, sized_for
from .tucker_slices import fold_into_tucker

_N_FOLDS = 5


def _ridge(model: LogisticCPTensor, mode: int) -> np.ndarray:
    """The ridge on each column of new rows that equals the fit's, however the factor is scaled."""
    factor = to_host(model.factors[mode])
    if isinstance(model, BayesianLogisticCPTensor):
        return 1 / (np.mean(factor**2 + to_host(model.factor_std[mode]) ** 2, axis=0) + 1e-100)
    if model.info.get("solver") == "stochastic":  # its penalty is no ridge
        return 1 / (np.mean(factor**2, axis=0) + 1e-100)
    share = (parameters_of(model).weights() / model.info.get("unit", 1)) ** (1 / len(model.shape))
    return model.info.get("l2_reg", MILD_RIDGE) * (share / (column_norms(factor) + 1e-100)) ** 2


def _blank(model: LowRankModel, mode: int, data: Data) -> Any:
    """The model with the new slices in place of the mode's own, all with zero loadings."""
    axes, put = axes_of(model), data.placement.put
    theirs = axes.order_of(data.axes, "new_slices", "the model").index(mode)
    size, modes = data.shape[theirs], range(len(axes.shape))
    factors = [
        np.zeros((size, f.shape[1])) if m == mode else f
        for m, f in enumerate(all_to_host(model.factors))
    ]
    effects = {
        m: np.zeros(size) if m == mode else to_host(e) for m, e in model.main_effects.items()
    }
    labels = [data.axes.labels_of(theirs) if m == mode else axes.labels_of(m) for m in modes]
    return with_factors(
        model,
        list(map(put, factors)),
        link=model.link,
        main_effects={m: put(effect) for m, effect in effects.items()},
        dims=axes.dims,
        labels=labels if any(item is not None for item in labels) else None,
        info={"fit_offset": False, "fixed_modes": [m for m in modes if m != mode]},
    )


@threaded()
def fold_in(
    new_slices: TensorLike,
    model: ModelLike,
    mode: Mode = 0,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> Any:
    """A model for new slices along one mode, with everything else held fixed.

    Each new slice gets its own logistic regression, under the ridge that the model was
    fitted with, or a Bayesian model's learned variances. Its loadings are on the scale of
    the old ones, so the two can be compared. They are point estimates, and are not made
    sparse.

    If ``mode`` is one of the model's ``shared_modes``, and ``new_slices`` has new entities in
    both, each is fitted to its cells in both roles. The result then has the model's own
    entities, followed by the new ones.

    Parameters
    ----------
    new_slices : array-like
        A tensor with the model's modes; keep a mode of size 1 for a single slice.
        If labelled, it may cover only some slices of the other modes. A table covers
        them all: in a table of facts, what is not listed is a zero.
    model : a CP or Tucker model
        In a mode without a factor, each new slice gets a slice of the core.
    mode : int or name
    mask, trials, exposure : array-like, optional
        The last two are needed if the model's own vary along ``mode``.

    Returns
    -------
    A model of the same kind

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.logistic_parafac(tensor[:400], 2)
    >>> tlog.fold_in(tensor[400:], model).factors[0].shape
    (38, 2)
    """
    fitted = as_model(model)
    mode = axes_of(fitted).mode(mode)
    if mode in fitted.info.get("shared_modes", []) and (
        grown := fold_in_entities(new_slices, fitted, mask, (trials, exposure))
    ):
        return grown
    return fold_data(
        read_for_model(new_slices, mask, fitted, mode), fitted, mode, (trials, exposure)
    )


def _mode_of_shares(model: LowRankModel) -> int | None:
    family = distribution_of(model) if isinstance(model, GeneralizedCPTensor) else None
    return getattr(family, "along", None)


def _lowest_and_signs(model: LogisticCPTensor, mode: int) -> tuple[float, np.ndarray]:
    """The lower limit on new loadings, and the signs that undo any flips since the fit."""
    if mode not in model.info.get("non_negative", []):
        return -np.inf, np.ones(model.rank)
    return 0.0, peak_signs(to_host(model.factors[mode]))


def fold_data(
    data: Data, model: LowRankModel, mode: int, sizes: tuple[Any, Any] = (None, None)
) -> LowRankModel:
    check_observed(data.cells)
    if mode == _mode_of_shares(model):
        raise ValueError("New slices along the mode of the shares change all others. Fit anew.")
    if not isinstance(model, LogisticCPTensor):
        with_sizes(model, data, *sizes)  # it refuses any
        return fold_into_tucker(data, model, mode, partial(_blank, mode=mode, data=data))
    result, (least, signs) = _blank(model, mode, data), _lowest_and_signs(model, mode)
    theirs = axes_of(result).order_of(data.axes, "new_slices", "the model").index(mode)
    aligned = sized_for(model, aligned_to(result, data.axes, "new_slices"), data, sizes)
    factors = all_to_host(aligned.factors)
    factors[theirs - 1] *= to_host(aligned.weights) * signs  # any mode but the one being fitted
    point = replace(parameters_of(aligned), factors=factors)
    n_effects = int(mode in model.main_effects)
    ridge = np.append(
        _ridge(model, mode), [EFFECT_RIDGE / model.info.get("unit", 1) ** 2] * n_effects
    )
    lowest = np.array([least] * model.rank + [-np.inf] * n_effects)
    cells, likelihood = cells_under(aligned, data)
    problem = Problem(cells.for_fitting(likelihood), likelihood, groups=())
    rows = fit_rows(problem, point, theirs, ridge, lowest)
    result.factors[mode] = data.placement.put(rows[:, : model.rank] * signs)
    if (
        aligned.shape == result.shape
        and data.axes.dims in (None, result.dims)
        and hasattr(aligned, "sizes")
    ):
        result.sizes = aligned.sizes
    if n_effects:
        result.main_effects[mode] = data.placement.put(rows[:, -1])
    return result


@threaded()
def held_out_log_likelihood(new_slices: Any, model: LowRankModel, mode: Any, mask: Any) -> float:
    """The mean over the slices' cells, each predicted after folding in the other folds."""
    mode = axes_of(model).mode(mode)
    data, loss = read_for_model(new_slices, mask, model, mode), 0.0
    groups = [(m,) for m in range(len(model.shape))]
    folds = Folds(data.shape, groups, _N_FOLDS, np.random.default_rng(0), _mode_of_shares(model))
    folds.stratify(data.cells)
    for train, test in (folds.split(data.cells, fold) for fold in range(_N_FOLDS)):
        folded = aligned_to(fold_data(replace(data, cells=train), model, mode), data.axes)
        cells, likelihood = cells_under(folded, replace(data, cells=test))
        loss += Problem(cells, likelihood, groups=()).loss(parameters_of(folded))
        loss += likelihood.saturated_loss(cells.tally)
    return -loss / data.cells.n_observed
