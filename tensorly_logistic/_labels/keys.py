"""Store, show and compare the labels of slices."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from .._util.backend import backend_of, to_host
from .._util.checks import optional_import, package_of


def is_missing(value: Any) -> bool:
    """Tell whether a value is None, NaN, NaT or pandas' NA."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _stored(label: Any) -> Any:
    if type(label).__name__ == "NAType":  # it cannot be compared or saved
        return None
    return str(label) if isinstance(label, str) else label


def label_array(labels: Any) -> np.ndarray:
    """Return labels as a flat array in which each keeps its type."""
    labels = labels.to_pylist() if package_of(labels) == "pyarrow" else labels
    plain = isinstance(getattr(labels, "dtype", None), np.dtype) and labels.dtype.kind in "biufMm"
    if plain:
        return np.array(labels)
    return np.fromiter(map(_stored, labels), object, len(labels))


def as_labels(value: Any) -> np.ndarray:
    """Return one label or any list-like of them, as an array of the same shape."""
    if backend_of(value):
        return to_host(value, None)
    if isinstance(value, (str, bytes, Mapping)) or not isinstance(value, Iterable):
        return label_array([value]).reshape(())
    if getattr(value, "ndim", 1) != 1:
        return np.asarray(value)
    items = value if hasattr(value, "__len__") else list(value)
    if isinstance(items, list) and items and all(isinstance(item, list) for item in items):
        return np.stack([as_labels(item) for item in items])
    return label_array(items)


def label_text(label: Any) -> str:
    """Return a label as users would write it: dates without a time of 00:00:00.000000."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(label)


def label_key(label: Any) -> Hashable:
    """Return a value that hashes alike for equal labels, whichever library they come from.

    Every kind of missing value gives None, so that a NaN label matches itself.
    """
    if type(label) in (str, int):
        return label
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    if is_missing(label):
        return None
    if isinstance(label, (np.datetime64, np.timedelta64)):
        coarse = label.astype(f"{label.dtype.char}8[us]")  # Python's types go no finer
        return (
            coarse.item()
            if coarse == label
            else optional_import("pandas", "labels").array([label])[0]
        )
    if isinstance(label, datetime.datetime) and label.tzinfo:  # within a zone, only clocks compare
        return label.astimezone(datetime.timezone.utc)
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label.item() if isinstance(label, np.generic) else label


def label_keys(labels: np.ndarray) -> list[Any]:
    return labels.tolist() if labels.dtype.kind in "biu" else list(map(label_key, labels))


def places_among(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return each wanted label's position among the labels, or -1 if it is not there."""
    places = {key: place for place, key in enumerate(label_keys(labels))}
    return np.array([places.get(key, -1) for key in label_keys(wanted)], np.int64)


def same_labels(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or label_keys(first) == label_keys(second)


def label_kind(label: Any) -> str:
    """Return a plain word for a label's type. Labels of different kinds are never equal."""
    if isinstance(label, str):
        return "text"
    if isinstance(label, (datetime.date, np.datetime64)):
        return "dates with a time zone" if getattr(label, "tzinfo", None) else "dates"
    return "numbers" if isinstance(label, (numbers.Number, np.bool_)) else type(label).__name__


def name_the_same_entities(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Tell whether two sets of labels are equal, and do not merely count from 0 or from 1."""
    if first is None or second is None or len(first) != len(second):
        return False
    keys = set(label_keys(first))
    counting = any(keys == set(range(start, start + len(first))) for start in (0, 1))
    return not counting and keys == set(label_keys(second))
