"""Starts that lie in another basin, for problems with many optima of similar depth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.parameters import Parameters, cross_gram, unit_columns
from .control import Control
from .joint import refine, tighten
from .lbfgs import descend
from .problem import Problem
from .residual import GLANCE, THOROUGH, Overlaps, residual_terms
from .ridge import stage_control

_SMOOTHING = 3.0  # times the ridge: cells then saturate less, and shallow optima merge
_TIGHTNESS = 0.3  # to which bounds are let out, between none (0) and in force (1)
_FEWEST_RIVALS = 8
_SAME = 0.8  # the cosine above which a term is the component that it was to replace


class Jump(NamedTuple):
    replaces: str
    start: Callable[[Parameters], Parameters | None]  # from the best point so far


def _smoothed(problem: Problem, control: Control, point: Parameters) -> Parameters:
    smoother = replace(problem, l2_reg=_SMOOTHING * problem.l2_reg)
    return refine(smoother, point, stage_control(control)).point


def _loosened(problem: Problem, control: Control, point: Parameters) -> Parameters:
    loose = {g: c.loosened(point.shape[g[0]], _TIGHTNESS) for g, c in problem.constraints.items()}
    point = refine(replace(problem, constraints=loose), point, control.rough(20, 1e-3)).point
    return tighten(problem, point, control.rough(15, 1e-3))


def _with_rival(
    problem: Problem, control: Control, rng: np.random.Generator, turn: int, point: Parameters
) -> Parameters | None:
    """With one component replaced by a different term of what the others leave unexplained.

    Turns go from the weakest component to the strongest, and then on to the next best terms.
    """
    choice, place = divmod(turn, point.rank)
    strengths = Overlaps(problem, point).strengths
    r = int(np.argsort(strengths)[place])
    rest = descend(
        problem, point.scaled(1.0 * (np.arange(point.rank) != r)), control.rough(4, 1e-3)
    ).point
    effort = THOROUGH if strengths[r] < 1 else GLANCE
    terms = residual_terms(problem.for_columns([r]), rest, effort, rng).point
    new, old = ([unit_columns(f) for f in p.factors] for p in (terms, point))
    rivals = np.flatnonzero(np.abs(cross_gram(new, old)[:, r]) < _SAME)
    if len(rivals) <= choice:
        return None
    order = np.arange(point.rank)
    order[r] = point.rank + rivals[choice]
    return rest.joined(terms).components(order)


def jumps_for(
    problem: Problem,
    rank: int,
    new_start: Callable[[], Parameters],
    control: Control,
    rng: np.random.Generator,
) -> list[Jump]:
    if not problem.is_sparse:
        smoothed = partial(_smoothed, problem, control)
        return [Jump("all", lambda _: smoothed(new_start())), Jump("all", smoothed)]
    supports = Jump("supports", partial(_loosened, problem, control))
    turns = range(max(rank, _FEWEST_RIVALS))
    rivals = [Jump("weak", partial(_with_rival, problem, control, rng, turn)) for turn in turns]
    return [supports, Jump("all", lambda _: new_start()), *rivals]
