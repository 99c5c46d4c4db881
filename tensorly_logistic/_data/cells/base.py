"""The seam between the data and the solvers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._families.likelihood import MISSING, Coding, Likelihood
from ..._kernels.boxes import Indices
from ..._kernels.request import Sums, Sweep
from ..._labels.axes import Axes
from ..._util.backend import Tensor, to_host
from .listed import CellFilter, Listed, Listing

Recode = Callable[[Indices, np.ndarray], np.ndarray]  # from observed cells and codes to new codes
Operator = Callable[[np.ndarray], np.ndarray]


class Batch(NamedTuple):
    """Some observed cells, on the host."""

    indices: Indices
    codes: np.ndarray
    weights: np.ndarray | None = None  # how many cells each stands for; None means one


class Observations(ABC):
    """The observed cells of a tensor."""

    shape: tuple[int, ...]
    coding: Coding
    tally: np.ndarray
    is_sample = False  # whether sums are estimates

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_observed(self) -> float:
        return float(self.tally[0])

    @property
    def mean(self) -> float:
        return float(self.tally[1] / self.tally[0])

    @property
    def information(self) -> float:
        return self.coding.information(self.tally)

    @abstractmethod
    def sweep(self, request: Sweep) -> Sums: ...

    @abstractmethod
    def gram(self, mode: int) -> Operator:
        """Multiplication by ``U @ U.T``, with ``U`` the unfolding of the centred tensor."""

    @abstractmethod
    def select(self, keep: CellFilter) -> Observations:
        """The same tensor with every cell outside ``keep`` missing."""

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """The observed cells, a bounded batch at a time."""

    @abstractmethod
    def codes_at(self, indices: Indices) -> np.ndarray:
        """The codes of the cells at flat index arrays."""

    def held_out(self, keep: CellFilter, training: Observations) -> Observations:
        """Return the cells in ``keep``, to be scored given ``training``, which has the others."""
        return self.select(keep)

    def for_fitting(self, likelihood: Likelihood) -> Observations:
        """These cells, perhaps with a loss that is better to minimise than to report."""
        return self

    def whole(self) -> Tensor:
        """All codes as one array."""
        codes = np.zeros(self.shape, self.coding.code_of(np.nan).dtype)
        for batch in self.batches():
            codes[tuple(batch.indices)] = batch.codes
        return codes

    def listed(self) -> Listed:
        """The same cells as a list, without the zeros or the missing, whichever are more."""
        zero, codes = self.coding.code_of(0), np.ravel(to_host(self.whole(), None))
        absent = zero if np.count_nonzero(codes == zero) >= self.size - self.n_observed else MISSING
        keys = np.flatnonzero(codes != absent)
        return Listed(Listing(Axes(self.shape), keys, codes[keys], absent, coding=self.coding))

    def restrict(self, rows: Indices) -> Observations | None:
        """The sub-tensor at these rows of each mode, or None if it would not be faster."""
        return None
