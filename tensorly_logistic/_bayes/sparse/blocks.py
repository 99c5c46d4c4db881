"""Start from blocks: terms without negative loadings, which only raise their members' cells."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy.special import entr

from ..._families.base import LONGEST_STEP
from ..._forms.parameters import Parameters, cross_gram, unit_columns
from ..._objective.derivatives import diagonal_curvature, residual_products
from ..._objective.problem import Problem, group_sum
from ..._solvers.additive import base_model
from ..._solvers.projected import refine
from ..._solvers.stopping import BRIEF, CLOSE, Stopping
from ..likelihood import Likelihood
from .loadings import are_large
from .rotations import principal

_ROUNDS = 30  # of least squares; blocks take shape in ten or twenty
_FIRM_RIDGE = 4.0  # under a milder one, blocks grow into overlapping sets or single slices
_SETTLING = (30, CLOSE[1])  # iterations in which blocks find their members
_MOST_FLIPPED = 6  # factors; each further one would double the number of parts
_ALIKE = 0.5  # the cosine, in all modes but one, from which two blocks may be halves of one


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


def _least_squares(problem: Problem, base: Parameters, blocks: Parameters) -> Parameters:
    """Fit terms without negative loadings to the residual of ``base``, a column at a time."""
    for _, group in product(range(_ROUNDS), problem.groups):
        pull = group_sum(residual_products(problem, base, blocks.factors), group) / len(group)
        factor, gram = blocks.factors[group[0]].copy(), blocks.gram_without(group[0])
        for r in range(blocks.rank):
            step = (pull[:, r] - factor @ gram[:, r]) / (len(group) * gram[r, r] + 1e-30)
            factor[:, r] = np.maximum(factor[:, r] + step, 1e-9)
        blocks = blocks.with_factor(group, factor).balanced()
    return blocks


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
        shares = (are_large(factor) & (factor > 0)).mean(axis=0)
        cost += len(factor) * float(np.sum(entr(shares) + entr(1 - shares)))
    return problem.loss(point) / likelihood.temperature + cost


def _clear(likelihood: Likelihood, point: Parameters) -> Parameters:
    """Return the terms with only the loadings that exceed their standard errors."""
    problem, curvatures = likelihood.problem, diagonal_curvature(likelihood.problem, point).factors
    for group in problem.groups:
        factor = point.factors[group[0]]
        precision = group_sum(curvatures, group) / likelihood.temperature
        point = point.with_factor(group, factor * (factor**2 * precision > 1))
    return point.components(point.weights() > 0)


def as_blocks(
    likelihood: Likelihood, dense: Parameters, rank: int, stopping: Stopping
) -> Parameters:
    """Return a fit of a problem without negative loadings, from the blocks in a dense fit.

    Least squares shapes them first. Unlike log-odds, it gains nothing from large sets that only
    overlap in a block.
    """
    problem = replace(likelihood.problem, l2_reg=_FIRM_RIDGE)
    base, curvature = base_model(likelihood.problem), problem.null_curvature
    parts = _raising_parts(problem, principal(replace(problem, constraints={}), dense), rank)
    if not parts.rank:
        return base
    fitted = _least_squares(problem, base, parts.scaled(curvature / 2))
    peaks = np.prod([factor.max(axis=0) for factor in fitted.factors], axis=0)
    to_predictor = np.minimum(1 / curvature, LONGEST_STEP / peaks)
    start = replace(base, factors=fitted.factors).scaled(to_predictor)
    point = refine(problem, start, stopping.rough(_SETTLING)).point
    while (fewer := _merged(problem, point)) is not None:
        fewer = refine(problem, fewer, stopping.rough(BRIEF)).point
        if described(likelihood, fewer) > described(likelihood, point):
            break
        point = fewer
    return _clear(likelihood, point)
