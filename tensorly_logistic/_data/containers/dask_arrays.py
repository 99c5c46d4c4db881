"""Read Dask arrays, which stay lazy."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from ..._families.codings import Coding
from ..._labels.axes import Axes
from ..._util.backend import NUMPY, Placement, active_ops, result_dtype
from ..._util.checks import package_of
from ..cells.distributed import Distributed
from .container import Container, Data, Values
from .masks import checked_shape, dense_mask
from .sparse_formats import format_of


class DaskArray(Container):
    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        if (
            not hasattr(original, "chunks")
            or np.isnan(original.size)
            or original.dtype.kind not in "biuf"
        ):
            raise ValueError(
                "Dask input must be a numeric array with known chunk sizes. See its astype and "
                "compute_chunk_sizes."
            )
        if format_of(import_module("dask.array.utils").meta_from_array(original)):
            raise ValueError(
                "Dask arrays of sparse chunks are not supported. Pass array.compute()."
            )
        self.axes = Axes(tuple(original.shape))

    @staticmethod
    def recognises(value: Any) -> bool:
        return package_of(value) == "dask"

    def read(self, mask: Any, coding: Coding) -> Data:
        if mask is not None and not self.recognises(mask):
            mask = dense_mask(mask, NUMPY, None)
        self._cells = Distributed.from_array(self.original, mask, coding)
        return Data(
            self._cells, self.axes, Placement(active_ops(), result_dtype(self.original.dtype))
        )

    def as_mask(self, axes: Axes) -> Any:
        return checked_shape(self.original, axes)

    def holding(self, data: Data, values: Values) -> Any:
        return self._cells.map_chunks(values.on_host().in_box, values.placement.dtype)
