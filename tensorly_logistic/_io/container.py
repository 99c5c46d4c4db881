"""A container is the seam between a tensor or mask as users hold it, and the observed cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._cells.base import Observations
from .._cells.listing import CellFilter, Listing
from .._cells.rules import Box, Indices, box_indices
from .._families.base import MISSING, ONE, ZERO, Coding, observed_in
from .._families.mixed import variables_of
from .._util.backend import NUMPY, Ops, Placement, Tensor, check_untraced, ops_of, to_host
from .._util.checks import check_dense_result, package_of
from .._util.labels import Axes
from .columns import ColumnType

AnyValues = TypeVar("AnyValues", bound="Values")


@dataclass(frozen=True)
class Data:
    """This is checked input: its cells, its modes, and where results belong."""

    cells: Observations
    axes: Axes
    placement: Placement
    listing: Listing | None = None  # for sparse input, with the mask applied
    levels: tuple[Any, ...] = ()  # as in its container
    scale: tuple[float, ...] = ()  # likewise
    covariates: tuple[tuple[Any, Any], ...] = ()  # likewise
    columns: tuple[ColumnType, ...] = ()  # likewise
    unit: float = 1.0  # by which the cells' weights have been divided

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes.shape

    @property
    def variables(self) -> np.ndarray | None:
        """These are `variables_of` the slices of a table."""
        return variables_of([each.choice for each in self.columns])


@dataclass(frozen=True)
class Values(ABC):
    """These are new values for a tensor's cells, which a container gives back in its own kind."""

    coding: Coding
    placement: Placement

    def on_host(self: AnyValues) -> AnyValues:
        return replace(self, placement=Placement(NUMPY, self.placement.dtype))

    @abstractmethod
    def whole(self, cells: Observations) -> Tensor: ...

    @abstractmethod
    def in_box(self, box: Box, codes: np.ndarray) -> Tensor: ...


@dataclass(frozen=True)
class Filler(Values):
    """This keeps the observed cells, and predicts the missing ones."""

    threshold: float | None
    at_cells: Callable[[Indices | None], Tensor]  # the predictions in these cells, or in all
    within: Callable[[Box], Tensor]

    def _merged(self, codes: Tensor, filling: Tensor) -> Tensor:
        adopt = self.placement.adopt
        codes, filling = adopt(codes), adopt(filling)
        return self.placement.ops.where(codes == MISSING, filling, adopt(self.coding.decode(codes)))

    def whole(self, cells: Observations) -> Tensor:
        filling = self.at_cells(None)  # it refuses too large a result
        return self._merged(cells.whole(), filling)

    def at(self, cells: Observations, positions: Indices) -> Tensor:
        codes = cells.codes_at([index.ravel() for index in positions]).reshape(positions[0].shape)
        return self._merged(codes, self.at_cells(positions))

    def in_box(self, box: Box, codes: np.ndarray) -> Tensor:
        return self._merged(codes, self.within(box))


@dataclass(frozen=True)
class Selector(Values):
    """This keeps some observed cells, and makes the others NaN."""

    keep: CellFilter

    def whole(self, cells: Observations) -> Tensor:
        check_dense_result(cells.shape)
        return self.in_box(tuple(slice(0, n) for n in cells.shape), to_host(cells.whole(), None))

    def in_box(self, box: Box, codes: np.ndarray) -> Tensor:
        kept = self.keep(box_indices(box)) & (codes != MISSING)
        return self.placement.put(np.where(kept, self.coding.decode(codes), np.nan))


@dataclass(frozen=True)
class Relisted(Values):
    """This takes every cell from a listing, with NaN for the missing ones."""

    listing: Listing

    def whole(self, cells: Observations) -> Tensor:
        return self.placement.put(self.listing.values_at(np.indices(cells.shape, sparse=True)))

    def in_box(self, box: Box, codes: np.ndarray) -> Tensor:
        return self.placement.put(self.listing.values_at(box_indices(box)))


class Container(ABC):
    """This wraps one object that a user gave as a tensor or as a mask; ``name`` says which."""

    axes: Axes
    levels: tuple[Any, ...] = ()  # the names of the values 0, 1, ..., if they were categories
    scale: tuple[float, ...] = ()  # all values of a rating, if this is a part that may lack some
    covariates: tuple[tuple[Any, Any], ...] = ()  # names and tensors, from the same table
    columns: tuple[ColumnType, ...] = ()  # the types of the slices that have families of their own

    def __init__(self, original: Any, name: str) -> None:
        self.original, self.name = original, name

    @property
    def mask_axes(self) -> Axes:
        """These are the axes of the object as users see it, which its mask has too."""
        return self.axes

    @staticmethod
    @abstractmethod
    def recognises(value: Any) -> bool: ...

    @abstractmethod
    def read(self, mask: Any, coding: Coding) -> Data:
        """Return the cells, given None or the result of another container's `as_mask`."""

    def as_mask(self, axes: Axes) -> Any:
        """Return a Listing, a Dask array or an array of any backend, aligned to ``axes``."""
        raise TypeError(f"A {type(self.original).__name__} cannot be a mask. Pass an array.")

    def holding(self, data: Data, values: Values) -> Any:
        """Return a dense object of the original's kind."""
        return values.whole(data.cells)

    def completed(self, data: Data, filler: Filler) -> Any:
        """Return an object of the original's kind, with the missing cells filled in."""
        return self.holding(data, filler)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        """Return an object of the original's kind in which the cells outside ``keep`` are missing.

        With ``only_listed``, a sparse one merely stops listing them.
        """
        return self.holding(data, Selector(data.cells.coding, data.placement, keep))

    def relisted(self, data: Data, listing: Listing) -> Any:
        """Return an object of the original's kind that holds the cells of this listing."""
        return self.holding(data, Relisted(listing.coding, data.placement, listing))

    def by_column(self, types: Sequence[ColumnType | str]) -> Container:
        """Return the container that reads a table's columns by these types or families."""
        return self

    def spanning(self, model_axes: Axes) -> Container:
        """Return the container with the model's slices that only go unmentioned here."""
        return self


def open_with(readers: Iterable[type[Container]], value: Any, name: str) -> Container:
    check_untraced(value)
    return next(reader for reader in readers if reader.recognises(value))(value, name)


def checked_shape(mask: Any, axes: Axes) -> Any:
    if tuple(mask.shape) != axes.shape:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but the tensor has shape {axes.shape}. "
            "Give one value for each cell, for example with np.broadcast_to."
        )
    return mask


def aligned_mask(mask: Any, given: Axes, axes: Axes, name: str = "mask") -> Any:
    """Return the mask in the tensor's order. A listed one may lack slices, and others have more."""
    if isinstance(mask, Listing):
        order, rows = axes.locate(given, name, "the tensor")
        if mask.count(MISSING):
            raise ValueError("mask has missing cells. It must be 1 where observed and 0 elsewhere.")
        return mask.moved(axes, np.argsort(order).tolist(), rows)
    order, rows = given.locate(axes, "The tensor", name)
    mask = mask.transpose(order)
    for mode, chosen in enumerate(rows):
        mask = mask if chosen is None else mask[(slice(None),) * mode + (chosen,)]
    return mask


def dense_mask(mask: Any, ops: Ops, values: Any) -> Any:
    """Return the mask as an array beside ``values``. Its own masked cells count as 0."""
    if isinstance(mask, Listing):
        listed, mask = mask, np.full(mask.shape, mask.absent == ONE)
        mask.put(listed.keys, listed.codes == ONE)
    mask = mask.compute() if package_of(mask) == "dask" else mask
    mask = mask.filled(0) if np.ma.isMA(mask) else mask
    if ops_of(mask) is not ops:  # as booleans, since the device may have no float64
        mask = ops.send(observed_in(NUMPY, ops_of(mask).fetch(mask)))
    return ops.beside(mask, values)


def listed_mask(mask: Any, axes: Axes) -> Listing:
    """List the observed cells or the others, whichever are fewer."""
    if isinstance(mask, Listing):
        return mask
    observed = observed_in(NUMPY, dense_mask(mask, NUMPY, None))
    absent = ONE if 2 * np.count_nonzero(observed) > observed.size else ZERO
    keys = np.flatnonzero(observed != (absent == ONE))
    return Listing.of(axes, keys, np.full(len(keys), -absent), absent)
