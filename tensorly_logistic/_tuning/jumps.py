"""A jump is a start in another basin, for problems with many optima of similar depth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Parameters, cross_gram, unit_columns
from .._objective.derivatives import without_negligible
from .._objective.problem import Problem
from .._objective.problem_variants import for_columns, is_sparse
from .._solvers.lbfgs import descend
from .._solvers.projected import refine, tighten
from .._solvers.stopping import BRIEF, STAGE, Stopping
from .residual import GLANCE, SAME, THOROUGH, Overlaps, residual_terms

# Times the ridge: cells then saturate less, and shallow optima merge. The second serves only if
# all components survive it.
_SMOOTHING = (3.0, 7.0)
_TIGHTNESS = 0.3  # of loosened bounds: at 0 supports start anew, and at 1 they cannot move
_FEWEST_RIVALS = 8  # at a low rank, more find weaker sparse signals, at a fit each


class Jump(NamedTuple):
    replaces: str
    start: Callable[[Parameters], Parameters | None]  # from the best point so far


def _smoothed(problem: Problem, stopping: Stopping, point: Parameters) -> Parameters:
    for factor in _SMOOTHING:
        smoother = replace(problem, l2_reg=factor * problem.l2_reg)
        fit = refine(smoother, point, stopping.rough(STAGE))
        if factor > _SMOOTHING[0] and not without_negligible(smoother, fit.point).weights().all():
            break
        point = fit.point
    return point


def _loosened(problem: Problem, stopping: Stopping, point: Parameters) -> Parameters:
    loose = {g: c.loosened(point.shape[g[0]], _TIGHTNESS) for g, c in problem.constraints.items()}
    point = refine(replace(problem, constraints=loose), point, stopping.rough(BRIEF)).point
    return tighten(problem, point, stopping.rough(BRIEF))


def _with_rival(
    problem: Problem, stopping: Stopping, rng: np.random.Generator, turn: int, point: Parameters
) -> Parameters | None:
    """Return the point with one component replaced by another term of the rest's residual.

    Turns go from the weakest component to the strongest, and then on to the next best terms.
    """
    choice, place = divmod(turn, point.rank)
    strengths = Overlaps(problem, point).strengths
    r = int(np.argsort(strengths)[place])
    rest = descend(
        problem, point.scaled(1.0 * (np.arange(point.rank) != r)), stopping.rough(BRIEF)
    ).point
    effort = THOROUGH if strengths[r] < 1 else GLANCE
    terms = residual_terms(for_columns(problem, [r]), rest, effort, rng).point
    new, old = ([unit_columns(f) for f in p.factors] for p in (terms, point))
    rivals = np.flatnonzero(np.abs(cross_gram(new, old)[:, r]) < SAME)
    if len(rivals) <= choice:
        return None
    order = np.arange(point.rank)
    order[r] = point.rank + rivals[choice]
    return rest.joined(terms).components(order)


def jumps_for(
    problem: Problem,
    rank: int,
    new_start: Callable[[], Parameters],
    stopping: Stopping,
    rng: np.random.Generator,
) -> list[Jump]:
    if not is_sparse(problem):
        smoothed = partial(_smoothed, problem, stopping)
        afresh = Jump("all", lambda _: smoothed(new_start()))
        return [afresh, Jump("all", smoothed), afresh]
    supports = Jump("supports", partial(_loosened, problem, stopping))
    turns = range(max(rank, _FEWEST_RIVALS))
    rivals = [Jump("weak", partial(_with_rival, problem, stopping, rng, turn)) for turn in turns]
    return [supports, Jump("all", lambda _: new_start()), *rivals]
