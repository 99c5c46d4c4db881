"""The seam between the data and the solvers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.backend import Tensor
from .._core.parameters import Factors
from .rules import Rule

Box = tuple[slice, ...]
Indices = Sequence[np.ndarray]  # one array for each mode; they broadcast together
CellFilter = Callable[[Indices], np.ndarray]
Operator = Callable[[np.ndarray], np.ndarray]


class Sweep(NamedTuple):
    """A request for one pass over the observed cells.

    ``rule`` is given the value of each CP tensor in ``inputs``. Its k-th output is
    contracted with ``probes[k]`` along all modes but one, for every mode (an MTTKRP).
    With the inputs as probes, that is the gradient of the summed loss.
    """

    rule: Rule
    inputs: Sequence[Factors]
    probes: Sequence[Factors]
    dtype: str = "float64"

    def with_factors(self, change: Callable[[int, np.ndarray], np.ndarray]) -> Sweep:
        def changed(tensors: Sequence[Factors]) -> list[Factors]:
            return [[change(mode, factor) for mode, factor in enumerate(cp)] for cp in tensors]

        inputs = changed(self.inputs)
        probes = inputs if self.probes is self.inputs else changed(self.probes)
        return Sweep(self.rule, inputs, probes, self.dtype)

    def within(self, box: Box) -> Sweep:
        return self.with_factors(lambda mode, factor: factor[box[mode]])


class Sums(NamedTuple):
    loss: float
    products: Sequence[Factors]  # shaped like the probes


class Listed(NamedTuple):
    """Some observed cells, on the host."""

    indices: Indices
    ones: np.ndarray
    weights: np.ndarray | None = None  # how many cells each stands for; None means one


class Observations(ABC):
    """The observed cells of a binary tensor."""

    shape: tuple[int, ...]
    n_observed: float
    n_ones: float
    is_sample = False  # whether sums are estimates

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rate(self) -> float:
        return self.n_ones / self.n_observed

    @property
    def n_rarer(self) -> float:
        """The count of the rarer outcome, which limits what can be learned."""
        return min(self.n_ones, self.n_observed - self.n_ones)

    @abstractmethod
    def sweep(self, request: Sweep) -> Sums: ...

    @abstractmethod
    def gram(self, mode: int) -> Operator:
        """Multiplication by ``U @ U.T``, with ``U`` the unfolding of the centred tensor."""

    @abstractmethod
    def select(self, keep: CellFilter) -> Observations:
        """The same tensor with every cell outside ``keep`` missing."""

    @abstractmethod
    def listed(self) -> Iterator[Listed]:
        """The observed cells, a bounded batch at a time."""

    @abstractmethod
    def signs_at(self, indices: Indices) -> np.ndarray:
        """The signs of the cells at flat index arrays."""

    def for_fitting(self) -> Observations:
        """These cells, perhaps with a loss that is better to minimise than to report."""
        return self

    def whole(self) -> Tensor:
        """All signs as one array."""
        signs = np.zeros(self.shape, np.int8)
        for batch in self.listed():
            signs[tuple(batch.indices)] = np.where(batch.ones, -1, 1)
        return signs

    def restrict(self, rows: Indices) -> Observations | None:
        """The sub-tensor at these rows of each mode, or None if it would not be faster."""
        return None


def add_up(request: Sweep, parts: Iterable[tuple[Box, Sums]]) -> Sums:
    """Total the sums of several boxes, in double precision."""
    loss = 0.0
    products = [[np.zeros(factor.shape) for factor in probe] for probe in request.probes]
    for box, part in parts:
        loss += part.loss
        for totals, pieces in zip(products, part.products, strict=True):
            for total, rows, piece in zip(totals, box, pieces, strict=True):
                total[rows] += piece
    return Sums(loss, products)
