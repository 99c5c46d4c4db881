"""The penalty that ranks best flattens the log-odds, so a fit stretches them back at its end."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.optimize

from .._data.cells.cellwise import CellByCell
from .._families.base import Cells
from .._forms.parameters import Parameters
from .._kernels.boxes import Indices
from .._kernels.rules import Outputs, Rule
from .._models.row_priors import Calibration
from .._objective.problem import Problem
from .._solvers.additive import fit_additive
from .._util.backend import NUMPY, Ops, Placement, Tensor

_PRIOR = 4.0  # the precision of the log of the slope, which only matters with few held-out ones
_MOST_PASSES = 25


def _on_ones(problem: Problem, ones: Indices) -> Problem:
    cells = problem.cells
    keys = np.sort(np.ravel_multi_index(tuple(ones), cells.shape))
    codes = np.full(len(keys), cells.coding.code_of(1))
    listed = CellByCell(cells.shape, keys, codes, cells.coding).with_numbers(cells.numbers)
    return replace(problem, cells=listed)


@dataclass(frozen=True)
class _PartlyListed(Rule):
    """This is the loss where a true cell shows as a zero with the chance ``hidden``."""

    hidden: float

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        predictors = inputs[0], inputs[0] + math.log(self.hidden + 1e-30)
        usual, excused = (self.family.excess_and_slope(ops, cells, each) for each in predictors)
        loss, slope = (
            cells.weighted(a - (1 - cells.values) * b) for a, b in zip(usual, excused, strict=True)
        )
        return loss, [slope]


def calibration_for(
    problem: Problem, point: Parameters, held_out: Indices, unlisted: float
) -> Calibration:
    """Return Platt's (1999) scaling for a point that saw these ones as zeros.

    The fitted ones are left out, as their scores are too high. If the share ``unlisted`` of all
    ones hides among the zeros, the result gives the chance that a zero is one of those.
    """
    ones, count = problem.cells.listed().nonzero(), len(held_out[0])
    everything = replace(problem, cells=problem.cells.for_scoring()).quick()
    parts = [(everything, 1), (_on_ones(problem, ones), -1), (_on_ones(problem, held_out), 1)]
    hidden = unlisted / (unlisted + (1 - unlisted) * count / len(ones[0]))
    centre = float(np.mean(point.predictor(held_out, Placement(NUMPY)))) * problem.fit_offset

    def at(x: np.ndarray) -> Calibration:
        return Calibration(slope := float(np.exp(x[0])), float(centre * (1 - slope) + x[1]))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        moved, totals = at(x).applied(point), np.zeros(3)
        for part, sign in parts:
            loss, ((first, *_),) = part.sweep(partial(_PartlyListed, hidden=hidden), moved, None)
            totals += sign * np.array(
                [loss, np.vdot(first, moved.columns()[0]), first[:, -1].sum()]
            )
        value, along, level = totals
        gradient = [along - (centre + x[1]) * level + _PRIOR * x[0], level]
        return (value + _PRIOR * x[0] ** 2 / 2) / count, np.array(gradient) / count

    bounds = [(-2, 2), (None, None) if problem.fit_offset else (0, 0)]
    options = {"maxfun": _MOST_PASSES, "gtol": 2e-3, "ftol": 1e-5}
    found = at(
        scipy.optimize.minimize(
            evaluate, np.zeros(2), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
    )
    return found._replace(shift=found.shift + math.log(hidden or 1) * problem.fit_offset)


def on_all_cells(problem: Problem, point: Parameters, slope: float) -> Calibration:
    """Return the scaling with this slope under which the expected ones are the observed ones."""
    if slope == 1 or not problem.fit_offset:
        return Calibration(slope)
    stretched = point.times(slope)
    whole = Parameters(stretched.offset, [part[:, :-1] for part in stretched.columns()])
    refit = fit_additive(replace(problem, cells=problem.cells.for_scoring()).quick(), whole)
    return Calibration(slope, refit.offset - stretched.offset)
