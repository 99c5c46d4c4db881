"""Every solver minimises this objective: a loss, plus ridges and the fused lasso.

A sparse problem can be shrunk to the rows that any component uses. Elsewhere the predictor is just
the offset, so those cells enter only through their histogram.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._cells.base import Observations
from .._cells.rules import Curvature, Loss, Rule, Slope, Stored, Sums, Sweep
from .._families.base import LONGEST_STEP, Cells, Family
from .._forms.forms import Factors
from .._forms.point import Parameters, SharedModes, as_in_mode, column_norms
from .._io.covariates import Covariates
from .._util.backend import NUMPY
from .._util.labels import Group
from .constraints import Constraint, NonNegative, Sparsity, variation, variation_slope

SINGLE_PRECISION_TOL = 1e-6  # the tightest tolerance that float32 sweeps can resolve
FEWEST_FOR_SINGLE = 1 << 15  # with fewer cells, overhead outweighs any saving in a pass
_MOST_STEPS = 50  # only a loss without a minimum takes more
_PRECISION = 1e-5  # of the last step, which single precision can still resolve

NEGLIGIBLE = 1e-2  # a squared weight times the curvature; less moves the loss by under 0.005

_LARGEST_SHARE = 0.5  # of the cells; above this, copying them costs more than it saves


@dataclass(frozen=True)
class Penalty:
    l2_reg: float
    effect_ridge: float
    fusion: Mapping[int, float]  # strengths by mode; a tied group counts once

    def prices(self, point: Parameters, mode: int) -> np.ndarray:
        """Return by column the cost of a unit of variation: strength times the others' norms."""
        others = [column_norms(factor) for m, factor in enumerate(point.factors) if m != mode]
        return self.fusion[mode] * np.prod(others, axis=0)

    def __call__(self, point: Parameters) -> float:
        parts = [*(point.factors[mode] for mode in point.free_modes), *point.cores]
        total = self.l2_reg * sum(np.vdot(part, part) for part in parts) / 2
        total += self.effect_ridge * sum(effect @ effect for effect in point.effects.values()) / 2
        total += sum(self.prices(point, m) @ variation(point.factors[m]) for m in self.fusion)
        return float(total)

    def ridge(self, point: Parameters, mode: int) -> np.ndarray | float:
        """Return the ridge on each column of a mode, to which other modes' fused lassos add."""
        costs = [
            self.prices(point, m) * variation(point.factors[m]) for m in self.fusion if m != mode
        ]
        if not costs:
            return self.l2_reg
        return self.l2_reg + sum(costs) / (column_norms(point.factors[mode]) ** 2 + 1e-300)

    def added_to(self, slope: Parameters, point: Parameters) -> Parameters:
        """Return the loss's gradient plus the penalty's."""
        pairs = enumerate(zip(slope.factors, point.factors, strict=True))
        factors = [g + self.ridge(point, mode) * f for mode, (g, f) in pairs]
        for mode in self.fusion:
            factors[mode] += self.prices(point, mode) * variation_slope(point.factors[mode])
        effects = {m: g + self.effect_ridge * point.effects[m] for m, g in slope.effects.items()}
        cores = [g + self.l2_reg * c for g, c in zip(slope.cores, point.cores, strict=True)]
        return replace(slope, factors=factors, effects=effects, cores=cores)


@dataclass(frozen=True)
class Problem:
    """A problem holds the cells, the model's structure and its penalties."""

    cells: Observations
    family: Family
    groups: tuple[Group, ...]
    l2_reg: float = 0.0
    fit_offset: bool = True
    constraints: Mapping[Group, Constraint] = field(default_factory=dict)
    effect_modes: tuple[int, ...] = ()
    effect_ridge: float = 1.0  # a standard normal prior: enough to keep constant slices finite
    outside: Cells | None = None  # further cells, whose predictor is the offset alone
    max_predictor: float | None = None  # on the predictor's size; only "irls" heeds it
    dtype: str = "float64"
    rank: int = 0  # of the fit, with which the cost of a pass grows
    covariates: Covariates | None = None  # whose shifts are part of the cells' offsets

    def precise_to(self, tol: float) -> Problem:
        is_costly = self.cells.size * max(self.rank / 2, 1) >= FEWEST_FOR_SINGLE
        is_enough = tol >= SINGLE_PRECISION_TOL and is_costly
        single = is_enough and not self.family.needs_double(self.cells.extremes)
        return replace(self, dtype="float32" if single else "float64")

    def quick(self) -> Problem:
        """Return the problem in the cheapest precision, for starts and other rough work."""
        return self.precise_to(SINGLE_PRECISION_TOL)

    @property
    def shared(self) -> SharedModes | None:
        return shared_among(self.groups)

    @cached_property
    def effect_peers(self) -> dict[int, Group]:
        """Return for each mode those with the same main effect: tied ones, but not shared ones."""
        return {
            m: (m,) if isinstance(group, SharedModes) else group
            for group in self.groups
            for m in group
        }

    def null_model(self, rank: int) -> Parameters:
        """Return the best constant, with components and main effects of zero."""
        shape = self.cells.shape
        return Parameters(
            self._null[0],
            [np.zeros((size, rank)) for size in shape],
            {mode: np.zeros(shape[mode]) for mode in self.effect_modes},
            self.shared,
        )

    @cached_property
    def floor(self) -> float:
        return self.family.floor(self.cells.total)

    @cached_property
    def saturated_loss(self) -> float:
        """Return what `loss` leaves out of the negative log likelihood, so as to start at 0."""
        return self.family.saturated_loss(self.cells.total)

    def outside_terms(self, offset: float) -> np.ndarray:
        """Return what a pass leaves out of the loss, and of its two derivatives in the offset."""
        if self.outside is None:
            return np.array([-self.floor, 0, 0])
        return self.family.terms(self.outside, offset).sum(axis=1)

    def _constant_terms(self, constant: float) -> np.ndarray:
        """Return the loss of a constant predictor, and its first two derivatives."""
        if (few := self.cells.histogram) is not None:
            found = self.family.terms(few.unpacked(NUMPY, self.cells.coding), constant).sum(axis=1)
        else:
            point = Parameters(constant, [np.zeros((size, 0)) for size in self.cells.shape])
            probe = [replace(point, offset=1.0).columns()]
            sums = [self.quick().sweep(rule, point, probe) for rule in (Slope, Curvature)]
            found = np.array([sums[0].loss, *(each.products[0][0].sum() for each in sums)])
        return found - [self.floor, 0, 0]

    @cached_property
    def _null(self) -> tuple[float, np.ndarray]:
        def search() -> tuple[float, np.ndarray]:
            guess = self.family.first_constant(self.cells) if self.fit_offset else 0.0
            if not self.fit_offset or self.cells.information <= 0:
                return guess, self._constant_terms(guess)
            return best_constant(self._constant_terms, guess)

        return self.cells.remembered((self.family, self.fit_offset), search)

    @property
    def curvature_bound(self) -> float:
        """Return a bound on a cell's curvature, which scales starts and steps of the MM solvers."""
        return self.family.curvature_bound(self.cells.extremes, self._null[0])

    @property
    def null_loss(self) -> float:
        return float(self._null[1][0])

    @property
    def null_curvature(self) -> float:
        """Return the curvature at the best constant, averaged over all cells, missing or not."""
        return float(self._null[1][2]) / self.cells.size

    def sweep(
        self,
        rule: Callable[[Family], Rule],
        point: Parameters,
        probes: Sequence[Factors] | None,
    ) -> Sums:
        """Make a pass at this point, which with ``probes=None`` is its own probe."""
        inputs = [point.columns()]
        probes = inputs if probes is None else probes
        return self.cells.sweep(Sweep(rule(self.family), inputs, probes, self.dtype, point.form))

    def loss(self, point: Parameters) -> float:
        inside = self.sweep(Slope, point, []).loss
        return float(inside + self.outside_terms(point.offset)[0])

    def dispersion(self, point: Parameters) -> float:
        """Return how many times as much as their family says the cells vary, and at least 1."""
        if not self.family.may_overdisperse:
            return 1.0
        return max(2 * self.quick().loss(point) / self.cells.n_observed, 1.0)

    def loss_and_gradient(
        self, point: Parameters, part: Parameters | None = None
    ) -> tuple[float, Parameters]:
        """Return both. Given ``part``, the point without some components, the gradient is in it."""
        loss, (products,) = self.sweep(Slope, point, None if part is None else [part.columns()])
        outside = self.outside_terms(point.offset)
        return float(loss + outside[0]), (part or point).gradient_from(products, outside[1])

    @cached_property
    def penalty(self) -> Penalty:
        return Penalty(
            self.l2_reg,
            self.effect_ridge,
            {g[0]: c.fusion for g, c in self.constraints.items() if c.fusion},
        )

    def objective(self, point: Parameters) -> float:
        return self.loss(point) + self.penalty(point)

    def objective_and_gradient(
        self, point: Parameters, part: Parameters | None = None
    ) -> tuple[float, Parameters]:
        """Return both, with a gradient for each mode. That of a tied group is their sum."""
        loss, slope = self.loss_and_gradient(point, part)
        slope = self.penalty.added_to(slope, part or point)
        offset = slope.offset if self.fit_offset else 0.0
        effects = feasible_effects(self, slope.effects)
        return loss + self.penalty(point), replace(slope, offset=offset, effects=effects)


def shared_among(groups: Iterable[Group]) -> SharedModes | None:
    return next((group for group in groups if isinstance(group, SharedModes)), None)


def group_sum(by_mode: Factors, group: Group) -> np.ndarray:
    total = by_mode[group[0]]
    for mode in group[1:]:
        total = total + as_in_mode(group, mode, by_mode[mode])
    return total


def shared_effects(problem: Problem, effects: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    peers = problem.effect_peers
    totals = {mode: reduce(np.add, map(effects.__getitem__, peers[mode])) for mode in effects}
    return {mode: total / len(peers[mode]) for mode, total in totals.items()}


def feasible_effects(problem: Problem, effects: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    return (
        {mode: e - e.sum() / len(e) for mode, e in shared_effects(problem, effects).items()}
        if effects
        else {}
    )


def best_constant(terms: Callable[[float], np.ndarray], at: float) -> tuple[float, np.ndarray]:
    """Return it and its ``terms``, the loss and two derivatives, by bracketed Newton steps."""
    low, high = -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        _, slope, curvature = found = terms(at)
        step = float(np.clip(-slope / max(curvature, 1e-100), -LONGEST_STEP, LONGEST_STEP))
        if abs(step) <= min(_PRECISION * (1 + abs(at)), 0.1):
            return at + step, found
        low, high = (at, high) if slope < 0 else (low, at)
        at = at + step if low < at + step < high else (low + high) / 2
    return at, found


def can_flip(problem: Problem, group: Group) -> bool:
    return group not in problem.constraints or problem.constraints[group].can_flip


def fixed_groups(problem: Problem) -> list[Group]:
    return [g for g, c in problem.constraints.items() if c.is_fixed]


def unconstrained(problem: Problem) -> Problem:
    """Return the problem in which only the fixed modes remain constrained."""
    return replace(problem, constraints={g: problem.constraints[g] for g in fixed_groups(problem)})


def with_sparsity(problem: Problem, sparsities: Mapping[Group, Constraint]) -> Problem:
    """Return the problem with these limits in place of any others, and its signs kept."""
    new = {g: s if can_flip(problem, g) else NonNegative(s) for g, s in sparsities.items()}
    return replace(problem, constraints={**problem.constraints, **new})


def sparsities(problem: Problem) -> dict[Group, Sparsity]:
    return {group: c.sparsity for group, c in problem.constraints.items() if c.sparsity}


def is_sparse(problem: Problem) -> bool:
    """Tell whether there is a chosen support, or some bound is tight enough to bind."""
    sizes = problem.cells.shape
    if any(c.support is not None for c in problem.constraints.values()):
        return True
    return any(np.any(s.bounds < s.loosest(sizes[g[0]])) for g, s in sparsities(problem).items())


def moving_groups(problem: Problem) -> list[Group]:
    return [group for group in problem.groups if group not in fixed_groups(problem)]


def constrained_like(problem: Problem, other: Problem) -> bool:
    return all(c.same_as(other.constraints[group]) for group, c in problem.constraints.items())


def for_columns(problem: Problem, chosen: list[int]) -> Problem:
    constraints = {group: c.for_columns(chosen) for group, c in problem.constraints.items()}
    return replace(problem, constraints=constraints)


def proximal_view(
    problem: Problem, point: Parameters, slope: Parameters, group: Group
) -> tuple[Constraint, np.ndarray]:
    """Return a group's constraint, and the part of its gradient that `project` leaves out."""
    constraint, gradient = problem.constraints[group], group_sum(slope.factors, group)
    if not constraint.fusion:
        return constraint, gradient
    prices = problem.penalty.prices(point, group[0])
    return constraint.priced(prices), gradient - prices * variation_slope(point.factors[group[0]])


def residual_products(problem: Problem, point: Parameters, directions: Factors) -> Factors:
    """Return the MTTKRPs of the residual, the loss's negative slope, with these directions."""
    return [-product for product in problem.sweep(Slope, point, [directions]).products[0]]


def curvature_products(problem: Problem, point: Parameters, probe: Factors) -> Factors:
    """Return MTTKRPs of each cell's curvature with ``probe``."""
    return problem.sweep(Curvature, point, [probe]).products[0]


def diagonal_curvature(
    problem: Problem, point: Parameters, part: Parameters | None = None
) -> Parameters:
    """Return the loss's second derivative in each parameter, or in each of a part."""
    part = part or point
    squares = [matrix**2 for matrix in replace(part, offset=1.0).columns()]
    outside = problem.outside_terms(point.offset)[2]
    return part.gradient_from(curvature_products(problem, point, squares), outside)


def slice_totals(
    problem: Problem, rule: Callable[[Family], Rule], point: Parameters
) -> list[np.ndarray]:
    """Return a rule's output summed over each slice, by mode."""
    ones = [np.ones((size, 1)) for size in point.shape]
    sums = problem.sweep(rule, point, [ones])
    return [product[:, 0] for product in sums.products[0]]


def removal_costs(problem: Problem, point: Parameters) -> list[np.ndarray]:
    """Return how much the loss would rise if each loading alone were zero."""
    now = slice_totals(problem, Loss, point)
    without = [slice_totals(problem, Loss, point.scaled(1 - row)) for row in np.eye(point.rank)]
    return [
        np.column_stack(rest) - full[:, None] for full, *rest in zip(now, *without, strict=True)
    ]


def without_negligible(problem: Problem, point: Parameters) -> Parameters:
    """Zero each component whose effect on the loss, bound * weight**2 / 2 at most, is < 0.005."""
    effect = problem.curvature_bound * point.weights() ** 2
    return point.scaled(1.0 * (effect >= (NEGLIGIBLE if problem.l2_reg > 0 else 1e-16)))


def _without(whole: Any, part: Any) -> Stored:
    """Return a histogram less that of a part of its cells."""
    counts = np.array(whole.counts, float)
    counts[(part.codes[:, None] == whole.codes).argmax(axis=1)] -= part.counts
    return whole._replace(counts=counts)


class Supports:
    """This cuts a problem and a point down to the point's supports, where that is faster."""

    def __init__(self, problem: Problem, point: Parameters) -> None:
        self.problem, self.point, self._shape = problem, point, point.shape
        self._rows: list[np.ndarray] | None = None
        sparse = [mode for group in sparsities(problem) for mode in group]
        cells = problem.cells
        if not sparse or point.effects or cells.size < FEWEST_FOR_SINGLE:
            return
        if (everything := cells.histogram) is None or problem.floor:
            return
        rows = [
            np.flatnonzero(factor.any(axis=1)) if mode in sparse else np.arange(len(factor))
            for mode, factor in enumerate(point.factors)
        ]
        worthwhile = 0 < math.prod(map(len, rows)) <= _LARGEST_SHARE * cells.size
        if worthwhile and (inside := cells.restrict(rows)) is not None:
            outside = _without(everything, inside.histogram).unpacked(NUMPY, cells.coding)
            self.problem, self._rows = replace(problem, cells=inside, outside=outside), rows
            self.point = replace(
                point, factors=[f[r] for f, r in zip(point.factors, rows, strict=True)]
            )

    def expand(self, point: Parameters) -> Parameters:
        """Put back the rows of zeros."""
        if self._rows is None:
            return point
        factors = [
            np.zeros((n, f.shape[1])) for n, f in zip(self._shape, point.factors, strict=True)
        ]
        for factor, rows, values in zip(factors, self._rows, point.factors, strict=True):
            factor[rows] = values
        return replace(point, factors=factors)


def sparse_objective(problem: Problem, point: Parameters) -> float:
    supports = Supports(problem, point)
    return supports.problem.objective(supports.point)
