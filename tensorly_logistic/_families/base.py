"""A family is the distribution of a cell given its predictor, and a coding stores its values.

A code is one signed byte for 0 and 1, or a float for any other value.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor

Locate = Callable[[tuple[int, ...]], tuple[int, ...]]  # from a piece's index to the tensor's

MISSING = 0  # in every coding, so that masks can multiply
ONE, ZERO = -1, 1  # the sign with which a larger predictor makes the cell's loss larger
REAL_ZERO = 2.0**-120

LARGEST_EXPONENT = 45.0  # a line search may overshoot; this keeps its loss finite
MOST_FOR_SINGLE = 1 << 12  # a larger count would lose its deviance to single precision
LONGEST_STEP = 4.0  # on the link's scale; beyond, a quadratic says little about the loss


class Coding(ABC):
    """A coding says which values cells may hold, and how they are stored."""

    @abstractmethod
    def encode(
        self, ops: Ops, values: Tensor, observed: Any, locate: Locate, are_stored: bool = False
    ) -> Tensor:
        """Return the codes, with NaN as missing, or raise an error that locates an invalid value.

        ``are_stored`` says that the values are those of a sparse array, which need other advice.
        """

    @abstractmethod
    def decode(self, codes: Tensor) -> Tensor:
        """Return the values, with 0 in missing cells."""

    @abstractmethod
    def tally(self, ops: Ops, codes: Tensor, counts: np.ndarray | None = None) -> np.ndarray:
        """Return the number and the sum of the observed cells, each taken ``counts`` times."""

    def narrowed(self, ops: Ops, codes: Tensor, dtype: str) -> Tensor:
        """Return the codes as a pass in this precision takes them."""
        return codes

    def pack(self, codes: np.ndarray) -> Any:
        """Return the smallest form in which to keep codes between passes."""
        narrow = self.narrowed(NUMPY, codes, "float32")
        return narrow if np.array_equal(narrow, codes) else codes

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> np.ndarray:
        return packed.astype(float)

    def code_of(self, value: float) -> Any:
        return self.encode(NUMPY, np.array([value]), None, lambda at: at)[0]


@dataclass(frozen=True)
class Signs(Coding):
    """The values 0 and 1 are stored as the signs `ZERO` and `ONE`."""

    def encode(
        self, ops: Ops, values: Tensor, observed: Any, locate: Locate, are_stored: bool = False
    ) -> Tensor:
        zeros, ones = values == 0, values == 1
        valid = zeros | ones
        if not ops.all(valid):
            known = values == values if observed is None else (values == values) & observed

            def explain(*found: Any) -> str:
                distinct = np.unique(ops.fetch(values)[ops.fetch(known)]).astype(float)
                return _bad_value(distinct, are_stored, *found)

            refuse(ops, values, known & ~valid, locate, explain)
        signs = ops.cast(zeros, "int8") - ops.cast(ones, "int8")
        return signs if observed is None else signs * ops.cast(observed, "int8")

    def decode(self, codes: Tensor) -> Tensor:
        return codes < 0

    def tally(self, ops: Ops, codes: Tensor, counts: np.ndarray | None = None) -> np.ndarray:
        if counts is not None:
            return np.array([counts.sum(), counts[codes < 0].sum()])
        return np.array([int(ops.count_nonzero(codes)), int(ops.count_nonzero(codes < 0))])

    def pack(self, codes: np.ndarray) -> Any:
        """Return a bit for each cell, or two if some are missing."""
        return np.packbits(codes < 0), None if codes.all() else np.packbits(codes != MISSING)

    def unpack(self, packed: Any, shape: tuple[int, ...]) -> np.ndarray:
        signs, observed = (
            1 if bits is None else np.unpackbits(bits, count=math.prod(shape)).view(np.int8)
            for bits in packed
        )
        return np.reshape(observed - 2 * signs, shape)


@dataclass(frozen=True)
class Reals(Coding):
    """A finite value is its own code, except that 0 is stored as `REAL_ZERO`."""

    def encode(
        self, ops: Ops, values: Tensor, observed: Any, locate: Locate, are_stored: bool = False
    ) -> Tensor:
        is_narrow = "float" in ops.dtype(values) and ops.dtype(values) != "float64"
        has_double = ops is NUMPY or (ops.has_double(ops.device(values)) and not is_narrow)
        codes = ops.cast(values, "float64" if has_double else "float32")
        known = ops.abs(codes) < np.inf
        if not ops.all(known):
            wrong = ~known & (codes == codes)
            refuse(ops, codes, wrong if observed is None else wrong & observed, locate, _not_finite)
        known = known if observed is None else known & observed
        codes = codes + ops.cast(codes == 0, ops.dtype(codes)) * REAL_ZERO
        return codes if ops.all(known) else ops.where(known, codes, float(MISSING))

    def decode(self, codes: Tensor) -> Tensor:
        return codes * (codes != REAL_ZERO)

    def tally(self, ops: Ops, codes: Tensor, counts: np.ndarray | None = None) -> np.ndarray:
        if counts is not None:
            return np.array([counts.sum(), counts @ codes])
        return np.array([int(ops.count_nonzero(codes != MISSING)), float(ops.sum(codes))])

    def narrowed(self, ops: Ops, codes: Tensor, dtype: str) -> Tensor:
        with np.errstate(over="ignore"):
            narrow = ops.cast(codes, dtype)
        lost = (narrow == MISSING) & (codes != MISSING)
        return ops.where(lost, REAL_ZERO, narrow) if ops.any(lost) else narrow


SIGNS, REALS = Signs(), Reals()


def observed_in(ops: Ops, mask: Tensor | None, locate: Locate = lambda at: at) -> Tensor:
    """Return a mask of 0 and 1 as booleans."""
    if mask is None or ops.dtype(mask) == "bool":
        return mask
    refuse(ops, mask, (mask != 0) & (mask != 1), locate, _bad_mask)
    return mask == 1


def refuse(
    ops: Ops, values: Tensor, wrong: Tensor, locate: Locate, explain: Callable[[Any, Any], str]
) -> None:
    if ops.any(wrong):
        index = tuple(map(int, np.unravel_index(ops.fetch(wrong).argmax(), tuple(values.shape))))
        raise ValueError(explain(float(ops.fetch(ops.gathered(values)[index])), locate(index)))


def recoding_advice(distinct: np.ndarray, name: str) -> str:
    """Return what to do with these sorted distinct values. It never merges two of them.

    Arithmetic keeps missing cells, masks and labels, which a comparison would not.
    """
    if not np.isfinite(distinct).all():
        return "Mark missing cells with NaN, or with a 0 in mask."
    low, high = distinct[[0, -1]].tolist()
    if set(distinct.tolist()) <= {-1, 0, 1}:
        return (
            f"Recode -1/1 data with `({name} + 1) / 2`. If instead -1, or 0 beside it, means "
            "unknown, also give those cells a 0 in mask."
        )
    kind = "proportions" if low >= 0 and high <= 1 else "counts, ratings or real numbers"
    advice = f"For {kind}, use generalized_parafac."
    if len(distinct) == 2:
        shifted = f"({name} {'-' if low > 0 else '+'} {abs(low)!r})" if low else name
        advice += f" If {low:.9g} means no and {high:.9g} yes, use `{shifted} / {high - low!r}`."
    return f"{advice} If a value stands for a missing cell, make it NaN or give it a 0 in mask."


def _bad_value(distinct: np.ndarray, are_stored: bool, value: float, index: Any) -> str:
    found = f"The tensor must hold 0, 1 or NaN, but has {value:.9g} at index {index}."
    if not are_stored:
        return f"{found} {recoding_advice(distinct, 'tensor')}"
    return (
        f"{found} {recoding_advice(distinct, 'tensor.data')} Put any result in the stored values "
        "of a copy, with repeated cells summed first, so that no stored cell is dropped. If the "
        "cells that are not stored are unknown, pass that copy to from_sparse with "
        "absent='missing'."
    )


def _bad_mask(value: float, index: tuple[int, ...]) -> str:
    return (
        f"mask must be 1 where a cell is observed and 0 elsewhere, but has {value:.9g} at "
        f"index {index}. In a mask, weights are not supported: pass `mask > 0`, and the "
        "weights as cell_weights."
    )


def _not_finite(value: Any, index: Any) -> str:
    return f"The tensor has {value} at index {index}. Mark missing cells with NaN, or in mask."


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


Nodes = tuple[tuple[float, float], ...]  # standard deviations from a mean, each with its mass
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
    cost: ClassVar[int] = 1  # of a cell in NumPy, beside that of a plain family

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

    def expected(
        self, ops: Ops, cells: Cells, centre: Tensor, spread: Tensor, nodes: Nodes, has_slopes: bool
    ) -> Sequence[Tensor]:
        """Return the excess averaged over nodes, and its slopes in their centre and spread.

        Unless it ``has_slopes``, the answer may be the first of those alone.
        """
        loss = by_centre = by_spread = 0.0
        for node, mass in nodes:
            excess, slope = self.excess_and_slope(ops, cells, centre + node * spread)
            loss, by_centre = loss + mass * excess, by_centre + mass * slope
            by_spread = by_spread + (mass * node) * slope
        return loss, by_centre, by_spread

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

    def log_odds(self, ops: Ops, predictor: Tensor) -> Tensor | None:
        """Return the log-odds of a one or of a success, if the family has such a thing."""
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

    @property
    def variables(self) -> np.ndarray | None:
        """This has for each column of a table the first that belongs to the same variable."""
        return None

    def in_own_unit(self, means: Tensor) -> Tensor:
        """Return means as users count them, where two numbers were read as 0 and 1."""
        return means

    def origins_at(self, positions: Sequence[Any]) -> Any:
        """Return the predictor from which these cells' slices count, if each has its own."""
        return 0.0

    def takes(self, option: str) -> np.ndarray:
        """Mark the slices whose families take trials, or exposure. One mark stands for all."""
        return np.array([self.sized_by == option])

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
