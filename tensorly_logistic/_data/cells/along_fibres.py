"""These observations fill whole fibres, so that a pass is a few matrix products."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._families.base import Family
from ..._families.codings import MISSING
from ..._forms.base import Factors, Layout
from ..._forms.cp import row_products
from ..._kernels.boxes import Indices
from ..._kernels.generic import as_matrix, sweep_matrix
from ..._kernels.jit import with_kernels
from ..._kernels.request import Sums, Sweep, add_up
from ..._kernels.stored import Numbers, Stored
from ..._util.backend import NUMPY
from ..._util.listed_numbers import find
from ..._util.threads import map_in_order
from .base import Batch, Observations, Operator, Piece
from .boxed import box_cells
from .cellwise import sparse_gram
from .fibres import fibre_keys
from .listed import CellFilter, Listed, Listing


class Bundle(NamedTuple):
    """Parallel fibres are the rows of this matrix, and some slices of their mode the columns."""

    mode: int
    slices: list[np.ndarray]  # by mode: those of the columns in ``mode``, and else of the rows
    codes: np.ndarray

    def indices(self) -> Indices:
        return [s[None, :] if m == self.mode else s[:, None] for m, s in enumerate(self.slices)]


class FibreIndex:
    """This groups the listed cells by their fibre along one mode."""

    def __init__(self, listing: Listing, mode: int) -> None:
        from scipy.sparse import csr_matrix

        self.mode, self._listing = mode, listing
        cells, chosen = listing.indices(), np.arange(len(listing.keys))
        if along := listing.zeros_along:  # the first mode also takes the cells in no open fibre
            strays = ~listing.open_fibres.cover(cells) & (mode == along[0])
            chosen = np.flatnonzero(listing.open_fibres.along(mode, cells) | strays)
        keys = fibre_keys(cells, listing.shape, mode)[chosen]
        self.keys, fibre = np.unique(keys, return_inverse=True)
        shape = (len(self.keys), listing.shape[mode])
        self.members = csr_matrix((chosen + 1, (fibre, cells[mode][chosen])), shape)

    def listed_in(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the fibre, the slice and the code of each listed cell in these fibres."""
        place, found = find(self.keys, keys)
        members = self.members[place[found]].tocoo()
        return (
            np.flatnonzero(found)[members.row],
            members.col,
            self._listing.codes[members.data - 1],
        )

    def bundle(self, keys: np.ndarray, columns: np.ndarray | None = None) -> Bundle:
        """Return fibres in all slices, or in sorted ``columns`` that hold their listed cells."""
        listing, mode = self._listing, self.mode
        slices = list(np.unravel_index(keys, listing.shape))
        absent = np.full((len(keys), 1), listing.absent, listing.codes.dtype)
        if listing.zeros_along:
            absent *= listing.open_fibres.along(mode, slices)[:, None]
        row, column, listed = self.listed_in(keys)
        slices[mode] = np.arange(listing.shape[mode]) if columns is None else columns
        codes = absent.repeat(len(slices[mode]), axis=1)
        codes[row, column if columns is None else np.searchsorted(columns, column)] = listed
        return Bundle(mode, slices, codes)


def _sweep_bundle(
    request: Sweep, compiled: bool, numbers: Numbers, bundle: Bundle
) -> tuple[Any, Sums]:
    order = len(bundle.slices)
    layout = Layout(tuple(m for m in range(order) if m != bundle.mode), (bundle.mode,), True)
    local = request.with_parts(lambda k, part: part[bundle.slices[k]] if k in layout.rows else part)
    cells = Stored(bundle.codes, numbers.at(bundle.indices()))
    cells = as_matrix(NUMPY, request.rule.family.coding, cells, Layout((0,), (1,)), request.dtype)
    loss, products = sweep_matrix(NUMPY, compiled, layout, cells, local)
    touched = {m: np.unique(bundle.slices[m], return_inverse=True) for m in layout.rows}

    def by_slice(k: int, piece: np.ndarray) -> np.ndarray:
        return NUMPY.sum_rows(piece, touched[k][1], len(touched[k][0])) if k in touched else piece

    where = [touched[m][0] if m in touched else slice(None) for m in range(order)]
    return where, Sums(loss, [[by_slice(*pair) for pair in enumerate(p)] for p in products])


def open_bundles(listing: Listing, stride: int = 1) -> list[Bundle]:
    """Return a random one in ``stride`` open fibres. A cell in two is the earlier mode's."""
    bundles, rng = [], np.random.default_rng(0)
    for index in (FibreIndex(listing, mode) for mode in listing.zeros_along):
        height = max(1, box_cells(NUMPY) // listing.shape[index.mode])
        chosen = np.sort(rng.permutation(index.keys)[::stride])
        for keys in np.split(chosen, range(height, len(chosen), height)):
            bundles.append(bundle := index.bundle(keys))
            bundle.codes[listing.open_fibres.taken(index.mode, keys)] = MISSING
    return bundles


class AlongFibres(Observations):
    """These cells have ``zeros_along``, and are held as bundles of whole fibres."""

    def __init__(self, cells: Listed, bundles: Sequence[Bundle] | None = None) -> None:
        self._cells, listing = cells, cells.listing
        self.shape, self.coding = listing.shape, listing.coding
        if bundles is None:
            self.tally = listing.tally()
        else:
            self._bundles = bundles
            self.tally = np.sum([self.coding.tally(NUMPY, b.codes) for b in bundles], axis=0)

    @cached_property
    def _bundles(self) -> Sequence[Bundle]:
        return open_bundles(self._cells.listing)

    def sweep(self, request: Sweep) -> Sums:
        def run(compiled: bool) -> Sums:
            sweep = partial(_sweep_bundle, request, compiled, self.numbers)
            return add_up(request, map_in_order(sweep, self._bundles))

        can_compile = request.dtype == "float32" and request.rule.can_compile
        return with_kernels(int(self.n_observed), run) if can_compile else run(False)

    def gram(self, mode: int, family: Family, mean: float) -> Operator:
        """Leave out the zeros, which are almost all cells and so almost at the mean."""
        cells = self._cells.nonzero()
        stored = Stored(self.codes_at(cells), self.numbers.at(cells))
        return sparse_gram(cells, stored, self.shape, mode, family, mean)

    def _selected(self, keep: CellFilter) -> Observations:
        def selected(bundle: Bundle) -> Bundle:
            return bundle._replace(codes=bundle.codes * keep(bundle.indices()))

        return AlongFibres(self._cells.where(keep), list(map_in_order(selected, self._bundles)))

    def batches(self) -> Iterator[Batch]:
        for mode, slices, codes in self._bundles:
            row, column = np.nonzero(codes)
            yield Batch(
                [s[column if m == mode else row] for m, s in enumerate(slices)], codes[row, column]
            )

    def pieces_with(self, tensors: Sequence[Factors]) -> Iterator[Piece]:
        for bundle in self._bundles:
            rows = {m: index for m, index in enumerate(bundle.slices) if m != bundle.mode}
            values = [row_products(each, rows) @ each[bundle.mode].T for each in tensors]
            yield bundle.indices(), Stored(bundle.codes, self.numbers.at(bundle.indices())), values

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._cells.codes_at(indices)

    def listed(self) -> Listed:
        return self._cells
