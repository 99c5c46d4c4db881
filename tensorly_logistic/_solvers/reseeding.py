"""Escaping poor supports by replacing one component at a time.

Candidates come from many projected power iterations on what the other components
leave unexplained. They run side by side, as the columns of one sweep.
"""

from __future__ import annotations

import numpy as np

from .._core.parameters import Factors, Parameters, cross_gram, unit_columns
from .._observations.base import Sweep
from .._observations.rules import Slope
from .additive import fit_additive
from .control import Control, Fit
from .joint import refine
from .problem import Problem, group_sum
from .starts import stretched

_N_CANDIDATES = 24
_N_REFINED = 8  # shared among the components, though each gets at least one
_ITERATIONS = 6
_SAME = 0.9  # the cosine above which two rank-one terms count as one candidate


def _pull(problem: Problem, rest: Parameters, directions: Factors) -> Factors:
    request = Sweep(Slope(problem.link), [rest.columns()], [directions], problem.dtype)
    return [-product for product in problem.cells.sweep(request).products[0]]


def _power_iterations(problem: Problem, rest: Parameters, rng: np.random.Generator) -> Parameters:
    terms = problem.null_model(_N_CANDIDATES)
    for group in problem.groups:
        terms = terms.with_factor(group, rng.standard_normal(terms.factors[group[0]].shape))
    # Longest first: that mode's random guess is the least informative, and is never used.
    groups = sorted(problem.groups, key=lambda group: -rest.shape[group[0]])
    for group in groups * _ITERATIONS:
        target = group_sum(_pull(problem, rest, terms.factors), group)
        if group in problem.constraints:
            target = problem.constraints[group].project(target, np.ones(target.shape))
        terms = terms.with_factor(group, unit_columns(target))
    overlap = np.sum(terms.factors[0] * _pull(problem, rest, terms.factors)[0], axis=0)
    observed = problem.cells.n_observed / problem.cells.size
    return terms.scaled(np.maximum(overlap, 0) / (problem.link.curvature_bound * observed))


def _candidates(terms: Parameters, current: Parameters, count: int) -> list[Parameters]:
    """The heaviest terms that differ from the current component and from each other."""
    units = [unit_columns(factor) for factor in terms.joined(current).factors]
    cosines, weights, chosen = cross_gram(units, units), terms.weights(), [terms.rank]
    for k in np.argsort(-weights):
        if weights[k] > 0 and len(chosen) <= count and cosines[k, chosen].max() < _SAME:
            chosen.append(k)
    return [terms.components([k]) for k in chosen[1:]]


def reseed(problem: Problem, fit: Fit, control: Control, rng: np.random.Generator) -> Fit:
    """Try replacements for each component, and keep those that lower the objective."""
    rank = fit.point.rank
    for r in reversed(range(rank)):
        others = [k for k in range(rank) if k != r]
        rest = fit_additive(problem, fit.point.components(others))
        terms = _power_iterations(problem.for_columns([r] * _N_CANDIDATES), rest, rng)
        for term in _candidates(terms, fit.point.components([r]), max(1, _N_REFINED // rank)):
            start = stretched(problem, rest, term)
            trial = refine(problem, start.components(np.argsort([*others, r])), control)
            fit = min(fit, trial, key=lambda found: found.objective)
    return fit
