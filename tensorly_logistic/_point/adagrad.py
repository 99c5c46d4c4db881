"""Take Adagrad steps (Duchi, Hazan and Singer, 2011) on the rows that a minibatch touches.

A minibatch holds some fibres, in all slices of their mode or in a sample that they share. A sample
holds the slices of the batch's own listed cells, which are the popular and so the hard ones, and a
uniform draw. Its log-odds are raised by minus the log of each slice's chance to be in it, as in a
case-control study, so that they estimate those of all cells.

In a tensor of order N the penalty is ``l2_reg * w * abs(a)**N / N`` for each loading a, a weighted
nuclear norm as in Lacroix, Usunier and Obozinski (2018). Here w grows as the square root of the
number of ones in the loading's slice, like the noise in its gradient, and a mode's w add up to the
number of all ones. Each one brings its share of the penalty to the batch that it is in.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial, reduce
from itertools import pairwise, starmap
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from .._cells.listed import Bundle, FibreIndex
from .._cells.listing import Listed, Listing, fibre_keys
from .._cells.rules import Indices, Numbers, Outputs, Rule, Slope, Stored
from .._cells.sweep import Kernels, kernels_for, on_tile
from .._families.base import MISSING, ONE, Family
from .._forms.forms import Factors, by_each_factor
from .._forms.point import Parameters, as_in_mode, partners
from .._model.record import FitRecord, RowPrior
from .._objective.problem import Problem, can_flip
from .._util.backend import NUMPY, Ops, Placement, Tensor
from .._util.labels import Group
from .._util.listed_numbers import find
from .._util.threads import map_in_order

_MOST_FIBRES = 500  # in a batch; enough for efficient matrix products
_MOST_LISTED = 1 << 13  # cells in a batch, which bounds its sample of slices
_FEWEST_BATCHES = 24  # in an epoch; more steps learn faster, but use BLAS worse
_MOST_UNSAMPLED = 4096  # slices; scoring all is exact, but costs in step with their number
_UNIFORM_DRAWS = 500  # more sample the easy zeros better, but widen each batch

_RATE = 0.2  # longer steps need fewer epochs, but end noisier
_FIRST_SQUARES = 1e-2  # keeps the first steps of rows with little data short
_STRIP_CELLS = 1 << 18  # smaller strips keep more threads busy, at more overhead
_BUILT_AT_ONCE = 8  # batches; more keep more threads busy, but take memory


Kernel = Callable[[Stored, list[Tensor]], Outputs]
Products = tuple[Tensor, Tensor, Tensor, Tensor]  # the loss, and its slopes in offset and sides


class Order(NamedTuple):
    """An order says what a minibatch is to hold, so that any thread can build it."""

    mode: int
    keys: np.ndarray
    seed: int


class Minibatch(NamedTuple):
    bundle: Bundle
    row_shifts: np.ndarray
    column_shifts: np.ndarray
    nonzero: list[np.ndarray]  # the indices of its cells that are not zero
    weights: np.ndarray | None = None


def directions(listing: Listing) -> tuple[int, ...]:
    """Return the modes along which fibres are taken: heads and tails, or a matrix's rows."""
    order = len(listing.shape)
    longest = sorted(range(order), key=lambda mode: (listing.shape[mode], mode))[-2:]
    return listing.zeros_along or ((1,) if order == 2 else tuple(sorted(longest)))


class _Direction:
    """These are the fibres along one mode: each with a listed cell, and some all zero."""

    def __init__(self, cells: Listed, mode: int) -> None:
        self._cells, self._mode, listing = cells, mode, cells.listing
        self.index, self._size = FibreIndex(listing, mode), listing.shape[mode]
        self._n_fibres, n_listed = math.prod(listing.shape) // self._size, len(self.index.keys)
        has_empty = listing.has_absent_zeros and not listing.zeros_along
        self._n_empty = (self._n_fibres - n_listed) * has_empty
        self._n_drawn = min(self._n_empty, n_listed)
        self._popularity = np.bincount(self.index.members.indices, minlength=self._size)
        self.n_visited = n_listed + self._n_drawn

    def _empty_fibres(self, rng: np.random.Generator) -> np.ndarray:
        shape = self._cells.listing.shape
        others = [1 if m == self._mode else size for m, size in enumerate(shape)]
        count = min(self._n_fibres, 2 * self.n_visited) * bool(self._n_drawn)
        drawn = np.unravel_index(rng.choice(self._n_fibres, count, replace=False), others)
        keys = fibre_keys(drawn, shape)
        return keys[~find(self.index.keys, keys)[1]][: self._n_drawn]

    def orders(self, height: int, rng: np.random.Generator) -> list[Order]:
        keys = np.concatenate([self.index.keys, self._empty_fibres(rng)])
        sizes = np.append(np.diff(self.index.members.indptr), np.zeros(self._n_drawn))
        shuffled = rng.permutation(len(keys))
        load = np.cumsum(np.maximum(1 / height, sizes[shuffled] / _MOST_LISTED))
        batch = (load * np.ceil(load[-1:]) / load[-1:] - 1e-6).astype(int)  # of even sizes
        pieces = np.split(keys[shuffled], 1 + np.flatnonzero(np.diff(batch)))
        return [Order(self._mode, np.sort(p), int(rng.integers(2**63))) for p in pieces if len(p)]

    def _columns(self, order: Order, own: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """Return the slices to score, with None for all, and their shifts."""
        listing = self._cells.listing
        if listing.absent == MISSING:
            columns = np.unique(own)
            return columns, np.zeros(len(columns))
        if self._size <= _MOST_UNSAMPLED or listing.zero_samples == "all":
            return None, np.zeros(self._size)
        drawn = np.random.default_rng(order.seed).integers(self._size, size=_UNIFORM_DRAWS)
        columns = np.union1d(own, drawn)
        unseen = (1 - len(order.keys) / self.n_visited) ** self._popularity[columns]
        return columns, -np.log1p(-np.exp(-_UNIFORM_DRAWS / self._size) * unseen)

    def minibatch(self, order: Order) -> Minibatch:
        row, column, codes = self.index.listed_in(order.keys)
        columns, column_shifts = self._columns(order, column)
        bundle = self.index.bundle(order.keys, columns)
        if self._cells.filters:
            bundle.codes[~self._cells.passes(bundle.indices())] = MISSING
        kept = (codes != MISSING) & (self._cells.listing.coding.decode(codes) != 0)
        nonzero = [
            column[kept] if m == self._mode else s[row[kept]] for m, s in enumerate(bundle.slices)
        ]
        passed = self._cells.passes(nonzero)
        is_empty = np.bincount(row, minlength=len(order.keys)) == 0
        row_shifts = is_empty * math.log(self._n_empty / self._n_drawn if self._n_drawn else 1)
        return Minibatch(bundle, row_shifts, column_shifts, [index[passed] for index in nonzero])


class Minibatches:
    """An epoch meets each 1 once in each direction, so its loss is a composite likelihood."""

    def __init__(self, cells: Listed, weights: Any = None) -> None:
        self.weights = weights  # of the ones; zeros have the weight 1
        self._by_mode = {mode: _Direction(cells, mode) for mode in directions(cells.listing)}
        self.n_directions = len(self._by_mode)
        n_fibres = sum(direction.n_visited for direction in self._by_mode.values())
        self._height = min(_MOST_FIBRES, -(-n_fibres // _FEWEST_BATCHES))

    def epoch(self, rng: np.random.Generator) -> list[Order]:
        orders = [o for each in self._by_mode.values() for o in each.orders(self._height, rng)]
        return [orders[k] for k in rng.permutation(len(orders))]

    def build(self, order: Order) -> Minibatch:
        batch = self._by_mode[order.mode].minibatch(order)
        if self.weights is None:
            return batch
        (mode, slices, codes), weights = batch.bundle, np.ones(batch.bundle.codes.shape, "float32")
        row, column = np.nonzero(codes == ONE)
        cells = tuple(each[column if m == mode else row] for m, each in enumerate(slices))
        weights[row, column] = self.weights[cells]
        return batch._replace(weights=weights)


class _Sent(NamedTuple):
    """This is a minibatch on the device, whose slices are places among the distinct ``rows``."""

    rows: Tensor
    shares: Tensor  # of each row's penalty
    floors: Tensor  # the least that each row's loadings may be
    places: list[Tensor]  # by mode
    codes: Tensor
    row_shifts: Tensor
    column_shifts: Tensor
    weights: Tensor | None


def _products(ops: Ops, kernel: Kernel, batch: _Sent, left: Tensor, right: Tensor) -> Products:
    predictor = ops.matmul(left, ops.transpose(right))
    predictor += batch.row_shifts
    predictor += batch.column_shifts
    loss, (slope,) = kernel(Stored(batch.codes, Numbers(batch.weights)), [predictor])
    return loss, ops.sum(slope), ops.matmul(slope, right), ops.matmul(ops.transpose(slope), left)


def _products_in_strips(kernel: Kernel, batch: _Sent, left: Tensor, right: Tensor) -> Products:
    """Return the products, with the columns shared out among NumPy's threads."""

    def strip(columns: slice) -> Products:
        codes = np.ascontiguousarray(batch.codes[:, columns])
        weights = None if batch.weights is None else np.ascontiguousarray(batch.weights[:, columns])
        part = batch._replace(
            codes=codes, column_shifts=batch.column_shifts[columns], weights=weights
        )
        return _products(NUMPY, kernel, part, left, right[columns])

    count = 1 if batch.codes.size < _STRIP_CELLS else 2 * -(-batch.codes.size // (2 * _STRIP_CELLS))
    edges = [len(right) * k // count for k in range(count + 1)]
    *totals, by_right = zip(
        *map_in_order(strip, list(starmap(slice, pairwise(edges)))), strict=True
    )
    loss, by_offset, by_left = map(sum, totals)
    return loss, by_offset, by_left, np.concatenate(by_right)


def _any_slope(ops: Ops, rule: Rule, cells: Stored, inputs: list[Tensor]) -> Outputs:
    loss, outputs = rule(ops, cells, inputs)
    return ops.sum(loss), outputs


def _step(
    ops: Ops,
    products: Callable[[_Sent, Tensor, Tensor], Products],
    mode: int,
    swapped: tuple[int, ...],
    table: Tensor,
    squares: Tensor,
    swap: Tensor,
    batch: _Sent,
    l2_reg: float,
    rate: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the objective, its slope in the offset, and the changes to table and squares."""

    def as_used(m: int, matrix: Tensor) -> Tensor:
        return matrix[:, swap] if m in swapped else matrix

    own, order = table[batch.rows], len(batch.places)
    parts = [as_used(m, own[places]) for m, places in enumerate(batch.places)]
    right = parts.pop(mode)
    loss, by_offset, by_left, by_right = products(batch, reduce(mul, parts), right)
    by_part = by_each_factor(by_left, parts)
    by_part.insert(mode, by_right)
    stacked = ops.concatenate([as_used(m, piece) for m, piece in enumerate(by_part)])
    gradient = ops.sum_rows(stacked, ops.concatenate(batch.places), len(own))
    ridge_gradient = reduce(mul, [ops.abs(own)] * (order - 2), own * (l2_reg * batch.shares))
    gradient += ridge_gradient
    square = gradient * gradient
    change = gradient * -rate / ops.sqrt(squares[batch.rows] + square)
    change = change if batch.floors is None else ops.maximum(change, batch.floors - own)
    return loss + ops.sum(ridge_gradient * own) / order, by_offset, change, square


@lru_cache(maxsize=64)
def _prepared(
    ops: Ops, family: Family, kernels: Kernels, mode: int, swapped: tuple[int, ...]
) -> Callable[..., Any]:
    products = (
        partial(_products_in_strips, partial(on_tile, kernels, Slope(family)))
        if ops is NUMPY
        else partial(_products, ops, partial(_any_slope, ops, Slope(family)))
    )
    return ops.compile(partial(_step, ops, products, mode, swapped))


def ones_by_slice(ones: Indices, group: Group, size: int) -> np.ndarray:
    """Return the number of ones in each slice, over all modes of a group."""
    return np.sum([np.bincount(ones[mode], minlength=size) for mode in group], axis=0)


def weight_per_root(counts: np.ndarray) -> float:
    """Return the weight of a slice's penalty, divided by the root of its number of ones."""
    return float(counts.sum() / max(np.sqrt(counts).sum(), 1))


def stochastic_row_priors(
    problem: Problem, point: Parameters, factors: Factors
) -> Sequence[RowPrior]:
    """Return the penalty on rows, for ``factors`` that present the same model as ``point``."""
    ones, order = problem.cells.listed().nonzero(), len(factors)
    weights = {
        mode: weight_per_root(ones_by_slice(ones, group, point.shape[mode]))
        for group in problem.groups
        for mode in group
    }
    is_turned = order == 2 and not problem.constraints
    by_mode = [
        RowPrior(
            np.full(point.rank, problem.l2_reg * weights[mode]),
            np.linalg.pinv(old) @ factors[mode] if is_turned else np.eye(point.rank),
            power=order,
            grows_with_ones=True,
        )
        for mode, old in enumerate(point.factors)
    ]
    record = FitRecord(factors if is_turned else point.factors, row_priors=by_mode)
    return record.shown_as(factors).row_priors


class Adagrad:
    """This holds the stacked factors on the device, and their running average on the host.

    Main effects stay as they are in the start. The table's last row takes the padding.
    """

    def __init__(self, problem: Problem, start: Parameters, home: Placement) -> None:
        home = home if home.ops.has_row_updates else Placement(NUMPY)
        self._problem, self._ops, self._device = problem, home.ops, home.device
        self.average, self._offset = start, start.offset
        factors = [start.factors[group[0]] for group in problem.groups]
        ends = np.cumsum([0, *map(len, factors)])
        self._spans = {g: slice(ends[k], ends[k + 1]) for k, g in enumerate(problem.groups)}
        self._first_rows = {m: span.start for g, span in self._spans.items() for m in g}
        self._floors = np.full(ends[-1] + 1, -np.inf)
        for group, span in self._spans.items():
            self._floors[span] = -np.inf if can_flip(problem, group) else 0
        self._shares = self._shares_of_ones(problem.cells.listed().nonzero())
        self._table = self._send(np.vstack([*factors, np.zeros(start.rank)]))
        self._squares, self._offset_squares = self._table * 0 + _FIRST_SQUARES, _FIRST_SQUARES
        self._swap = self._ops.send(partners(start.rank), self._device)

    def _shares_of_ones(self, ones: Indices) -> np.ndarray:
        """Return by row the weight of its penalty, divided among its ones."""
        shares = np.zeros(len(self._floors))
        for group, span in self._spans.items():
            counts = ones_by_slice(ones, group, span.stop - span.start)
            shares[span] = weight_per_root(counts) / np.sqrt(counts).clip(1)
        return shares

    def _send(self, array: np.ndarray) -> Tensor:
        return self._ops.send(array.astype("float32"), self._device)

    def copy(self) -> Adagrad:
        twin = copy.copy(self)
        vars(twin).update(_table=self._table + 0, _squares=self._squares + 0)
        return twin

    def _padded(self, array: np.ndarray, filler: int = 0) -> np.ndarray:
        widths = [(0, self._ops.padded_size(size) - size) for size in array.shape]
        return np.pad(array, widths, constant_values=filler) if np.any(widths) else array

    def _on_device(self, batch: Minibatch) -> _Sent:
        (mode, slices, codes), spare = batch.bundle, len(self._floors) - 1
        used = [self._padded(self._first_rows[m] + s, spare) for m, s in enumerate(slices)]
        rows, places = np.unique(np.concatenate(used), return_inverse=True)
        ones = np.concatenate([self._first_rows[m] + i for m, i in enumerate(batch.nonzero)])
        shares = np.bincount(np.searchsorted(rows, ones), minlength=len(rows)) * self._shares[rows]
        effects = {m: effect[slices[m]] for m, effect in self.average.effects.items()}
        column_shifts = batch.column_shifts + effects.pop(mode, 0)
        row_shifts = sum(effects.values(), batch.row_shifts + self._offset)
        rows, send = self._padded(rows, spare), partial(self._ops.send, device=self._device)
        return _Sent(
            send(rows),
            self._send(self._padded(shares)[:, None]),
            self._send(self._floors[rows, None]) if self._problem.constraints else None,
            list(map(send, np.split(places, np.cumsum([len(each) for each in used[:-1]])))),
            send(self._padded(codes)),
            self._send(self._padded(row_shifts)[:, None]),
            self._send(self._padded(column_shifts)),
            None if batch.weights is None else self._send(self._padded(batch.weights)),
        )

    def _swapped(self, mode: int) -> tuple[int, ...]:
        """Return the modes whose columns are swapped in pairs, which is never the long ``mode``."""
        second = (self._problem.shared or (-1, -1))[1]
        return tuple(m for m in self._first_rows if (m == second) != (mode == second))

    def _take_step(self, built: Minibatch, l2_reg: float, rate: float) -> float:
        ops = self._ops
        problem = self._problem
        batch = self._on_device(built)
        mode = built.bundle.mode
        kernels = kernels_for(problem.cells.size) if ops is NUMPY else None
        step = _prepared(ops, problem.family, kernels, mode, self._swapped(mode))
        objective, by_offset, change, square = step(
            self._table, self._squares, self._swap, batch, l2_reg, rate
        )
        self._table = ops.add_to_rows(self._table, batch.rows, change)
        self._squares = ops.add_to_rows(self._squares, batch.rows, square)
        self._move_offset(float(by_offset) * problem.fit_offset, rate)
        return float(objective)

    def epoch(
        self, batches: Minibatches, l2_reg: float, rng: np.random.Generator, rate: float = _RATE
    ) -> float:
        """Visit all batches, and return the objective as they saw it."""
        orders, total = batches.epoch(rng), 0.0
        for first in range(0, len(orders), _BUILT_AT_ONCE):
            for built in map_in_order(batches.build, orders[first : first + _BUILT_AT_ONCE]):
                total += self._take_step(built, l2_reg, rate)
        self._update_average()
        return total / batches.n_directions

    def _move_offset(self, slope: float, rate: float) -> None:
        self._offset_squares += slope**2
        self._offset -= rate * slope / self._offset_squares**0.5

    def _update_average(self) -> None:
        """Update the average, in which each epoch counts half as much as the next."""
        table, point = self._ops.fetch(self._table), self.average
        factors = list(point.factors)
        for group, span in self._spans.items():
            mean = np.add(factors[group[0]], table[span], dtype="float32")
            mean /= 2
            if not can_flip(self._problem, group):  # an average would leave no zeros
                mean *= table[span] > 0
            for mode in group:
                factors[mode] = as_in_mode(group, mode, mean)
        offset = (point.offset + self._offset) / 2
        self.average = replace(point, factors=factors, offset=offset)
