"""The objective that every solver minimises."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.backend import NUMPY
from .._core.links import Link
from .._core.parameters import Factors, Parameters
from .._observations.base import Observations, Sweep
from .._observations.rules import Curvature, Loss, Rule, Slope
from .constraints import Constraint, FixedDirections, NonNegative
from .fusion import variation_slope
from .penalty import Penalty
from .sparsity import Sparsity

Group = tuple[int, ...]  # modes that share one factor matrix

SINGLE_PRECISION_TOL = 1e-6  # the tightest tolerance that float32 sweeps can resolve
_FEWEST_FOR_SINGLE = 1 << 15  # with fewer cells, float32 saves nothing


@dataclass(frozen=True)
class Problem:
    """Cells, the model's structure and its penalties."""

    cells: Observations
    link: Link
    groups: tuple[Group, ...]
    l2_reg: float = 0.0
    fit_offset: bool = True
    constraints: Mapping[Group, Constraint] = field(default_factory=dict)
    effect_modes: tuple[int, ...] = ()
    outside: tuple[float, float] = (0, 0)  # further observed cells, and ones, with only the offset
    max_predictor: float | None = None  # a bound on its size, which only "irls" keeps to
    dtype: str = "float64"

    def precise_to(self, tol: float) -> Problem:
        single = tol >= SINGLE_PRECISION_TOL and self.cells.size >= _FEWEST_FOR_SINGLE
        return replace(self, dtype="float32" if single else "float64")

    def quick(self) -> Problem:
        """In the cheapest precision, for starts and other rough work."""
        return self.precise_to(SINGLE_PRECISION_TOL)

    def null_model(self, rank: int) -> Parameters:
        """The best constant, with components and main effects of zero."""
        shape, floor = self.cells.shape, 0.5 / (self.cells.n_observed + 1)
        rate = min(max(self.cells.n_ones / max(self.cells.n_observed, 1), floor), 1 - floor)
        return Parameters(
            self.link.predictor(rate) if self.fit_offset else 0.0,
            [np.zeros((size, rank)) for size in shape],
            {mode: np.zeros(shape[mode]) for mode in self.effect_modes},
        )

    def _constant_terms(self, offset: float, n_observed: float, n_ones: float) -> np.ndarray:
        """The loss of cells whose predictor is the offset, and its first two derivatives."""
        if not n_observed:
            return np.zeros(3)
        miss = np.array([offset, -offset])
        loss, slope = self.link.loss_and_slope(NUMPY, miss)
        terms = np.array([loss, slope * [1, -1], self.link.curvature(NUMPY, miss)])
        return terms @ [n_observed - n_ones, n_ones]

    @cached_property
    def _null_terms(self) -> np.ndarray:
        offset = self.null_model(0).offset
        return self._constant_terms(offset, self.cells.n_observed, self.cells.n_ones)

    @property
    def null_loss(self) -> float:
        return float(self._null_terms[0])

    @property
    def null_curvature(self) -> float:
        """The curvature at the best constant, averaged over all cells, missing or not."""
        return float(self._null_terms[2]) / self.cells.size

    def loss(self, point: Parameters) -> float:
        inside = self.cells.sweep(Sweep(Slope(self.link), [point.columns()], [], self.dtype)).loss
        return float(inside + self._constant_terms(point.offset, *self.outside)[0])

    def loss_and_gradient(self, point: Parameters) -> tuple[float, Parameters]:
        inputs = [point.columns()]
        loss, (products,) = self.cells.sweep(Sweep(Slope(self.link), inputs, inputs, self.dtype))
        outside = self._constant_terms(point.offset, *self.outside)
        return float(loss + outside[0]), point.gradient_from(products, outside[1])

    def shared_effects(self, effects: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Tied modes share their main effect too."""
        peers = {mode: group for group in self.groups for mode in group}
        return {mode: np.mean([effects[m] for m in peers[mode]], axis=0) for mode in effects}

    def feasible_effects(self, effects: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        return (
            {mode: e - e.mean() for mode, e in self.shared_effects(effects).items()}
            if effects
            else {}
        )

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(
            self.l2_reg, {g[0]: c.fusion for g, c in self.constraints.items() if c.fusion}
        )

    def objective(self, point: Parameters) -> float:
        return self.loss(point) + self.penalty(point)

    def objective_and_gradient(self, point: Parameters) -> tuple[float, Parameters]:
        """Each mode gets its own gradient; a tied group's is their sum."""
        loss, slope = self.loss_and_gradient(point)
        slope = self.penalty.added_to(slope, point)
        offset, effects = (
            slope.offset if self.fit_offset else 0.0,
            self.feasible_effects(slope.effects),
        )
        return loss + self.penalty(point), Parameters(offset, slope.factors, effects)

    def proximal_view(
        self, point: Parameters, slope: Parameters, group: Group
    ) -> tuple[Constraint, np.ndarray]:
        """A group's constraint, and the part of its gradient that `project` does not cover."""
        constraint, gradient = self.constraints[group], group_sum(slope.factors, group)
        if not constraint.fusion:
            return constraint, gradient
        prices = self.penalty.prices(point, group[0])
        return constraint.priced(prices), gradient - prices * variation_slope(
            point.factors[group[0]]
        )

    def pull(self, point: Parameters, directions: Factors) -> Factors:
        """MTTKRPs of what the point leaves unexplained: the loss's negative slope."""
        request = Sweep(Slope(self.link), [point.columns()], [directions], self.dtype)
        return [-product for product in self.cells.sweep(request).products[0]]

    def curvature(self, point: Parameters, probe: Factors) -> Factors:
        """MTTKRPs of each cell's curvature with ``probe``."""
        request = Sweep(Curvature(self.link), [point.columns()], [probe], self.dtype)
        return self.cells.sweep(request).products[0]

    def diagonal_curvature(self, point: Parameters) -> Parameters:
        """The loss's second derivative in each parameter on its own."""
        squares = [matrix**2 for matrix in replace(point, offset=1.0).columns()]
        outside = self._constant_terms(point.offset, *self.outside)[2]
        return point.gradient_from(self.curvature(point, squares), outside)

    def slice_totals(self, rule: Rule, point: Parameters) -> list[np.ndarray]:
        """A rule's output summed over each slice, by mode."""
        ones = [np.ones((size, 1)) for size in point.shape]
        sums = self.cells.sweep(Sweep(rule, [point.columns()], [ones], self.dtype))
        return [product[:, 0] for product in sums.products[0]]

    def removal_costs(self, point: Parameters) -> list[np.ndarray]:
        """How much the loss would rise if each loading alone were zero."""
        loss = Loss(self.link)
        now = self.slice_totals(loss, point)
        without = [self.slice_totals(loss, point.scaled(1 - row)) for row in np.eye(point.rank)]
        return [
            np.column_stack(rest) - full[:, None] for full, *rest in zip(now, *without, strict=True)
        ]

    def without_negligible(self, point: Parameters) -> Parameters:
        """Zero the components that the ridge has shrunk to under 0.005 of loss."""
        effect = self.link.curvature_bound * point.weights() ** 2
        return point.scaled(1.0 * (effect >= (1e-2 if self.l2_reg > 0 else 1e-16)))

    def can_flip(self, group: Group) -> bool:
        return group not in self.constraints or self.constraints[group].can_flip

    def fixed_groups(self) -> list[Group]:
        return [g for g, c in self.constraints.items() if isinstance(c, FixedDirections)]

    def unconstrained(self) -> Problem:
        """Only the fixed modes remain constrained."""
        return replace(self, constraints={g: self.constraints[g] for g in self.fixed_groups()})

    def with_sparsity(self, sparsities: Mapping[Group, Sparsity]) -> Problem:
        """In place of any on these groups, which stay non-negative if they are."""
        new = {g: s if self.can_flip(g) else NonNegative(s) for g, s in sparsities.items()}
        return replace(self, constraints={**self.constraints, **new})

    def sparsities(self) -> dict[Group, Sparsity]:
        return {group: c.sparsity for group, c in self.constraints.items() if c.sparsity}

    @property
    def is_sparse(self) -> bool:
        """Whether some bound is tight enough to bind."""
        sizes = self.cells.shape
        return any(np.any(s.bounds < s.loosest(sizes[g[0]])) for g, s in self.sparsities().items())

    def moving_groups(self) -> list[Group]:
        return [group for group in self.groups if group not in self.fixed_groups()]

    def constrained_like(self, other: Problem) -> bool:
        return all(c.same_as(other.constraints[group]) for group, c in self.constraints.items())

    def for_columns(self, chosen: list[int]) -> Problem:
        constraints = {group: c.for_columns(chosen) for group, c in self.constraints.items()}
        return replace(self, constraints=constraints)


def group_sum(by_mode: Factors, group: Group) -> np.ndarray:
    return sum((by_mode[mode] for mode in group[1:]), by_mode[group[0]])
