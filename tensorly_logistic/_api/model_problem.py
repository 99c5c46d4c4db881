"""Rebuild from a model's record the problem that it poses on some cells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._cells.base import Observations
from .._forms.point import Parameters
from .._io.container import Data
from .._io.read import Split
from .._models.base import LowRankModel, in_fitted_form, parameters_of, record_of
from .._models.fit_record import FitRecord
from .._objective.problem import Problem
from .._objective.spec import under_family, weighed
from .._util.labels import Axes
from .._util.listed_numbers import entries
from .arguments.options import mode_groups


def _in_own_unit(model: LowRankModel) -> tuple[FitRecord, Parameters]:
    """Return the record and the point in the unit of the fit, to which its penalties refer."""
    record, point = record_of(model := in_fitted_form(model)), parameters_of(model)
    if record.unit == 1:
        return record, point
    family = replace(record.family, unit=record.unit)  # type: ignore[type-var]
    return replace(record, family=family), point.times(1 / record.unit)


def _problem(cells: Observations, record: FitRecord, point: Parameters, unit: float) -> Problem:
    return Problem(
        cells,
        record.family,
        mode_groups(record.symmetric_modes, Axes(cells.shape)),
        record.ridge.factors / unit,
        record.fit_offset,
        effect_modes=tuple(point.effects),
        effect_ridge=record.ridge.effects / unit,
        covariates=record.covariates and record.covariates.times(1 / record.unit),
    )


def as_scored(data: Data, model: LowRankModel) -> tuple[Problem, Parameters]:
    """Return the problem in which each cell counts once, and the aligned model's point in it."""
    record, point = _in_own_unit(model)
    weights = np.ones(1) if record.weights is None else entries(record.weights)
    weight = weights[weights > 0].mean()
    return _problem(under_family(data, record).cells, record, point, weight), point


def as_fitted(data: Data, model: LowRankModel) -> tuple[Problem, Parameters]:
    """Return the problem that the aligned model solves, without constraints, and its point."""
    record, point = _in_own_unit(model)
    data, unit = weighed(data, record)
    return _problem(data.cells.for_fitting(record.family), record, point, unit).quick(), point


def _loss_and_count(data: Data, model: LowRankModel) -> tuple[float, float]:
    problem, point = as_scored(data, model)
    return problem.loss(point) + problem.saturated_loss, problem.cells.n_observed


def held_out_loss(split: Split, model: LowRankModel) -> tuple[float, float]:
    """Return the negative log likelihood of the test cells given the others, and their number.

    Shares depend on the rest of their fibre, so theirs is that of all cells less that of the
    training cells.
    """
    if record_of(model).family.share_mode is None:
        return _loss_and_count(split.test, model)
    (whole, n_whole), (train, n_train) = (_loss_and_count(part, model) for part in split[:2])
    return whole - train, n_whole - n_train
