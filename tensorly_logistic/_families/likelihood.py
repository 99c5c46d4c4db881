"""The seam between the values in the cells and everything that fits them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor

Locate = Callable[[tuple[int, ...]], tuple[int, ...]]  # from a piece's index to the tensor's
# From flat codes and predictors to the summed loss and the outputs. It may work in place.
Kernel = Callable[[np.ndarray, list[np.ndarray]], tuple[float, list[np.ndarray]]]

LEAST_VARIANCE = 1e-6  # added to a predictor's, to keep slopes in it clear of rounding error
MISSING = 0  # the code of a missing cell in every coding, so that masks can multiply


class Coding(ABC):
    """Which values cells may hold, and how they are stored and summed up.

    A *tally* is a vector that adds up over cells. It begins with their number and the sum of
    their values, and holds all that a likelihood needs to score a constant predictor.
    """

    @abstractmethod
    def encode(
        self,
        ops: Ops,
        values: Tensor,
        observed: Tensor | None,
        locate: Locate,
        are_stored: bool = False,
    ) -> Tensor:
        """Codes, or an error that says where a value is invalid. NaN is missing.

        ``are_stored`` says that the values are those of a sparse array, which need other advice.
        """

    @abstractmethod
    def decode(self, codes: Tensor) -> Tensor:
        """The values of observed cells."""

    @abstractmethod
    def tally(self, ops: Ops, codes: Tensor, weights: np.ndarray | None = None) -> np.ndarray: ...

    @abstractmethod
    def information(self, tally: np.ndarray) -> float:
        """How many cells' worth there is to learn from; 0 if all are alike."""

    def centred(self, codes: Tensor, mean: float) -> Tensor:
        """From codes as floats, the value less the mean in observed cells, and 0 elsewhere."""
        return (self.decode(codes) - mean) * (codes != MISSING)

    def pack(self, codes: np.ndarray) -> Any:
        """The smallest form in which to keep codes that are not being swept."""
        return codes

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> np.ndarray:
        return packed.copy()

    def as_floats(self, ops: Ops, codes: Tensor, dtype: str) -> Tensor:
        """The codes as a likelihood takes them, beside predictors of this type."""
        return ops.cast(codes, dtype)

    def code_of(self, value: float) -> Any:
        return self.encode(NUMPY, np.array([value]), None, lambda at: at)[0]


class Kernels(NamedTuple):
    """Faster NumPy versions of some rules of a sweep, each tested against the rule."""

    slope: Kernel | None = None
    curvature: Kernel | None = None
    expected_slope: Kernel | None = None
    tasks: tuple[int, int] | None = None  # the numbers of the first two in the fused sweeps


class Likelihood(ABC):
    """A distribution for a cell, given its predictor.

    Subclasses are frozen dataclasses, whose fields are the link and any parameters of their own.
    Cellwise methods get the coding's `as_floats`, and give 0 in missing cells.
    """

    coding: Coding
    needs_double = False  # whether single precision would drown its loss in rounding error

    has_log_link = False  # then one huge value can outweigh all other cells

    @property
    @abstractmethod
    def curvature_bound(self) -> float:
        """No cell's loss curves more. Starts use it as a scale, and the MM solvers rely on it."""

    @abstractmethod
    def loss_and_slope(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's negative log likelihood, and its derivative in the predictor."""

    @abstractmethod
    def curvature(self, ops: Ops, codes: Tensor, predictor: Tensor) -> Tensor:
        """The second derivative of that loss, or its expectation."""

    @abstractmethod
    def best_constant(self, tally: np.ndarray) -> float: ...

    @abstractmethod
    def constant_terms(self, tally: np.ndarray, predictor: float) -> np.ndarray:
        """The summed loss, slope and curvature of the tallied cells at one predictor."""

    def saturated_loss(self, tally: np.ndarray) -> float:
        """What the cells' losses leave out of the negative log likelihood, so as to start at 0."""
        return 0.0

    def expected_loss(
        self, ops: Ops, codes: Tensor, mean: Tensor, spread: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The loss averaged over a normal predictor, and its derivatives in mean and spread."""
        raise NotImplementedError(f"{type(self).__name__} has no Bayesian fit.")

    def for_starts(self) -> Likelihood:
        """Return a likelihood of the same cells whose slopes no single cell can dominate."""
        return self

    def given_sampling(self, shifts: np.ndarray) -> Likelihood | None:
        """The likelihood of cells that are known to be in a sample, if it has a closed form.

        ``shifts`` are minus the logarithm of how often each would be drawn if it were zero.
        """
        return None

    def kernels(self, compiled: bool) -> Kernels:
        return Kernels()
