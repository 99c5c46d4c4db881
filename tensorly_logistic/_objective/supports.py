"""Shrink a sparse problem to the rows that any component uses.

Elsewhere the predictor is just the offset, so those cells enter only through their histogram.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._forms.parameters import Parameters
from .._kernels.stored import Stored
from .._util.backend import NUMPY
from .problem import FEWEST_FOR_SINGLE, Problem
from .problem_variants import sparsities

_LARGEST_SHARE = 0.5  # of the cells; above this, copying them costs more than it saves


def _without(whole: Any, part: Any) -> Stored:
    """Return a histogram less that of a part of its cells."""
    counts = np.array(whole.counts, float)
    counts[(part.codes[:, None] == whole.codes).argmax(axis=1)] -= part.counts
    return whole._replace(counts=counts)


class Supports:
    """This cuts a problem and a point down to the point's supports, where that is faster."""

    def __init__(self, problem: Problem, point: Parameters) -> None:
        self.problem, self.point, self._shape = problem, point, point.shape
        self._rows: list[np.ndarray] | None = None
        sparse = [mode for group in sparsities(problem) for mode in group]
        cells = problem.cells
        if not sparse or point.effects or cells.size < FEWEST_FOR_SINGLE:
            return
        if (everything := cells.histogram) is None or problem.floor:
            return
        rows = [
            np.flatnonzero(factor.any(axis=1)) if mode in sparse else np.arange(len(factor))
            for mode, factor in enumerate(point.factors)
        ]
        worthwhile = 0 < math.prod(map(len, rows)) <= _LARGEST_SHARE * cells.size
        if worthwhile and (inside := cells.restrict(rows)) is not None:
            outside = _without(everything, inside.histogram).unpacked(NUMPY, cells.coding)
            self.problem, self._rows = replace(problem, cells=inside, outside=outside), rows
            self.point = replace(
                point, factors=[f[r] for f, r in zip(point.factors, rows, strict=True)]
            )

    def expand(self, point: Parameters) -> Parameters:
        """Put back the rows of zeros."""
        if self._rows is None:
            return point
        factors = [
            np.zeros((n, f.shape[1])) for n, f in zip(self._shape, point.factors, strict=True)
        ]
        for factor, rows, values in zip(factors, self._rows, point.factors, strict=True):
            factor[rows] = values
        return replace(point, factors=factors)


def sparse_objective(problem: Problem, point: Parameters) -> float:
    supports = Supports(problem, point)
    return supports.problem.objective(supports.point)
