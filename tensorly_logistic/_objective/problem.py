"""Every solver minimises this objective."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._data.cells.base import Observations
from .._families.base import LONGEST_STEP, Cells, Family
from .._forms.parameters import Factors, Parameters, SharedModes, as_in_mode
from .._kernels.jit import FEWEST_CELLS
from .._kernels.request import Sums, Sweep
from .._kernels.rules import Curvature, Rule, Slope
from .._models.covariates import Covariates
from .._util.backend import NUMPY
from .constraints import Constraint
from .penalty import Penalty

Group = tuple[int, ...]  # modes that share one factor matrix

SINGLE_PRECISION_TOL = 1e-6  # the tightest tolerance that float32 sweeps can resolve
FEWEST_FOR_SINGLE = 1 << 15  # with fewer cells, overhead outweighs any saving in a pass
_MOST_STEPS = 50  # only a loss without a minimum takes more
_PRECISION = 1e-5  # of the last step, which single precision can still resolve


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
    effort: int = 1  # how many times its cells the fit counts for, in deciding whether to compile
    covariates: Covariates | None = None  # whose shifts are part of the cells' offsets

    def precise_to(self, tol: float) -> Problem:
        single = tol >= SINGLE_PRECISION_TOL and (
            self.cells.size >= FEWEST_FOR_SINGLE or self.cells.size * self.effort >= FEWEST_CELLS
        )
        single = single and not self.family.needs_double(self.cells.extremes)
        return replace(self, dtype="float32" if single else "float64")

    def quick(self) -> Problem:
        """Return the problem in the cheapest precision, for starts and other rough work."""
        return self.precise_to(SINGLE_PRECISION_TOL)

    @property
    def shared(self) -> SharedModes | None:
        return shared_among(self.groups)

    @property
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

    @property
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
        return self.cells.sweep(
            Sweep(rule(self.family), inputs, probes, self.dtype, point.form, self.effort)
        )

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
    return {mode: np.mean([effects[m] for m in peers[mode]], axis=0) for mode in effects}


def feasible_effects(problem: Problem, effects: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    return (
        {mode: e - e.mean() for mode, e in shared_effects(problem, effects).items()}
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
