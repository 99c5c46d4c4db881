"""Read a tensor together with a model of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._models.base import LowRankModel, aligned_to, axes_of, record_of, with_record
from .._models.cp import as_model
from .containers.container import Data
from .covariates import read_covariates
from .reading import open_tensor, read_for_model


def with_covariates_in(tensor: Any, model: LowRankModel) -> LowRankModel:
    """Return the model with the covariates of the tensor's table, in the cells that it lists."""
    record = record_of(model)
    if (own := record.covariates) is None or not (listed := open_tensor(tensor).covariates):
        return model
    given = read_covariates(None, {k: v for k, v in listed if k in own.names}, axes_of(model))
    pairs = ((given.get(name, old), old) for name, old in zip(own.names, own.values, strict=True))
    values = tuple(np.where(np.isnan(new), old, new) for new, old in pairs)
    return with_record(model, replace(record, covariates=replace(own, values=values)))


def read_pair(tensor: Any, model: Any, mask: Any) -> tuple[Data, LowRankModel]:
    """Read a tensor, and a model aligned to the same cells."""
    fitted = with_covariates_in(tensor, as_model(model))
    data = read_for_model(tensor, mask, fitted)
    return data, aligned_to(fitted, data.axes)
