"""Axes hold the sizes of a tensor's modes and, where the data have them, names and labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._util.checks import as_list, check_flag, is_integer, optional_import
from .keys import as_labels, label_array, label_key, label_keys, label_text, same_labels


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
            more = f" and {len(unknown) - 5} more" * (len(unknown) > 5)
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
