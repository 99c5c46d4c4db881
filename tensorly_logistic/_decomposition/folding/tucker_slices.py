"""Placing new slices in a Tucker model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..._core.base_model import (
    LowRankModel,
    aligned_to,
    axes_of,
    extras_of,
    likelihood_of,
    parameters_of,
)
from ..._core.forms.tucker_parameters import TuckerParameters, multiplied
from ..._core.runtime.backend import to_host
from ..._core.tucker_model import LogisticTuckerTensor
from ..._inputs.container import Data
from ..._objective.penalty import EFFECT_RIDGE
from ..._objective.problem import Problem
from ..._search.ridge import MILD_RIDGE
from ..._solvers.new_rows import fit_rows


def _with_core_as_factor(point: TuckerParameters, mode: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """For a mode without a factor: a core such that a row of loadings is a slice of the old one."""
    others = np.delete(point.core.shape, mode)
    core = np.moveaxis(np.eye(others.prod()).reshape(-1, *others), 0, mode)
    return core, [
        np.zeros((len(f), others.prod())) if m == mode else f for m, f in enumerate(point.factors)
    ]


def fold_into_tucker(
    data: Data, model: LowRankModel, mode: int, blank: Callable[[LowRankModel], Any]
) -> LowRankModel:
    """Fit the rows in the basis where the fit's ridge holds, and bring them to the model's."""
    point = cast(TuckerParameters, parameters_of(model)).balanced()
    has_factor, put = mode in point.free_modes, data.placement.put
    core, factors = (point.core, point.factors) if has_factor else _with_core_as_factor(point, mode)
    working = blank(LogisticTuckerTensor((core, factors), model.offset, **extras_of(model)))
    theirs = axes_of(working).order_of(data.axes, "new_slices", "the model").index(mode)
    start, width = parameters_of(aligned_to(working, data.axes, "new_slices")), core.shape[mode]
    ridge = [model.info.get("l2_reg", MILD_RIDGE)] * width + [EFFECT_RIDGE] * (
        mode in point.effects
    )
    problem = Problem(data.cells.for_fitting(likelihood_of(model)), likelihood_of(model), groups=())
    rows = fit_rows(problem, start, theirs, np.array(ridge), np.full(len(ridge), -np.inf))
    result = blank(model)
    if has_factor:
        change = point.change_of_basis(mode, to_host(model.factors[mode]))
        result.factors[mode] = put(rows[:, :width] @ change)
    else:
        slices = multiplied(core, rows[:, :width], [mode])
        for other in point.free_modes:
            change = np.linalg.pinv(to_host(model.factors[other])) @ point.factors[other]
            slices = multiplied(slices, change, [other])
        result.core, result.rank, result.factors[mode] = (
            put(slices),
            slices.shape,
            put(np.eye(len(rows))),
        )
    if mode in point.effects:
        result.main_effects[mode] = put(rows[:, -1])
    return result
