"""Leave a poor optimum of a model whose terms cannot be exchanged one by one.

A Tucker core ties all columns together, and shared modes tie them in pairs. Such a model grows by
the residual's best term, is fitted roughly, and is cut back to its rank where that costs least.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np

from .._forms.parameters import Parameters, SharedModes, partners
from .._forms.tucker_parameters import TuckerParameters, symmetrised
from .._objective.problem import Problem
from .._solvers.projected import refine
from .._solvers.stopping import BRIEF, Fit, Stopping
from .exchange import Searcher, SearchResult
from .plan import REVERSE
from .residual import GLANCE, THOROUGH, Terms, residual_terms

_MOST_TERMS = 1024  # of a core written out; with more, a look costs more than the fit
_MOST_ROUNDS = 8


def _look(problem: Problem, point: Parameters, rng: np.random.Generator) -> Terms | None:
    """Return the best terms of the residual, in which no mode is tied to another."""
    terms = [part[:, : -1 - len(point.effects)] for part in point.cp_columns()]
    if terms[0].shape[1] > _MOST_TERMS:
        return None
    untied = replace(problem, groups=tuple((m,) for m in range(len(terms))), constraints={})
    as_cp = Parameters(point.offset, terms, point.effects)
    found = residual_terms(untied, as_cp, GLANCE, rng)
    return (
        found if found.best > 1 or _is_full(point) else residual_terms(untied, as_cp, THOROUGH, rng)
    )


def _is_full(point: Parameters) -> bool:
    """Tell whether no direction has vanished, or in shared modes no whole pair."""
    if point.cores:
        return point.rank_in_use() == tuple(
            point.cores[0].shape[m] for m in sorted(point.free_modes)
        )
    return bool(np.all(point.weights() + point.weights()[partners(point.rank)] > 0))


def _with_pair(
    problem: Problem, shared: SharedModes, point: Parameters, term: Parameters, stopping: Stopping
) -> Parameters | None:
    """Return the point with the term and its reverse in the place of the pair needed least."""
    entities = np.hstack([term.factors[mode] for mode in shared])
    pair = replace(term.components([0, 0]), shared=shared).with_factor(shared, entities)
    larger = replace(
        point, shared=shared, factors=pair.scaled(np.array([1, REVERSE])).joined(point).factors
    )
    larger, pairs = refine(problem, larger, stopping).point, np.arange(larger.rank) // 2
    rests = [larger.components(pairs != k) for k in range(larger.rank // 2)]
    best = min(rests, key=problem.objective)
    return None if best is rests[0] else best


def _with_directions(
    problem: Problem, point: TuckerParameters, term: Parameters, stopping: Stopping
) -> Parameters:
    """Return the leading part of the fit whose factors have the term's columns too."""
    factors, places = list(point.factors), [column[:, 0] for column in term.factors]
    for group in point.groups:
        wider = np.hstack([point.factors[group[0]], *(term.factors[mode] for mode in group)])
        for place, mode in enumerate(group, -len(group)):
            factors[mode], places[mode] = wider, np.eye(wider.shape[1])[place]
    core = symmetrised(reduce(np.multiply.outer, places), point.symmetric)
    core[leading := tuple(map(slice, point.core.shape))] += point.core
    larger = refine(problem, replace(point, factors=factors, cores=[core]), stopping).point
    found = cast(TuckerParameters, larger).canonical()
    kept = [factor[:, rows] for factor, rows in zip(found.factors, leading, strict=True)]
    return replace(found, factors=kept, cores=[found.core[leading]]).balanced()


def _regrown(
    problem: Problem, point: Parameters, term: Parameters, stopping: Stopping
) -> Parameters | None:
    if isinstance(point, TuckerParameters):
        return _with_directions(problem, point, term, stopping)
    return _with_pair(problem, cast(SharedModes, problem.shared), point, term, stopping)


def regrow(
    problem: Problem, fit: Fit, stopping: Stopping, rng: np.random.Generator
) -> SearchResult:
    """Return the best rough fit that regrowing reaches. Under constraints it only looks."""
    searcher = Searcher(problem := problem.quick(), fit, stopping)
    strength = None
    for _ in range(_MOST_ROUNDS):
        point = searcher.fit.point
        if (terms := _look(problem, point, rng)) is None:
            break
        strength = terms.best
        if strength <= _is_full(point) or problem.constraints:  # spare room takes any term
            break
        start = _regrown(problem, point, terms.point.components([0]), stopping.rough(BRIEF))
        if start is None or not searcher.improved_by(start, ["weak"]):
            break
    return SearchResult(searcher.fit if searcher.exchanges else fit, searcher.exchanges, strength)
