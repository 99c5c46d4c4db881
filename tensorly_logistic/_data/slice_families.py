"""Read ``family`` and ``along`` where they give each slice a family of its own."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._families.codings import REALS
from .._families.mixed import Mixed
from .._families.registry import OF_SLICES
from .._labels.axes import Axes
from .._labels.keys import label_array, label_text
from .._util.checks import as_list, check_choice, package_of
from .cells.base import Observations
from .containers.container import Container, Data
from .reading import read_cells
from .tables.column_types import AUTO, ColumnType
from .tables.columns import Frame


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
    if AUTO in names:
        raise ValueError(
            "family='auto' chooses from the columns of a pandas, polars or Arrow table. Pass such "
            "a table, or name each slice's family."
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
        is_flat = (
            len(types[j].scale) < 2
            if is_rating[j]
            else least[j] == most[j] and each.family in ("gaussian", "gamma")
        )
        if least[j] > most[j] or is_flat:
            cause = (
                f"is {least[j]:g} wherever it is observed" if is_flat else "has no observed cell"
            )
            name = data.axes.ticks(mode)[[j]].tolist()[0]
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
        OF_SLICES[each.family](*[each.scale] * (each.family == "ordinal")) for each in columns
    )
    return Mixed(mode, members, tuple(each.categories for each in columns), (0.0,) * len(columns))
