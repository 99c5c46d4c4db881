"""A file holds the record of a fit as settings in the header, and arrays beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, fields, replace
from typing import Any, cast

import numpy as np

from .._io.covariates import Covariates, Slopes
from .._io.features import Feature, Reading
from .._model.side import Basis, ColumnFits, SidePrior, Sides
from .._model.summary import Contents
from .._util.labels import label_array
from .._util.listed_numbers import ListedNumbers
from .base import LowRankModel, current_inclusion, parts_of, record_of, sides_of, with_record
from .cp import LogisticCPTensor, contents_of, member_loadings
from .fit_record import Calibration, FitRecord, Ridge
from .inclusion import Inclusion
from .row_prior import POOL_FIELDS, RowPrior, RowPriors

_NOT_IN_HEADER = (
    *("family", "sizes", "weights", "totals", "row_priors"),
    *("inclusion", "contents", "covariates", "sides"),
)
_OF_ROW_PRIOR = {"basis": "row_bases", "ridge": "row_ridges", "slabs": "row_slabs"} | {
    name: f"pool_{name}" for name in POOL_FIELDS
}
# A file can name only these, so that reading one never runs other code.
_KINDS = {
    kind.__name__: kind
    for kind in (Covariates, Slopes, Basis, Feature, ColumnFits, Reading, SidePrior, ListedNumbers)
}


def _taken_apart(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return a pair of a tag and plain content. Arrays go to ``arrays``, under dotted names."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "labels", list(value)
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return "array", name
    if isinstance(value, tuple):
        return "tuple", [_taken_apart(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    if _KINDS.get(kind := type(value).__name__) is type(value):
        # Without its newest field, a file stays within the version that earlier releases read.
        names = (f.name for f in fields(value) if f.name != "varying" or getattr(value, f.name))
        parts = ((key, getattr(value, key)) for key in names)
        return kind, {key: _taken_apart(item, f"{name}.{key}", arrays) for key, item in parts}
    return "plain", value


def _put_together(pair: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    tag, content = pair
    if tag in _KINDS:
        return _KINDS[tag](**{key: _put_together(item, arrays) for key, item in content.items()})
    if tag == "tuple":
        return tuple(_put_together(item, arrays) for item in content)
    if tag == "labels":
        return label_array(content)
    return arrays[content] if tag == "array" else content


def stored_record(model: LowRankModel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the record's plain values and its arrays, which refer to today's factors."""
    record, sides, point = record_of(model), sides_of(model), parts_of(model)[0]
    header = {
        f.name: getattr(record, f.name) for f in fields(record) if f.name not in _NOT_IN_HEADER
    }
    header |= {"ridge": astuple(record.ridge), "row_priors": None}
    arrays: dict[str, Any] = {"sizes": record.sizes, "cell_weights": record.weights}
    arrays["fibre_totals"] = record.totals
    nested = {k: arrays.pop(k) for k in list(arrays) if isinstance(arrays[k], ListedNumbers)}
    nested |= {"covariates": record.covariates, "sides": sides and (*sides.by_mode.items(),)}
    header |= {name: _taken_apart(part, name, arrays) for name, part in nested.items() if part}
    if isinstance(model, LogisticCPTensor) and (contents := contents_of(model)):
        arrays["pattern_means"] = contents.means
    if inclusion := current_inclusion(model):
        arrays |= {f"inclusion_{m}": each for m, each in enumerate(inclusion.chances)}
        header |= {"roles": inclusion.roles} if inclusion.roles else {}
    if priors := record.row_priors and record.row_priors.following(point.factors, not point.cores):
        powers = [each.power for each in priors.by_mode if each.grows_with_ones]
        header["row_priors"] = (priors.symmetric_core, min(powers, default=None))
        for mode, prior in enumerate(priors.by_mode):
            arrays |= {f"{name}_{mode}": getattr(prior, key) for key, name in _OF_ROW_PRIOR.items()}
    return header, {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def _row_prior(arrays: Mapping[str, Any], mode: int, power: int | None) -> RowPrior:
    names = {key: f"{name}_{mode}" for key, name in _OF_ROW_PRIOR.items()}
    found = {key: arrays[name][()] for key, name in names.items() if name in arrays}
    return RowPrior(**found, power=power or 2, grows_with_ones=bool(power))


def restored_record(
    model: LowRankModel, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> FitRecord:
    """Return the saved record of a model that already has its family and any array of sizes."""
    settings: dict[str, Any] = {"cell_weights": arrays.get("cell_weights"), **header}
    for name in {"sizes", "cell_weights", "covariates", "sides"} & set(header):
        settings[name] = _put_together(header[name], arrays)
    settings |= {
        "weights": settings.pop("cell_weights"),
        "totals": arrays.get("fibre_totals"),
        "ridge": Ridge(*header["ridge"]),
        "calibration": Calibration(*header.get("calibration", ())),
        "slice_counts": tuple(map(np.array, header["slice_counts"])),
        "row_priors": None,
    }
    factors, modes = parts_of(model)[0].factors, range(len(model.shape))
    if "sides" in header:
        settings["sides"] = Sides(dict(settings["sides"]), factors)
    if "inclusion_0" in arrays:
        chances = [arrays[f"inclusion_{m}"] for m in modes]
        settings["inclusion"] = Inclusion(factors, chances, settings.pop("roles", ()))
    if "row_bases_0" in arrays:
        symmetric_core, power = header["row_priors"]
        by_mode = [_row_prior(arrays, mode, power) for mode in modes]
        settings["row_priors"] = RowPriors(by_mode, factors, symmetric_core)
    record = replace(record_of(model), **settings)
    if "pattern_means" not in arrays:
        return record
    signs = map(np.sign, member_loadings(cast(LogisticCPTensor, with_record(model, record))))
    return replace(record, contents=Contents(list(signs), arrays["pattern_means"]))
