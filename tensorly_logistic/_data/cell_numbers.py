"""Read the options that give a number to each cell: weights, trials, exposure and covariates."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._families.base import Family
from .._families.codings import MISSING, REALS
from .._families.mixed import Mixed
from .._labels.axes import Axes
from .._labels.keys import label_array, label_keys, places_among, same_labels
from .._util.backend import backend_of, to_host
from .._util.checks import is_integer, package_of
from .._util.limits import check_dense_result
from .._util.listed_numbers import CellNumbers, ListedNumbers, slices_of
from .cells.listed import Listing
from .containers.container import Data, open_with
from .containers.listed_tensors import ListedInput
from .containers.sparse_arrays import SparseArray
from .containers.sparse_formats import format_of
from .entities import Entities
from .long_tables import from_table
from .reading import READERS
from .tables.columns import Frame

_FAMILIES_WITH = {"trials": "'binomial'", "exposure": "'poisson' and 'negative_binomial'"}
_SPARSEST_ARRAY = 8  # cells for each listed one; an array is quicker to read, but larger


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
    entities = Entities.of(axes, (mode := axes.mode(keys[0]),), name)
    rows = entities.complete(entities.in_frame(frame)[0])
    numbers = frame.numbers(frame.names.index(others[0]), ValueError)[rows]
    return numbers.reshape([-1 if m == mode else 1 for m in range(len(axes.shape))])


def _opened(value: Any, name: str) -> tuple[CellNumbers, Axes, float | None]:
    """Return the numbers, their axes and, for a table of cells, the number of unlisted ones."""
    if package_of(value) == "pandas" and hasattr(value, "to_frame") and hasattr(value, "index"):
        return *_from_series(value), None
    container = open_with(READERS, value, name)
    if package_of(value) == "xarray" and not format_of(value.data):
        return np.asarray(value.values, float), container.axes, None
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
        return np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else to_host(value)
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
