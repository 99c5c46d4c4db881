"""Axes hold the sizes, names and labels of a tensor's modes, by which users choose cells."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..exceptions import LabelWarning
from .backend import Ops, backend_of, is_traced, ops_of, to_host
from .checks import as_list, check_flag, is_integer, optional_import, package_of, warn

At = Mapping[Any, Any] | None
Positions = Sequence[np.ndarray] | None  # an array for each mode, all of one shape; None is all
ModeTuple = tuple[int, ...]
Group = tuple[int, ...]  # modes that share one factor matrix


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


@dataclass(frozen=True)
class Axes:
    shape: tuple[int, ...]
    dims: tuple[Any, ...] | None = None
    labels: tuple[np.ndarray | None, ...] | None = None

    def name(self, mode: int) -> str:
        return f"mode {mode}" if self.dims is None else str(self.dims[mode])

    def labels_of(self, mode: int) -> np.ndarray | None:
        return None if self.labels is None else self.labels[mode]

    def ticks(self, mode: int) -> np.ndarray:
        """Return a mode's labels, or else its positions."""
        labels = self.labels_of(mode)
        return np.arange(self.shape[mode]) if labels is None else labels

    def index(self, mode: int) -> Any:
        """Return a mode's ticks as a pandas Index."""
        name = None if self.dims is None else self.dims[mode]
        return optional_import("pandas", "labels").Index(
            self.ticks(mode), name=name, tupleize_cols=False
        )

    def by_slice(self, values: np.ndarray, mode: int) -> Any:
        """Return a number for each slice, as a pandas Series if the mode has labels."""
        if self.labels_of(mode) is None or find_spec("pandas") is None:
            return values
        return optional_import("pandas", "labels").Series(values, self.index(mode))

    def relabelled(self, labels: Any) -> Axes:
        """Return the axes with the given labels by mode, where there are any."""
        if labels is None:
            return self
        if len(labels) != len(self.shape) or any(isinstance(item, str) for item in labels):
            raise ValueError(
                f"labels needs a sequence, or None, for each of the {len(self.shape)} modes."
            )
        arrays = [
            self.labels_of(m) if item is None else label_array(item)
            for m, item in enumerate(labels)
        ]
        for mode, (array, size) in enumerate(zip(arrays, self.shape, strict=True)):
            if array is not None and len(array) != size:
                raise ValueError(f"Mode {mode} has {size} slices, but {len(array)} labels.")
        return replace(self, labels=tuple(arrays))

    def filled_from(self, other: Axes) -> Axes:
        """Return the axes with the names and labels of aligned ones, where they have none."""
        return replace(other, dims=self.dims or other.dims).relabelled(self.labels)

    def mode(self, key: Any, option: str = "mode") -> int:
        """Return the position of a mode given by position or by name."""
        order = len(self.shape)
        if is_integer(key) and -order <= key < order:
            return int(key) % order
        if self.dims is not None and not is_integer(key) and key in self.dims:
            return self.dims.index(key)
        names = f" or the names {list(self.dims)}" if self.dims else ""
        raise ValueError(f"{option}: {key!r} is not a mode. Use 0 to {order - 1}{names}.")

    def modes(self, keys: Any, option: str) -> tuple[int, ...]:
        """Return the sorted positions of one mode, of several, or of those mapped to True."""
        for key, flag in keys.items() if isinstance(keys, Mapping) else ():
            check_flag(f"{option} of {self.name(self.mode(key, option))}", flag)
        found = [self.mode(key, option) for key in as_list(keys)]
        if len(set(found)) < len(found):
            raise ValueError(f"{option} names a mode twice: {keys!r}. List each once.")
        return tuple(sorted(found))

    def rows_of(self, mode: int, labels: np.ndarray, what: str, owner: str) -> np.ndarray:
        """Return the positions of labels in a mode. Errors name ``what`` and ``owner``."""
        known = {key: row for row, key in enumerate(label_keys(self.ticks(mode)))}
        if len(known) < self.shape[mode]:
            raise ValueError(
                f"Labels of {self.name(mode)} repeat in {owner}, so they cannot be aligned. "
                f"Make them unique."
            )
        wanted = label_keys(labels)
        if self.ticks(mode).dtype.kind == "M":
            wanted = list(map(_date_from_text, wanted))
        if unknown := list(dict.fromkeys(key for key in wanted if key not in known)):
            more = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
            fix = "Drop or correct them."
            if owner == "the model":
                fix = "Drop or correct them; to add slices to a model, use fold_in."
            if twins := [key for key in known if label_text(key) == label_text(unknown[0])]:
                fix = f"It has {twins[0]!r}, of another type. Convert them to that type."
            raise ValueError(
                f"{what} has labels in {self.name(mode)} that {owner} does not know: "
                f"{', '.join(map(repr, unknown[:5]))}{more}. {fix}"
            )
        return np.array([known[key] for key in wanted], np.int64)

    def look_up(self, mode: int, labels: Any, what: str, owner: str) -> np.ndarray:
        """Return the positions of one label or of many, in their shape. A tuple may be one."""
        is_one = isinstance(labels, tuple) and isinstance(self.ticks(mode)[0], tuple)
        is_one = is_one and not all(isinstance(item, tuple) for item in labels)
        wanted = label_array([labels]).reshape(()) if is_one else as_labels(labels)
        if wanted.size and _is_flag(wanted.flat[0]) and not _is_flag(self.ticks(mode)[0]):
            raise ValueError(
                f"{what} takes labels, but has True and False for {self.name(mode)}. "
                "Pass the labels that they select, as in labels[flags]."
            )
        return self.rows_of(mode, wanted.ravel(), what, owner).reshape(wanted.shape)

    def order_of(self, other: Axes, what: str, owner: str) -> list[int]:
        """Return for each of the other's modes the one here of the same name, or else position."""
        if len(other.shape) != len(self.shape):
            raise ValueError(
                f"{what} has shape {other.shape}, but {owner} has shape {self.shape}. "
                f"They need the same modes."
            )
        if self.dims is None or other.dims is None:
            return list(range(len(self.shape)))
        if set(self.dims) != set(other.dims):
            raise ValueError(
                f"{what} has the modes {list(other.dims)}, but {owner} has {list(self.dims)}. "
                f"Rename them to match."
            )
        return [self.dims.index(dim) for dim in other.dims]

    def locate(
        self, other: Axes, what: str, owner: str
    ) -> tuple[list[int], list[np.ndarray | None]]:
        """Return `order_of`, and where the other's slices are here, or None if in place."""
        order = self.order_of(other, what, owner)
        rows: list[np.ndarray | None] = []
        for theirs, mode in enumerate(order):
            labels, own = other.labels_of(theirs), self.labels_of(mode)
            if labels is not None and own is not None and not same_labels(labels, own):
                rows.append(self.rows_of(mode, labels, what, owner))
            elif other.shape[theirs] == self.shape[mode]:
                rows.append(None)
            else:
                raise ValueError(
                    f"{what} has shape {other.shape}, but {owner} has shape {self.shape}. "
                    f"Without labels they must match."
                )
        return order, rows

    def taken(self, order: Sequence[int], rows: Sequence[Any]) -> Axes:
        """Return the axes with the modes in this order, and only these rows of each."""
        ticks = [self.ticks(mode)[chosen] for mode, chosen in zip(order, rows, strict=True)]
        labels = [
            None if self.labels_of(m) is None else t for m, t in zip(order, ticks, strict=True)
        ]
        dims = None if self.dims is None else tuple(self.dims[mode] for mode in order)
        return Axes(tuple(map(len, ticks)), dims, None if self.labels is None else tuple(labels))


def _is_flag(label: Any) -> bool:
    return isinstance(label, (bool, np.bool_))


def _date_from_text(key: Any) -> Any:
    """Return the date that an ISO text stands for, as pandas and xarray do, or else the key."""
    try:
        return label_key(np.datetime64(key)) if isinstance(key, str) else key
    except ValueError:
        return key


def cell_positions(axes: Axes, indices: Sequence[Any] | None, at: At) -> Positions:
    if indices is None and at is None:
        return None
    if indices is not None and at is not None:
        raise ValueError("indices and at both choose cells. Give only one of them.")
    if isinstance(indices, (tuple, list)) and (traced := list(filter(is_traced, indices))):
        return _traced(ops_of(traced[0]), axes, indices)
    arrays = _from_indices(axes, indices) if at is None else _from_labels(axes, at)
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes, name = [array.shape for array in arrays], "indices" if at is None else "at"
        raise ValueError(
            f"{name} must broadcast together, but have shapes {shapes}. They are paired up; "
            "for all combinations, use np.ix_."
        ) from None


def _traced(ops: Ops, axes: Axes, indices: Sequence[Any]) -> list[Any]:
    """Pair up positions whose values are not known yet, and so cannot be checked."""
    _check_count(axes, indices)
    anchor = sum(0 * index for index in indices if is_traced(index))
    return list(ops.broadcast_arrays(*(ops.asarray(index) + anchor for index in indices)))


def _from_labels(axes: Axes, at: Any) -> list[np.ndarray]:
    if not hasattr(at, "keys"):
        raise TypeError(f"at must be a dict such as {{mode: labels}}, not {type(at).__name__}.")
    keys = list(at.keys())
    named = axes.modes(keys, "at")
    if left_out := [axes.name(m) for m in range(len(axes.shape)) if m not in named]:
        raise ValueError(f"at needs labels for every mode. Add {', '.join(left_out)}.")
    return [
        axes.look_up(axes.mode(key), at[key], "at", "the model")
        for key in sorted(keys, key=axes.mode)
    ]


def _check_count(axes: Axes, indices: Any) -> None:
    if not isinstance(indices, (tuple, list)) or len(indices) != len(axes.shape):
        raise ValueError(
            f"indices must be a tuple of {len(axes.shape)} index arrays, one for each mode, "
            "as np.nonzero returns. For a dict of labels, use at=."
        )


def _from_indices(axes: Axes, indices: Any) -> list[np.ndarray]:
    _check_count(axes, indices)
    return [_from_index(axes, mode, index) for mode, index in enumerate(indices)]


def _from_index(axes: Axes, mode: int, index: Any) -> np.ndarray:
    array, size, labels = to_host(index, None), axes.shape[mode], axes.labels_of(mode)
    if array.size and array.dtype.kind not in "iu":
        if labels is None or array.dtype == bool:
            raise ValueError(
                f"indices must be integer positions, but mode {mode} has {array.dtype}."
            )
        return axes.look_up(mode, index, "indices", "the model")
    array, advice = array.astype(np.int64), ""
    if labels is not None and _are_labels_of_other_slices(array, labels):
        advice = (
            f"Integers in indices are read as positions, but these are also labels of other "
            f"slices of {axes.name(mode)}. To choose cells by label, use at={{mode: labels}}."
        )
    if (outside := array[(array < -size) | (array >= size)]).size:
        raise IndexError(
            f"Index {outside[0]} is out of range for mode {mode} of size {size}. {advice}".strip()
        )
    if advice:
        warn(advice, LabelWarning)
    return array % size


def _are_labels_of_other_slices(integers: np.ndarray, labels: np.ndarray) -> bool:
    if labels.dtype.kind not in "iufO":
        return False
    rows = {key: row for row, key in enumerate(label_keys(labels)) if not isinstance(key, str)}
    asked = np.unique(integers).tolist() if rows else []
    return all(key in rows for key in asked) and any(rows[key] != key for key in asked)
