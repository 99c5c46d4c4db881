"""Cells and their numbers are checked against a family here, once."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._families.base import Family
from .._families.codings import MISSING, SIGNS
from .._families.registry import advice_for
from .._kernels.boxes import Indices
from .._kernels.stored import Numbers, Stored
from .._util.backend import NUMPY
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
    for indices, _, _ in () if valid.all() else cells.batches():
        message = f"{need}, but is {{found}}. Correct it, or mask that cell."
        _refuse(~_at(valid, indices), _at(numbers, indices), indices, message)
    return valid & (numbers > 0)


def with_valid_numbers(
    cells: Observations, family: Family, sizes: np.ndarray | None, weights: np.ndarray | None
) -> Observations:
    """Return the cells with their numbers. A weight or a size of 0 makes a cell missing."""
    numbers, given = {}, {"cell_weights": weights, family.sized_by or "": sizes}
    for name, array in ((name, array) for name, array in given.items() if array is not None):
        if not (counted := _counted(cells, array, name)).all():
            for indices, codes, _ in () if name == "cell_weights" else cells.batches():
                values = cells.coding.decode(codes)
                message = f"The tensor has {{found}}, where {name} is 0. Correct or mask it."
                _refuse(~_at(counted, indices) & (values != 0), values, indices, message)
            cells, array = cells.select(partial(_at, counted)), np.where(counted, array, 1)
        numbers[name] = array
    if cells.n_observed == 0:
        raise ValueError("Every observed cell has a weight or size of 0. Check those options.")
    offsets = np.log(numbers["exposure"]) if "exposure" in numbers else None
    return cells.with_numbers(Numbers(numbers.get("cell_weights"), numbers.get("trials"), offsets))


def _has_invalid(family: Family, piece: Stored) -> bool:
    admitted = family.admits(piece.unpacked(NUMPY, family.coding))
    return not np.all(admitted | (piece.codes == MISSING))


def check_values(cells: Observations, family: Family) -> None:
    """Raise an error that locates a value which the family does not admit, if there is one."""
    if cells.coding == SIGNS or not any(cells.summaries(partial(_has_invalid, family))):
        return
    need = f"The {family.name} family needs {family.needs}, but the tensor has {{found}}."
    for indices, codes, _ in cells.batches():
        found = Stored(codes, cells.numbers.at(indices)).unpacked(NUMPY, cells.coding)
        advice = family.advice() or advice_for(found.values)
        _refuse(~family.admits(found), found.values, indices, f"{need} {advice}")
