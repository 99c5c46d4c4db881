"""Passes over the cells tell these things of a point, beyond its objective and gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._families.base import Family
from .._forms.parameters import Factors, Parameters
from .._kernels.rules import Curvature, Loss, Rule, Slope
from .problem import Problem

NEGLIGIBLE = 1e-2  # a squared weight times the curvature; less moves the loss by under 0.005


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
