"""A family of distributions, and the likelihood that it gives to cells in a dictionary."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.optimize

from .._util.backend import NUMPY, Ops, Tensor
from .dictionary import Dictionary, Kinds
from .likelihood import Kernel, Kernels, Likelihood

Terms = Sequence[Tensor]  # what a family's formulas need to know of each cell
LARGEST_EXPONENT = 45.0  # a line search may overshoot; this keeps its loss finite
MOST_FOR_SINGLE = 1 << 12  # a larger count would lose its deviance to single precision
_LONGEST_START = 4.0  # on the link's scale


@dataclass(frozen=True)
class Distribution(ABC):
    """The fields of a subclass are its parameters, which a fit learns.

    The *excess* is a cell's negative log likelihood less the least that any predictor could
    give it: half its deviance.
    """

    name: ClassVar[str]
    link: ClassVar[str]
    needs: ClassVar[str]  # the valid values, in words
    sized_by: ClassVar[str | None] = None  # the option that gives each cell's size

    @abstractmethod
    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def terms(self, kinds: Kinds) -> Terms: ...

    @abstractmethod
    def excess_and_slope(
        self, ops: Ops, terms: Terms, predictor: Tensor
    ) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor: ...

    @abstractmethod
    def least_loss(self, kinds: Kinds) -> np.ndarray: ...

    @abstractmethod
    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray: ...

    def advice(self) -> str:
        """Return what to do about an invalid value, if another family is not the answer."""
        return ""

    def score(self, kinds: Kinds) -> np.ndarray:
        """Roughly the predictor that each cell suggests."""
        return kinds.values

    def prepared_for(self, kinds: Kinds, counts: np.ndarray) -> Distribution:
        """With first values of its parameters, for a fit to these cells."""
        return self

    def with_modes(self, order: Sequence[int]) -> Distribution:
        """Return the family for a tensor whose modes are put in this order."""
        return self

    @property
    def share_mode(self) -> int | None:
        """The mode along which cells are shares of a total, or None if they are independent."""
        return None

    def free(self) -> np.ndarray:
        """The parameters that a fit learns, on scales without bounds."""
        return np.empty(0)

    def with_free(self, free: np.ndarray) -> Distribution:
        return self

    def prior(self) -> float:
        """A penalty on those parameters."""
        return 0.0

    def curvature_bound(self, kinds: Kinds) -> np.ndarray | None:
        """For each kind, if there is one."""
        return None

    def needs_double(self, kinds: Kinds) -> bool:
        return False

    def kernel(self, tables: np.ndarray) -> Kernel | None:
        """A compiled `excess_and_slope`, given rows of the weights and terms by code."""
        return None


@dataclass(frozen=True)
class _Scores(Distribution):
    """Least squares on the predictors that the cells suggest, as a GLM's first step does."""

    name, link = "scores", "identity"

    family: Distribution

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self.family.admits(values, sizes)

    def terms(self, kinds: Kinds) -> Terms:
        return (self.family.score(kinds),)

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        return (error := predictor - terms[0]) * error / 2, error

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return 0 * predictor + 1

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        return 0 * kinds.values

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return predictor

    def curvature_bound(self, kinds: Kinds) -> np.ndarray | None:
        return np.ones(len(kinds.values))


class Tabulated(Likelihood):
    coding: Dictionary

    def __init__(self, family: Distribution, coding: Dictionary) -> None:
        self.family, self.coding, self._kinds = family, coding, coding.kinds
        self._terms = family.terms(self._kinds)
        self.needs_double = family.needs_double(self._kinds)
        self.has_log_link = family.link == "log"
        self._typed: dict[str, np.ndarray] = {}

    def _tables(self, dtype: str) -> np.ndarray:
        """A missing cell is one of the first kind, with a weight of zero."""
        if dtype not in self._typed:
            rows = np.array([self._kinds.weights, *self._terms], dtype)
            self._typed[dtype] = np.column_stack([rows[:, 0], rows])
            self._typed[dtype][0, 0] = 0
        return self._typed[dtype]

    def _look_up(self, ops: Ops, codes: Tensor, predictor: Tensor) -> list[Tensor]:
        places = codes.astype(np.intp) if ops is NUMPY else codes
        return [ops.look_up(table, places) for table in self._tables(ops.dtype(predictor))]

    def loss_and_slope(self, ops: Ops, codes: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor]:
        weights, *terms = self._look_up(ops, codes, predictor)
        excess, slope = self.family.excess_and_slope(ops, terms, predictor)
        return weights * excess, weights * slope

    def curvature(self, ops: Ops, codes: Tensor, predictor: Tensor) -> Tensor:
        weights, *terms = self._look_up(ops, codes, predictor)
        return weights * self.family.curvature(ops, terms, predictor)

    def _by_kind(self, predictor: float) -> np.ndarray:
        at = np.full(len(self._kinds.values), predictor)
        terms = self.family.excess_and_slope(NUMPY, self._terms, at)
        return (
            np.array([*terms, self.family.curvature(NUMPY, self._terms, at)]) * self._kinds.weights
        )

    def constant_terms(self, tally: np.ndarray, predictor: float) -> np.ndarray:
        return self._by_kind(predictor) @ self.coding.counts(tally)

    def _best_for(self, counts: np.ndarray) -> float:
        def slope(predictor: float) -> float:
            at = np.full(len(counts), predictor)
            return float(self.family.excess_and_slope(NUMPY, self._terms, at)[1] @ weights)

        weights, low, high = counts * self._kinds.weights, -1.0, 1.0
        for _ in range(60):
            if (falls := slope(low) < 0) & (rises := slope(high) > 0):
                return float(scipy.optimize.brentq(slope, low, high, xtol=1e-10))
            low, high = low * (2 - falls), high * (2 - rises)
        return -20.0 if rises else 20.0  # all cells are at one end of the range

    def best_constant(self, tally: np.ndarray) -> float:
        return self._best_for(self.coding.counts(tally))

    @cached_property
    def curvature_bound(self) -> float:
        """Without a true bound, one under which a start stays within a few units of zero."""
        if (bounds := self.family.curvature_bound(self._kinds)) is not None:
            return float(np.max(bounds * self._kinds.weights))
        _, slopes, curvatures = self._by_kind(self._best_for(self.coding.all_counts))
        return float(max(curvatures.max(), np.abs(slopes).max() / _LONGEST_START))

    def for_starts(self) -> Likelihood:
        return Tabulated(_Scores(self.family), self.coding) if self.has_log_link else self

    def saturated_loss(self, tally: np.ndarray) -> float:
        return float(self._least_losses @ self.coding.counts(tally))

    @cached_property
    def _least_losses(self) -> np.ndarray:
        return self.family.least_loss(self._kinds) * self._kinds.weights

    def kernels(self, compiled: bool) -> Kernels:
        return Kernels(self.family.kernel(self._tables("float32")) if compiled else None)
