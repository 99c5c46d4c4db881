"""A pass is asked to apply a rule to each stored cell, and multiplies the outputs with probes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._families.base import MISSING, SIGNS, Cells, Coding, Family
from .._families.binary import QUADRATURE, Binomial
from .._forms.forms import CP, Factors, Form, Layout
from .._util.backend import NUMPY, Ops, Tensor

Box = tuple[slice, ...]
Indices = Sequence[np.ndarray]  # one array for each mode; they broadcast together

_LONGEST_SIDE = 1024  # enough for efficient matrix products

Flat = tuple[np.ndarray, ...]  # signs, reals and each of the `Numbers`, of which some are empty

_NO_SIGNS, _NO_FLOATS = np.empty(0, np.int8), np.empty(0, np.float32)

Outputs = tuple[Tensor | None, list[Tensor]]

SLOPE, CURVATURE, EXPECTED_SLOPE = range(3)  # the tasks that kernels know
LEAST_VARIANCE = 1e-6  # added to a predictor's, to keep slopes in it clear of rounding error
EITHER_SIDE = ((-1.0, 0.5), (1.0, 0.5))  # the nodes of a rougher quadrature

_TINY = 1e-30


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(rows.stop - rows.start for rows in box)


def box_indices(box: Box) -> Indices:
    return np.ix_(*(np.arange(rows.start, rows.stop) for rows in box))


def grid(edges: Sequence[Sequence[int]]) -> list[Box]:
    return list(product(*([slice(a, b) for a, b in pairwise(cuts)] for cuts in edges)))


def cut_into_boxes(shape: Sequence[int], n_cells: int, whole: int | None = None) -> list[Box]:
    """Return boxes of about ``n_cells`` cells at most, which never cut mode ``whole``.

    Otherwise the longest mode stays long, since a box's cost per cell falls with the
    shorter side of its matrix. Leading modes are cut first, to keep boxes contiguous.
    """
    kept = max(range(len(shape)), key=lambda m: (shape[m], m)) if whole is None else whole
    sides = list(shape)
    if whole is None:
        sides[kept] = min(
            shape[kept], max(_LONGEST_SIDE, n_cells * shape[kept] // math.prod(shape))
        )
    for mode in range(len(shape)):
        if mode != kept:
            sides[mode] = max(1, min(sides[mode], n_cells * sides[mode] // math.prod(sides)))
    counts = [-(-size // side) for size, side in zip(shape, sides, strict=True)]
    if math.prod(counts) % 2:  # an odd box out would leave a thread idle
        spare = next((m for m, count in enumerate(counts) if 1 < count < shape[m]), None)
        counts = [count + (m == spare) for m, count in enumerate(counts)]
    return grid([[s * k // n for k in range(n + 1)] for s, n in zip(shape, counts, strict=True)])


class Numbers(NamedTuple):
    """Each is None or an array with all the tensor's modes, of which some may have size 1."""

    weights: Any = None
    trials: Any = None
    offsets: Any = None
    slices: Any = None

    @property
    def given(self) -> list[Any]:
        return [array for array in self if array is not None]

    def changed(self, change: Callable[[Any], Any]) -> Numbers:
        return Numbers(*(None if array is None else change(array) for array in self))

    def within(self, box: Box) -> Numbers:
        return self.changed(lambda array: array[_where_varying(array, box, slice(None))])

    def at(self, indices: Indices) -> Numbers:
        """Return the numbers of these cells, in a shape that broadcasts against them."""
        first = np.zeros([1] * indices[0].ndim, int)
        return self.changed(lambda array: array[_where_varying(array, indices, first)])


def _where_varying(array: np.ndarray, index: Any, otherwise: Any) -> tuple[Any, ...]:
    return tuple(i if n > 1 else otherwise for i, n in zip(index, array.shape, strict=True))


NO_NUMBERS = Numbers()


class Stored(NamedTuple):
    """These are the codes of some cells and their numbers, which broadcast against them."""

    codes: Tensor
    numbers: Numbers = NO_NUMBERS
    counts: np.ndarray | None = None  # how many cells each stands for, if not one

    def rows(self, chosen: slice) -> Stored:
        return Stored(self.codes[chosen], self.numbers.changed(lambda array: array[chosen]))

    def flattened(self) -> Flat:
        """Return the arrays with the same types whatever is stored, as compiled passes need."""
        codes = self.codes.ravel()
        both = (codes, _NO_FLOATS) if codes.dtype == np.int8 else (_NO_SIGNS, codes)
        return *both, *[_NO_FLOATS if each is None else each.ravel() for each in self.numbers]

    def unpacked(self, ops: Ops, coding: Coding, dtype: str = "float64") -> Cells:
        """Return plain arrays, in which a missing cell has the weight 0 and the value 0 or 1."""
        values, observed = ops.cast(coding.decode(self.codes), dtype), self.codes != MISSING
        weights = self.numbers.weights
        if self.counts is not None:
            weights = self.counts if weights is None else weights * self.counts
        if ops is not NUMPY or not observed.all():
            observed = ops.cast(observed, dtype)
            values = values if coding == SIGNS else values + (1 - observed)
            weights = observed if weights is None else weights * observed
        return Cells(values, weights, *self.numbers[1:])


def centred_scores(ops: Ops, family: Family, stored: Stored, mean: float, dtype: str) -> Tensor:
    """Return each observed cell's score less the mean, in single precision, and 0 elsewhere."""
    cells = stored.unpacked(ops, family.coding, dtype)
    return ops.cast(cells.weighted(family.score(ops, cells) - mean), "float32")


@dataclass(frozen=True)
class Rule(ABC):
    family: Family
    task: ClassVar[int | None] = None
    cost: ClassVar[int] = 1  # of a cell, beside that of its slope

    @abstractmethod
    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        """Return the weighted loss and outputs, given the value of each input tensor."""

    def __call__(self, ops: Ops, stored: Stored, inputs: list[Tensor]) -> Outputs:
        cells = stored.unpacked(ops, self.family.coding, ops.dtype(inputs[0]))
        return self.apply(ops, cells, inputs)

    @property
    def can_compile(self) -> bool:
        return self.task is not None and self.family.kernel() is not None

    def work(self, n_cells: int) -> int:
        """Return the number of plain slopes that would take NumPy as long as these cells."""
        return n_cells * self.cost * self.family.cost

    def _excess(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return cells.weighted(self.family.excess_and_slope(ops, cells, cells.shifted(predictor))[0])


class Slope(Rule):
    """The output is the loss's derivative in the predictor."""

    task = SLOPE

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        excess, slope = self.family.excess_and_slope(ops, cells, cells.shifted(inputs[0]))
        return cells.weighted(excess), [cells.weighted(slope)]


class Curvature(Rule):
    """The output is the loss's second derivative in the predictor."""

    task = CURVATURE

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [cells.weighted(self.family.curvature(ops, cells, cells.shifted(inputs[0])))]


class ExpectedSlope(Rule):
    """The loss is averaged over a normal predictor, whose mean and mean square are the inputs.

    The outputs are the derivatives in those two.
    """

    task, cost = EXPECTED_SLOPE, 4
    raw: ClassVar[bool] = True  # whether the second input includes the squared mean

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        (mean, square), centre = inputs, cells.shifted(inputs[0])
        variance = square - mean * mean if self.raw else square
        spread = ops.sqrt(ops.abs(variance) + LEAST_VARIANCE)
        loss, by_mean, by_spread = self.family.expected(
            ops, cells, centre, spread, QUADRATURE, True
        )
        by_square = cells.weighted(by_spread) / (2 * spread)
        by_mean = cells.weighted(by_mean)
        by_mean = by_mean - 2 * mean * by_square if self.raw else by_mean
        return cells.weighted(loss), [by_mean, by_square]


class CentredSlope(ExpectedSlope):
    """This is `ExpectedSlope` with the variance in the place of the mean square."""

    raw = False


class SecondOrderSlope(Rule):
    """This approximates `CentredSlope` by the curvature, where a loss is not one cell's alone."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        centre = cells.shifted(inputs[0])
        excess, slope = self.family.excess_and_slope(ops, cells, centre)
        half = self.family.curvature(ops, cells, centre) / 2
        return cells.weighted(excess + half * inputs[1]), [*map(cells.weighted, (slope, half))]


def expectation_rule(family: Family) -> Rule:
    """Return the rule for a family's expected loss, given a predictor's mean and variance."""
    return (CentredSlope if family.share_mode is None else SecondOrderSlope)(family)


class Loss(Rule):
    """The output is the loss itself, so that a probe of ones totals it by slice."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [self._excess(ops, cells, inputs[0])]


class Count(Rule):
    """The output is how many observations a cell stands for: its weight times its trials."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        trials = 1 if cells.trials is None else cells.trials
        return None, [cells.weighted(0 * inputs[0] + trials)]


@dataclass(frozen=True)
class TemperedLoss(Rule):
    """A cell's loss d counts as it is up to the limit c, and as c (1 + log(d / c)) beyond it."""

    limit: float

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        loss = self._excess(ops, cells, inputs[0])
        tail = self.limit * ops.log(ops.clip(loss / self.limit, 1, None))
        return ops.clip(loss, None, self.limit) + tail, []


class Switch(Rule):
    """This gives what a cell's expected loss would be with a term, less that without it.

    The inputs are the mean and variance of the predictor without the term, and then of the term.
    The outputs are that difference, and the loss's slope and curvature with the term. Each
    expectation is taken a standard deviation to either side, which is exact for cubics.
    """

    cost = 4
    n_inputs: ClassVar[int] = 4

    def _expected(self, ops: Ops, cells: Cells, mean: Tensor, variance: Tensor) -> list[Tensor]:
        """Return the expected loss, slope and curvature."""
        spread = ops.sqrt(ops.abs(variance) + LEAST_VARIANCE)
        loss, slope, by_spread = self.family.expected(ops, cells, mean, spread, EITHER_SIDE, True)
        return [loss, slope, by_spread / spread]

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        rest, variance, term, own = cells.shifted(inputs[0]), *inputs[1:]
        without = self._expected(ops, cells, rest, variance)[0]
        loss, *derivatives = self._expected(ops, cells, rest + term, variance + own)
        return None, [cells.weighted(each) for each in (loss - without, *derivatives)]


class _SwitchOfFibres(Switch):
    """A fibre of shares has one loss, so its expectation is taken to second order."""

    def _expected(self, ops: Ops, cells: Cells, mean: Tensor, variance: Tensor) -> list[Tensor]:
        excess, slope = self.family.excess_and_slope(ops, cells, mean)
        curvature = self.family.curvature(ops, cells, mean)
        return [excess + curvature * variance / 2, slope, curvature]


class _SwitchOfOneShare(Switch):
    """With the others held still, a share is binomial. A fifth input is the term as it is now."""

    n_inputs = 5

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        rest, variance, term, own, now = inputs
        means = (
            self.family.excess_and_slope(ops, cells, cells.shifted(rest + now))[1] + cells.values
        )
        observed = ops.cast(cells.weighted(0 * means + 1) != 0, ops.dtype(means))
        totals = ops.sum(cells.values * observed, 1)[:, None] + 0 * means
        log_odds = ops.log(ops.clip(means, _TINY, None)) - ops.log(
            ops.clip(totals - means, _TINY, None)
        )
        alone = Cells(cells.values * observed, cells.weights, totals + _TINY)
        return Switch(Binomial()).apply(ops, alone, [log_odds - now, variance, term, own])


def switch_rule(family: Family, mode: int) -> Switch:
    """Return the rule for a term that is switched in single slices of this mode."""
    if family.share_mode is None:
        return Switch(family)
    return (_SwitchOfOneShare if family.share_mode == mode else _SwitchOfFibres)(family)


class Sweep(NamedTuple):
    """This is a request for one pass over the observed cells.

    ``rule`` is given the value of each tensor in ``inputs``. The answer for its k-th output is
    the derivative of ``sum(output * probes[k])`` in that probe's parts: for CP, an MTTKRP in
    every mode. With the inputs as probes, that is the gradient of the summed loss.
    """

    rule: Rule
    inputs: Sequence[Factors]
    probes: Sequence[Factors]
    dtype: str = "float64"
    form: Form = CP

    def with_parts(self, change: Callable[[int, np.ndarray], np.ndarray]) -> Sweep:
        def changed(tensors: Sequence[Factors]) -> list[Factors]:
            return [[change(k, part) for k, part in enumerate(parts)] for parts in tensors]

        inputs = changed(self.inputs)
        probes = inputs if self.probes is self.inputs else changed(self.probes)
        return Sweep(self.rule, inputs, probes, self.dtype, self.form)

    def layout(self, box: Box) -> Layout:
        widths = tuple(part.shape[1] for part in self.inputs[0][: len(box)])
        return self.form.layout(box_shape(box), widths)

    def within(self, box: Box) -> Sweep:
        return self.with_parts(lambda k, part: part[box[k]] if k < len(box) else part)


class Sums(NamedTuple):
    loss: float
    products: Sequence[Factors]  # shaped like the probes


def add_up(request: Sweep, by_box: Iterable[tuple[Box, Sums]]) -> Sums:
    """Total the sums of several boxes, in double precision. The empty box stands for all cells."""
    loss = 0.0
    products = [[np.zeros_like(part, float) for part in probe] for probe in request.probes]
    for box, sums in by_box:
        loss += sums.loss
        for totals, pieces in zip(products, sums.products, strict=True):
            for k, (total, piece) in enumerate(zip(totals, pieces, strict=True)):
                total[box[k] if k < len(box) else ...] += piece
    return Sums(loss, products)
