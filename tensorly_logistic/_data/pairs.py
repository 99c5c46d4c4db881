"""Read a tensor together with a model of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._models.base import LowRankModel, aligned_to, record_of, with_record
from .._models.cp import as_model
from .containers.container import Data
from .covariates import read_covariates
from .reading import read_for_model


def _with_covariates_of(data: Data, model: LowRankModel) -> LowRankModel:
    """Return the aligned model with the covariates of the tensor's table, where that has them."""
    record = record_of(model)
    if (own := record.covariates) is None or not data.covariates:
        return model
    given = read_covariates(None, {k: v for k, v in data.covariates if k in own.names}, data.axes)
    pairs = ((given.get(name, old), old) for name, old in zip(own.names, own.values, strict=True))
    values = tuple(np.where(np.isnan(new), old, new) for new, old in pairs)
    return with_record(model, replace(record, covariates=replace(own, values=values)))


def read_pair(tensor: Any, model: Any, mask: Any) -> tuple[Data, LowRankModel]:
    """Read a tensor, and a model aligned to the same cells."""
    fitted = as_model(model)
    data = read_for_model(tensor, mask, fitted)
    return data, _with_covariates_of(data, aligned_to(fitted, data.axes))
