"""These observations come from a listing, and are swept by cell, by fibre or on a sample."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._families.base import MISSING, Coding, Family
from .._forms.forms import Factors, Layout, row_products
from .._util.backend import NUMPY, Tensor
from .._util.labels import Axes
from .._util.listed_numbers import find
from .._util.threads import map_in_order
from .base import Batch, Observations, Operator, Piece
from .dense import Boxed, box_cells
from .listing import CellFilter, Listed, Listing, fibre_keys
from .rules import (
    NO_NUMBERS,
    Box,
    Indices,
    Loss,
    Numbers,
    Rule,
    Stored,
    Sums,
    Sweep,
    add_up,
    box_shape,
    centred_scores,
)
from .sweep import Kernels, as_matrix, kernels_for, sweep_matrix

_BATCH = 1 << 17  # cells; larger batches share more overhead, but leave threads idle

_MOST_STREAMED = 10**8  # cells; exact passes over more would take too long
_FEWEST_SAMPLED = 10**6  # zeros; fewer make quicker passes, but noisier sums


def sparse_gram(
    indices: Indices, cells: Stored, shape: Sequence[int], mode: int, family: Family, mean: float
) -> Operator:
    """Return `Observations.gram` for a tensor whose other cells are all at the mean."""
    from scipy.sparse import csr_matrix

    unweighted = cells._replace(numbers=cells.numbers._replace(weights=None))
    values = centred_scores(NUMPY, family, unweighted, mean, "float64")
    fibres, fibre = np.unique(fibre_keys(indices, shape, mode), return_inverse=True)
    unfolded = csr_matrix((values, (fibre, indices[mode])), (len(fibres), shape[mode]))

    def multiply(vectors: np.ndarray) -> np.ndarray:
        # A few vectors at a time: the intermediate has a row for each fibre.
        pieces = np.array_split(vectors, -(-vectors.shape[1] // 8), axis=1)
        return np.hstack([unfolded.T @ (unfolded @ piece) for piece in pieces])

    return multiply


class CellList(NamedTuple):
    keys: np.ndarray
    codes: np.ndarray
    counts: np.ndarray | None  # how many cells each stands for, if not one


class CellByCell(Observations):
    """These are distinct cells in row-major order, each perhaps standing for several."""

    def __init__(
        self,
        shape: Sequence[int],
        keys: np.ndarray,
        codes: np.ndarray,
        coding: Coding,
        counts: np.ndarray | None = None,
    ) -> None:
        self.shape, self.coding, self._list = tuple(shape), coding, CellList(keys, codes, counts)
        self.tally = coding.tally(NUMPY, codes, counts)

    @cached_property
    def _batches(self) -> list[slice]:
        return [slice(start, start + _BATCH) for start in range(0, len(self._list.keys), _BATCH)]

    def _indices(self, batch: slice = slice(None)) -> Indices:
        return np.unravel_index(self._list.keys[batch], self.shape)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        starts = np.cumsum([0, *self.shape[:-1]])[:, None]
        return [
            (np.array(self._indices(batch)) + starts).astype(np.uint32) for batch in self._batches
        ]

    def _stored(self, batch: slice) -> Stored:
        numbers = self.numbers.at(self._indices(batch)) if self.numbers.given else NO_NUMBERS
        counts = None if self._list.counts is None else self._list.counts[batch]
        return Stored(self._list.codes[batch], numbers, counts)

    def _as_swept(self, rule: Rule, batch: slice) -> tuple[Rule, Stored]:
        return rule, self.remembered(batch.start, partial(self._stored, batch))

    def sweep(self, request: Sweep) -> Sums:
        kernels = kernels_for(len(self._list.keys))
        inputs, probes = (
            [request.form.at_cells(parts, kernels) for parts in tensors]
            for tensors in (request.inputs, request.probes)
        )

        def part(piece: tuple[slice, np.ndarray]) -> tuple[Box, Sums]:
            batch, rows = piece
            rule, cells = self._as_swept(request.rule, batch)
            loss, outputs = rule(NUMPY, cells, [tensor.values(rows) for tensor in inputs])
            products = [p.derivatives(rows, o) for p, o in zip(probes, outputs, strict=False)]
            return (), Sums(0.0 if loss is None else float(np.sum(loss)), products)

        return add_up(
            request, map_in_order(part, list(zip(self._batches, self._rows, strict=True)))
        )

    def gram(self, mode: int, family: Family, mean: float) -> Operator:
        return sparse_gram(
            self._indices(), self._stored(slice(None)), self.shape, mode, family, mean
        )

    def listed(self) -> Listed:
        return Listed(
            Listing(
                Axes(self.shape), self._list.keys, self._list.codes, MISSING, coding=self.coding
            )
        )

    def _selected(self, keep: CellFilter) -> Observations:
        kept = keep(self._indices())
        return CellByCell(self.shape, self._list.keys[kept], self._list.codes[kept], self.coding)

    def batches(self) -> Iterator[Batch]:
        for batch in self._batches:
            weights = None if self._list.counts is None else self._list.counts[batch]
            yield Batch(self._indices(batch), self._list.codes[batch], weights)

    def codes_at(self, indices: Indices) -> np.ndarray:
        place, found = find(self._list.keys, np.ravel_multi_index(tuple(indices), self.shape))
        return (
            np.where(found, self._list.codes[place], MISSING)
            if found.any()
            else np.zeros(found.shape)
        )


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
    request: Sweep, kernels: Kernels, numbers: Numbers, bundle: Bundle
) -> tuple[Any, Sums]:
    order = len(bundle.slices)
    layout = Layout(tuple(m for m in range(order) if m != bundle.mode), (bundle.mode,), True)
    local = request.with_parts(lambda k, part: part[bundle.slices[k]] if k in layout.rows else part)
    cells = Stored(bundle.codes, numbers.at(bundle.indices()))
    cells = as_matrix(NUMPY, request.rule.family.coding, cells, Layout((0,), (1,)), request.dtype)
    loss, products = sweep_matrix(NUMPY, kernels, layout, cells, local)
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
            bundle = index.bundle(keys)
            bundles.append(bundle)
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
        can_compile = request.dtype == "float32" and request.rule.can_compile
        kernels = kernels_for(int(self.n_observed)) if can_compile else None
        sweep = partial(_sweep_bundle, request, kernels, self.numbers)
        return add_up(request, map_in_order(sweep, self._bundles))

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


class _Proposal:
    """Zeros are drawn from this distribution, which favours cells near ones.

    There are three strata: uniform cells, cells whose indices are each as frequent as
    among the ones, and neighbours, which are ones with a single index redrawn that way.
    With ``zeros_along``, the uniform cells are those of the open fibres.
    """

    def __init__(self, tensor: Listing, ones: Indices, n_samples: int) -> None:
        shape = tensor.shape
        self._shape, self._ones, self._n_ones = shape, ones, len(ones[0])
        self._fibres = tensor.open_fibres
        self._n_neighbours = n_samples // (2 * len(shape)) if self._n_ones else 0  # for each mode
        self._n_frequent = n_samples // 4 if self._n_ones else 0
        self._n_uniform = n_samples - self._n_frequent - len(shape) * self._n_neighbours

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        def some_ones(count: int) -> np.ndarray:
            return rng.integers(max(self._n_ones, 1), size=count)

        strata = [[index[some_ones(self._n_frequent)] for index in self._ones]]
        for mode in range(len(self._shape)):
            base, other = some_ones(self._n_neighbours), some_ones(self._n_neighbours)
            strata.append(
                [index[other if m == mode else base] for m, index in enumerate(self._ones)]
            )
        keys = [np.ravel_multi_index(tuple(stratum), self._shape) for stratum in strata]
        return np.concatenate([*keys, *self._draw_uniform(rng)])

    def _draw_uniform(self, rng: np.random.Generator) -> list[np.ndarray]:
        shape, by_mode = self._shape, self._fibres.keys
        if not by_mode:
            return [rng.integers(math.prod(shape), size=self._n_uniform)]
        count = self._n_uniform // len(by_mode)
        return [
            rng.choice(keys, count) + rng.integers(shape[m], size=count) * math.prod(shape[m + 1 :])
            for m, keys in by_mode.items()
        ]

    def _uniform_draws(self, indices: Indices) -> Any:
        shape, by_mode = self._shape, self._fibres.keys
        if not by_mode:
            return self._n_uniform / math.prod(shape)
        return (self._n_uniform // len(by_mode)) * sum(
            self._fibres.along(m, indices) / (len(keys) * shape[m]) for m, keys in by_mode.items()
        )

    def expected_draws(self, indices: Indices, own: np.ndarray) -> np.ndarray:
        """Return how often each cell is drawn on average, if it is a zero.

        ``own`` marks the ones, whose own part in the counts is left out.
        """
        n_ones, shape = max(self._n_ones, 1), self._shape
        shares = [
            (np.bincount(o, minlength=n)[i] - own) / n_ones
            for o, n, i in zip(self._ones, shape, indices, strict=True)
        ]
        expected = self._uniform_draws(indices) + self._n_frequent * np.prod(shares, axis=0)
        for mode, share in enumerate(shares):
            fibres, counts = np.unique(fibre_keys(self._ones, shape, mode), return_counts=True)
            place, found = find(fibres, fibre_keys(indices, shape, mode))
            expected[found] += (
                self._n_neighbours * (counts[place[found]] - own[found]) / n_ones * share[found]
            )
        return expected


class _Sample(NamedTuple):
    cells: CellList
    draws: np.ndarray  # how often each was drawn
    shifts: np.ndarray  # minus the logarithm of how often it would be, if it were a zero


def _sample(cells: Listed, n_samples: int, is_for_scores: bool) -> _Sample:
    tensor = cells.listing
    shape, listed = tensor.shape, tensor.keys[tensor.codes != MISSING]
    listed = listed[cells.passes(np.unravel_index(listed, shape))]
    proposal = _Proposal(tensor, cells.nonzero(), n_samples)
    drawn = np.sort(proposal.draw(np.random.default_rng([len(cells.filters), is_for_scores])))
    are_zeros = cells.codes_at(np.unravel_index(drawn, shape)) == tensor.absent
    zeros = drawn[are_zeros & ~find(listed, drawn)[1]]
    keys, draws = np.unique(np.concatenate([listed, zeros]), return_counts=True)
    indices, is_listed = np.unravel_index(keys, shape), find(listed, keys)[1]
    codes = tensor.codes_at(indices)
    is_one = codes != tensor.absent
    # A listed zero is in every sample.
    shifts = -np.log(np.where(is_listed & ~is_one, 1, proposal.expected_draws(indices, is_one)))
    weights = np.where(is_listed, 1, draws * np.exp(shifts))
    if not cells.filters and len(zeros):  # then the number of zeros is known
        n_unlisted = tensor.count(tensor.absent) - np.count_nonzero(is_listed & ~is_one)
        weights[~is_listed] *= n_unlisted / weights[~is_listed].sum()
    return _Sample(CellList(keys, codes, weights), draws, shifts)


class Sampled(CellByCell):
    """Each zero is weighted by the number that it stands for, so sums are unbiased.

    Minimising that sum overfits: a model can raise the predictor at a lone one for free, as
    the zeros around it are mostly not in the sample. Fits use the likelihood given that a cell
    was sampled, as case-control studies do (Prentice and Pyke, 1979). It has the same optimum
    in the limit of much data, and weights no cell more than others.
    """

    is_sample = True

    def __init__(self, cells: Listed, n_samples: int, is_for_scores: bool = False) -> None:
        self._cells, self._n_samples, tensor = cells, n_samples, cells.listing
        self.shape, self.coding = tensor.shape, tensor.coding
        # It is drawn on demand, as the Boolean fit never asks.
        self._sample = cache(partial(_sample, cells, n_samples, is_for_scores))
        self.tally = self.coding.tally(NUMPY, *self._list[1:]) if cells.filters else tensor.tally()
        self._fitted_by: Family | None = None
        self._constant = 0.0

    @cached_property
    def _list(self) -> CellList:  # type: ignore[override]
        return self._sample().cells

    def for_fitting(self, family: Family) -> Observations:
        """Raise the loss by a constant, so that it is the true one for a constant model."""
        has_offsets = self.numbers.offsets is not None  # which the shifts would take the place of
        if self.information <= 0 or has_offsets or family.given_sampling() is None:
            return self
        cells, everything = copy.copy(self), slice(0, None)
        cells._fitted_by = family
        null = [np.full(len(self._list.codes), family.first_constant(self))]
        rule, sample = cells._as_swept(Loss(family), everything)
        true = Loss(family)(NUMPY, self._stored(everything), null)[1][0].sum()
        cells._constant = float(true - rule(NUMPY, sample, null)[1][0].sum())
        return cells

    def for_scoring(self) -> Observations:
        cells = copy.copy(self)
        vars(cells).update(_fitted_by=None, _constant=0.0, _memo={})
        return cells

    @cached_property
    def _for_scores(self) -> Sampled:
        return Sampled(self._cells, self._n_samples, is_for_scores=True)

    def redrawn(self) -> Observations:
        return self._for_scores.with_numbers(self.numbers)

    def _as_swept(self, rule: Rule, batch: slice) -> tuple[Rule, Stored]:
        if (family := self._fitted_by and rule.family.given_sampling()) is None:
            return super()._as_swept(rule, batch)
        numbers = super()._as_swept(rule, batch)[1].numbers if self.numbers.given else Numbers()
        shifts = numbers._replace(offsets=self._sample().shifts[batch])
        return replace(rule, family=family), Stored(
            self._list.codes[batch], shifts, self._sample().draws[batch]
        )

    def sweep(self, request: Sweep) -> Sums:
        loss, products = super().sweep(request)
        return Sums(loss + self._constant, products)

    def slice_counts(self, family: Family) -> list[np.ndarray]:
        """Count from the listing, since a sample misses most of a slice. Weights are left out."""
        return [self._cells.slice_counts(mode) for mode in range(len(self.shape))]

    def _selected(self, keep: CellFilter) -> Observations:
        # A fresh sample, since this one's strata show where the dropped ones are.
        cells = Sampled(self._cells.where(keep), self._n_samples).with_numbers(self.numbers)
        return cells if self._fitted_by is None else cells.for_fitting(self._fitted_by)

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._cells.codes_at(indices)

    def listed(self) -> Listed:
        return self._cells


class Expanded(Boxed):
    """Each box is built when it is needed, so the tensor never exists whole."""

    def __init__(self, tensor: Listing) -> None:
        self._tensor, self._indices = tensor, tensor.indices()
        self._inside: dict[tuple[tuple[int, int], ...], tuple[np.ndarray, np.ndarray]] = {}
        super().__init__(tensor.shape, tensor.coding)

    def _listed_in(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat positions within the box of its listed cells, and their codes."""
        cells = np.arange(*np.searchsorted(self._indices[0], [box[0].start, box[0].stop]))
        for index, rows in zip(self._indices[1:], box[1:], strict=True):
            cells = cells[(index[cells] >= rows.start) & (index[cells] < rows.stop)]
        local = tuple(
            index[cells] - rows.start for index, rows in zip(self._indices, box, strict=True)
        )
        return np.ravel_multi_index(local, box_shape(box)), self._tensor.codes[cells]

    def read(self, box: Box) -> Tensor:
        key = tuple((rows.start, rows.stop) for rows in box)
        if key not in self._inside:
            self._inside[key] = self._listed_in(box)
        codes = np.full(box_shape(box), self._tensor.absent, self._tensor.codes.dtype)
        codes.put(*self._inside[key])
        return codes

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._tensor.codes_at(indices)

    def where(self, code: int) -> np.ndarray:
        is_listed = code != self._tensor.absent
        return np.array(self._tensor.indices(code)) if is_listed else super().where(code)

    def listed(self) -> Listed:
        return Listed(self._tensor) if self._tensor.has_absent_zeros else super().listed()


def _can_be_streamed(tensor: Listing) -> bool:
    n_cells = tensor.open_fibres.n_cells if tensor.zeros_along else math.prod(tensor.shape)
    return n_cells <= _MOST_STREAMED


def listed_observations(tensor: Listing) -> Observations:
    if tensor.absent == MISSING:
        return CellByCell(tensor.shape, tensor.keys, tensor.codes, tensor.coding)
    n_samples = tensor.zero_samples
    if n_samples == "all" or (n_samples == "auto" and _can_be_streamed(tensor)):
        return AlongFibres(Listed(tensor)) if tensor.zeros_along else Expanded(tensor)
    if not tensor.has_absent_zeros:
        raise ValueError(
            "A sparse tensor this large cannot have a fill value of 1. Swap its 0 and 1."
        )
    automatic = max(2 * int(np.count_nonzero(tensor.codes)), _FEWEST_SAMPLED)
    return Sampled(Listed(tensor), automatic if isinstance(n_samples, str) else n_samples)


def some_fibres(cells: Observations) -> tuple[Observations, int]:
    """Return some open fibres in full, and the number that each stands for."""
    listing, filters = cells.listed()
    stride = -(-listing.open_fibres.n_cells // _MOST_STREAMED)
    some: Observations = AlongFibres(Listed(listing), open_bundles(listing, stride))
    return reduce(Observations.select, filters, some).with_numbers(cells.numbers), stride


def in_full(cells: Observations) -> Observations | None:
    """Return the cells with all their zeros in the place of a sample, unless they are too many."""
    if not cells.is_sample:
        return cells
    listing, filters = cells.listed()
    if not _can_be_streamed(listing):
        return None
    whole = listed_observations(replace(listing, zero_samples="all"))
    return reduce(Observations.select, filters, whole)
