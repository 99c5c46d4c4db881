"""Cells and their numbers are checked against a family here, once."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._families.base import Cells, Family
from .._families.codings import MISSING, SIGNS
from .._families.mixed import Mixed
from .._families.registry import advice_for
from .._kernels.boxes import Indices
from .._kernels.stored import Numbers, Stored
from .._labels.axes import Axes
from .._util.backend import NUMPY
from .._util.listed_numbers import elementwise, entries
from .cells.base import Observations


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
        if not entries(counted := _counted(cells, array, name)).all():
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
