"""Read tensors that list their cells: the results of from_table and from_sparse."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._families.codings import SIGNS, Coding
from ..._kernels.boxes import Indices
from ..._labels.axes import Axes
from ..._util.backend import Placement
from ..._util.limits import check_dense_result
from ..cells.expanded import listed_observations
from ..cells.listed import CellFilter, ListedTensor, Listing, listing_of
from ..tables.columns import table_from
from .container import Container, Data, Filler
from .masks import aligned_mask, listed_mask

_BATCH = 1 << 20


def read_listing(listing: Listing, mask: Listing | None, placement: Placement) -> Data:
    listing = listing if mask is None else listing.masked(mask)
    return Data(
        listed_observations(listing),
        listing.axes,
        placement,
        listing,
        listing.levels,
        listing.scale,
        listing.covariates,
    )


def completed_cells(
    data: Data, filler: Filler, with_zeros: bool = False
) -> tuple[Indices, np.ndarray]:
    """Return the completed tensor's cells in row-major order, and their values."""
    listing, shape, size = data.listing, data.shape, data.cells.size
    if listing is not None and listing.has_absent_zeros and not listing.zeros_along:
        batches: Any = [listing.keys]
    else:
        check_dense_result(shape)
        batches = (np.arange(start, min(start + _BATCH, size)) for start in range(0, size, _BATCH))
    keys, found = [], []
    for batch in batches:
        values = filler.on_host().at(data.cells, np.unravel_index(batch, shape))
        kept = (values != 0) | with_zeros
        keys.append(batch[kept])
        found.append(values[kept])
    return np.unravel_index(np.concatenate(keys), shape), np.concatenate(found)


class ListedInput(Container):
    original: Listing

    def __init__(self, original: ListedTensor, name: str) -> None:
        super().__init__(listing_of(original), name)
        self.axes, self.levels = self.original.axes, self.original.levels
        self.scale, self.covariates = self.original.scale, self.original.covariates

    @staticmethod
    def recognises(value: Any) -> bool:
        return isinstance(value, ListedTensor)

    def read(self, mask: Any, coding: Coding) -> Data:
        observed = None if mask is None else listed_mask(mask, self.axes)
        listing = self.original if observed is None else self.original.masked(observed)
        return read_listing(listing.recoded(coding), None, Placement.at_home(self.original.home))

    def as_mask(self, axes: Axes) -> Any:
        return aligned_mask(self.original.recoded(SIGNS), self.axes, axes)

    def completed(self, data: Data, filler: Filler) -> Any:
        is_zero_a_value = filler.coding != SIGNS and not self.original.has_absent_zeros
        indices, values = completed_cells(data, filler, is_zero_a_value)
        columns = {self.axes.name(m): self.axes.ticks(m)[index] for m, index in enumerate(indices)}
        columns["value" + "_" * ("value" in columns)] = values
        return table_from(columns, self.original.library)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        return ListedTensor((self.original.selected if only_listed else self.original.hiding)(keep))

    def spanning(self, model_axes: Axes) -> Container:
        """Add the model's other slices as absent cells, since a table names only some."""
        own = self.axes
        order = model_axes.order_of(own, "The tensor", "the model")
        wider = [
            None
            if k in self.original.closed or own.labels_of(k) is None
            else model_axes.labels_of(m)
            for k, m in enumerate(order)
        ]
        shape = tuple(
            n if new is None else len(new) for n, new in zip(own.shape, wider, strict=True)
        )
        if shape == own.shape:
            return self
        axes = replace(own, shape=shape).relabelled(wider)
        rows = axes.locate(own, "The tensor", "the model")[1]
        return ListedInput(
            ListedTensor(self.original.moved(axes, list(range(len(shape))), rows)), self.name
        )
