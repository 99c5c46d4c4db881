"""One rule matches what users give beside a tensor to its modes and slices.

Whichever the option, a mode's entities are found as follows.

1. A column or an index that is named after the mode holds the labels.
2. Otherwise they are in the index or the column of ids that has the most of them.
3. Row numbers serve only where nothing else does.

Readings of equal standing must agree. Beside a tensor without labels, rows go by position.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._cells.listing import Listing
from .._families.base import MISSING, REALS, Family
from .._families.mixed import Mixed
from .._util.backend import backend_of, to_host
from .._util.checks import check_dense_result, is_integer, package_of, warn
from .._util.frames import Frame
from .._util.labels import (
    Axes,
    label_array,
    label_key,
    label_keys,
    label_text,
    places_among,
    same_labels,
)
from .._util.listed_numbers import CellNumbers, ListedNumbers, slices_of
from .._util.words import as_floats
from ..exceptions import LabelWarning
from .container import Data, open_with
from .long_tables import from_table
from .read import READERS
from .sparse import ListedInput, SparseArray, format_of

_NAME_OF_IDS = re.compile(r"(.*[_ .])?id", re.IGNORECASE)

_FAMILIES_WITH = {"trials": "'binomial'", "exposure": "'poisson' and 'negative_binomial'"}
_SPARSEST_ARRAY = 8  # cells for each listed one; an array is quicker to read, but larger


def as_frame(value: Any) -> Frame | None:
    """Return a table, a Series or a DataArray as a frame, and None for anything else."""
    if package_of(value) == "xarray":
        value = value.to_dataframe() if hasattr(value, "data_vars") else value.to_pandas()
    if package_of(value) == "pandas" and hasattr(value, "to_frame") and hasattr(value, "index"):
        value = value.to_frame()
    return Frame(value) if Frame.recognises(value) else None


def column_items(frame: Frame, position: int) -> np.ndarray:
    """Return a column's labels, with None where it is empty."""
    column = frame.column(position)
    return (column.with_empty_as_item() if np.any(column.codes < 0) else column).items[column.codes]


def key_text(key: Any) -> str:
    """Return a label as a file would spell it, whichever type a reader has since given it."""
    text = label_text(int(key) if isinstance(key, float) and key.is_integer() else key)
    return text.strip().removesuffix(" 00:00:00")


class _Reading(NamedTuple):
    """This is one place in which the labels might be."""

    source: str
    keys: list[Any]
    is_named: bool  # after the mode
    column: int | None = None

    @property
    def has_integers(self) -> bool:
        known = (key for key in self.keys if key is not None)
        return all(is_integer(k) or (isinstance(k, float) and k.is_integer()) for k in known)

    @property
    def is_numbering(self) -> bool:
        return self.column is None and self.keys == list(range(len(self.keys)))


@dataclass(frozen=True)
class Entities:
    """These are the slices of a mode that an option describes."""

    size: int
    labels: np.ndarray | None
    dims: tuple[Any, ...]  # the names of the mode, and of those tied to it
    what: str  # the option, for errors
    n_before: int = 0  # entities that a model has already, whose rows an array may include
    needed: tuple[str, ...] = ()  # columns that a model uses, even if they repeat the labels

    @classmethod
    def of(cls, axes: Axes, group: Sequence[int], what: str, n_before: int = 0) -> Entities:
        labels, size = axes.labels_of(group[0]), axes.shape[group[0]] - n_before
        dims = tuple(axes.dims[mode] for mode in group) if axes.dims else ()
        return cls(size, None if labels is None else labels[n_before:], dims, what, n_before)

    @property
    def _keys(self) -> list[Any]:
        return list(range(self.size)) if self.labels is None else label_keys(self.labels)

    def by_position(self, length: int) -> np.ndarray:
        if length not in (self.size, self.n_before + self.size):
            raise ValueError(
                f"{self.what} has {length} rows, but there are {self.size} entities. Give a row "
                "for each in their order, or a table whose index holds their labels."
            )
        return np.arange(length - self.size, length)

    def _rows(self, keys: list[Any]) -> np.ndarray:
        """Return each entity's position among the keys, or -1. Their spelling is the fallback."""
        places = {key: row for row, key in enumerate(keys)}
        rows = np.array([places.get(key, -1) for key in self._keys])
        if rows.min() < 0:
            texts = {key_text(key): row for key, row in places.items() if key is not None}
            rows[rows < 0] = [texts.get(key_text(k), -1) for k in self._lacking(rows)]
        return rows

    def _lacking(self, rows: np.ndarray) -> list[Any]:
        return [key for key, row in zip(self._keys, rows, strict=True) if row < 0]

    def by_label(self, keys: list[Any]) -> np.ndarray:
        """Return each entity's position among some labels, or -1 if it has none."""
        rows, first = self._rows(keys), self._rows(keys[::-1])
        if rows.max() < 0:
            raise ValueError(
                f"{self.what} has no label in common with the tensor: it has {keys[:3]}, and the "
                f"tensor {self._keys[:3]}. Put the labels in its index or in a column named "
                "after the mode. To match by position, pass an array."
            )
        if (twice := rows[(rows >= 0) & (rows + first != len(keys) - 1)]).size:
            label = keys[twice[0]]
            raise ValueError(f"{self.what} has the label {label!r} twice. Drop the duplicates.")
        return rows

    def _refuse(self, first: str, second: str) -> ValueError:
        return ValueError(
            f"{self.what} can be matched to the tensor by {first} or by {second}, and the two "
            "disagree. Keep only the one that is meant: give the labels the mode's name, drop a "
            "leftover index with reset_index(drop=True), or pass an array to go by position."
        )

    def _by_order(self, index: _Reading, is_blank: np.ndarray) -> np.ndarray:
        """Match rows to a tensor without labels."""
        if len(index.keys) == self.size and set(index.keys) == set(self._keys):
            if not index.is_numbering:
                raise self._refuse("position", "its index")
        elif is_blank.any() and len(index.keys) not in (self.size, self.n_before + self.size):
            filled = np.flatnonzero(~is_blank)
            return filled[self.by_position(len(filled))]
        return self.by_position(len(index.keys))

    def _chosen(self, readings: list[_Reading]) -> _Reading:
        """Return the best reading, of which the first is the index."""
        rows = [self._rows(each.keys) for each in readings]
        counts = [
            int(np.sum(each >= 0)) * (not r.is_numbering)
            for each, r in zip(rows, readings, strict=True)
        ]
        rivals = [k for k, each in enumerate(readings) if each.is_named and not each.is_numbering]
        if not rivals:
            rivals = [k for k, count in enumerate(counts) if count == max(counts) > 0] or [0]
        elif 0 not in rivals and counts[0] and not readings[0].has_integers:  # so it is no leftover
            rivals.append(0)
        for k in rivals[1:]:
            if not np.array_equal(rows[k], rows[rivals[0]]):
                raise self._refuse(readings[rivals[0]].source, readings[k].source)
        return max((readings[k] for k in rivals), key=lambda each: each.column is not None)

    def _matched(self, reading: _Reading, may_count: bool) -> np.ndarray:
        if not reading.is_numbering or set(self._keys) <= set(reading.keys):
            return self.by_label(reading.keys)
        if may_count and len(reading.keys) == self.size:
            return np.arange(self.size)
        return self.by_label(
            reading.keys if reading.is_named else [f"row {k}" for k in reading.keys]
        )

    def in_index(self, labels: np.ndarray, name: Any) -> np.ndarray:
        """Return each entity's position along an axis with these labels, or -1."""
        index = _Reading("its index", label_keys(labels), name in self.dims)
        if self.labels is None:
            return self._by_order(index, np.zeros(len(labels), bool))
        return self._matched(index, may_count=not any(map(is_integer, self._keys)))

    def _holds_ids(self, name: Any, reading: _Reading) -> bool:
        known = [key for key in reading.keys if key is not None]
        if not known or len(set(known)) < len(known) - (len(known) // 2) * (
            not reading.has_integers
        ):
            return False
        if not reading.has_integers:
            return not isinstance(known[0], float)
        return bool(_NAME_OF_IDS.fullmatch(str(name))) or self._rows(reading.keys).min() >= 0

    def in_frame(self, frame: Frame) -> tuple[np.ndarray, list[int]]:
        """Return each entity's row or -1, and the columns that do not hold the labels."""
        labels = np.arange(frame.n_rows) if frame.index is None else label_array(frame.index)
        is_named = frame.index is not None and frame.index.name in self.dims
        readings = [_Reading("its index", label_keys(labels), is_named)]
        others = [k for k, name in enumerate(frame.names) if name not in self.dims]
        if self.labels is None and len(others) == len(frame.names):
            is_blank = np.all([frame.column(k).codes < 0 for k in others], axis=0)
            return self._by_order(readings[0], is_blank), others
        for k, name in enumerate(frame.names):
            if k in others and len(others) < len(frame.names):
                continue
            keys = list(map(label_key, column_items(frame, k)))
            reading = _Reading(f"its column {name!r}", keys, k not in others, k)
            if reading.is_named or self._holds_ids(name, reading):
                readings.append(reading)
        chosen = self._chosen(readings)
        if self.labels is None and self._rows(chosen.keys).min() < 0:  # they are no positions
            return self.by_position(frame.n_rows), others
        others = [k for k in others if k != chosen.column or str(frame.names[k]) in self.needed]
        return self._matched(chosen, may_count=False), others

    def _named(self, rows: np.ndarray) -> str:
        lacking = self._lacking(rows)
        more = f" and {len(lacking) - 5} more" if len(lacking) > 5 else ""
        return ", ".join(map(label_text, lacking[:5])) + more

    def complete(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows, if every entity has one."""
        if rows.min() < 0:
            raise ValueError(
                f"The tensor has labels that {self.what} does not know: {self._named(rows)}. "
                "Add them there, or drop those slices."
            )
        return rows

    def warn_of_lacking(self, rows: np.ndarray) -> None:
        if rows.min() < 0:
            message = f"{self.what} has no row for {self._named(rows)}, which count as missing."
            warn(message, LabelWarning)


def _from_series(series: Any, name: str) -> tuple[np.ndarray, Axes]:
    """Return a pandas Series as an array with a mode for each level of its index."""
    index, values = series.index, as_floats(series, name)
    if index.nlevels == 1:
        return values, Axes(values.shape, (index.name,), (label_array(index),))
    if not index.is_unique or min(codes.min() for codes in index.codes) < 0:
        raise ValueError("The Series has repeated or missing labels. Give each cell one row.")
    check_dense_result(index.levshape)
    numbers = np.full(index.levshape, np.nan)
    numbers[tuple(index.codes)] = values
    return numbers, Axes(numbers.shape, tuple(index.names), tuple(map(label_array, index.levels)))


def _from_frame(frame: Frame, value: Any, name: str, axes: Axes) -> Any:
    """Return a table with columns that are named after modes as something with labels."""
    keys = [key for key in frame.names if key in (axes.dims or ())]
    others = [key for key in frame.names if key not in keys]
    if len(others) != 1:
        raise ValueError(
            f"{name} is a table with the labels in {keys}, so it needs one further column, "
            f"but has {others}. Keep only the one that is meant."
        )
    if len(keys) > 1:
        return from_table(value, keys, others[0])
    mode = axes.mode(keys[0])
    entities = Entities.of(axes, (mode,), name)
    rows = entities.complete(entities.in_frame(frame)[0])
    numbers = frame.numbers(frame.names.index(others[0]), ValueError)[rows]
    return numbers.reshape([-1 if m == mode else 1 for m in range(len(axes.shape))])


def _opened(value: Any, name: str) -> tuple[CellNumbers, Axes, float | None]:
    """Return the numbers, their axes and, for a table of cells, the number of unlisted ones."""
    if package_of(value) == "pandas" and hasattr(value, "to_frame") and hasattr(value, "index"):
        return *_from_series(value, name), None
    container = open_with(READERS, value, name)
    if package_of(value) == "xarray" and not format_of(value.data):
        return as_floats(value.values, name), container.axes, None
    data = container.read(None, REALS)
    listing = data.listing
    unlisted = None if listing is None else 0.0 if listing.has_absent_zeros else np.nan
    is_short = listing is not None and _SPARSEST_ARRAY * len(listing.keys) < data.cells.size
    if listing is not None and is_short and not listing.zeros_along:
        values, absent = (_decoded(codes) for codes in (listing.codes, np.array(listing.absent)))
        return ListedNumbers(data.shape, listing.keys, values, float(absent)), data.axes, unlisted
    check_dense_result(data.shape)
    return _decoded(to_host(data.cells.whole())), data.axes, unlisted


def _decoded(codes: np.ndarray) -> np.ndarray:
    return np.where(codes == MISSING, np.nan, REALS.decode(codes))


def _covers(labels: np.ndarray | None, wanted: np.ndarray | None) -> bool:
    """Tell whether labels are a mode's. Further integers could be row numbers, so they are not."""
    if labels is None or wanted is None:
        return False
    own, theirs = set(label_keys(labels)), set(label_keys(wanted))
    return own == theirs or (own > theirs and not all(map(is_integer, own)))


def _mode_for(given: Axes, k: int, axes: Axes, name: str) -> int:
    """Return the tensor's mode along which axis ``k`` runs: by name, position, labels or size."""
    dim, labels, size = given.dims and given.dims[k], given.labels_of(k), given.shape[k]
    if axes.dims and dim in axes.dims:
        return axes.dims.index(dim)
    is_misnamed, modes = bool(axes.dims) and dim is not None, range(len(axes.shape))
    if len(given.shape) == len(modes) and not is_misnamed:
        return k
    found = [mode for mode in modes if _covers(labels, axes.labels_of(mode))]
    is_bare = labels is None or same_labels(labels, np.arange(size))
    if not found and not is_misnamed:
        found = [
            m for m in modes if axes.shape[m] == size and (is_bare or axes.labels_of(m) is None)
        ]
    if len(found) != 1:
        raise ValueError(
            f"It is unclear along which mode {name} runs: its axis {dim or k!r} of size {size} "
            f"matches {len(found)} modes by name, labels or size. Give that axis and its mode the "
            f"same name, or pass an array that broadcasts to shape {axes.shape}."
        )
    return found[0]


def _aligned(value: Any, name: str, axes: Axes) -> CellNumbers:
    """Return labelled numbers in the tensor's order. They may lack modes, and have more labels."""
    numbers, given, unlisted = _opened(value, name)
    is_bare_array = given.labels is None and package_of(value) not in ("polars", "pyarrow")
    if is_bare_array or (package_of(value) == "xarray" and not (axes.dims or axes.labels)):
        return numbers
    varying = [k for k, size in enumerate(given.shape) if size > 1]
    modes = {k: _mode_for(given, k, axes, name) for k in varying}
    if len(set(modes.values())) < len(modes):
        raise ValueError(f"Two axes of {name} match the same mode. Name them after their modes.")
    for k, mode in modes.items():
        labels, wanted = given.labels_of(k), axes.labels_of(mode)
        if labels is None or (wanted is not None and same_labels(labels, wanted)):
            continue
        entities = Entities.of(axes, (mode,), name)
        if unlisted is not None and wanted is not None:  # a table need not mention them all
            rows = places_among(labels, wanted)
        else:
            rows = entities.complete(entities.in_index(labels, given.dims and given.dims[k]))
        numbers = slices_of(numbers, rows, k, unlisted or 0.0)
    order = [*sorted(modes, key=modes.__getitem__), *(set(range(numbers.ndim)) - set(modes))]
    sizes = {mode: numbers.shape[k] for k, mode in modes.items()}
    return numbers.transpose(order).reshape([sizes.get(m, 1) for m in range(len(axes.shape))])


def _as_numbers(value: Any, name: str, axes: Axes) -> CellNumbers:
    if isinstance(value, str):
        raise TypeError(
            f"{name} takes numbers, not the name of a column. Read that column as the tensor was "
            f"read, with {name}=from_table(table, modes, {value!r}), or pass an array or a Series."
        )
    if package_of(value) == "dask" and not Frame.recognises(value):
        value = value.compute()
    if Frame.recognises(value) and set((frame := Frame(value)).names) & set(axes.dims or ()):
        value = _from_frame(frame, value, name, axes)
    is_plain = backend_of(value) or isinstance(value, (int, float, np.number, list, tuple))
    if is_plain and not format_of(value):
        if np.ma.isMA(value):
            return np.ma.filled(value.astype(float), np.nan)
        return as_floats(to_host(value, None), name)
    return _aligned(value, name, axes)


def cell_numbers(value: Any, name: str, axes: Axes) -> CellNumbers:
    """Return numbers with all the tensor's modes, of which some may have size 1, or None."""
    if value is None:
        return None
    numbers = _as_numbers(value, name, axes)
    shape = (1,) * (len(axes.shape) - numbers.ndim) + numbers.shape
    if len(shape) > len(axes.shape) or any(
        n not in (1, m) for n, m in zip(shape, axes.shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {numbers.shape}, which does not broadcast to the tensor's, "
            f"{axes.shape}. Give a size of 1 to each mode along which it is the same."
        )
    return (numbers if isinstance(numbers, ListedNumbers) else np.array(numbers)).reshape(shape)


def _sizes_by_slice(family: Mixed, axes: Axes, given: dict[str, Any]) -> CellNumbers:
    """Return the trials in binomial slices, the exposure in those of counts, and else 1."""
    sizes, places = None, family.at(None, len(axes.shape)).places
    for name, value in given.items():
        if not family.takes(name).any():
            raise ValueError(
                f"{name} applies only to the family {_FAMILIES_WITH[name]}, which no slice has. "
                "Leave it out."
            )
        numbers = np.asarray(cell_numbers(value, name, axes))
        sizes = np.where(family.takes(name)[places], numbers, 1.0 if sizes is None else sizes)
    if given and "trials" not in given and family.takes("trials").any():
        raise ValueError("The binomial slices need trials=, one number or one for each cell.")
    return sizes


def read_sizes(family: Family, axes: Axes, trials: Any, exposure: Any) -> CellNumbers:
    """Return whichever of trials and exposure the family takes, and refuse the other."""
    given = {"trials": trials, "exposure": exposure}
    if isinstance(family, Mixed):
        return _sizes_by_slice(family, axes, {k: v for k, v in given.items() if v is not None})
    for name, owners in _FAMILIES_WITH.items():
        if given[name] is not None and name != family.sized_by:
            raise ValueError(
                f"{name} applies only to the family {owners} of generalized_parafac. Leave it out."
            )
    return cell_numbers(given.get(family.sized_by or ""), family.sized_by or "", axes)


def _listed_within(listing: Listing, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys and values of the listed cells that lie within the axes."""
    order = axes.order_of(listing.axes, "cell_weights", "the tensor")
    cells = list(listing.indices())
    for theirs, mode in enumerate(order):
        labels, wanted = listing.axes.labels_of(theirs), axes.labels_of(mode)
        if labels is not None and wanted is not None:
            cells[theirs] = places_among(wanted, labels)[cells[theirs]]
    kept = np.all(np.array(cells) >= 0, axis=0) & (listing.codes != MISSING)
    keys = np.ravel_multi_index(tuple(cells[k][kept] for k in np.argsort(order)), axes.shape)
    return np.sort(keys), REALS.decode(listing.codes[kept])[np.argsort(keys)]


def confidence_weights(value: Any, data: Data) -> ListedNumbers | None:
    """Return sparse weights beside a tensor whose absent cells are zeros, if those count as 1.

    They do if the weights' own absent cells are unknown, or if they list none of the zeros.
    """
    tensor = data.listing
    if (
        tensor is None
        or not tensor.has_absent_zeros
        or not any(k.recognises(value) for k in (ListedInput, SparseArray))
    ):
        return None
    given = open_with(READERS, value, "cell_weights").read(None, REALS).listing
    if (
        given is None
        or len(given.shape) != len(tensor.shape)
        or (given.axes.labels is None and given.shape != tensor.shape)
    ):
        return None
    keys, values = _listed_within(given, data.axes)
    at_zeros = tensor.codes_at(np.unravel_index(keys, tensor.shape)) == tensor.absent
    if not len(keys) or (
        given.absent != MISSING and (at_zeros.any() or not given.has_absent_zeros)
    ):
        return None
    if not np.all(values > 0):
        raise ValueError(
            f"cell_weights must be above 0 where they are listed, but one is {values.min():g}. "
            "To leave a cell out, use mask."
        )
    return ListedNumbers(data.shape, keys, values, 1.0)
