"""A plan holds the checked options that steer a search, and makes its starts.

The spectral start compresses the centred tensor to its leading subspaces, without forming an
unfolding. It fits that small core by least squares, which costs no further sweeps.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial, reduce
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import khatri_rao

from .._cells.rules import Slope
from .._families.base import Cells, Census, Family, ones
from .._families.numeric import Gaussian, exposure
from .._forms.forms import Factors
from .._forms.point import (
    Parameters,
    SharedModes,
    cross_gram,
    peak_signs,
    symmetrised,
    unit_columns,
)
from .._forms.tucker import TuckerParameters
from .._objective.problem import Problem, group_sum, residual_products
from .._util.backend import Ops, Placement, Tensor, active_ops, to_host
from .._util.labels import Group
from .descent import base_model, fit_additive
from .lbfgs import Fit, Stopping
from .paper import default_n_starts, power_method

SvdMethod = str | Callable[..., Any]

# By method: the largest mode whose Gram matrix is formed, and the power iterations beyond.
SVD_METHODS = {"truncated_svd": (256, 4), "symeig_svd": (np.inf, 0), "randomized_svd": (0, 2)}
_OVERSAMPLING = 8  # further vectors make a sketch more exact, and each pass wider
_LARGEST_GRAM = 10_000  # rows, at which the matrix takes 800 MB

_MOST_PROBES = 640  # columns in the compressing pass: more keep more directions, slowly
_SLICE_ITERATIONS = 12  # each sharpens the singular pair, at a pass
_CORE_ITERATIONS = 30  # more polish a start that the solver polishes anyway
_CORE_RIDGE = 1e-3  # keeps components from growing to cancel one another

REVERSE = 0.1  # a pair's second weight at the start; at 0 it could never grow

_ITERATIONS = 3  # each sharpens the subspaces, at two passes
_FLOOR = 0.02  # of the core's typical entry: the gradient vanishes in a slice of zeros


@dataclass(frozen=True)
class Scores(Gaussian):
    """This is least squares on the predictors that the cells suggest, as in a GLM's first step."""

    family: Family = field(kw_only=True)
    typical_offset: float = 0.0

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        own = predictor if cells.offsets is None else predictor - cells.offsets
        return super().excess_and_slope(ops, cells, own)

    def kernel(self) -> None:
        return None

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        if cells.offsets is not None:
            cells = cells._replace(offsets=cells.offsets - self.typical_offset)
        return self.family.score(ops, cells)

    def needs_double(self, extremes: Cells) -> bool:
        return self.family.needs_double(extremes)

    def first_constant(self, census: Census) -> float:
        return mean_score(self, census)


def mean_score(family: Family, census: Census) -> float:
    return float(census.total(family.host_score) / census.total(ones))


def for_starts(family: Family, census: Census) -> Family:
    """Return a family for the same cells, whose slopes no single cell can dominate."""
    if family.link != "log":
        return family
    typical = math.log(census.total(exposure) / census.total(ones))
    return Scores(family=family, typical_offset=typical)


def leading_vectors(
    problem: Problem, group: Group, count: int, method: SvdMethod, rng: np.random.Generator
) -> np.ndarray:
    """Return up to ``count`` orthonormal vectors along a group's modes, strongest first."""
    cells, family, size = problem.cells, problem.family, problem.cells.shape[group[0]]
    largest_exact, n_iterations = SVD_METHODS["truncated_svd" if callable(method) else method]
    grams = [cells.gram(mode, family, mean_score(family, cells)) for mode in group]

    def multiply(vectors: np.ndarray) -> np.ndarray:
        return np.sum([gram(vectors) for gram in grams], axis=0)

    if size <= max(largest_exact, count + _OVERSAMPLING):
        if size > _LARGEST_GRAM:
            raise ValueError(
                f"svd={method!r} would form a {size} x {size} matrix for mode {group[0]}. "
                "Use svd='truncated_svd'."
            )
        image = multiply(np.eye(size))
        vectors = np.linalg.eigh(image)[1][:, ::-1]
    else:
        image = rng.standard_normal((size, count + _OVERSAMPLING))
        for _ in range(n_iterations):
            image = multiply(np.linalg.qr(image)[0])
        vectors = np.linalg.svd(image, full_matrices=False)[0]
    if callable(method):
        vectors = _users_vectors(method, image, min(count, size), rng)
    return with_positive_peaks(vectors[:, :count])


def _users_vectors(
    svd: Callable[..., Any], matrix: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Call the function as TensorLy does, on the active backend."""
    takes = inspect.signature(svd).parameters.values()
    seeded = any(p.name == "random_state" or p.kind is p.VAR_KEYWORD for p in takes)
    seed = {"random_state": int(rng.integers(2**31))} if seeded else {}
    return to_host(
        svd(Placement(active_ops(), "float32").put(matrix), n_eigenvecs=count, **seed)[0]
    )


def with_positive_peaks(vectors: np.ndarray) -> np.ndarray:
    """Fix the signs, which otherwise vary with rounding and so between backends."""
    return vectors * peak_signs(vectors)


class Starts:
    """This makes starting points for one problem, and shares the sweeps between them."""

    def __init__(
        self, problem: Problem, rank: int, svd: SvdMethod, rng: np.random.Generator
    ) -> None:
        self._true, self._rank, self._svd, self._rng = problem, rank, svd, rng
        self._problem = replace(problem, family=for_starts(problem.family, problem.cells))
        self._base = base_model(self._problem)
        self._compressed: tuple[np.ndarray, list[np.ndarray]] | None = None

    def _mttkrp(self, directions: Factors) -> Factors:
        return residual_products(self._problem, self._base, directions)

    def random(self, rank: int) -> Parameters:
        """Return Gaussian directions, with the longest mode fitted to them."""
        shape = self._problem.cells.shape
        factors = self._tied([unit_columns(self._rng.standard_normal((s, rank))) for s in shape])
        if (mode := self._longest_untied()) is not None:
            factors[mode] = unit_columns(self._mttkrp(factors)[mode])
        return self._from_directions(factors)

    def spectral(self, rank: int, shuffled: bool = False) -> Parameters:
        """Return the spectral start. ``shuffled`` fits its core from a random point."""
        core, bases = self._compressed = self._compressed or self._compress()
        guess = [self._rng.standard_normal((size, rank)) for size in core.shape]
        if not shuffled:
            guess = [np.eye(*g.shape) + g * (np.arange(rank) >= len(g)) + 0.01 * g for g in guess]
        small = _least_squares_cp(core, guess)
        small = self._tied([unit_columns(self._without_zero_columns(factor)) for factor in small])
        overlap = core.ravel() @ reduce(
            khatri_rao, small
        )  # with the centred tensor, without a pass
        return self._weighted([basis @ s for basis, s in zip(bases, small, strict=True)], overlap)

    def sliced(self) -> Parameters:
        """Return the paper's start: the leading singular pair of a random mix of slices."""
        shape = self._problem.cells.shape
        factors = [unit_columns(self._rng.standard_normal((size, 1))) for size in shape]
        for _ in range(_SLICE_ITERATIONS):
            factors[:2] = map(unit_columns, self._mttkrp(factors)[:2])
        for mode in range(2, len(shape)):
            factors[mode] = unit_columns(self._mttkrp(self._tied(factors))[mode])
        return self._from_directions(factors)

    def _longest_untied(self) -> int | None:
        untied = [group[0] for group in self._problem.groups if len(group) == 1]
        return max(untied, key=self._problem.cells.shape.__getitem__, default=None)

    def _tied(self, factors: Factors) -> list[np.ndarray]:
        leader = {mode: group[0] for group in self._problem.groups for mode in group}
        return [factors[leader[mode]] for mode in range(len(factors))]

    def _compress(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a truncated HOSVD of the residual: its core, and a basis for each mode."""
        problem, shape = self._problem, self._problem.cells.shape
        longest = self._longest_untied()
        last = len(shape) - 1 if longest is None else longest
        others = [mode for mode in range(len(shape)) if mode != last]
        # With all modes tied, terms of negative weight cannot be used, so keep spare directions.
        width = max(self._rank, 2) * (2 if longest is None else 1)
        width += 2 * bool(problem.effect_modes)  # the subspaces include those of main effects
        while math.prod(min(width, shape[mode]) for mode in others) > _MOST_PROBES:
            width -= 1
        bases: dict[int, np.ndarray] = {}
        for group in problem.groups:
            if group != (longest,):
                vectors = leading_vectors(problem, group, width, self._svd, self._rng)
                bases.update(dict.fromkeys(group, vectors))
        widths = [bases[mode].shape[1] for mode in others]
        picks = dict(zip(others, np.indices(widths).reshape(len(others), -1), strict=True))
        probe = [
            bases[mode][:, picks[mode]] if mode != last else np.zeros((size, math.prod(widths)))
            for mode, size in enumerate(shape)
        ]
        unfolded = self._mttkrp(probe)[last]
        if last not in bases:
            bases[last] = _column_space(unfolded, max(self._rank, 2))
        core = np.moveaxis((bases[last].T @ unfolded).reshape(-1, *widths), 0, last)
        return symmetrised(core, problem.groups), [bases[mode] for mode in range(len(shape))]

    def _from_directions(self, directions: Factors) -> Parameters:
        factors = self._tied([unit_columns(self._without_zero_columns(f)) for f in directions])
        overlap = np.sum(factors[0] * self._mttkrp(factors)[0], axis=0)
        return self._weighted(factors, overlap)

    def _weighted(self, factors: list[np.ndarray], overlap: np.ndarray) -> Parameters:
        """Give unit directions their least-squares weights, on the link's scale."""
        problem = self._problem
        gram = cross_gram(factors, factors) + 10 * _CORE_RIDGE * np.eye(len(overlap))
        observed = problem.cells.n_observed / problem.cells.size
        weights = np.linalg.solve(gram, overlap) / (problem.curvature_bound * observed)
        odd = next((group for group in problem.groups if len(group) % 2), ())
        for mode in odd:
            factors[mode] = factors[mode] * np.where(weights < 0, -1, 1)
        sizes = np.abs(weights) if odd else weights
        sizes = np.maximum(
            sizes, 0.05 * np.abs(weights).max() + 1e-3
        )  # the gradient vanishes at a weight of 0
        point = self._base.joined(Parameters(0.0, factors).scaled(sizes))
        if problem.family is self._true.family:
            return stretched(problem, point)
        return fit_additive(self._true, replace(point, offset=self._true.null_model(0).offset))

    def _without_zero_columns(self, factor: np.ndarray) -> np.ndarray:
        return np.where(np.any(factor, axis=0), factor, self._rng.standard_normal(factor.shape))


def stretched(problem: Problem, point: Parameters) -> Parameters:
    """Double least-squares weights while that helps.

    Least squares takes every cell to have the largest curvature. With rare ones most have far
    less, so its weights are too small by up to the ratio of the two.
    """
    observed = problem.cells.n_observed / problem.cells.size
    headroom = problem.curvature_bound * observed / problem.null_curvature
    if headroom < 2:
        return point
    loss = problem.loss(point)
    for _ in range(int(np.log2(headroom))):
        longer = point.scaled(2.0)
        longer_loss = problem.loss(longer)
        if longer_loss >= loss:
            break
        point, loss = longer, longer_loss
    return point


def _column_space(matrix: np.ndarray, count: int) -> np.ndarray:
    if len(matrix) <= matrix.shape[1]:
        return with_positive_peaks(np.linalg.eigh(matrix @ matrix.T)[1][:, ::-1][:, :count])
    leading = np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1][:, :count]
    return with_positive_peaks(np.linalg.qr(matrix @ leading)[0])


def _least_squares_cp(core: np.ndarray, guess: Factors) -> list[np.ndarray]:
    """Run alternating least squares, since TensorLy's would use the active backend."""
    factors, rank = [unit_columns(factor) for factor in guess], guess[0].shape[1]
    unfolded = [np.moveaxis(core, m, 0).reshape(size, -1) for m, size in enumerate(core.shape)]
    ridge, explained = _CORE_RIDGE * np.eye(rank), 0.0
    for _ in range(_CORE_ITERATIONS):
        for mode in range(core.ndim):
            design = reduce(khatri_rao, factors[:mode] + factors[mode + 1 :])
            products = unfolded[mode] @ design
            solved = np.linalg.solve(design.T @ design + ridge, products.T).T
            factors[mode] = unit_columns(solved)
        before, explained = explained, np.vdot(solved, products)
        if explained - before <= 1e-4 * explained:
            break
    return factors


class Stream(IntEnum):
    """Each purpose has its own random numbers, so that one step does not disturb another."""

    STARTS = 0
    VALIDATION = 1
    SEARCH = 2
    RATIO = 3
    RIDGE = 4
    TERMS = 5
    PILOT = 6
    DRAWS = 7
    SEEDS = 8


@dataclass(frozen=True)
class SearchPlan:
    rank: int
    solver: str
    init: str | Parameters
    n_init: int | None
    svd: SvdMethod
    l2_reg: float | None  # None asks for a search
    stopping: Stopping
    seed: int
    earlier: Parameters | None = field(default=None, kw_only=True)  # a fit to much the same problem
    #: The modes whose main effects stay only if the evidence pays for them.
    optional_effects: tuple[int, ...] = field(default=(), kw_only=True)
    #: Whether a fit also tries distant optima, which is wasted on a start for several searches.
    jumps: bool = field(default=True, kw_only=True)
    has_components: ClassVar[bool] = True  # rank-one terms, which can be judged and exchanged

    @property
    def given(self) -> Parameters | None:
        """Return the user's own start, if there is one."""
        return None if isinstance(self.init, str) else self.init

    @property
    def may_leave_start(self) -> bool:
        """Tell whether the fit may leave its start. A given one and the paper's solvers do not."""
        return isinstance(self.init, str) and self.solver in ("lbfgs", "joint")

    @property
    def searches(self) -> bool:
        """Tell whether the fit may leave its start by exchanging rank-one terms."""
        return self.has_components and self.may_leave_start

    def rng(self, purpose: Stream) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def starts(self, problem: Problem, first: int = 0) -> Iterator[Parameters]:
        """Yield the starts from number ``first`` on. They ignore the constraints."""
        if problem.shared is not None and isinstance(self.init, str):
            yield from _paired_starts(problem, problem.shared, self, first)
            return
        starts = Starts(problem.quick(), self.rank, self.svd, self.rng(Stream.STARTS))
        for number in range(first, self.n_init or 1):
            if self.given:
                yield self.given
            elif self.init == "svd" and number % 2 == 0:
                yield starts.spectral(self.rank, shuffled=number > 0)
            else:
                yield starts.random(self.rank)


def _paired_starts(
    problem: Problem, shared: SharedModes, plan: SearchPlan, first: int
) -> Iterator[Parameters]:
    """Yield untied starts of half the rank, each term paired with a small reverse."""
    groups = sorted([*(g for g in problem.groups if g is not shared), *((m,) for m in shared)])
    untied = replace(problem, groups=tuple(groups), constraints={})
    half = replace(plan, rank=(plan.rank + 1) // 2)
    for start in half.starts(untied, first):
        entities = np.stack([start.factors[mode] for mode in shared], axis=2).reshape(
            start.shape[shared[0]], -1
        )
        doubled = replace(start.components(np.arange(plan.rank) // 2), shared=shared)
        yield doubled.with_factor(shared, entities[:, : plan.rank]).scaled(
            np.resize([1, REVERSE], plan.rank)
        )


def run_power_method(problem: Problem, plan: SearchPlan) -> Fit:
    """Run the paper's power method, from rank-one starts of its own."""
    starts = Starts(problem.quick(), 1, plan.svd, plan.rng(Stream.STARTS))
    new_start = starts.sliced if plan.init == "svd" else partial(starts.random, 1)
    n_starts = plan.n_init or default_n_starts(plan.rank)
    return power_method(problem, plan.rank, new_start, n_starts, plan.stopping)


def _mttkrp(problem: Problem, base: TuckerParameters, probe: TuckerParameters) -> TuckerParameters:
    """Return the derivatives of the probe's inner product with the base model's residual."""
    products = problem.sweep(Slope, base, [probe.columns()]).products[0]
    return probe.gradient_from([-part for part in products])


@dataclass(frozen=True)
class TuckerPlan(SearchPlan):
    blank: TuckerParameters  # the structure, with zeros in all that is fitted
    has_components = False

    def starts(self, problem: Problem, first: int = 0) -> Iterator[Parameters]:
        problem, rng = problem.quick(), self.rng(Stream.STARTS)
        for number in range(first, self.n_init or 1):
            if self.given:
                yield self.given
            else:
                yield self._start(problem, self.init == "svd" and number == 0, rng)

    def _start(self, problem: Problem, is_spectral: bool, rng: np.random.Generator) -> Parameters:
        additive = base_model(problem)
        base = replace(self.blank, offset=additive.offset, effects=additive.effects)
        factors = list(base.factors)
        for group in base.groups:
            size, rank = factors[group[0]].shape
            basis = (
                leading_vectors(problem, group, rank, self.svd, rng)
                if is_spectral
                else np.linalg.qr(rng.standard_normal((size, rank)))[0]
            )
            factors = [basis if mode in group else factor for mode, factor in enumerate(factors)]
        point = replace(self.blank, factors=factors)
        for _ in range(_ITERATIONS * (not is_spectral or bool(base.effects))):
            point = _iterated(problem, base, point)
        core = _mttkrp(problem, base, point).core
        observed = problem.cells.n_observed / problem.cells.size
        core = core / (problem.curvature_bound * observed)
        noise = symmetrised(rng.standard_normal(core.shape), base.symmetric)
        core = core + _FLOOR * (np.sqrt(np.mean(core**2)) + 1e-3) * noise
        return stretched(problem, replace(base, factors=point.factors, cores=[core]).balanced())


def _iterated(
    problem: Problem, base: TuckerParameters, point: TuckerParameters
) -> TuckerParameters:
    """Take one power step of all factors towards the residual's leading subspaces."""
    products = _mttkrp(problem, base, point.with_core(_mttkrp(problem, base, point).core)).factors
    bases = {
        m: q for g in point.groups for q in [np.linalg.qr(group_sum(products, g))[0]] for m in g
    }
    return replace(point, factors=[bases.get(m, factor) for m, factor in enumerate(point.factors)])
