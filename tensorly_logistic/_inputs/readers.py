"""Turning what users pass into observations. Input is checked here, once."""

from __future__ import annotations

from typing import Any

from .._core.axes import Axes
from .._core.limits import check_shape
from .._core.model import LogisticCPTensor, as_model
from .._observations.base import Observations
from .arrays import BackendArray, HostArray, PyttbTensor
from .container import Container, Data, open_with
from .dask_arrays import DaskArray
from .labelled import DataArray, WideTable
from .listed_tensors import Listing
from .sparse_arrays import SparseArray


class _AlreadyRead(Container):
    """Cells that the package passes to its own public functions, such as a fold."""

    def __init__(self, original: Data, name: str) -> None:
        super().__init__(original, name)
        self.axes = original.axes

    @staticmethod
    def recognises(value: Any) -> bool:
        return isinstance(value, Data)

    def read(self, mask: Any) -> Data:
        return self.original


# The first that recognises a value reads it.
READERS = (
    _AlreadyRead,
    Listing,
    DataArray,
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


def read_cells(container: Container, mask: Any) -> Data:
    return container.read(
        None if mask is None else open_with(READERS, mask, "mask").as_mask(container.axes)
    )


def read_data(tensor: Any, mask: Any = None) -> Data:
    return read_cells(open_tensor(tensor), mask)


def read_for_model(tensor: Any, mask: Any, model_axes: Axes, but: int | None = None) -> Data:
    """Read a tensor over all of a model's labels, unless a mask spells out its own cells."""
    container = open_tensor(tensor)
    if mask is None:
        return container.spanning(model_axes, but).read(None)
    given = open_with(READERS, mask, "mask")
    lists_labels = isinstance(given, Listing) and given.axes.labels is not None
    if lists_labels or sorted(given.axes.shape) != sorted(container.axes.shape):
        container = container.spanning(model_axes, but)
    return container.read(given.as_mask(container.axes))


def read_pair(tensor: Any, model: Any, mask: Any) -> tuple[Data, LogisticCPTensor]:
    """Read a tensor, and a model aligned to the same cells."""
    fitted = as_model(model)
    data = read_for_model(tensor, mask, fitted._axes)
    return data, fitted._aligned_to(data.axes)


def check_learnable(cells: Observations) -> None:
    check_observed(cells)
    if cells.n_rarer <= 0:
        raise ValueError(
            f"All observed cells are {int(cells.n_ones > 0)}, so there is nothing to decompose. "
            "Check the threshold and the mask; if only ones were recorded, code the rest as 0."
        )


def check_observed(cells: Observations) -> None:
    if cells.n_observed == 0:
        raise ValueError(
            "The tensor has no observed cell: all are NaN or masked. "
            "Note that mask is 1 where a cell is observed."
        )
