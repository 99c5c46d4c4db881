"""Read a tensor together with a model of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._families.codings import SIGNS
from .._models.base import LowRankModel, aligned_to, axes_of, log_odds_at, record_of, with_record
from .._models.cp import as_model
from .._util.listed_numbers import filled
from .._util.notices import warn
from .containers.container import Data
from .covariates import read_covariates
from .reading import open_tensor, read_for_model

_SAMPLE = 1 << 16  # cells, which tell the level well enough
_FAR_OFF = 0.25  # in log-odds; a lower limit would warn of models that are merely imperfect
_STANDARD_ERRORS = 5.0  # by which chance never misses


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
