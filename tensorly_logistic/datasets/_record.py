"""A data set comes as a record."""

from __future__ import annotations

from typing import Any

from .._data.cells.listed import ListedTensor
from .._util.backend import to_host
from .._util.checks import optional_import
from .._util.record import Record


class Dataset(Record):
    @property
    def labelled(self) -> Any:
        """This is the tensor with its names and labels: a DataArray, or a graph's list of facts.

        Ticks that repeat cannot name slices, so they become a further coordinate, and the slices
        are numbered as "#0", "#1" and so on.
        """
        if isinstance(self.tensor, ListedTensor):
            return self.tensor
        dims = self.get("dims") or [f"mode {mode}" for mode in range(len(self.tensor.shape))]
        coords = {}
        for dim, ticks in zip(dims, self.get("ticks", ()), strict=False):
            if len(set(ticks)) < len(ticks):
                coords[f"{dim}_group"], ticks = (
                    (dim, list(ticks)),
                    [f"#{k}" for k in range(len(ticks))],
                )
            coords[dim] = dim, list(ticks)
        return optional_import("xarray", "labels").DataArray(
            to_host(self.tensor, None), coords, dims
        )

    def __dir__(self) -> list[str]:
        return [*self, "labelled"]
