"""Make the points from which solvers start.

The spectral start compresses the centred tensor to its leading subspaces and fits
that small core by least squares, which costs no further sweeps.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.linalg import khatri_rao

from .._families.scores import for_starts
from .._forms.parameters import Factors, Parameters, cross_gram, unit_columns
from .._forms.tucker_parameters import symmetrised
from .._objective.derivatives import residual_products
from .._objective.problem import Problem
from .._solvers.additive import base_model, fit_additive
from .subspaces import SvdMethod, leading_vectors, with_positive_peaks

_MOST_PROBES = 640  # columns in the compressing pass: more keep more directions, slowly
_SLICE_ITERATIONS = 12  # each sharpens the singular pair, at a pass
_CORE_ITERATIONS = 30  # more polish a start that the solver polishes anyway
_CORE_RIDGE = 1e-3  # keeps components from growing to cancel one another


class Starts:
    """This makes starting points for one problem, and shares the sweeps between them."""

    def __init__(
        self, problem: Problem, rank: int, svd: SvdMethod, rng: np.random.Generator
    ) -> None:
        self._true, self._rank, self._svd, self._rng = problem, rank, svd, rng
        self._problem = replace(problem, family=for_starts(problem.family, problem.cells))
        self._base = base_model(self._problem)
        self._compressed: tuple[np.ndarray, list[np.ndarray]] | None = None

    def _pull(self, directions: Factors) -> Factors:
        return residual_products(self._problem, self._base, directions)

    def random(self, rank: int) -> Parameters:
        """Return Gaussian directions, with the longest mode fitted to them."""
        shape = self._problem.cells.shape
        factors = self._tied([unit_columns(self._rng.standard_normal((s, rank))) for s in shape])
        if (mode := self._longest_untied()) is not None:
            factors[mode] = unit_columns(self._pull(factors)[mode])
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
            factors[:2] = map(unit_columns, self._pull(factors)[:2])
        for mode in range(2, len(shape)):
            factors[mode] = unit_columns(self._pull(self._tied(factors))[mode])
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
        unfolded = self._pull(probe)[last]
        if last not in bases:
            bases[last] = _column_space(unfolded, max(self._rank, 2))
        core = np.moveaxis((bases[last].T @ unfolded).reshape(-1, *widths), 0, last)
        return symmetrised(core, problem.groups), [bases[mode] for mode in range(len(shape))]

    def _from_directions(self, directions: Factors) -> Parameters:
        factors = self._tied([unit_columns(self._without_zero_columns(f)) for f in directions])
        overlap = np.sum(factors[0] * self._pull(factors)[0], axis=0)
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
