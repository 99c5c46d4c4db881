"""Check that the arrays of a model that was read from a file fit one another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._model.side import SidePrior
from .._util.listed_numbers import CellNumbers, ListedNumbers
from .base import LowRankModel, record_of
from .boolean import BooleanCPTensor
from .row_prior import RowPrior
from .uncertain import UncertainCP

Expected = Iterator[tuple[Any, tuple[int, ...]]]  # arrays or None, with the shapes that they need


def _of_numbers(numbers: CellNumbers, shape: tuple[int, ...]) -> Expected:
    if numbers is not None:
        yield numbers, tuple(m if n > 1 else 1 for n, m in zip(numbers.shape, shape, strict=True))
    if isinstance(numbers, ListedNumbers):
        yield numbers.values, numbers.keys.shape


def _of_row_prior(prior: RowPrior, width: int, is_boolean: bool) -> Expected:
    yield from ((prior.basis, (width, width)), (prior.ridge, (width,)))
    yield prior.slabs, (5, width + 1) if is_boolean else (4, width)
    if prior.typical is not None:
        yield from ((each, prior.scatter.shape[1:]) for each in (prior.centre, prior.floor))


def _of_side_prior(prior: SidePrior, rank: int) -> Expected:
    reading, n_bases = prior.reading, len(prior.bases)
    yield reading.labels, (reading.size,)
    if reading.reduction is not None:
        yield reading.reduction, (len(reading.reduction), len(reading.features))
    for basis in prior.bases:
        yield basis.centre, basis.projection.shape[:1]
        if basis.source == "similarity" or basis.kernel == "linear":
            yield basis.centre, basis.inputs.shape if basis.kernel == "linear" else (reading.size,)
        else:
            yield basis.landmarks, (len(basis.centre), len(basis.inputs))
    width = 1 + sum(basis.projection.shape[1] for basis in prior.bases)
    for fits, n in ((prior.loadings, rank), (prior.effect, 1)):
        wanted = [(n, width), (n, width, width), (n,), (n, n_bases + 1), (n, n_bases), (n,)]
        yield from zip(vars(fits).values(), wanted, strict=True) if fits else ()


def _of_model(model: LowRankModel) -> Expected:
    record, shape, widths = record_of(model), model.shape, [f.shape[1] for f in model.factors]
    yield from ((effect, (shape[mode],)) for mode, effect in model.main_effects.items())
    covariates, has_background = record.covariates, isinstance(model, BooleanCPTensor)
    for numbers in (
        record.sizes,
        record.weights,
        record.totals,
        *(covariates.values if covariates else ()),
    ):
        yield from _of_numbers(numbers, shape)
    if covariates:
        scales = covariates.centres, covariates.spreads, covariates.effects, covariates.errors
        yield from ((each, (len(covariates.names),)) for each in scales)
        for each in covariates.varying:
            yield from (
                (each.deviations.ravel(), (shape[each.mode],)),
                (each.errors, (shape[each.mode],)),
            )
    yield record.contents and record.contents.means, (3, widths[0])
    for mode, (size, width) in enumerate(zip(shape, widths, strict=True)):
        if record.inclusion:
            yield record.inclusion.chances[mode], (size, width)
        if record.row_priors:
            yield from _of_row_prior(record.row_priors.by_mode[mode], width, has_background)
        if record.sides and mode in record.sides.by_mode:
            yield from _of_side_prior(record.sides.by_mode[mode], width)
        if isinstance(model, UncertainCP):
            yield model.covariances[mode], (size, *[width + len(model.main_effects)] * 2)
            yield model.inclusion_probabilities[mode], (size, width)


def check_shapes(model: LowRankModel) -> None:
    if any(
        each is not None and tuple(np.shape(each)) != wanted for each, wanted in _of_model(model)
    ):
        raise ValueError("the arrays' shapes disagree")
