"""The paper's power methods cluster many rank-one fits into components."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters, unit_columns
from .._objective.problem import Problem
from .._objective.problem_variants import constrained_like, for_columns
from .additive import fit_additive
from .mm import majorise_minimise
from .projected import project
from .stopping import Fit, Stopping

_SAME_VECTOR = 0.5  # unit vectors this close, up to sign, lead to the same component
_MOST_STARTS = 30  # the paper's rank**3 starts gain little beyond this, at a fit each
_EXTRA_STARTS = 3  # for a component that clustering does not supply


def default_n_starts(rank: int) -> int:
    return min(max(10, rank**3), max(_MOST_STARTS, 2 * rank))


class _Candidate(NamedTuple):
    start: Parameters
    point: Parameters


def _alike(first: Parameters, second: Parameters) -> bool:
    pairs = zip(first.factors, second.factors, strict=True)
    cosines = [abs(np.vdot(unit_columns(a), unit_columns(b))) for a, b in pairs if len(a) > 1]
    return bool(2 - 2 * max(cosines, default=1) <= _SAME_VECTOR**2)


def _candidates(
    problem: Problem, new_start: Callable[[], Parameters], n_starts: int, stopping: Stopping
) -> list[_Candidate]:
    """Return rank-one fits, heaviest first."""
    starts = [project(problem, new_start()) for _ in range(n_starts)]
    fits = [
        _Candidate(start, majorise_minimise(problem, start, stopping).point) for start in starts
    ]
    return sorted(fits, key=lambda candidate: -candidate.point.weights()[0])


def _add_term(
    problem: Problem,
    found: Fit,
    candidate: Parameters | None,
    new_start: Callable[[], Parameters],
    stopping: Stopping,
) -> Fit:
    """Append a clustered term or, failing that, one fitted with the others held fixed."""
    if candidate is not None:
        point = fit_additive(problem, found.point.joined(candidate))
        if (objective := problem.objective(point)) < found.objective:
            return Fit(point, objective, [objective], found.status)
    starts = [project(problem, new_start()).scaled(0.3) for _ in range(_EXTRA_STARTS)]
    fits = [
        majorise_minimise(problem, found.point.joined(s), stopping, slice(-1, None)) for s in starts
    ]
    fits.append(found._replace(point=found.point.joined(starts[0].scaled(0.0))))
    best = min(fits, key=lambda fit: fit.objective)
    status = found.status if best.status == "converged" else best.status
    return Fit(best.point, best.objective, [best.objective], status)


def power_method(
    problem: Problem,
    rank: int,
    new_start: Callable[[], Parameters],
    n_starts: int,
    stopping: Stopping,
) -> Fit:
    """Return the fit. Its history is the leading term's, then a value for each added term."""
    problem = problem.precise_to(stopping.tol)
    quiet = stopping.rough((stopping.n_iter_max, stopping.tol))

    def padded(point: Parameters) -> Parameters:
        return point.joined(problem.null_model(rank - point.rank))

    watched = replace(
        stopping, watch=lambda get, value: stopping.watch(lambda: padded(get()), value)
    )
    single = for_columns(problem, [0])
    pool = _candidates(single, new_start, n_starts, quiet)
    fit = majorise_minimise(single, pool[0].start, watched)
    while fit.point.rank < rank and fit.status != "stopped":
        previous, single = single, for_columns(problem, [fit.point.rank])
        if not constrained_like(single, previous):
            pool = _candidates(single, new_start, n_starts, quiet)
        terms = [fit.point.components([r]) for r in range(fit.point.rank)]
        pool = [c for c in pool if not any(_alike(c.point, term) for term in terms)]
        heaviest = pool.pop(0).point if pool else None
        fit = _add_term(single, fit, heaviest, new_start, quiet).after(fit)
        if watched.reports(fit.point, fit.objective):
            fit = fit._replace(status="stopped")
    return fit._replace(point=padded(fit.point))


def power_from(problem: Problem, start: Parameters, stopping: Stopping) -> Fit:
    """Given every component, take power steps on each in turn with the others held fixed."""
    problem = problem.precise_to(stopping.tol)
    fit = Fit(start, problem.objective(start), [], "exhausted")
    for _ in range(stopping.n_iter_max):
        before = fit
        for r in range(start.rank):
            step = stopping.rough((1, stopping.tol))
            fit = majorise_minimise(for_columns(problem, [r]), fit.point, step, slice(r, r + 1))
        fit = fit._replace(history=[*before.history, fit.objective], status="exhausted")
        if stopping.reports(fit.point, fit.objective):
            return fit._replace(status="stopped")
        if before.objective - fit.objective <= stopping.tol * before.objective:
            return fit._replace(status="converged")
    return fit
