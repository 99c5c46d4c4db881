"""A point holds a model's numbers as the solvers need them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, reduce
from itertools import accumulate, pairwise
from typing import Any, ClassVar

import numpy as np
import scipy.optimize
from scipy.optimize import linear_sum_assignment

from .._util.backend import Placement, Tensor
from .forms import CP, Factors, Form, evaluate, row_products


def consecutive(lengths: Iterable[int]) -> list[slice]:
    """Return where pieces of these lengths lie, one after another."""
    return [slice(*ends) for ends in pairwise([0, *accumulate(lengths)])]


def column_norms(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ir,ir->r", matrix, matrix))


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Scale columns to unit length; zero columns stay zero."""
    norms = column_norms(matrix)
    return matrix / (norms + (norms == 0))


def peak_signs(matrix: np.ndarray) -> np.ndarray:
    """Return the sign of each column's entry of largest magnitude; 1 for a zero column."""
    return np.where(matrix[np.abs(matrix).argmax(axis=0), np.arange(matrix.shape[1])] < 0, -1, 1)


def cross_gram(left: Factors, right: Factors, skip: int | None = None) -> np.ndarray:
    """Return inner products between two sets of rank-one terms, leaving out mode ``skip``."""
    gram = np.ones((left[0].shape[1], right[0].shape[1]))
    for mode, (a, b) in enumerate(zip(left, right, strict=True)):
        if mode != skip:
            gram *= a.T @ b
    return gram


def matched_columns(old: Factors, new: Factors) -> np.ndarray:
    """Return, for each new component, the position of the old one that it resembles most."""
    pairs = zip(old, new, strict=True)
    likeness = sum(np.abs(unit_columns(b).T @ unit_columns(a)) for a, b in pairs)
    return linear_sum_assignment(likeness, maximize=True)[1]


def column_scales(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the multiple of each old column that is nearest the new one; 1 for a zero column."""
    squares = np.sum(old * old, axis=0)
    return np.divide(np.sum(old * new, axis=0), squares, np.ones(len(squares)), where=squares > 0)


@lru_cache(maxsize=64)
def _ones(*shape: int) -> np.ndarray:
    return np.broadcast_to(1.0, shape)


@cache
def upper_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(size)
    return first, second


def pair_columns(matrix: np.ndarray) -> np.ndarray:
    """Return products of all pairs of columns, in the order of an upper triangle."""
    first, second = upper_triangle(matrix.shape[1])
    return matrix[:, first] * matrix[:, second]


def from_pairs(pairs: np.ndarray, size: int) -> np.ndarray:
    """Unpack each row of upper triangles to a symmetric matrix."""
    first, second = upper_triangle(size)
    position = np.empty((size, size), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return pairs.take(position, axis=1)


class SharedModes(tuple[int, ...]):
    """Two modes list the same entities, as in SimplE (Kazemi and Poole, 2018).

    The second's factor is the first's with its columns swapped in pairs. A pair of columns h
    and t so gives two components, h o t and t o h, each with its own weight and other modes.
    """

    swaps = True


class SharedRoles(SharedModes):
    """These modes have one factor, in a form whose core tells their roles apart."""

    swaps = False


def partners(rank: int) -> np.ndarray:
    """Return each column's partner in shared modes. The last of an odd number is its own."""
    return np.minimum(np.arange(rank) ^ 1, rank - 1)


def as_in_mode(group: Sequence[int], mode: int, matrix: np.ndarray) -> np.ndarray:
    """Return a group's factor as one of its modes uses it. It is its own inverse."""
    is_swapped = isinstance(group, SharedModes) and group.swaps and mode == group[1]
    return matrix[..., partners(matrix.shape[-1])] if is_swapped else matrix


@dataclass(frozen=True)
class Parameters:
    """A point has an offset, factors with the weights absorbed, and main effects by mode.

    This class is the CP form's. Another form overrides what differs, and may have ``cores``.
    """

    form: ClassVar[Form] = CP

    offset: float
    factors: Factors
    effects: dict[int, np.ndarray] = field(default_factory=dict)
    shared: SharedModes | None = None  # then columns must stay in their pairs
    cores: Sequence[np.ndarray] = ()  # parts that belong to no mode

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def free_modes(self) -> Sequence[int]:
        """Return the modes whose factors are parameters."""
        return range(len(self.factors))

    def gram_without(self, mode: int) -> np.ndarray:
        """Return the inner products of what multiplies each column of a mode's factor."""
        return cross_gram(self.factors, self.factors, skip=mode)

    def multipliers(self, mode: int, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return, for each of these cells, what multiplies each column of a mode's factor."""
        rows = (self.factors[m][index] for m, index in enumerate(indices) if m != mode)
        return reduce(np.multiply, rows)

    def fibres(self, mode: int, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the predictor of listed cells in each slice of a mode, as (slices, cells)."""
        columns = self.columns()
        others = {m: index for m, index in enumerate(indices) if m != mode}
        return columns[mode] @ row_products(columns, others).T

    def with_rows_for(self, mode: int) -> Parameters:
        """Return the point with all that a mode's slices have of their own in its factor."""
        return self

    def without_rows_for(self, mode: int) -> Parameters:
        """Undo `with_rows_for`."""
        return self

    def weights(self) -> np.ndarray:
        return np.prod([column_norms(factor) for factor in self.factors], axis=0)

    def rank_in_use(self) -> Any:
        """Return the rank without what shrank to zero, in the form that the fit takes it."""
        return int(np.count_nonzero(self.weights()))

    def own_freedom(self, mode: int) -> int:
        """Return the number of parameters of one mode's slices, with all else held fixed."""
        return int(np.count_nonzero(self.factors[mode][:, self.weights() > 0]))

    def heaviest_first(self) -> np.ndarray:
        """Return the components' positions by falling weight."""
        weights, columns = self.weights(), np.arange(self.rank)
        if self.shared is None:
            return np.argsort(-weights, kind="stable")
        other = partners(self.rank)
        return np.lexsort(
            (-weights, columns // 2, -np.maximum(weights, weights[other]), other == columns)
        )

    def balanced(self) -> Parameters:
        """Spread each weight evenly over the modes, which minimises the ridge."""
        if self.shared is not None:
            return self._balanced_in_pairs(self.shared)
        norms = np.array([column_norms(factor) for factor in self.factors])
        scales = norms.prod(axis=0) ** (1 / len(norms)) / (norms + (norms == 0))
        return replace(self, factors=list(map(np.multiply, self.factors, scales)))

    def _balanced_in_pairs(self, shared: SharedModes) -> Parameters:
        """Give a pair's columns the squared norm mean(d**(2/q))**(q/(q+2)), with q other modes."""
        weights, q = self.weights(), len(self.factors) - 2
        powers = weights ** (2 / q)
        square = ((powers + powers[partners(self.rank)]) / 2) ** (q / (q + 2))
        norms = np.sqrt(square), (weights / np.where(square > 0, square, 1)) ** (1 / q)
        return replace(
            self,
            factors=[unit_columns(f) * norms[m not in shared] for m, f in enumerate(self.factors)],
        )

    def scaled(self, multipliers: np.ndarray | float) -> Parameters:
        """Multiply the weights by non-negative numbers."""
        if self.shared is not None:  # a column of the entities also serves its partner
            mode = min(set(range(len(self.factors))) - set(self.shared))
            return self.with_factor([mode], self.factors[mode] * multipliers).balanced()
        share = np.power(multipliers, 1 / len(self.factors))
        return replace(self, factors=[factor * share for factor in self.factors])

    def times(self, multiplier: float) -> Parameters:
        """Return the point whose whole predictor is this one's times a positive number."""
        effects = {mode: effect * multiplier for mode, effect in self.effects.items()}
        return replace(self.scaled(multiplier), offset=self.offset * multiplier, effects=effects)

    def components(self, chosen: np.ndarray | slice | list[int]) -> Parameters:
        return replace(self, factors=[factor[:, chosen] for factor in self.factors])

    def taken(self, order: Sequence[int], rows: Sequence[np.ndarray]) -> Parameters:
        """Return the predictor with its modes in this order, and only these rows of each."""
        pairs = list(enumerate(zip(order, rows, strict=True)))
        return replace(
            self,
            factors=[self.factors[mode][chosen] for _, (mode, chosen) in pairs],
            effects={k: self.effects[m][chosen] for k, (m, chosen) in pairs if m in self.effects},
            shared=None,
        )

    def joined(self, other: Parameters) -> Parameters:
        pairs = zip(self.factors, other.factors, strict=True)
        return replace(self, factors=[np.hstack(pair) for pair in pairs])

    def with_factor(self, modes: Sequence[int], factor: np.ndarray) -> Parameters:
        factors = [
            as_in_mode(modes, mode, factor) if mode in modes else old
            for mode, old in enumerate(self.factors)
        ]
        return replace(self, factors=factors)

    def effect_column(self, mode: int) -> int:
        return self.rank + list(self.effects).index(mode)

    def columns(self) -> list[np.ndarray]:
        """Return the whole predictor as CP factors: components, main effects, then the offset."""
        width = len(self.effects) + 1
        wide = [np.concatenate((f, _ones(len(f), width)), axis=1) for f in self.factors]
        for mode, effect in self.effects.items():
            wide[mode][:, self.effect_column(mode)] = effect
        wide[0][:, -1] = self.offset
        return wide

    def cp_columns(self) -> list[np.ndarray]:
        """Return the whole predictor as a sum of rank-one terms, whatever the form."""
        return self.columns()

    def predictor(self, indices: Sequence[np.ndarray] | None, placement: Placement) -> Tensor:
        """Return the predictor in the given cells, or else in all."""
        return evaluate(self.columns(), indices, placement)

    def change_of_basis(self, mode: int, factor: np.ndarray) -> np.ndarray:
        """Return the matrix that turns a mode's factor into another of the same model."""
        own = self.factors[mode]
        return np.diag(column_scales(own, factor) * own.any(axis=0))

    def gradient_from(self, by_column: Factors, for_offset: float = 0.0) -> Parameters:
        """Read derivatives in the layout of `columns` back into this layout.

        ``for_offset`` is added to the derivative in the offset.
        """
        rank = self.rank
        return Parameters(
            float(by_column[0][:, -1].sum() + for_offset),
            [matrix[:, :rank] for matrix in by_column],
            {mode: by_column[mode][:, self.effect_column(mode)] for mode in self.effects},
        )


class Rates(Parameters):
    """The ``effects`` of all modes multiply, to the background. There is no offset."""

    def columns(self) -> list[np.ndarray]:
        """Return the whole rate as CP factors: the parts, and then any background."""
        if not self.effects:
            return list(self.factors)
        return [np.column_stack([f, self.effects[m]]) for m, f in enumerate(self.factors)]

    def effect_column(self, mode: int) -> int:
        return self.rank


def _multiplicity(n_columns: int) -> np.ndarray:
    """Return how often each product of two columns occurs in a square."""
    first, second = upper_triangle(n_columns)
    return 2.0 - (first == second)


def squared_columns(means: Factors, covariances: Factors) -> list[np.ndarray]:
    """Return CP factors of the expected square of each cell."""
    n_columns = means[0].shape[1]
    first, second = upper_triangle(n_columns)
    squares = [
        pair_columns(m) + c[:, first, second] for m, c in zip(means, covariances, strict=True)
    ]
    return [squares[0] * _multiplicity(n_columns), *squares[1:]]


def by_covariance(by_square: Factors, n_columns: int) -> list[np.ndarray]:
    """Carry derivatives in `squared_columns` back to the rows' covariance matrices."""
    others = [slope / _multiplicity(n_columns) for slope in by_square[1:]]
    return [from_pairs(slope, n_columns) for slope in (by_square[0], *others)]


def scaled_covariance(covariance: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the rows' covariances after the first columns are multiplied by ``scales``."""
    scales = np.append(scales, np.ones(covariance.shape[1] - len(scales)))
    return covariance * scales * scales[:, None]


def symmetrised(core: np.ndarray, groups: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the mean over all orders of tied modes, by swapping in one mode at a time."""
    for group in groups:
        for count, mode in enumerate(group, 1):
            core = np.mean([np.swapaxes(core, other, mode) for other in group[:count]], axis=0)
    return core


def unit_factor(factor: np.ndarray) -> np.ndarray:
    """Return unit columns. Each vanished one gets a single 1, which meets every constraint.

    Those lie in rows that keep the columns independent, as other libraries expect them to be.
    """
    units, is_empty = unit_columns(factor) + 0.0, ~factor.any(axis=0)  # + 0.0 clears -0.0
    if is_empty.any():
        n_alive, rows = np.sum(~is_empty), np.arange(len(factor))
        needed = scipy.linalg.qr(units.T, mode="r", pivoting=True)[1][:n_alive]
        spare = np.append(np.setdiff1d(rows, needed), needed)
        units[np.resize(spare, is_empty.sum()), np.flatnonzero(is_empty)] = 1
    return units
