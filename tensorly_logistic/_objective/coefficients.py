"""The loss depends on the covariates' coefficients, common or by slice, through the offsets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from .._cells.rules import Curvature, Slope, Stored
from .._forms.forms import Factors
from .._forms.point import Parameters
from .._io.covariates import FAR_SPREADS, Covariates, Slopes
from .._util.backend import NUMPY
from .problem import Problem

#: An effect is normal with a standard deviation of 5, which only keeps separated cells finite.
EFFECT_RIDGE = 1 / 25
STEP = 1e-5  # in the predictor, of a finite difference in double precision

CellSlopes = Callable[[Stored, list[np.ndarray]], np.ndarray]

_PRIOR_ROUNDS = 30  # between the prior and the coefficients, which need no pass
_LONGEST_STEP = 2.0  # in a standardised coefficient; beyond, a parabola says little


def covariates_of(problem: Problem) -> Covariates:
    return cast(Covariates, problem.covariates)


def with_learned(problem: Problem, new: Covariates) -> Problem:
    """Return the problem with other effects of the same covariates."""
    numbers = problem.cells.numbers
    offsets = new.plus(covariates_of(problem), -1).added_to(numbers.offsets)
    cells = problem.cells.with_numbers(numbers._replace(offsets=offsets))
    return replace(problem, cells=cells, covariates=new)


def with_effects(problem: Problem, effects: np.ndarray) -> Problem:
    return with_learned(problem, replace(covariates_of(problem), effects=effects))


def summed_slopes(
    problem: Problem,
    inputs: Sequence[Factors],
    slopes: Callable[[Stored, list[np.ndarray]], np.ndarray],
) -> np.ndarray:
    """Return the gradient in the effects, given the cells' slopes at the values of CP tensors."""
    covariates = covariates_of(problem)
    total = EFFECT_RIDGE * covariates.effects
    for indices, cells, values in problem.cells.pieces_with(inputs):
        found = slopes(cells, values)
        total = total + [np.sum(found * each) for each in covariates.standardised(indices)]
    return total


def effect_gradient(problem: Problem, point: Parameters) -> np.ndarray:
    rule = Slope(problem.family)
    return summed_slopes(problem, [point.cp_columns()], lambda *cells: rule(NUMPY, *cells)[1][0])


def reaches(problem: Problem) -> np.ndarray:
    """Return how far each standardised covariate lies from its centre at most."""
    return np.abs(covariates_of(problem).ranges).max(axis=1)


def derivatives_of(function: Callable[[Problem], np.ndarray], problem: Problem) -> np.ndarray:
    """Return a row for each covariate: the forward difference of a function in its effect."""
    effects, base = covariates_of(problem).effects, function(problem)
    steps = STEP / np.maximum(reaches(problem) / FAR_SPREADS, 1)
    rows = [function(with_effects(problem, effects + step)) - base for step in np.diag(steps)]
    return np.array(rows) / steps[:, None]


def effect_hessian(problem: Problem, point: Parameters) -> np.ndarray:
    """Return the Hessian in the effects, with all else held still."""
    hessian = derivatives_of(lambda each: effect_gradient(each, point), problem)
    return (hessian + hessian.T) / 2


def _parabolas(
    problem: Problem, inputs: Sequence[Factors], slopes: CellSlopes, own: Sequence[Slopes]
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each slice the gradient and the Hessian of the loss in its coefficients."""
    mode, size, count = own[0].mode, own[0].deviations.size, len(own)
    gradient, hessian = np.zeros((size, count)), np.zeros((size, count, count))
    for indices, cells, values in problem.cells.pieces_with(inputs):
        first, (second,) = slopes(cells, values), Curvature(problem.family)(NUMPY, cells, values)[1]
        places = np.broadcast_to(indices[mode], first.shape).ravel()
        every = covariates_of(problem).standardised(indices)
        x = [every[each.covariate] for each in own]
        for a, b in combinations_with_replacement(range(count), 2):
            hessian[:, a, b] += np.bincount(places, np.ravel(second * x[a] * x[b]), size)
            hessian[:, b, a] = hessian[:, a, b]
        gradient += np.transpose([np.bincount(places, np.ravel(first * each), size) for each in x])
    return gradient, hessian


def _pooled(scores: np.ndarray, hessian: np.ndarray, spreads: np.ndarray) -> list[np.ndarray]:
    """Return the mean coefficients, the slices' deviations, and the spread of those.

    Each slice's loss is ``b @ hessian @ b / 2 - scores @ b``. The spread follows MacKay's rule,
    with one more slice that deviates by a typical standard error, so that it stays above zero.
    """
    typical = 1 / (np.einsum("jkk->k", hessian) / len(hessian) + EFFECT_RIDGE)
    for _ in range(_PRIOR_ROUNDS):
        prior = np.diag(spreads**-2.0)
        covariances = np.linalg.inv(hessian + prior)
        kept = prior @ covariances  # of what a slice says, the part that bears on the mean
        information = np.sum(kept @ hessian, axis=0) + EFFECT_RIDGE * np.eye(len(spreads))
        mean = np.linalg.solve(information, np.einsum("jkl,jl->k", kept, scores))
        deviations = np.einsum("jkl,jl->jk", covariances, scores - hessian @ mean)
        freedom = np.maximum(len(scores) - 1 - np.einsum("jkk->k", kept), 0)
        old, spreads = spreads, np.sqrt((np.sum(deviations**2, axis=0) + typical) / (freedom + 1))
        if np.allclose(old, spreads, rtol=1e-3):
            break
    return [mean, deviations, spreads]


def _stepped(
    covariates: Covariates, own: Sequence[Slopes], parabolas: Sequence[np.ndarray]
) -> Covariates:
    (gradient, hessian), columns = parabolas, [each.covariate for each in own]
    effects, old = covariates.effects.copy(), np.column_stack([s.deviations.ravel() for s in own])
    now = old + effects[columns]
    scores = np.einsum("jkl,jl->jk", hessian, now) - gradient
    effects[columns], deviations, spreads = _pooled(
        scores, hessian, np.array([s.spread for s in own])
    )
    new = now + (effects[columns] + deviations - now).clip(-_LONGEST_STEP, _LONGEST_STEP)
    learned = {
        each.covariate: replace(
            each, deviations=column.reshape(each.deviations.shape), spread=spread
        )
        for each, column, spread in zip(
            own, (new - effects[columns]).T, spreads.tolist(), strict=True
        )
    }
    varying = tuple(learned.get(each.covariate, each) for each in covariates.varying)
    return replace(covariates, effects=effects, varying=varying)


def with_better_slopes(problem: Problem, inputs: Sequence[Factors], slopes: CellSlopes) -> Problem:
    """Take a Newton step in each mode's coefficients. The first input is the predictor."""
    for mode in sorted(set(covariates_of(problem).modes.values())):
        own = [each for each in covariates_of(problem).varying if each.mode == mode]
        parabolas = _parabolas(problem, inputs, slopes, own)
        problem = with_learned(problem, _stepped(covariates_of(problem), own, parabolas))
    return problem


def with_slopes_at(problem: Problem, point: Parameters) -> Problem:
    """Take that step at a point estimate."""
    rule = Slope(problem.family)
    return with_better_slopes(problem, [point.cp_columns()], lambda *own: rule(NUMPY, *own)[1][0])


def largest_move(before: Problem, after: Problem) -> float:
    """Return how far any slice's standardised coefficient has moved."""
    change = covariates_of(after).plus(covariates_of(before), -1)
    return float(
        max(np.abs(s.deviations + change.effects[s.covariate]).max() for s in change.varying)
    )
