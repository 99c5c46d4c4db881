"""Any mixture of a matrix's components fits as well, so the start decides which one is found."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._forms.parameters import Parameters
from ..._objective.constraints import NonNegative, Unconstrained
from ..._objective.problem import Problem
from ..._solvers.projected import refine
from ..._solvers.stopping import Stopping
from ..._tuning.ridge import START_RIDGE

_MOST_TURNS = 50  # of varimax, which only has to give a start


def varimax(loadings: np.ndarray) -> np.ndarray:
    """Return the rotation under which the squared loadings vary most (Kaiser, 1958)."""
    rotation = np.eye(loadings.shape[1])
    for _ in range(_MOST_TURNS):
        turned = loadings @ rotation
        left, _, right = np.linalg.svd(loadings.T @ (turned**3 - turned * np.mean(turned**2, 0)))
        rotation = left @ right
    return rotation


def rotated(problem: Problem, point: Parameters) -> Iterator[Parameters]:
    """Yield a matrix's components mixed so that one side is sparse, which fits just as well."""
    if len(point.shape) != 2 or point.rank < 2 or problem.constraints:
        return
    for group in problem.groups:
        if len(group) == 2:
            yield point.with_factor(group, point.factors[0] @ varimax(point.factors[0]))
            continue
        own, other = point.factors[group[0]], point.factors[1 - group[0]]
        basis, triangle = np.linalg.qr(own)
        turn = varimax(basis)
        turned = point.with_factor(group, basis @ turn)
        yield turned.with_factor([1 - group[0]], other @ triangle.T @ turn).balanced()


def as_blocks(
    problem: Problem, point: Parameters, rank: int, stopping: Stopping
) -> Iterator[Parameters]:
    """Yield a matrix's components parted by sign, and briefly refitted without negative loadings.

    A dense fit often holds two blocks as their sum and their difference.
    """
    if len(point.shape) != 2 or point.rank == 0 or problem.constraints:
        return
    parts = replace(point, factors=[np.hstack([f.clip(0), (-f).clip(0)]) for f in point.factors])
    if count := min(rank, np.count_nonzero(parts.weights())):
        signs = dict.fromkeys(problem.groups, NonNegative(Unconstrained()))
        start = parts.components(parts.heaviest_first()[:count]).balanced()
        yield refine(replace(problem, l2_reg=START_RIDGE, constraints=signs), start, stopping).point
