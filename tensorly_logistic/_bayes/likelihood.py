"""Every fit that weighs evidence takes its likelihood from here.

Cells can say less than their number suggests, which would make noise look like evidence. So the
loss is divided by a *temperature*, which allows for mirrored cells and overdispersion.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.cells.base import Observations
from .._families.base import Family
from .._families.codings import MISSING
from .._families.mixed import Mixed
from .._families.negative_binomial import NegativeBinomial
from .._families.poisson import Poisson
from .._forms.parameters import Factors, Parameters, SharedModes
from .._kernels.request import Sums, Sweep
from .._kernels.rules import Rule
from .._objective.problem import Group, Problem
from .._solvers.stopping import Stopping
from .._util.listed_numbers import elementwise


@dataclass(frozen=True)
class Likelihood:
    problem: Problem
    temperature: float

    @classmethod
    def of(cls, problem: Problem, point: Parameters) -> Likelihood:
        """Return the likelihood, with the dispersion that is left around a fitted point."""
        return cls(problem, problem.dispersion(point) * n_copies(problem))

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


def _capped_weights(cells: Observations) -> Observations:
    """Return the cells with no weight above the median one, which becomes 1."""
    if (weights := cells.numbers.weights) is None or weights.size == 1:
        return cells
    sampled = np.asarray(cells.numbers.at(cells.sample[0]).weights, float)
    median = float(np.median(sampled[sampled > 0]))
    capped = elementwise(lambda each: np.minimum(each / median, 1), weights)
    return cells.with_numbers(cells.numbers._replace(weights=capped))


def _with_dispersion(family: Family) -> Family:
    if isinstance(family, Mixed):
        return replace(family, members=tuple(map(_with_dispersion, family.members)))
    return NegativeBinomial() if type(family) is Poisson else family


def _without_dispersion(judged: Family, asked: Family) -> Family:
    if isinstance(judged, Mixed) and isinstance(asked, Mixed):
        members = map(_without_dispersion, judged.members, asked.members)
        return replace(judged, members=tuple(members))
    return asked if type(asked) is Poisson else judged


def for_members(problem: Problem) -> Problem:
    """Return the problem by which members are chosen, in which no cell says more than it can.

    A cell that weighs five is still one observation. Counts may vary more than Poisson counts do,
    and a few large ones would then pass for a pattern.
    """
    cells, family = _capped_weights(problem.cells), _with_dispersion(problem.family)
    return replace(problem, cells=cells, family=family)


def as_asked(judged: Problem, asked: Problem) -> Problem:
    """Undo `for_members`, and keep what has been learned since."""
    numbers = judged.cells.numbers._replace(weights=asked.cells.numbers.weights)
    family = _without_dispersion(judged.family, asked.family)
    return replace(judged, cells=judged.cells.with_numbers(numbers), family=family)
