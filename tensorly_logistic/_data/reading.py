"""Turn what users pass into observations. Input is checked here, once."""

from __future__ import annotations

from typing import Any

from .._families.codings import SIGNS, Coding
from .._families.mixed import Mixed
from .._labels.axes import Axes
from .._models.base import LowRankModel, axes_of, coding_of, record_of
from .._util.limits import check_shape
from .cells.base import Observations
from .containers.arrays import BackendArray, HostArray, PyttbTensor
from .containers.container import Container, Data, open_with
from .containers.dask_arrays import DaskArray
from .containers.labelled import DataArray, WideTable
from .containers.listed_tensors import ListedInput
from .containers.sparse_arrays import SparseArray
from .tables.column_types import ColumnType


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
    observed = None if mask is None else open_with(READERS, mask, "mask").as_mask(container.axes)
    return container.read(observed, coding)


def read_data(tensor: Any, mask: Any = None) -> Data:
    return read_cells(open_tensor(tensor), mask)


def _with_types_of(container: Container, family: Mixed, axes: Axes) -> Container:
    """Return a table whose columns are read as those of the model's fit were."""
    if not isinstance(container, WideTable):
        return container
    order, labels = (
        axes.order_of(container.axes, "The tensor", "the model"),
        container.axes.ticks(1),
    )
    if order[1] != family.along:
        return container
    is_labelled = axes.labels_of(family.along) is not None
    slices = (
        axes.rows_of(family.along, labels, "The tensor", "the model")
        if is_labelled
        else range(len(family.members))
    )
    if len(slices) != len(labels):
        return container
    return container.by_column([ColumnType(family.names[j], family.categories[j]) for j in slices])


def open_for_model(tensor: Any, model: LowRankModel) -> Container:
    """Recognise a tensor, and check that any categories in it are the model's."""
    container, record = open_tensor(tensor), record_of(model)
    if isinstance(family := record.family, Mixed):
        container = _with_types_of(container, family, axes_of(model))
    is_open = coding_of(model) == SIGNS and not record.level_names and len(container.levels) == 2
    if container.levels and container.levels != record.level_names and not is_open:
        raise ValueError(
            f"The tensor's categories are {list(container.levels)}, which are not the model's "
            "levels. Give it the categories that the model was fitted to."
        )
    return container


def read_for_model(tensor: Any, mask: Any, model: LowRankModel) -> Data:
    """Read a tensor over all of a model's labels, unless a mask spells out its own cells."""
    container, model_axes, coding = open_for_model(tensor, model), axes_of(model), coding_of(model)
    if mask is None:
        return container.spanning(model_axes).read(None, coding)
    given = open_with(READERS, mask, "mask")
    lists_labels = isinstance(given, ListedInput) and given.axes.labels is not None
    if lists_labels or sorted(given.axes.shape) != sorted(container.axes.shape):
        container = container.spanning(model_axes)
    return container.read(given.as_mask(container.axes), coding)


def check_learnable(cells: Observations) -> None:
    check_observed(cells)
    if cells.information <= 0:
        raise ValueError(
            f"All observed cells are {cells.mean:g}, so there is nothing to decompose. "
            "Check the threshold and the mask; if only ones were recorded, code the rest as 0."
        )


def check_observed(cells: Observations) -> None:
    if cells.n_observed == 0:
        raise ValueError(
            "The tensor has no observed cell: all are NaN or masked. "
            "Note that mask is 1 where a cell is observed."
        )
