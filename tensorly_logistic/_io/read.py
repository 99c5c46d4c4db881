"""Turn what users pass into observations of a family. Input is checked here, once."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cells.base import Batch, Observations
from .._cells.dense import can_spare_fibres
from .._cells.rules import Indices, Numbers, Stored
from .._cells.splits import Folds, Holes, InUnits, Units
from .._families.base import MISSING, REALS, SIGNS, Cells, Coding, Family
from .._families.categorical import MOST_LEVELS, Ordinal
from .._families.mixed import Mixed
from .._families.registry import OF_SLICES, advice_for
from .._forms.point import SharedModes
from .._util.backend import NUMPY
from .._util.checks import as_list, check_choice, check_shape, package_of
from .._util.frames import Frame
from .._util.labels import Axes, label_array, label_text
from .._util.listed_numbers import elementwise, entries
from .arrays import AnnData, BackendArray, DaskArray, DataArray, HostArray, PyttbTensor
from .columns import AUTO, CATEGORICAL, ColumnType
from .container import Container, Data, open_with
from .sparse import ListedInput, SparseArray
from .tables import SparseTable, WideTable

_SAMPLE = 2000  # nonzero cells
_FEWEST = 10  # of them, whose mirrors are observed
_HARDLY_EVER = 0.05  # a few ties may be listed twice by accident


class _AlreadyRead(Container):
    """These are cells that the package passes to its own public functions, such as a fold."""

    def __init__(self, original: Data, name: str) -> None:
        super().__init__(original, name)
        self.axes, self.levels, self.scale = original.axes, original.levels, original.scale
        self.covariates, self.columns = original.covariates, original.columns

    @staticmethod
    def recognises(value: Any) -> bool:
        return isinstance(value, Data)

    def read(self, mask: Any, coding: Coding) -> Data:
        return self.original


# The first that recognises a value reads it.
READERS = (
    _AlreadyRead,
    ListedInput,
    DataArray,
    AnnData,
    SparseTable,
    WideTable,
    DaskArray,
    SparseArray,
    PyttbTensor,
    BackendArray,
    HostArray,
)


def open_tensor(tensor: Any) -> Container:
    """Recognise a tensor and find its axes, without reading its cells."""
    container = open_with(READERS, tensor, "tensor")
    check_shape(container.axes.shape)
    return container


def read_cells(container: Container, mask: Any, coding: Coding = SIGNS) -> Data:
    observed = (
        None if mask is None else open_with(READERS, mask, "mask").as_mask(container.mask_axes)
    )
    return container.read(observed, coding)


def read_data(tensor: Any, mask: Any = None) -> Data:
    return read_cells(open_tensor(tensor), mask)


def check_learnable(cells: Observations) -> None:
    check_observed(cells)
    if cells.information <= 0:
        raise ValueError(
            f"All observed cells are {cells.mean:g}, so there is nothing to decompose. "
            "Check the threshold and the mask. If only ones were recorded, code the rest as 0, "
            "as from_table does with absent='zero'."
        )


def check_observed(cells: Observations) -> None:
    if cells.n_observed == 0:
        raise ValueError(
            "The tensor has no observed cell: all are NaN or masked. "
            "Note that mask is 1 where a cell is observed."
        )


def _refuse(wrong: np.ndarray, values: np.ndarray, indices: Indices, message: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        index = tuple(int(index[first]) for index in indices)
        raise ValueError(message.replace("{found}", f"{values[first]:.9g} at index {index}"))


def _at(numbers: np.ndarray, indices: Indices) -> np.ndarray:
    shape = np.broadcast_shapes(*(index.shape for index in indices))
    return np.broadcast_to(Numbers(numbers).at(indices).weights, shape)


def _counted(cells: Observations, numbers: np.ndarray, name: str) -> np.ndarray:
    """Return where the numbers are above 0. Only those of observed cells need to be valid."""
    is_whole = name == "trials"
    valid = (numbers >= 0) & (numbers < np.inf) & (not is_whole or np.floor(numbers) == numbers)
    need = f"{name} must be {'whole' if is_whole else 'finite'} and at least 0"
    for indices, _, _ in () if entries(valid).all() else cells.batches():
        message = f"{need}, but is {{found}}. Correct it, or mask that cell."
        _refuse(~_at(valid, indices), _at(numbers, indices), indices, message)
    return valid & (numbers > 0)


def with_valid_numbers(
    cells: Observations, family: Family, sizes: np.ndarray | None, weights: np.ndarray | None
) -> Observations:
    """Return the cells with their numbers. A weight or a size of 0 makes a cell missing."""
    numbers, given = {}, {"cell_weights": weights, **family.sized(sizes)}
    for name, array in ((name, array) for name, array in given.items() if array is not None):
        counted = _counted(cells, array, name)
        if not entries(counted).all():
            for indices, codes, _ in () if name == "cell_weights" else cells.batches():
                values = cells.coding.decode(codes)
                message = f"The tensor has {{found}}, where {name} is 0. Correct or mask it."
                _refuse(~_at(counted, indices) & (values != 0), values, indices, message)
            cells = cells.select(partial(_at, counted))
            array = elementwise(np.where, counted, array, 1)
        numbers[name] = array
    if cells.n_observed == 0:
        raise ValueError("Every observed cell has a weight or size of 0. Check those options.")
    return cells.with_numbers(_as_numbers(numbers, family, cells.shape))


def _as_numbers(given: Mapping[str, Any], family: Family, shape: tuple[int, ...]) -> Numbers:
    offsets, slices = np.log(given["exposure"]) if "exposure" in given else None, None
    if (mode := family.slice_mode) is not None:
        slices = np.indices(shape, float, sparse=True)[mode]
    return Numbers(given.get("cell_weights"), given.get("trials"), offsets, slices)


def _has_invalid(family: Family, piece: Stored) -> bool:
    admitted = family.admits(piece.unpacked(NUMPY, family.coding))
    return not np.all(admitted | (piece.codes == MISSING))


def _refuse_in_slice(family: Mixed, found: Cells, indices: Indices, axes: Axes) -> None:
    for first in np.flatnonzero(~family.admits(found))[:1]:
        names = [
            repr(axes.ticks(mode)[index[[first]]].tolist()[0]) for mode, index in enumerate(indices)
        ]
        own, name = indices[family.along][first], names.pop(family.along)
        raise ValueError(
            f"In row {', '.join(names)}, column {name} is {found.values[first]:.9g}, but its "
            f"family {family.names[own]!r} needs {family.members[own].needs}. Correct that value, "
            "or give the column another family."
        )


def check_values(cells: Observations, family: Family, axes: Axes) -> None:
    """Raise an error that locates a value which the family does not admit, if there is one."""
    if cells.coding == SIGNS or not any(cells.summaries(partial(_has_invalid, family))):
        return
    need = f"The {family.name} family needs {family.needs}, but the tensor has {{found}}."
    for indices, codes, _ in cells.batches():
        found = Stored(codes, cells.numbers.at(indices)).unpacked(NUMPY, cells.coding)
        if isinstance(family, Mixed):
            _refuse_in_slice(family, found, indices, axes)
        advice = family.advice() or advice_for(found.values)
        _refuse(~family.admits(found), found.values, indices, f"{need} {advice}")


def sized_numbers(family: Family, sizes: Any, shape: tuple[int, ...]) -> tuple[Numbers, Any]:
    """Return the numbers for these sizes without a look at the cells, and where cells count."""
    is_counted = True if sizes is None else np.asarray(sizes) > 0
    usable = None if sizes is None else np.where(is_counted, np.asarray(sizes), 1)
    return _as_numbers(family.sized(usable), family, shape), is_counted


def _is_by_slice(family: Any) -> bool:
    is_series = package_of(family) == "pandas"
    return is_series or isinstance(family, (Mapping, list, tuple, np.ndarray))


def _slice_mode(container: Container, family: Any, along: Any) -> int | None:
    """Return the mode whose slices have families of their own, which for a table is its columns."""
    is_auto = isinstance(family, str) and family == AUTO
    if along is not None:
        is_shares = isinstance(family, str) and family == "multinomial"
        return None if is_shares else container.axes.mode(along, "along")
    if not (is_auto or _is_by_slice(family)):
        return None
    if not (container.columns or Frame.recognises(container.original) or is_auto):
        raise ValueError("A family for each slice needs along=, the mode that those slices are of.")
    return 1


def _names(family: Any, axes: Axes, mode: int) -> list[str]:
    """Return the name of each slice's family."""
    size, name = axes.shape[mode], axes.name(mode)
    if hasattr(family, "keys"):
        given = dict(family)
        rows = axes.rows_of(mode, label_array(list(given)), "family", "the tensor").tolist()
        if lacking := sorted(set(range(size)) - set(rows)):
            raise ValueError(
                f"family has no entry for {label_text(axes.ticks(mode)[lacking[0]])!r} of {name}. "
                "Give one for each slice; in a table, an entry may be 'auto'."
            )
        family = [
            each
            for _, each in sorted(zip(rows, given.values(), strict=True), key=lambda pair: pair[0])
        ]
    names = as_list(family) if _is_by_slice(family) else [family] * size
    if len(names) != size:
        raise ValueError(f"family has {len(names)} entries, but {name} has {size} slices.")
    return [str(check_choice("The family of a slice", each, [*OF_SLICES, AUTO])) for each in names]


def _with_slice_types(container: Container, family: Any, mode: int) -> Container:
    """Return the container that knows the type of each slice."""
    names = _names(family, container.axes, mode)
    if mode == 1 and (typed := container.by_column(names)) is not container:
        return typed
    if AUTO in names or CATEGORICAL in names:
        raise ValueError(
            "The families 'auto' and 'categorical' read the columns of a pandas, polars or Arrow "
            "table. Pass such a table, or name each slice's family."
        )
    if container.levels and set(names) != {"ordinal"}:
        raise ValueError("The tensor holds ordered categories. Use family='ordinal'.")
    typed = copy.copy(container)
    scale = tuple(map(float, range(len(container.levels)))) or container.scale
    typed.columns = tuple(ColumnType(name, container.levels, scale) for name in names)
    return typed


def slice_ranges(cells: Observations, mode: int) -> np.ndarray:
    """Return each slice's least and greatest value, as two rows."""
    ends = np.outer([1, -1], np.full(cells.shape[mode], np.inf))
    for indices, codes, _ in cells.batches():
        values = cells.coding.decode(codes)
        np.minimum.at(ends[0], indices[mode], values)
        np.maximum.at(ends[1], indices[mode], values)
    return ends


def _ratings(cells: Observations, mode: int, is_rating: np.ndarray) -> np.ndarray:
    """Return the distinct ratings, as the imaginary parts of their slices' positions."""
    pairs = np.empty(0, complex)
    for indices, codes, _ in cells.batches() if is_rating.any() else ():
        slices, values = indices[mode], cells.coding.decode(codes)
        pairs = np.union1d(pairs, (slices + 1j * values)[is_rating[slices]])
    return pairs


def _with_rating_scales(data: Data, columns: tuple[ColumnType, ...], mode: int) -> Data:
    """Return the data with each rating's levels, which a part of its cells may not show.

    Slices whose family cannot be learned are refused.
    """
    is_rating = np.array([each.family == "ordinal" for each in columns])
    least, most = slice_ranges(data.cells, mode)
    pairs = _ratings(data.cells, mode, is_rating)
    types = []
    for j, each in enumerate(columns):
        found = tuple(map(float, range(len(each.categories)))) or tuple(
            pairs.imag[pairs.real == j].tolist()
        )
        types.append(each._replace(scale=each.scale or found) if is_rating[j] else each)
        name = data.axes.ticks(mode)[[j]].tolist()[0]
        if len(types[j].scale) > MOST_LEVELS:
            raise ValueError(
                f"The slice {name!r} has {len(types[j].scale)} distinct values, but the ordinal "
                f"family takes at most {MOST_LEVELS}. Give it the family 'quantile'."
            )
        is_flat = (
            len(types[j].scale) < 2
            if is_rating[j]
            else least[j] == most[j] and each.family in ("gaussian", "gamma", "quantile")
        )
        if least[j] > most[j] or is_flat:
            cause = (
                f"is {least[j]:g} wherever it is observed" if is_flat else "has no observed cell"
            )
            raise ValueError(
                f"The slice {name!r} of {data.axes.name(mode)} {cause}, so its own distribution "
                "cannot be learned. Leave it out."
            )
    return replace(data, columns=tuple(types))


def read_by_slice(
    container: Container, mask: Any, family: Any, along: Any
) -> tuple[Data, int] | None:
    """Return the cells and the mode whose slices have families of their own, if any has."""
    if (mode := _slice_mode(container, family, along)) is None:
        return None
    if not container.columns:
        if len(container.axes.shape) > 2 and along is None:
            raise ValueError(
                "family='auto' reads a table's columns. For a tensor, name each family."
            )
        container = _with_slice_types(container, family, mode)
    return _with_rating_scales(read_cells(container, mask, REALS), container.columns, mode), mode


def mixed_family(columns: tuple[ColumnType, ...], mode: int) -> Mixed:
    members = tuple(
        Ordinal(each.scale) if each.family == "ordinal" else OF_SLICES[each.family]()
        for each in columns
    )
    categories, choices = zip(*((each.categories, each.choice) for each in columns), strict=True)
    return Mixed(mode, members, categories, (0.0,) * len(columns), choices)


def _some_nonzero(data: Data) -> np.ndarray:
    """Return some observed cells that are not zero, with a row for each mode."""
    cells = data.cells
    if data.listing is not None and data.listing.has_absent_zeros:
        found = np.array(np.unravel_index(data.listing.keys[data.listing.is_nonzero], data.shape))
    else:
        found = np.empty((len(data.shape), 0), int)
        for indices, codes, _ in cells.batches():
            found = np.hstack([found, np.array(indices)[:, cells.coding.decode(codes) != 0]])
            if found.shape[1] >= _SAMPLE:
                break
    return found[:, :: 1 + found.shape[1] // _SAMPLE]


def refuse_unmirrored(data: Data, groups: Sequence[tuple[int, ...]]) -> None:
    """Refuse symmetry if the mirrors of nonzero cells are zeros, almost without exception."""
    for first, second, *_ in (g for g in groups if len(g) > 1 and not isinstance(g, SharedModes)):
        cells = _some_nonzero(data)
        cells = cells[:, cells[first] != cells[second]]
        cells[[first, second]] = cells[[second, first]]
        codes = data.cells.codes_at(list(cells)) if cells.size else np.empty(0)
        are_mirrored = data.cells.coding.decode(codes[codes != MISSING]) != 0
        if len(are_mirrored) >= _FEWEST and are_mirrored.mean() < _HARDLY_EVER:
            raise ValueError(
                f"symmetric_modes ties {data.axes.name(first)} and {data.axes.name(second)}, but "
                f"only {are_mirrored.mean():.0%} of the ties are also given in the other "
                "direction. The rest would count as absent there, and halve every probability. If "
                "each tie is listed once, read the table with from_table(..., undirected=True), "
                "or add the array's transpose. If ties have a direction, use shared_modes.",
            )


class Split(NamedTuple):
    """These are all observed cells, and their two parts."""

    whole: Data
    train: Data
    test: Data


def folds_of(
    data: Data, groups: Sequence[Sequence[int]], n_folds: int, seed: int, share_mode: int | None
) -> Iterator[Split]:
    """Yield each fold. Mirrored cells stay together, and so do fibres of shares if they can."""
    uncut = (
        share_mode if share_mode is not None and can_spare_fibres(data.shape, share_mode) else None
    )
    folds = Folds(data.shape, groups, n_folds, np.random.default_rng(seed), uncut, data.variables)
    folds.stratify(data.cells)
    for fold in range(n_folds):
        yield Split(data, *(replace(data, cells=part) for part in folds.split(data.cells, fold)))


def folds_of_units(
    data: Data, groups: Sequence[Sequence[int]], n_folds: int, seed: int, holes: Holes
) -> Iterator[Split]:
    """Yield each fold of whole slices or fibres."""
    units = Units(data.cells, groups, holes, np.random.default_rng(seed), data.variables)
    units.check_count(n_folds, "Use fewer folds, or a smaller keep.")
    for fold in range(n_folds):
        test = InUnits(units, fold / n_folds, (fold + 1) / n_folds)
        parts = map(data.cells.select, (replace(test, is_test=False), test))
        yield Split(data, *(replace(data, cells=part) for part in parts))


def distinct_values(batches: Iterable[Batch], most: int) -> np.ndarray | None:
    """Return the values of cells that were read as reals, or None if there are over ``most``."""
    values = np.empty(0)
    for batch in batches:
        values = np.union1d(values, REALS.decode(batch.codes))
        if len(values) > most:
            return None
    return values
