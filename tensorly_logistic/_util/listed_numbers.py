"""Numbers by cell are an array, or a list of the few cells that differ from the rest.

Either has all the tensor's modes, and a mode of size 1 stands for all its slices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .checks import check_dense_result

CellNumbers = Any  # an array, or something that is indexed like one
Rows = Mapping[int, Any]  # by mode, in a new order of the modes: the slices kept, or a slice


def find(sorted_keys: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each key is among the sorted ones, and whether it is there at all."""
    if not len(sorted_keys):
        return np.zeros(keys.shape, np.intp), np.zeros(keys.shape, bool)
    place = np.searchsorted(sorted_keys, keys) % len(sorted_keys)
    return place, sorted_keys[place] == keys


class OnDemand:
    """These numbers are indexed like an array, which is formed only if NumPy asks for it."""

    shape: tuple[int, ...]
    __getitem__: Callable[..., np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        check_dense_result(self.shape)
        return np.asarray(self[(slice(None),) * self.ndim], dtype)


@dataclass(frozen=True, eq=False)
class ListedNumbers(OnDemand, np.lib.mixins.NDArrayOperatorsMixin):
    """Arithmetic on these costs only as much as the listed cells."""

    shape: tuple[int, ...]
    keys: np.ndarray  # sorted row-major positions
    values: np.ndarray
    absent: Any  # the number in all other cells

    def _at(self, keys: np.ndarray) -> np.ndarray:
        place, found = find(self.keys, keys)
        values = self.values[place] if len(self.keys) else self.absent
        return np.where(found, values, self.absent)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if not isinstance(index[0], slice):
            return self._at(np.ravel_multi_index(index, self.shape))
        box = [range(n)[rows] for n, rows in zip(self.shape, index, strict=True)]
        stride = self.size // self.shape[0]
        near = slice(*np.searchsorted(self.keys, [box[0].start * stride, box[0].stop * stride]))
        cells = np.array(np.unravel_index(self.keys[near], self.shape)) - [[r.start] for r in box]
        shape = list(map(len, box))
        numbers = np.full(shape, self.absent, self.values.dtype)
        inside = np.all((cells >= 0) & (cells < np.array(shape)[:, None]), axis=0)
        numbers[tuple(cells[:, inside])] = self.values[near][inside]
        return numbers

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            return elementwise(ufunc, *inputs)
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def _moved(self, shape: Sequence[int], cells: Any, values: np.ndarray) -> ListedNumbers:
        keys = np.ravel_multi_index(tuple(cells), shape)
        order = np.argsort(keys)
        return ListedNumbers(tuple(shape), keys[order], values[order], self.absent)

    def reshape(self, shape: Sequence[int]) -> ListedNumbers:
        return replace(self, shape=tuple(shape))

    def transpose(self, order: Sequence[int]) -> ListedNumbers:
        cells = np.array(np.unravel_index(self.keys, self.shape))
        return self._moved([self.shape[m] for m in order], cells[list(order)], self.values)

    def take(self, rows: np.ndarray, axis: int) -> ListedNumbers:
        """Return these slices, which may repeat. At -1, all cells are absent."""
        cells, order = np.array(np.unravel_index(self.keys, self.shape)), np.argsort(rows)
        first, last = (np.searchsorted(rows[order], cells[axis], end) for end in ("left", "right"))
        source = np.repeat(np.arange(len(first)), last - first)
        cells = cells[:, source]
        cells[axis] = order[
            first[source] + np.arange(len(source)) - np.searchsorted(source, source)
        ]
        shape = [len(rows) if m == axis else n for m, n in enumerate(self.shape)]
        return self._moved(shape, cells, self.values[source])


@dataclass(frozen=True, eq=False)
class Withheld(OnDemand, np.lib.mixins.NDArrayOperatorsMixin):
    """These numbers were left out of a file. Whatever needs them fails, and names them."""

    shape: tuple[int, ...]
    name: str  # the option that gave them
    mean: float = 1.0  # of weights, which is the unit of a fit's penalty

    def lacking(self) -> ValueError:
        return ValueError(
            f"The model was saved without its {self.name}. Give those values to this call or to "
            "load, where they are an argument, or save the model with with_data=True."
        )

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        raise self.lacking()

    def __array_ufunc__(self, *args: Any, **options: Any) -> Any:
        raise self.lacking()

    def transpose(self, order: Sequence[int]) -> Withheld:
        return replace(self, shape=tuple(self.shape[mode] for mode in order))

    def take(self, rows: np.ndarray, axis: int) -> Withheld:
        return replace(self, shape=(*self.shape[:axis], len(rows), *self.shape[axis + 1 :]))


def typical_weight(weights: CellNumbers) -> float:
    """Return the mean of the weights that are not zero."""
    if isinstance(weights, Withheld):
        return weights.mean
    found = np.ones(1) if weights is None else entries(weights)
    return float(found[found > 0].mean())


def elementwise(function: Callable[..., Any], *inputs: Any) -> CellNumbers:
    """Apply a function cell by cell. The result is listed if all arrays among the inputs are."""
    listed = [each for each in inputs if np.ndim(each)]
    if not listed or not all(
        isinstance(each, ListedNumbers) and each.shape == listed[0].shape for each in listed
    ):
        return function(*map(np.asarray, inputs))
    keys = reduce(np.union1d, [each.keys for each in listed])
    values = function(*(np.append(x._at(keys), x.absent) if np.ndim(x) else x for x in inputs))
    return ListedNumbers(listed[0].shape, keys, values[:-1], values[-1].item())


def entries(numbers: CellNumbers) -> np.ndarray:
    """Return an array in which each of the numbers occurs, and no other."""
    if not isinstance(numbers, ListedNumbers):
        return numbers
    has_absent = len(numbers.keys) < numbers.size
    return np.append(numbers.values, [numbers.absent] if has_absent else [])


def filled(numbers: CellNumbers, others: Any) -> CellNumbers:
    """Return the numbers, with the others in the place of NaN."""
    return elementwise(lambda own, other: np.where(np.isnan(own), other, own), numbers, others)


def slices_of(numbers: CellNumbers, rows: np.ndarray, mode: int, filler: float) -> CellNumbers:
    """Return these slices of a mode, and at -1 a slice of the filler."""
    if isinstance(numbers, ListedNumbers) and (
        rows.min() >= 0 or np.array_equal(numbers.absent, filler, equal_nan=True)
    ):
        return numbers.take(rows, mode)
    taken = np.asarray(numbers).take(rows, mode)
    np.moveaxis(taken, mode, 0)[rows < 0] = filler
    return taken


def common_to(numbers: CellNumbers, modes: tuple[int, ...]) -> np.ndarray | None:
    """Return the numbers without these modes, or None if the known ones vary along them."""
    if not isinstance(numbers, ListedNumbers):
        low, high = (end.reduce(numbers, modes, keepdims=True) for end in (np.fmin, np.fmax))
        return low if np.array_equal(low, high, equal_nan=True) else None
    shape = [1 if m in modes else n for m, n in enumerate(numbers.shape)]
    cells = np.unravel_index(numbers.keys, numbers.shape)
    keys, place, counts = np.unique(
        np.ravel_multi_index(cells, shape, "clip"), return_inverse=True, return_counts=True
    )
    low = np.where(counts * math.prod(shape) < numbers.size, numbers.absent, np.nan)
    high = low.copy()
    np.fmax.at(high, place, numbers.values)
    np.fmin.at(low, place, numbers.values)
    if np.any(low < high):
        return None
    return np.asarray(ListedNumbers(tuple(shape), keys, low, numbers.absent))


def values_in(numbers: CellNumbers, indices: Sequence[np.ndarray] | None) -> np.ndarray:
    """Return the numbers in these cells, or in all."""
    if indices is None:
        return np.asarray(numbers)
    return numbers[tuple(i if n > 1 else 0 for i, n in zip(indices, numbers.shape, strict=True))]


def numbers_at(numbers: CellNumbers, rows: Rows) -> CellNumbers:
    """Return numbers by cell at these slices. A mode of size 1 stands for all its slices."""
    if numbers is None:
        return None
    numbers = numbers.transpose(list(rows))
    for mode, chosen in enumerate(rows.values()):
        if isinstance(numbers, np.ndarray) and numbers.shape[mode] > 1:
            numbers = numbers[(slice(None),) * mode + (chosen,)]  # a view, if it can be
        elif numbers.shape[mode] > 1:
            numbers = numbers.take(np.arange(numbers.shape[mode])[chosen], mode)
    return numbers
