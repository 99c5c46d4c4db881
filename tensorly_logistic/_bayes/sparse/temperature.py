"""Cells can say less than their number suggests, which would make noise look like evidence."""

from __future__ import annotations

import math

import numpy as np

from ..._families.codings import MISSING
from ..._forms.parameters import Parameters, SharedModes
from ..._objective.problem import Group, Problem
from ..._tuning.family_parameters import some_cells


def _copies(problem: Problem, group: Group) -> float:
    """Return how often a value occurs, if the tensor is symmetric in these modes, and else 1."""
    indices, (first, second, *_) = list(some_cells(problem.cells)[0]), group
    is_apart, own = indices[first] != indices[second], problem.cells.codes_at(tuple(indices))
    indices[first], indices[second] = indices[second], indices[first]
    mirror = problem.cells.codes_at(tuple(indices))
    is_seen = (mirror != MISSING) & is_apart
    if not is_seen.any() or np.any(own[is_seen] != mirror[is_seen]):
        return 1.0
    return 1 + (math.factorial(len(group)) - 1) * is_seen.sum() / is_apart.sum()


def _unevenness(problem: Problem) -> float:
    """Return Kish's design effect: the weights' mean square over their squared mean."""
    if problem.cells.numbers.weights is None:
        return 1.0
    weights = np.asarray(problem.cells.numbers.at(some_cells(problem.cells)[0]).weights, float)
    return float(np.mean(weights**2) / np.mean(weights) ** 2) if weights.any() else 1.0


def temperature(problem: Problem, point: Parameters) -> float:
    """Return the factor by which overdispersion, weights and mirrored cells overstate evidence."""
    tied = [g for g in problem.groups if len(g) > 1 and not isinstance(g, SharedModes)]
    copies = math.prod(_copies(problem, group) for group in tied)
    return problem.dispersion(point) * _unevenness(problem) * copies
