"""Read sparse arrays, whose cells are listed and never made dense."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._families.codings import MISSING, REALS, SIGNS, Coding
from ..._labels.axes import Axes
from ..._util.backend import NUMPY, Placement, active_ops, check_backend, result_dtype
from ..._util.limits import check_shape
from ..._util.types import HasShape, Modes
from ..cells.listed import CellFilter, ListedTensor, Listing, listing_of, read_absent
from .container import Container, Data, Filler
from .listed_tensors import completed_cells, read_listing
from .masks import aligned_mask, listed_mask
from .sparse_formats import format_of


class SparseArray(Container):
    def __init__(self, original: Any, name: str) -> None:
        super().__init__(original, name)
        if (form := format_of(original)) is None:
            raise TypeError(
                f"from_sparse needs a sparse array, not {type(original).__name__}. "
                f"Pass dense arrays to the fit as they are."
            )
        self._format, self._stored = form, form.stored(original)
        self.axes = Axes(tuple(map(int, self._stored.shape)))
        check_shape(self.axes.shape)

    @staticmethod
    def recognises(value: Any) -> bool:
        return format_of(value) is not None

    def listing(
        self,
        coding: Coding = SIGNS,
        mask: Listing | None = None,
        absent: Any = None,
        zero_samples: Any = "auto",
        zeros_along: Modes = None,
    ) -> Listing:
        """Return the checked cells. Values where ``mask`` is 0 need not be valid."""
        shape, (_, indices, values, fill, home) = self.axes.shape, self._stored
        if values.dtype.kind not in "biuf" or not (fill in (0, 1) or np.isnan(fill)):
            raise ValueError(
                f"A sparse array must hold 0, 1 or NaN, "
                f"but has {values.dtype} values and the fill value {fill}."
            )
        keys, cell = np.unique(np.ravel_multi_index(tuple(indices), shape), return_inverse=True)
        totals: np.ndarray = np.bincount(cell, values, len(keys))
        codes = coding.encode(
            NUMPY,
            totals > 0 if values.dtype == bool else totals,
            None
            if mask is None
            else mask.coding.decode(mask.codes_at(np.unravel_index(keys, shape))),
            lambda at: tuple(map(int, np.unravel_index(keys[at], shape))),
            are_stored=True,
        )
        along = self.axes.modes(zeros_along, "zeros_along")
        absent = coding.code_of(read_absent(absent, float(fill), along))
        return Listing.of(
            self.axes,
            keys,
            codes,
            absent,
            zero_samples=zero_samples,
            coding=coding,
            zeros_along=along,
            home=home,
        )

    def read(self, mask: Any, coding: Coding) -> Data:
        check_backend(self.original, self.name, active_ops())
        placement = Placement.at_home(self._stored.home, result_dtype(self._stored.values.dtype))
        observed = None if mask is None else listed_mask(mask, self.axes)
        return read_listing(self.listing(coding, observed), observed, placement)

    def as_mask(self, axes: Axes) -> Any:
        return aligned_mask(self.listing(), self.axes, axes)

    def completed(self, data: Data, filler: Filler) -> Any:
        return self._format.like(self.original, *completed_cells(data, filler), 0)

    def part(self, data: Data, keep: CellFilter, only_listed: bool = False) -> Any:
        listing = self.listing(data.cells.coding)
        listing = listing.selected(keep) if only_listed else listing.hiding(keep)
        values = np.where(listing.codes == MISSING, np.nan, listing.coding.decode(listing.codes))
        dtype = self._stored.values.dtype
        values = values.astype(dtype if only_listed else result_dtype(dtype))
        return self._format.like(self.original, listing.indices(), values, self._stored.fill)


def _read_again(old: Listing, absent: Any, zero_samples: Any, zeros_along: Modes) -> Listing:
    along = old.axes.modes(zeros_along, "zeros_along")
    along = old.zeros_along if absent is None and zeros_along is None else along
    fill = np.nan if old.absent == MISSING else float(old.coding.decode(old.absent))
    code = old.coding.code_of(read_absent(absent, fill, along))
    return replace(old, absent=code, zero_samples=zero_samples, zeros_along=along).checked()


def from_sparse(
    array: HasShape | Sequence[HasShape],
    *,
    absent: str | float | None = None,
    zero_samples: int | str = "auto",
    zeros_along: Modes = None,
) -> ListedTensor:
    """Say how to read a sparse array. Without these options it can be passed as it is.

    Parameters
    ----------
    array : sparse array
        Of SciPy, pydata sparse, PyTorch, JAX or pyttb, or a list of sparse slices along the
        first mode. Stored values are numbers or NaN. Repeated cells add up. A
        :class:`ListedTensor`, such as a fetched graph, is read again with the new options.
    absent : {"zero", "missing"}, optional
        What cells that are not stored are. By default they have the array's fill value,
        usually zero. With "missing", stored zeros are the observed zeros.
    zero_samples : "auto", "all" or int
        Where absent cells are zeros: "all" makes every sum exact, at a cost in proportion
        to all cells. A number uses the ones and a weighted sample of that many zeros.
        "auto" is "all" up to 100 million cells, and beyond that twice the number of
        ones, or a million if that is more.
    zeros_along : mode or list of modes, optional
        An absent cell is a zero only if a fibre through it, along one of these modes, holds a
        one. Other absent cells are missing. For a knowledge graph, name the head and the tail.
        The fitted probabilities then hold given that the fibre has a one.

    Returns
    -------
    ListedTensor

    Examples
    --------
    >>> from scipy.sparse import coo_matrix
    >>> tlog.from_sparse(coo_matrix(([1, 0], ([0, 1], [0, 2]))), absent="missing")
    ListedTensor of 2 (mode 0) x 3 (mode 1): 1 ones, 1 zeros, 4 missing
    """
    if isinstance(array, ListedTensor):
        return ListedTensor(_read_again(listing_of(array), absent, zero_samples, zeros_along))
    source = SparseArray(array, "array")
    return ListedTensor(source.listing(REALS, None, absent, zero_samples, zeros_along).compacted())
