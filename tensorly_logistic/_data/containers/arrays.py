"""Read dense arrays without labels: a backend's, nested lists, masked arrays and memory maps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._families.codings import Coding
from ..._labels.axes import Axes
from ..._util.backend import (
    NUMPY,
    Ops,
    Placement,
    active_ops,
    backend_of,
    check_backend,
    result_dtype,
)
from ..._util.checks import package_of
from ..cells.dense import dense_observations
from ..tables.words import advice_on, numbers_from
from .container import Container, Data, Values
from .masks import checked_shape, dense_mask


def _holds_masked(value: Any) -> bool:
    if not isinstance(value, (list, tuple)):
        return isinstance(value, np.ma.MaskedArray)
    kinds = set(map(type, value))
    nested = any(issubclass(kind, (list, tuple, np.ma.MaskedArray)) for kind in kinds)
    return nested and any(map(_holds_masked, value))


def _stacked(value: Any) -> np.ndarray:
    """Return an array which, unlike np.asarray's, keeps the masks of the arrays in a list."""
    if isinstance(value, (list, tuple)):
        return (
            np.ma.stack(list(map(_stacked, value))) if _holds_masked(value) else np.asarray(value)
        )
    return value if isinstance(value, (np.ma.MaskedArray, np.memmap)) else np.asarray(value)


def _from_words(values: np.ndarray, name: str) -> np.ndarray:
    items = values.ravel().tolist()  # a masked cell becomes None
    numbers = numbers_from(items)
    if None in numbers:
        first = numbers.index(None)
        index = tuple(map(int, np.unravel_index(first, values.shape)))
        raise ValueError(f"{name} has {items[first]!r} at index {index}. {advice_on(items[first])}")
    return np.reshape(np.array(numbers, float), values.shape)


def _numeric(value: Any, name: str) -> np.ndarray:
    try:
        values = _stacked(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of 0 and 1. {error}") from None
    if values.ndim == 0 and values.dtype == object:
        raise TypeError(
            f"{name} must be an array, a table or a sparse array, not "
            f"{type(value).__module__}.{type(value).__name__}. Convert it to a NumPy array."
        )
    if values.dtype.name == "bfloat16":
        return values.astype(np.float32)
    if values.dtype.kind in "OUST":
        numbers = _from_words(values, name)
        return np.ma.array(numbers, mask=np.ma.getmask(values)) if np.ma.isMA(values) else numbers
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold 0 and 1 as numbers or booleans, not {values.dtype}.")
    return values


class HostArray(Container):
    """This reads what no backend owns. NumPy sweeps it, whichever backend is active."""

    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        self._ops, self._values = self._open()
        if "complex" in self._ops.dtype(self._values):
            raise ValueError(f"{name} must hold 0 and 1 as real numbers, but is complex.")
        self.axes = Axes(tuple(self._values.shape))

    def _open(self) -> tuple[Ops, Any]:
        return NUMPY, _numeric(self.original, self.name)

    @staticmethod
    def recognises(value: Any) -> bool:
        return True

    def read(self, mask: Any, coding: Coding) -> Data:
        ops, values = self._ops, self._values
        placement = Placement(active_ops(), result_dtype(ops.dtype(values)), ops.device(values))
        observed = None if mask is None else dense_mask(mask, ops, values)
        return Data(
            dense_observations(coding, ops, values, observed, placement.dtype), self.axes, placement
        )

    def as_mask(self, axes: Axes) -> Any:
        return checked_shape(self._values, axes)

    def holding(self, data: Data, values: Values) -> Any:
        if isinstance(self.original, np.ma.MaskedArray):
            return np.ma.masked_invalid(values.on_host().whole(data.cells))
        return super().holding(data, values)


class BackendArray(HostArray):
    """This reads an array of the active backend, which sweeps it on its own device."""

    @staticmethod
    def recognises(value: Any) -> bool:
        return backend_of(value) is not None and not isinstance(
            value, (np.ma.MaskedArray, np.memmap)
        )

    def _open(self) -> tuple[Ops, Any]:
        # A NumPy mask serves every backend.
        ops = (
            NUMPY if self.name == "mask" and backend_of(self.original) == "numpy" else active_ops()
        )
        check_backend(self.original, self.name, ops)
        if ops is NUMPY:
            return super()._open()
        values = self.original
        if type(values).__name__ == "MaskedTensor":  # torch.masked
            data = values.get_data()
            values = data if data.is_floating_point() else data.float()
            values = values.masked_fill(
                ~self.original.get_mask(), np.nan if self.name == "tensor" else 0
            )
        return ops, ops.detach(values)


class PyttbTensor(HostArray):
    @staticmethod
    def recognises(value: Any) -> bool:
        return package_of(value) == "pyttb"

    def _open(self) -> tuple[Ops, Any]:
        if (kind := type(self.original).__name__) != "tensor":
            raise TypeError(
                f"{self.name} is a pyttb {kind}. Pass a pyttb tensor or sptensor, such as the "
                "result of its to_tensor()."
            )
        return NUMPY, _numeric(self.original.data, self.name)

    def holding(self, data: Data, values: Values) -> Any:
        return type(self.original)(values.on_host().whole(data.cells))
