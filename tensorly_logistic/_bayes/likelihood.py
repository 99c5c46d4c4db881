"""Every fit that weighs evidence takes its likelihood from here.

Cells can say less than their number suggests, which would make noise look like evidence. So the
loss is divided by a *temperature*, which allows for mirrored cells, weights and overdispersion.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._families.codings import MISSING
from .._forms.parameters import Factors, Parameters, SharedModes
from .._kernels.request import Sums, Sweep
from .._kernels.rules import Rule
from .._objective.problem import Group, Problem
from .._solvers.additive import base_model
from .._solvers.stopping import Stopping
from .._tuning.family_parameters import sampled_predictions
from .._util.backend import NUMPY
from .._util.listed_numbers import elementwise

_BEYOND_CHANCE = 4.0  # standard errors, which unrelated weights reach once in 15,000 fits


@dataclass(frozen=True)
class Likelihood:
    problem: Problem
    temperature: float

    @classmethod
    def of(cls, problem: Problem, point: Parameters) -> Likelihood:
        """Return the likelihood, with the dispersion that is left around a fitted point."""
        return cls(problem, problem.dispersion(point) * _unevenness(problem) * n_copies(problem))

    @property
    def saturated_loss(self) -> float:
        """This is what the loss of a `sweep` leaves out of the negative log likelihood."""
        return self.problem.saturated_loss / self.temperature

    def small_gain(self, stopping: Stopping, objective: float) -> float:
        """Return the gain per iteration below which a fit of this likelihood has converged."""
        return stopping.small_gain(self.problem, objective * self.temperature) / self.temperature

    def sweep(self, rule: Rule, inputs: Sequence[Factors], probes: Sequence[Factors]) -> Sums:
        """Make a pass, and divide all its sums by the temperature."""
        problem, heat = self.problem, self.temperature
        request = Sweep(rule, inputs, probes, problem.dtype, effort=problem.effort)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            loss, products = problem.cells.sweep(request)
        return Sums((loss - problem.floor) / heat, [[p / heat for p in each] for each in products])


def mirrored_share(problem: Problem, group: Group) -> float:
    """Return the share of observed cells that symmetric modes give an observed mirror."""
    if len(group) == 1 or isinstance(group, SharedModes):
        return 0.0
    if problem.cells.is_sample and not problem.cells.listed().listing.zeros_along:
        return 1.0  # all but a few cells are observed

    def share() -> float:
        indices, (first, second, *_) = list(problem.cells.sample[0]), group
        is_apart = indices[first] != indices[second]
        indices[first], indices[second] = indices[second], indices[first]
        is_seen = (problem.cells.codes_at(tuple(indices)) != MISSING) & is_apart
        return float(is_seen.sum() / max(is_apart.sum(), 1))

    return problem.cells.remembered(("mirrored", group), share)


def n_copies(problem: Problem) -> float:
    """Return how many cells tell of one fact. They count as one even where they disagree."""
    return math.prod(
        1 + (math.factorial(len(group)) - 1) * mirrored_share(problem, group)
        for group in problem.groups
    )


def _sampled_weights(problem: Problem) -> np.ndarray:
    return np.asarray(problem.cells.numbers.at(problem.cells.sample[0]).weights, float)


def _unevenness(problem: Problem) -> float:
    """Return Kish's design effect: the weights' mean square over their squared mean."""
    if problem.cells.numbers.weights is None:
        return 1.0
    weights = _sampled_weights(problem)
    return float(np.mean(weights**2) / np.mean(weights) ** 2) if weights.any() else 1.0


def _follow_outcomes(weights: np.ndarray, unweighted: Problem) -> bool:
    """Tell whether weights go with their cells' residuals, or with the size of those."""
    cells, predictor = sampled_predictions(unweighted, base_model(unweighted))
    slopes = unweighted.family.excess_and_slope(NUMPY, cells, predictor)[1][weights > 0]
    centred = weights[weights > 0] - weights[weights > 0].mean()
    products = (centred * (each - each.mean()) for each in (slopes, np.abs(slopes)))
    return any(abs(p.sum()) > _BEYOND_CHANCE * np.linalg.norm(p) for p in products)


def without_outcome_weights(problem: Problem) -> Problem:
    """Return the problem without its weights if they depend on the outcomes, as confidences do.

    A one that weighs five is still one observation, and five times as noisy as the loss assumes.
    """
    cells, weights = problem.cells, problem.cells.numbers.weights
    if weights is None or weights.shape != cells.shape or problem.family.share_mode is not None:
        return problem
    seen = None if np.all(np.asarray(cells.extremes.weights)) else elementwise(np.sign, weights)
    plain = replace(problem, cells=cells.with_numbers(cells.numbers._replace(weights=seen)))
    return plain if _follow_outcomes(_sampled_weights(problem), plain) else problem
