"""Read a tensor together with a model of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._families.base import SIGNS
from .._families.mixed import Mixed
from .._io.arrays import WideTable
from .._io.columns import ColumnType
from .._io.container import Container, Data, open_with
from .._io.covariates import read_covariates
from .._io.read import READERS, open_tensor
from .._io.sparse import ListedInput
from .._models.base import LowRankModel, aligned_to, axes_of, log_odds_at, record_of, with_record
from .._models.cp import as_model
from .._util.labels import Axes
from .._util.listed_numbers import filled
from .._util.notices import warn
from .base import coding_of

_SAMPLE = 1 << 16  # cells, which tell the level well enough
_FAR_OFF = 0.25  # in log-odds; a lower limit would warn of models that are merely imperfect
_STANDARD_ERRORS = 5.0  # by which chance never misses


def _with_types_of(container: Container, family: Mixed, axes: Axes) -> Container:
    """Return a table whose columns are read as those of the model's fit were."""
    if not isinstance(container, WideTable):
        return container
    order, labels = (
        axes.order_of(container.axes, "The tensor", "the model"),
        container.axes.ticks(1),
    )
    if order[1] != family.along:
        return container
    is_labelled = axes.labels_of(family.along) is not None
    slices = (
        axes.rows_of(family.along, labels, "The tensor", "the model")
        if is_labelled
        else range(len(family.members))
    )
    if len(slices) != len(labels):
        return container
    return container.by_column([ColumnType(family.names[j], family.categories[j]) for j in slices])


def open_for_model(tensor: Any, model: LowRankModel) -> Container:
    """Recognise a tensor, and check that any categories in it are the model's."""
    container, record = open_tensor(tensor), record_of(model)
    if isinstance(family := record.family, Mixed):
        container = _with_types_of(container, family, axes_of(model))
    is_open = coding_of(model) == SIGNS and not record.level_names and len(container.levels) == 2
    if container.levels and container.levels != record.level_names and not is_open:
        raise ValueError(
            f"The tensor's categories are {list(container.levels)}, which are not the model's "
            "levels. Give it the categories that the model was fitted to."
        )
    return container


def read_for_model(tensor: Any, mask: Any, model: LowRankModel) -> Data:
    """Read a tensor over all of a model's labels, unless a mask spells out its own cells."""
    container, model_axes, coding = open_for_model(tensor, model), axes_of(model), coding_of(model)
    if mask is None:
        return container.spanning(model_axes).read(None, coding)
    given = open_with(READERS, mask, "mask")
    lists_labels = isinstance(given, ListedInput) and given.axes.labels is not None
    if lists_labels or sorted(given.axes.shape) != sorted(container.axes.shape):
        container = container.spanning(model_axes)
    return container.read(given.as_mask(container.axes), coding)


def with_covariates_in(tensor: Any, model: LowRankModel) -> LowRankModel:
    """Return the model with the covariates of the tensor's table, in the cells that it lists."""
    record = record_of(model)
    if (own := record.covariates) is None or not (listed := open_tensor(tensor).covariates):
        return model
    given = read_covariates(None, {k: v for k, v in listed if k in own.names}, axes_of(model))
    pairs = ((given.get(name, old), old) for name, old in zip(own.names, own.values, strict=True))
    values = tuple(filled(new, old) for new, old in pairs)
    return with_record(model, replace(record, covariates=replace(own, values=values)))


def warn_if_offset_is_lost(data: Data, given: Any, model: LowRankModel) -> None:
    """Warn if the user gave a plain tensor that, as the aligned model, misses the data's level."""
    if isinstance(given, LowRankModel) or not data.cells.n_observed:
        return
    stride, sums = (
        max(1, int(data.cells.n_observed) // _SAMPLE * (not data.cells.is_sample)),
        np.zeros(4),
    )
    for indices, codes, counts in data.cells.batches():
        chance = expit(log_odds_at(model, [index[::stride] for index in indices]))
        weights = np.ones(len(chance)) if counts is None else counts[::stride]
        ones, variance = SIGNS.decode(codes[::stride]), chance * (1 - chance)
        sums += [
            weights @ (ones - chance),
            weights @ variance,
            weights**2 @ variance,
            weights.sum(),
        ]
    gap, curvature, variance, count = sums
    if abs(gap) > max(_FAR_OFF * curvature, _STANDARD_ERRORS * np.sqrt(variance + 1)):
        warn(
            f"The model is a plain tensor, so it has no offset, and its probabilities are on "
            f"average {abs(gap) / count:.2g} too {'low' if gap > 0 else 'high'}. TensorLy's "
            "functions drop a fit's offset and main effects. Pass the fitted model or its "
            "to_cp(), and normalise it with its own normalize().",
            UserWarning,
        )


def read_pair(tensor: Any, model: Any, mask: Any) -> tuple[Data, LowRankModel]:
    """Read a tensor, and a model aligned to the same cells."""
    fitted = with_covariates_in(tensor, as_model(model))
    data = read_for_model(tensor, mask, fitted)
    warn_if_offset_is_lost(data, model, fitted := aligned_to(fitted, data.axes))
    return data, fitted
