"""Find the uncertainty that a posterior leaves out: of the coefficients, and of unseen components.

A covariate that resembles a main effect or a component is far less certain than its own curvature
says. The Gauss-Newton Hessian of the rest, under the learned priors, tells by how much.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import softmax

from .._forms.parameters import Parameters, consecutive
from .._kernels.rules import Slope
from .._objective.coefficients import STEP, derivatives_of, effect_hessian
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem, group_sum
from .._tuning.residual import Overlaps
from .evidence import Posterior

_MOST_PASSES = 40  # for each covariate; fewer understate the doubt where it is confounded


class _Rest:
    """This lays out all loadings, the main effects and the offset as one vector."""

    def __init__(self, problem: Problem, posterior: Posterior) -> None:
        self._problem, self._posterior = problem, posterior
        self.point, moments = posterior.moments()[0], [f.moments() for f in posterior.families]
        self._spans = consecutive(each.mean.size for each in moments)
        squares = [np.mean(m.mean**2 + m.variance, axis=0) + 0 * m.mean for m in moments]
        self.precision = np.append(1 / (np.concatenate(squares, axis=None) + 1e-12), 0)

    def flat(self, slope: Parameters) -> np.ndarray:
        parts = [group_sum(slope.factors, group) for group in self._posterior.factors]
        parts += [np.sum([slope.effects[m] for m in modes], 0) for modes in self._posterior.effects]
        return np.concatenate([*parts, slope.offset * self._problem.fit_offset], axis=None)

    def moved(self, step: np.ndarray) -> Parameters:
        point, parts = self.point, (step[span] for span in self._spans)
        for group in self._posterior.factors:
            factor = point.factors[group[0]]
            point = point.with_factor(group, factor + next(parts).reshape(factor.shape))
        pairs = zip(self._posterior.effects, parts, strict=True)
        effects = {m: point.effects[m] + change for modes, change in pairs for m in modes}
        return replace(point, offset=point.offset + step[-1], effects=point.effects | effects)

    def slope(self, problem: Problem, point: Parameters) -> np.ndarray:
        """Return the gradient, with each cell's slope taken at ``point``."""
        sums = problem.sweep(Slope, point, [self.point.columns()])
        return self.flat(self.point.gradient_from(sums.products[0]))


def effect_errors(problem: Problem, posterior: Posterior, temperature: float) -> np.ndarray:
    """Return the standard deviation of each covariate's effect."""
    problem = replace(problem, dtype="float64")
    rest = _Rest(problem, posterior)
    point, precision = rest.point, temperature * rest.precision
    base, shape = rest.slope(problem, point), (len(precision),) * 2
    diagonal = np.abs(rest.flat(diagonal_curvature(problem, point))) + precision + 1e-12

    def times(vector: np.ndarray) -> np.ndarray:
        length = STEP / (np.abs(vector).max() + 1e-100)
        return (
            rest.slope(problem, rest.moved(length * vector)) - base
        ) / length + precision * vector

    hessian, guess = (
        LinearOperator(shape, times, dtype=float),
        LinearOperator(shape, lambda v: v / diagonal, dtype=float),
    )
    pulls = derivatives_of(lambda each: rest.slope(each, point), problem)
    moves = np.array(
        [
            cg(hessian, b, M=guess, maxiter=_MOST_PASSES, atol=1e-3 * np.linalg.norm(b))[0]
            for b in pulls
        ]
    )
    overlap = pulls @ moves.T
    # In this form, inexact moves cannot leave less than the true curvature.
    left = (
        effect_hessian(problem, point)
        - overlap
        - overlap.T
        + moves @ np.transpose(list(map(times, moves)))
    )
    return np.sqrt(temperature * np.abs(np.linalg.inv(left).diagonal()))


def expected_unseen(strengths: np.ndarray, most: int) -> float:
    """Return the expected number of components below a strength of 1, given those found.

    The true rank is as likely to be any up to ``most``. If strengths follow Zipf's law, the next
    after the k-th strongest falls short of it by a factor of s or more with the chance s**-k. Each
    further component must do so to go unseen, which gives their number a geometric distribution.
    """
    unseen = np.arange(most - len(strengths) + 1)
    weakest = max(strengths.min(), 1.0) if len(strengths) else 1.0
    return float(softmax(-unseen * len(strengths) * math.log(weakest)) @ unseen)


def undetected_std(problem: Problem, mean: Parameters, most: int) -> float:
    """Return the root mean square of the undetected components, and of the offset's error.

    An undetected component has on average a third of the mean square at the limit of detection.
    """
    at_limit = sum(map(math.sqrt, mean.shape)) ** 2
    strengths = Overlaps(problem, mean).strengths if mean.rank else np.empty(0)
    squares = expected_unseen(strengths, most) * at_limit / 3 + problem.fit_offset
    return math.sqrt(squares / diagonal_curvature(problem, mean).offset)
