"""Read ``cell_weights``, ``trials`` and ``exposure``, which give a number to each cell."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._families.base import Family
from .._families.codings import REALS
from .._labels.axes import Axes
from .._labels.keys import label_array, label_keys, places_among, same_labels
from .._util.backend import backend_of, to_host
from .._util.checks import is_integer, package_of
from .._util.limits import check_dense_result
from .containers.container import open_with
from .containers.sparse_formats import format_of
from .reading import READERS

_FAMILIES_WITH = {"trials": "'binomial'", "exposure": "'poisson' and 'negative_binomial'"}


def _from_series(series: Any) -> tuple[np.ndarray, Axes]:
    """Return a pandas Series as an array with a mode for each level of its index."""
    index, values = series.index, series.to_numpy(float, na_value=np.nan)
    if index.nlevels == 1:
        return values, Axes(values.shape, (index.name,), (label_array(index),))
    if not index.is_unique or min(codes.min() for codes in index.codes) < 0:
        raise ValueError("The Series has repeated or missing labels. Give each cell one row.")
    check_dense_result(index.levshape)
    numbers = np.full(index.levshape, np.nan)
    numbers[tuple(index.codes)] = values
    return numbers, Axes(numbers.shape, tuple(index.names), tuple(map(label_array, index.levels)))


def _opened(value: Any, name: str) -> tuple[np.ndarray, Axes, float | None]:
    """Return the numbers, their axes and, for a table of cells, the number of unlisted ones."""
    if package_of(value) == "pandas" and hasattr(value, "to_frame") and hasattr(value, "index"):
        return *_from_series(value), None
    container = open_with(READERS, value, name)
    if package_of(value) == "xarray" and not format_of(value.data):
        return np.asarray(value.values, float), container.axes, None
    data = container.read(None, REALS)
    check_dense_result(data.shape)
    codes = to_host(data.cells.whole())
    unlisted = None if data.listing is None else 0.0 if data.listing.has_absent_zeros else np.nan
    return np.where(codes == 0, np.nan, REALS.decode(codes)), data.axes, unlisted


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


def _rows_for(given: Axes, k: int, wanted: np.ndarray, name: str, may_lack: bool) -> np.ndarray:
    """Return the position of each wanted label along axis ``k``, or -1 where it may be lacking."""
    if not may_lack:
        return given.rows_of(k, wanted, "The tensor", name)
    return places_among(given.ticks(k), wanted)


def _aligned(value: Any, name: str, axes: Axes) -> np.ndarray:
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
        if labels is None or wanted is None or same_labels(labels, wanted):
            continue
        if _is_only_numbered(value, labels, wanted):
            continue
        rows = _rows_for(given, k, wanted, name, unlisted is not None)
        numbers = numbers.take(rows, axis=k)
        np.moveaxis(numbers, k, 0)[rows < 0] = unlisted or 0.0
    numbers = numbers.reshape([numbers.shape[k] for k in varying])
    lacking = tuple(mode for mode in range(len(axes.shape)) if mode not in modes.values())
    return np.expand_dims(numbers.transpose(np.argsort(list(modes.values()))), lacking)


def _is_only_numbered(value: Any, labels: np.ndarray, wanted: np.ndarray) -> bool:
    """Tell whether a pandas object has its default row numbers beside labels of another type."""
    is_default = package_of(value) == "pandas" and same_labels(labels, np.arange(len(wanted)))
    return is_default and not any(map(is_integer, label_keys(wanted)))


def _as_array(value: Any, name: str, axes: Axes) -> np.ndarray:
    if isinstance(value, str):
        raise TypeError(
            f"{name} takes numbers, not the name of a column. Read that column as the tensor was "
            f"read, with {name}=from_table(table, modes, {value!r}), or pass an array or a Series."
        )
    is_plain = backend_of(value) or isinstance(value, (int, float, list, tuple))
    if is_plain and not format_of(value):
        return np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else to_host(value)
    return _aligned(value, name, axes)


def cell_numbers(value: Any, name: str, axes: Axes) -> np.ndarray | None:
    """Return an array with all the tensor's modes, of which some may have size 1."""
    if value is None:
        return None
    numbers = _as_array(value, name, axes)
    shape = (1,) * (len(axes.shape) - numbers.ndim) + numbers.shape
    if len(shape) > len(axes.shape) or any(
        n not in (1, m) for n, m in zip(shape, axes.shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {numbers.shape}, which does not broadcast to the tensor's, "
            f"{axes.shape}. Give a size of 1 to each mode along which it is the same."
        )
    return np.array(numbers).reshape(shape)


def read_sizes(family: Family, axes: Axes, trials: Any, exposure: Any) -> np.ndarray | None:
    """Return whichever of trials and exposure the family takes, and refuse the other."""
    given = {"trials": trials, "exposure": exposure}
    for name, owners in _FAMILIES_WITH.items():
        if given[name] is not None and name != family.sized_by:
            raise ValueError(
                f"{name} applies only to the family {owners} of generalized_parafac. Leave it out."
            )
    return cell_numbers(given.get(family.sized_by or ""), family.sized_by or "", axes)
