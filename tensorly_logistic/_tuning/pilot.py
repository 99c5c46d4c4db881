"""Search on a sample of a very long mode's slices.

Once the other factors are well determined, further slices only repeat the same small problem.
With k times as many, in a tensor of order N, the same prior on a slice is the ridge times
k**((N - 1) / N).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature
from .._objective.problem import Problem
from .._solvers.preconditioner import row_inverse

_CELLS_PER_LOADING = 200  # for other modes; fewer make a quicker but noisier pilot
_FEWEST_CELLS = 1 << 18  # in a smaller pilot, overhead would outweigh the passes saved
_LEAST_SAVING = 4  # times; a smaller saving does not pay for the second fit
_SHORTEST = 1  # times the next longest mode; a shorter sample would pose another kind of problem


def pilot_problem(problem: Problem, rank: int, rng: np.random.Generator) -> Problem | None:
    """Return the problem on enough of the slices, or None if that would save little."""
    cells, mode = problem.cells, int(np.argmax(problem.cells.shape))
    size = cells.shape[mode]
    needed = _CELLS_PER_LOADING * rank * (sum(cells.shape) - size) / cells.information
    share = max(needed, _FEWEST_CELLS / cells.n_observed)
    if share * _LEAST_SAVING > 1 or problem.constraints or (mode,) not in problem.groups:
        return None
    if share * size < _SHORTEST * sorted(cells.shape)[-2]:
        return None
    rows = [np.arange(n) for n in cells.shape]
    rows[mode] = np.sort(rng.choice(size, int(share * size), replace=False))
    sample = cells.restrict(rows)
    return None if sample is None or sample.information <= 0 else replace(problem, cells=sample)


def scaled_up(problem: Problem, l2_reg: float, pilot: Parameters) -> tuple[float, Parameters]:
    """Return the ridge for all slices, and a start that gives each a Newton step from zero."""
    shape, mode = problem.cells.shape, int(np.argmax(problem.cells.shape))
    problem = replace(problem.quick(), l2_reg=l2_reg)
    effects = {m: np.zeros(shape[m]) if m == mode else e for m, e in pilot.effects.items()}
    point = replace(pilot, effects=effects).with_factor([mode], np.zeros((shape[mode], pilot.rank)))
    solve = row_inverse(problem, point, diagonal_curvature(problem, point), (mode,))
    point = point.with_factor([mode], -solve(problem.loss_and_gradient(point)[1].factors[mode]))
    return l2_reg * (shape[mode] / pilot.shape[mode]) ** (1 - 1 / len(shape)), point.balanced()
