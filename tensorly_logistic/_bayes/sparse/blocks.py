"""Start from blocks: terms that only raise their members' cells, or only lower them."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy.special import entr

from ..._families.base import LONGEST_STEP
from ..._forms.parameters import Parameters, cross_gram, unit_columns
from ..._objective.constraints import NonNegative, Unconstrained
from ..._objective.derivatives import diagonal_curvature
from ..._objective.problem import Group, Problem, group_sum
from ..._objective.problem_variants import can_flip
from ..._solvers.additive import base_model
from ..._solvers.projected import refine
from ..._solvers.stopping import BRIEF, CLOSE, Stopping
from ..likelihood import Likelihood
from .loadings import are_large
from .rotations import principal

_FIRM_RIDGE = 4.0  # under a milder one, blocks grow into overlapping sets or single slices
_SETTLING = (30, CLOSE[1])  # iterations in which blocks find their members
_MOST_FLIPPED = 6  # factors; each further one would double the number of parts
_ALIKE = 0.5  # the cosine, in all modes but one, from which two blocks may be halves of one


class _NonPositive(Unconstrained):
    has_faces, can_flip = False, False

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return np.minimum(target, 0)

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.where(at < 0, direction, np.minimum(direction, 0))

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        return np.minimum(moved, 0)


def _raising_parts(problem: Problem, point: Parameters, rank: int) -> Parameters:
    """Return the heaviest of the blocks, one sign from each factor, in which terms raise cells."""
    parts = [point.components([])]
    for signs in product([1, -1], repeat=min(len(problem.groups), _MOST_FLIPPED)):
        by_mode = {m: sign for sign, g in zip(signs, problem.groups, strict=False) for m in g}
        if np.prod(list(by_mode.values())) > 0:
            sides = [(f * by_mode.get(m, 1)).clip(0) for m, f in enumerate(point.factors)]
            parts.append(replace(point, factors=sides))
    joined = reduce(Parameters.joined, parts)
    count = min(rank, np.count_nonzero(joined.weights()))
    return joined.components(joined.heaviest_first()[:count]).balanced()


def _merged(problem: Problem, point: Parameters) -> Parameters | None:
    """Return the point with the two terms that are most alike as one, if any two are alike."""
    units, weights = list(map(unit_columns, point.factors)), point.weights()
    by_mode = np.array([unit.T @ unit for unit in units])
    likeness = np.triu(np.sort(by_mode, axis=0)[1:].prod(axis=0), 1)
    if likeness.max(initial=0) < _ALIKE:
        return None
    pair = list(np.unravel_index(likeness.argmax(), likeness.shape))
    common = [unit_columns(unit[:, pair] @ weights[pair, None]) for unit in units]
    weight = cross_gram(common, [factor[:, pair] for factor in point.factors]).sum()
    others = point.components(np.delete(np.arange(point.rank), pair))
    return others.joined(replace(point, factors=common).scaled(weight))


def described(likelihood: Likelihood, point: Parameters) -> float:
    """Return the loss, plus the nats that it takes to name each term's members."""
    problem, cost = likelihood.problem, 0.0
    for factor in (point.factors[group[0]] for group in problem.groups):
        shares = (are_large(factor) & (factor != 0)).mean(axis=0)
        cost += len(factor) * float(np.sum(entr(shares) + entr(1 - shares)))
    return problem.loss(point) / likelihood.temperature + cost


def _cost_of_effects(likelihood: Likelihood, point: Parameters) -> float:
    """Return about the nats that the main effects cost, under normal priors."""
    problem = likelihood.problem
    total = problem.null_curvature * problem.cells.size / likelihood.temperature
    return sum(len(e) * np.log1p(e.var() * total / len(e)) / 2 for e in point.effects.values())


def _clear(likelihood: Likelihood, point: Parameters) -> Parameters:
    """Return the terms with only the loadings that exceed their standard errors."""
    problem, curvatures = likelihood.problem, diagonal_curvature(likelihood.problem, point).factors
    for group in problem.groups:
        factor = point.factors[group[0]]
        precision = group_sum(curvatures, group) / likelihood.temperature
        point = point.with_factor(group, factor * (factor**2 * precision > 1))
    return point.components(point.weights() > 0)


def _fitted(
    likelihood: Likelihood, start: Parameters, rank: int, stopping: Stopping, lowering: Group | None
) -> Parameters:
    """Return blocks that raise their cells, or lower them through this group's negative sign."""

    def turned_over(point: Parameters) -> Parameters:
        return point.with_factor(lowering, -point.factors[lowering[0]]) if lowering else point

    groups = likelihood.problem.groups
    signs = {g: _NonPositive() if g == lowering else NonNegative(Unconstrained()) for g in groups}
    problem = replace(likelihood.problem, l2_reg=_FIRM_RIDGE, constraints=signs)
    parts = _raising_parts(problem, turned_over(start), rank)
    if not parts.rank:
        return parts
    peaks = np.prod([factor.max(axis=0) for factor in parts.factors], axis=0)
    halved = turned_over(parts.scaled(np.minimum(0.5, LONGEST_STEP / peaks)))
    point = refine(problem, halved, stopping.rough(_SETTLING)).point
    while (fewer := _merged(problem, point)) is not None:
        fewer = refine(problem, fewer, stopping.rough(BRIEF)).point
        if described(likelihood, fewer) > described(likelihood, point):
            break
        point = fewer
    return _clear(likelihood, point)


def as_blocks(
    likelihood: Likelihood, dense: Parameters, rank: int, stopping: Stopping
) -> Parameters:
    """Return a fit whose columns each have one sign, from the blocks in a dense fit.

    Those may all raise their cells or all lower them, so it does not matter which of two outcomes
    is coded as 1.
    """
    problem = likelihood.problem
    terms = principal(replace(problem, constraints={}), dense).factors
    start = replace(base_model(problem), factors=terms)
    free = [group for group in problem.groups if len(group) % 2 and can_flip(problem, group)]
    found = [_fitted(likelihood, start, rank, stopping, each) for each in (None, *free[-1:])]
    return min(
        found, key=lambda each: described(likelihood, each) + _cost_of_effects(likelihood, each)
    )
