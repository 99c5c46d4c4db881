"""Save models as .npz files. ``doc/files.rst`` describes the format."""

from __future__ import annotations

import datetime
import io
import json
import os
import re
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._families.custom import Family
from .._util.atomic_write import atomic_write
from .._util.backend import Placement, active_ops, result_dtype, to_host
from .._util.checks import optional_import, package_of
from .._util.types import ModelLike
from .base import LowRankModel, array_names, offset_of, record_of, with_record
from .bayesian import BayesianCPTensor, BayesianLogisticCPTensor
from .boolean import BooleanCPTensor
from .cp import LogisticCPTensor, as_model
from .generalized import GeneralizedCPTensor
from .shapes import check_shapes
from .stored_record import restored_record, stored_record
from .tucker import LogisticTuckerTensor

_FORMAT, _VERSION = "tensorly-logistic", 4
# By version, the names of the arrays that it brought.
_NEW_ARRAYS = {
    3: r"cell_weights|row_bases|inclusion_0|covariates\.|sides\.",
    4: r".*\.keys$|pattern_means|fibre_totals|covariates\.varying",
}
# By their name in the header. A file has the lowest version that can hold its model.
_KINDS: dict[str, Any] = {
    "bayesian": BayesianCPTensor,
    "boolean": BooleanCPTensor,
    "tucker": LogisticTuckerTensor,
    "generalized": GeneralizedCPTensor,
}
_FIRST_VERSIONS = {None: 1, "tucker": 2, "generalized": 2, "bayesian": 3, "boolean": 4}


def _encode(value: Any) -> Any:
    """Return JSON for a label or a setting. Types that JSON lacks become {"type": content}."""
    if isinstance(value, (np.ndarray, np.bool_, np.integer, np.floating)) and not isinstance(
        value, np.timedelta64
    ):
        value = value.tolist()
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, list):
        return list(map(_encode, value))
    if isinstance(value, tuple):
        return {"tuple": list(map(_encode, value))}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, datetime.datetime) and package_of(value) == "pandas":
        return {
            "timestamp": [
                value.isoformat(),
                getattr(value.tzinfo, "key", getattr(value.tzinfo, "zone", None)),
            ]
        }
    if isinstance(value, (datetime.date, datetime.time)):
        return {type(value).__name__: value.isoformat()}
    if package_of(value) == "pandas" and type(value).__name__ == "Period":
        return {"period": [str(value), value.freqstr]}
    if package_of(value) == "pandas" and type(value).__name__ == "Interval":
        return {"interval": _encode([value.left, value.right, value.closed])}
    raise TypeError(
        f"Cannot save {value!r} of type {type(value).__name__}. Convert such labels to text first."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decode, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = _decode(content)
    if kind in ("tuple", "dict"):
        return tuple(content) if kind == "tuple" else dict(content)
    if kind in ("date", "time", "datetime"):
        return getattr(datetime, kind).fromisoformat(content)
    pandas = optional_import("pandas", "labels")
    if kind == "timestamp":
        return (
            pandas.Timestamp(content[0]).tz_convert(content[1])
            if content[1]
            else pandas.Timestamp(content[0])
        )
    return {"period": partial(_period, pandas), "interval": pandas.Interval}[kind](*content)


def _period(pandas: Any, text: str, frequency: str) -> Any:
    """Return a Period whose frequency is spelled as pandas did before 2.2, or has since."""
    count, unit, anchor = re.findall(r"(\d*)(\w+)(.*)", frequency)[0]
    old, new = ("A", "H", "T", "S", "L", "U", "N"), ("Y", "h", "min", "s", "ms", "us", "ns")
    modern = dict(zip(old, new, strict=True)).get(unit, unit)  # which all versions read
    return pandas.Period(text, count + modern + anchor)


def _arrays(model: LowRankModel) -> dict[str, Any]:
    single, by_mode = array_names(type(model))
    arrays = {name: getattr(model, name) for name in single}
    for name in by_mode:
        arrays |= {f"{name}_{mode}": array for mode, array in enumerate(getattr(model, name))}
    arrays |= {f"main_effects_{mode}": effect for mode, effect in model.main_effects.items()}
    if (background := getattr(model, "background", None)) is not None:
        arrays |= {"background_weights": background.weights}
        arrays |= {f"background_{mode}": each for mode, each in enumerate(background.factors)}
    arrays |= stored_record(model)[1]
    labels = enumerate(model.labels or [])
    return arrays | {
        f"labels_{m}": item for m, item in labels if item is not None and item.dtype != object
    }


def _contents(model: LowRankModel) -> dict[str, Any]:
    arrays = {name: to_host(array, None) for name, array in _arrays(model).items()}
    labels = [
        None if f"labels_{m}" in arrays else item for m, item in enumerate(model.labels or [])
    ]
    kind = next((name for name, k in _KINDS.items() if isinstance(model, k)), None)
    versions = [v for v, new in _NEW_ARRAYS.items() for name in arrays if re.match(new, name)]
    record = stored_record(model)[0]
    versions += [4] * ("roles" in record or record_of(model).family.slice_mode is not None)
    header = {
        "format": _FORMAT,
        "version": max([_FIRST_VERSIONS[kind], *versions]),
        **({"model": kind} if kind else {}),
        "order": len(model.shape),
        "offset": offset_of(model),
        "link": model.link,
        "main_effects": list(model.main_effects),
        "dims": _encode(model.dims),
        "labels": _encode(labels),
        "info": _encode(model.info),
        "record": _encode(record),
        "arrays": list(arrays),
        "shapes": [list(array.shape) for array in arrays.values()],
    }
    if isinstance(model, GeneralizedCPTensor):
        header["family"] = None if isinstance(model.family, Family) else model.family
        header["parameters"] = _encode(record_of(model).family.parameters())
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


def save(model: ModelLike, path: str | os.PathLike[str]) -> None:
    """Write a model to ``path``, exactly as named, as an .npz file without pickles.

    Offset, labels, settings and any posterior are included. If writing fails, a file
    already at ``path`` stays as it was. It keeps its permissions, and a link is followed.

    Examples
    --------
    >>> tlog.save((np.ones(1), [np.ones((2, 1)), np.ones((3, 1))]), "model.npz")
    """
    contents, target = _contents(as_model(model)), Path(path).expanduser()
    if not (folder := Path(os.path.realpath(target)).parent).is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    with atomic_write(target) as stream:
        np.savez_compressed(stream, **contents)


def _rebuild(header: dict[str, Any], arrays: Mapping[str, np.ndarray], family: Any) -> LowRankModel:
    put = Placement(active_ops(), result_dtype(arrays["factors_0"].dtype)).put
    modes = range(header["order"])
    kind: Any = BayesianLogisticCPTensor if "covariances_0" in arrays else LogisticCPTensor
    kind = _KINDS[header["model"]] if "model" in header else kind
    by_row: dict[str, Any] = {
        name: [put(arrays[f"{name}_{mode}"]) for mode in modes] for name in array_names(kind)[1]
    }
    labels = [
        arrays.get(f"labels_{mode}", item) for mode, item in enumerate(_decode(header["labels"]))
    ]
    if "family" in header:
        parameters = _decode(header["parameters"])
        by_row |= {
            "family": header["family"] or family,
            "parameters": parameters,
            "sizes": arrays.get("sizes"),
        }
    if kind is not BooleanCPTensor:
        effects = {mode: put(arrays[f"main_effects_{mode}"]) for mode in header["main_effects"]}
        by_row |= {"offset": header["offset"], "link": header["link"], "main_effects": effects}
    elif "background_weights" in arrays:
        levels = [put(arrays[f"background_{mode}"]) for mode in modes]
        by_row["background"] = put(arrays["background_weights"]), levels
    model = kind(
        (put(arrays[array_names(kind)[0][0]]), by_row.pop("factors")),
        dims=_decode(header["dims"]),
        labels=labels or None,
        info=_decode(header["info"]),
        **by_row,
    )
    if "record" in header:
        model = with_record(model, restored_record(model, _decode(header["record"]), arrays))
    _check_whole(model, {k: v for k, v in arrays.items() if k != "header"}, header)
    return model


def _check_whole(model: LowRankModel, found: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    """Check that each array in the file has its place in the model, and fits it."""
    listed = header.get("arrays", found)
    if odd := (set(found) ^ set(_arrays(model))) | (set(found) ^ set(listed)):
        raise ValueError(f"arrays are lost or misnamed: {sorted(odd)}")
    for name, shape in zip(listed, header.get("shapes", ()), strict=False):
        if list(found[name].shape) != shape:
            raise ValueError(f"{name} has shape {found[name].shape}, and was saved with {shape}")
    check_shapes(model)


def _read_archive(stream: BinaryIO) -> dict[str, np.ndarray]:
    """Read each member to its end, which verifies its checksum and its name."""
    arrays = {}
    with zipfile.ZipFile(stream) as archive:
        stream.seek(-12 - len(archive.comment), os.SEEK_END)  # the count in the closing record
        if int.from_bytes(stream.read(2), "little") != len(archive.infolist()):
            raise ValueError("its directory is incomplete")
        for member in archive.infolist():
            content = io.BytesIO(archive.read(member))
            if member.filename.endswith(".npy"):
                arrays[member.filename[:-4]] = np.lib.format.read_array(content, allow_pickle=False)
                if content.read(1):
                    raise ValueError(f"{member.filename} is longer than it declares")
    return arrays


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Any:
    """Read a model that :func:`save` wrote, onto the active backend.

    A file holds no code, so a model of your own ``Family`` needs it again as ``family``.

    Examples
    --------
    >>> tlog.save((np.ones(1), [np.ones((2, 1)), np.ones((3, 1))]), "model.npz")
    >>> tlog.load("model.npz").shape
    (2, 3)
    """
    foreign = ValueError(f"{path} is not a model saved by tensorly_logistic.save. Check the path.")
    with Path(path).expanduser().open("rb") as stream:
        if not b"PK".startswith(stream.read(2)):
            raise foreign
        try:
            arrays = _read_archive(stream)
            header = dict(json.loads(arrays["header"].tobytes()) if "header" in arrays else {})
            is_known = header.get("format") == _FORMAT and not header["version"] > _VERSION
            if is_known and (header.get("family", "") is None) == isinstance(family, Family):
                return _rebuild(header, arrays, family)
        except ImportError:  # labels that need pandas
            raise
        except Exception as error:  # zipfile, NumPy and json raise errors of every kind
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it from a copy."
            ) from error
    if header.get("format") != _FORMAT:
        raise foreign
    if is_known:
        needed = "needs" if header.get("family", "") is None else "does not take"
        raise ValueError(f"The model in {path} {needed} your own Family as load's family=.")
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this release "
        f"reads ({_VERSION}). Upgrade tensorly-logistic."
    )
