"""A family is the distribution of a cell given its predictor, and all that follows from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor
from .codings import REALS, Coding

LARGEST_EXPONENT = 45.0  # a line search may overshoot; this keeps its loss finite
MOST_FOR_SINGLE = 1 << 12  # a larger count would lose its deviance to single precision
LONGEST_STEP = 4.0  # on the link's scale; beyond, a quadratic says little about the loss


class Cells(NamedTuple):
    """A pass takes these plain arrays, which broadcast together. None stands for no effect."""

    values: Tensor
    weights: Tensor | None = None  # 0 in a missing cell, whose value is then a placeholder
    trials: Tensor | None = None
    offsets: Tensor | None = None
    slices: Tensor = None  # each cell's position along the family's `slice_mode`

    def taken(self, chosen: Any) -> Cells:
        """Return some of the cells, whose arrays are on the host."""
        shape = self.values.shape
        return Cells(*(None if a is None else np.broadcast_to(a, shape)[chosen] for a in self))

    def shifted(self, predictor: Tensor) -> Tensor:
        """Return the predictor plus the offsets, which is what a family's formulas take."""
        return predictor if self.offsets is None else predictor + self.offsets

    def weighted(self, by_cell: Tensor) -> Tensor:
        return by_cell if self.weights is None else by_cell * self.weights


Total = Callable[[Callable[[Cells], Any]], Any]  # sums a function of the cells, with their weights


class Census(Protocol):
    """A family learns about all observed cells through these summaries."""

    @property
    def n_observed(self) -> float: ...
    @property
    def mean(self) -> float: ...
    @property
    def extremes(self) -> Cells: ...
    @property
    def distinct_values(self) -> np.ndarray | None: ...
    @property
    def sample(self) -> tuple[Any, Cells]: ...
    def total(self, function: Callable[[Cells], Any]) -> Any: ...


def ones(cells: Cells) -> np.ndarray:
    """Return 1 for each cell, whose total is that of the weights."""
    return np.broadcast_to(1.0, cells.values.shape)


class Family(ABC):
    """A subclass is a frozen dataclass, whose fields are the parameters that a fit learns.

    A cell's *excess* is its negative log likelihood less the least that any predictor could give
    it, which is half its deviance. The formulas leave out the weights, and run on any backend.
    """

    name: str
    link: str
    needs: str  # the valid values, in words
    coding: ClassVar[Coding] = REALS
    sized_by: ClassVar[str | None] = None  # the option that gives each cell's size
    unit: float = 1.0  # of the predictor, in which a fit counts it
    has_own_offset: ClassVar[bool] = False  # whether its parameters take the offset's place
    may_overdisperse: ClassVar[bool] = False  # whether cells are counts with no dispersion to learn
    in_place: ClassVar[Sequence[Callable[..., Any]]] = ()  # faster NumPy slopes and curvatures

    @abstractmethod
    def admits(self, cells: Cells) -> np.ndarray:
        """Tell for each cell whether its value is valid."""

    @abstractmethod
    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's excess, and its derivative in the predictor."""

    @abstractmethod
    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        """Return the second derivative of each cell's loss, or its expectation."""

    @abstractmethod
    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        """Return the mean of cells with these trials or this exposure, on any backend."""

    def excess(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        """Return the excess alone, for a framework to differentiate."""
        return self.excess_and_slope(ops, cells, predictor)[0]

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        """Return new values of cells with these trials or this exposure."""
        raise TypeError(
            f"The {self.name} family cannot be sampled. Give your Family a sample method."
        )

    def kernel(self) -> tuple[str, Sequence[float]] | None:
        """Return the name of the family's function in `compiled`, and that one's parameters."""
        return None

    def advice(self) -> str:
        """Return what to do about an invalid value, if another family is not the answer."""
        return ""

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        """Return roughly the predictor that each cell suggests, for a spectral start."""
        return cells.values

    def host_score(self, cells: Cells) -> np.ndarray:
        return self.score(NUMPY, cells)

    def saturated_loss(self, total: Total) -> float:
        """Return the negative log likelihood that the summed excess leaves out."""
        return 0.0

    def floor(self, total: Total) -> float:
        """Return the part of `saturated_loss` that `excess_and_slope` cannot afford to subtract."""
        return 0.0

    def needs_double(self, extremes: Cells) -> bool:
        """Tell whether single precision would drown the excess in rounding error."""
        return False

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        """Return the most that a cell's weighted loss can curve.

        Without such a bound, this is one under which a step from ``constant`` stays short.
        """
        _, slopes, curvatures = self.terms(extremes, constant)
        return float(max(curvatures.max(), np.abs(slopes).max() / LONGEST_STEP))

    def terms(self, cells: Cells, constant: float) -> np.ndarray:
        """Return the weighted excess, slope and curvature of some cells at one predictor."""
        at = cells.shifted(np.full(cells.values.shape, constant))
        found = [*self.excess_and_slope(NUMPY, cells, at), self.curvature(NUMPY, cells, at)]
        return cells.weighted(np.array(found))

    def first_constant(self, census: Census) -> float:
        """Return a guess at the null model, which is finite even if all cells are alike."""
        return 0.0

    def prepared_for(self, census: Census) -> Family:
        """Return the family with the parameters of the null model, or a guess at them."""
        return self

    def for_null(self, census: Census) -> Family:
        """Return the family of the model without components, which keeps any dispersion."""
        return self

    def free(self) -> np.ndarray:
        """Return the parameters that a fit learns, on scales without bounds."""
        return np.empty(0)

    def with_free(self, free: np.ndarray) -> Family:
        return self

    def with_mean_deviance(self, deviance: Callable[[], float]) -> Family | None:
        """Return the family with the likeliest parameters, if the mean deviance gives them."""
        return None

    def prior(self) -> float:
        """Return a penalty on those parameters."""
        return 0.0

    def parameters(self) -> dict[str, Any]:
        """Return the arguments that rebuild the family from its name."""
        return asdict(self)  # type: ignore[call-overload]

    def for_users(self, offset: float) -> tuple[Family, float]:
        """Return the family and the offset as a model shows them, with a unit of 1."""
        return self, offset

    def with_levels(self, names: Sequence[Any], scale: tuple[float, ...]) -> Family:
        """Return the family for a tensor that lists its categories, or all its possible values."""
        if names:
            raise ValueError("The tensor holds ordered categories. Use family='ordinal'.")
        return self

    def probabilities(self, predictor: np.ndarray) -> np.ndarray | None:
        """Return the chance of a success or of each level, if the family has such a thing."""
        return None

    @property
    def share_mode(self) -> int | None:
        """This is the mode along which cells are shares of a total, if they are."""
        return None

    @property
    def slice_mode(self) -> int | None:
        """This is the mode along which each slice has a distribution of its own, if any has."""
        return None

    @property
    def unlike_mode(self) -> int | None:
        """This is the mode whose slices measure different kinds of thing, if any does.

        No slice of another mode is then simply busier than the rest, so there are no levels.
        """
        return None

    def at(self, positions: Sequence[Any] | None, order: int) -> Family:
        """Return the family whose `mean` and `draw` are those of these cells, or of all."""
        return self

    def sized(self, sizes: Any) -> dict[str, Any]:
        """Return the cells' sizes under the name of the option that they stand for."""
        return {} if sizes is None else {str(self.sized_by): sizes}

    def taken(self, rows: Mapping[int, Any]) -> Family:
        """Return the family for a tensor with these modes, in this order, and these slices."""
        return self

    def given_sampling(self) -> Family | None:
        """Return the family of cells that are known to be in a sample, if it has a closed form.

        Its offsets are minus the logarithm of how often each cell would be drawn if it were zero.
        """
        return None
