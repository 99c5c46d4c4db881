"""A file holds the record of a fit as settings in the header, and arrays beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, fields, replace
from typing import Any, cast

import numpy as np

from .base import LowRankModel, inclusion_of, parts_of, record_of, sides_of
from .fit_record import FitRecord, Ridge
from .inclusion import Inclusion
from .nested import put_together, taken_apart
from .pool import Pool
from .row_priors import Calibration, RowPriors
from .side.priors import Sides

_NOT_IN_HEADER = ("family", "sizes", "weights", "row_priors", "inclusion", "covariates", "sides")
_OF_POOL = ("centre", "scatter", "floor", "typical")


def _nested(model: LowRankModel, arrays: dict[str, Any]) -> dict[str, Any]:
    """Return the covariates and the side information's priors, whose arrays go to ``arrays``."""
    sides = sides_of(model)
    parts = {
        "covariates": record_of(model).covariates,
        "sides": sides and (*sides.by_mode.items(),),
    }
    return {name: taken_apart(part, name, arrays) for name, part in parts.items() if part}


def record_header(model: LowRankModel) -> dict[str, Any]:
    """Return the settings as plain values."""
    record = record_of(model)
    plain = {
        f.name: getattr(record, f.name) for f in fields(record) if f.name not in _NOT_IN_HEADER
    }
    priors = record.row_priors and (record.row_priors.symmetric_core, record.row_priors.power)
    return plain | {"ridge": astuple(record.ridge), "row_priors": priors} | _nested(model, {})


def record_arrays(model: LowRankModel) -> dict[str, np.ndarray]:
    """Return the record's arrays by name, with row priors that refer to today's factors."""
    record = record_of(model)
    arrays = {"sizes": record.sizes, "cell_weights": record.weights}
    _nested(model, arrays)
    if record.inclusion is not None:
        arrays |= {f"inclusion_{m}": each for m, each in enumerate(inclusion_of(model) or ())}
    if record.row_priors is not None:
        point = parts_of(model)[0]
        if priors := record.row_priors.following(point.factors, not point.cores):
            arrays |= {f"row_bases_{mode}": basis for mode, basis in enumerate(priors.bases)}
            arrays |= {f"row_ridges_{mode}": ridge for mode, ridge in enumerate(priors.ridges)}
            arrays |= {f"row_slabs_{mode}": slabs for mode, slabs in priors.slabs.items()}
            for mode, pool in priors.pools.items():
                arrays |= {f"pool_{n}_{mode}": np.asarray(getattr(pool, n)) for n in _OF_POOL}
    return {name: array for name, array in arrays.items() if array is not None}


def restored_record(
    model: LowRankModel, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> FitRecord:
    """Return the saved record of a model that already has its family and its sizes."""
    settings: dict[str, Any] = {**header, "ridge": Ridge(*header["ridge"])}
    of_priors, priors = settings.pop("row_priors"), None
    modes = range(len(model.shape))
    settings["calibration"] = Calibration(*header.get("calibration", ()))
    settings["slice_counts"] = tuple(map(np.array, header["slice_counts"]))
    if "covariates" in header:
        settings["covariates"] = put_together(header["covariates"], arrays)
    if "sides" in header:
        by_mode = dict(put_together(header["sides"], arrays))
        settings["sides"] = Sides(by_mode, parts_of(model)[0].factors)
    if "inclusion_0" in arrays:
        chances = [arrays[f"inclusion_{mode}"] for mode in modes]
        settings["inclusion"] = Inclusion(parts_of(model)[0].factors, chances)
    if "row_bases_0" in arrays:
        factors = parts_of(model)[0].factors
        bases, ridges = ([arrays[f"row_{name}_{m}"] for m in modes] for name in ("bases", "ridges"))
        pools = {
            m: Pool(*(cast(Any, arrays[f"pool_{name}_{m}"])[()] for name in _OF_POOL))
            for m in modes
            if f"pool_centre_{m}" in arrays
        }
        slabs = {m: arrays[f"row_slabs_{m}"] for m in modes if f"row_slabs_{m}" in arrays}
        priors = replace(RowPriors(bases, ridges, factors, *of_priors), pools=pools, slabs=slabs)
    return replace(
        record_of(model), weights=arrays.get("cell_weights"), row_priors=priors, **settings
    )
