"""Escaping poor supports by replacing one component at a time.

Candidates come from many projected power iterations on what the other components
leave unexplained. They run side by side, as the columns of one sweep.
"""

from __future__ import annotations

import numpy as np

from .._core.parameters import Parameters, cross_gram, unit_columns
from .additive import fit_additive
from .control import Control, Fit
from .joint import refine
from .problem import Problem, group_sum
from .starts import stretched

_N_CANDIDATES = 32
_CHEAP = 1 << 17  # with fewer cells than this, three times as many cost little more
_RIVAL = 0.75  # the share of a component's own least-squares weight that a rival must reach
_ITERATIONS = 6
_SAME = 0.9  # the cosine above which two rank-one terms count as one candidate


def _power_iterations(
    problem: Problem, r: int, rest: Parameters, rng: np.random.Generator
) -> Parameters:
    """Unit terms that meet the constraints of component ``r``."""
    terms = problem.null_model(_N_CANDIDATES * (3 if problem.cells.size < _CHEAP else 1))
    problem = problem.for_columns([r] * terms.rank)
    for group in problem.groups:
        terms = terms.with_factor(group, rng.standard_normal(terms.factors[group[0]].shape))
    # Longest first: that mode's random guess is the least informative, and is never used.
    groups = sorted(problem.groups, key=lambda group: -rest.shape[group[0]])
    for group in groups * _ITERATIONS:
        target = group_sum(problem.pull(rest, terms.factors), group)
        if group in problem.constraints:
            target = problem.constraints[group].project(target, np.ones(target.shape))
        terms = terms.with_factor(group, unit_columns(target))
    return terms


def _candidates(
    problem: Problem, rest: Parameters, terms: Parameters, count: int
) -> list[Parameters]:
    """The best distinct rivals of the last term, with weights by least squares."""
    units = [unit_columns(factor) for factor in terms.factors]
    overlap = np.sum(units[0] * problem.pull(rest, units)[0], axis=0)
    cosines, chosen = cross_gram(units, units), [terms.rank - 1]
    for k in np.argsort(-overlap):
        promising = overlap[k] > max(_RIVAL * overlap[-1], 0)
        if promising and len(chosen) <= count and cosines[k, chosen].max() < _SAME:
            chosen.append(k)
    curvature = problem.link.curvature_bound * problem.cells.n_observed / problem.cells.size
    return [
        Parameters(0.0, units).components([k]).scaled(overlap[k] / curvature) for k in chosen[1:]
    ]


def reseed(
    problem: Problem, fit: Fit, control: Control, rng: np.random.Generator, effort: int
) -> Fit:
    """Try about ``effort`` replacements, and keep those that lower the objective."""
    rank = fit.point.rank
    for r in reversed(range(rank)):
        others = [k for k in range(rank) if k != r]
        rest = fit_additive(problem, fit.point.components(others))
        terms = _power_iterations(problem, r, rest, rng)
        terms = terms.joined(fit.point.components([r]))
        for term in _candidates(problem, rest, terms, max(1, effort // rank)):
            start = stretched(problem, rest, term).components(np.argsort([*others, r]))
            fit = min(fit, refine(problem, start, control), key=lambda found: found.objective)
    return fit
