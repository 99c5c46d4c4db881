"""The penalty that ranks best flattens the log-odds, so a fit stretches them back at its end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.optimize

from .._data.cells.cellwise import CellByCell
from .._forms.parameters import Parameters
from .._kernels.boxes import Indices
from .._models.row_priors import Calibration
from .._objective.problem import Problem
from .._solvers.additive import fit_additive
from .._util.backend import NUMPY, Placement

#: The share of a graph's facts that it is taken not to list. No data can tell it.
UNLISTED = 0.1
_PRIOR = 4.0  # the precision of the log of the slope, which only matters with few held-out ones
_MOST_PASSES = 25


def _on_ones(problem: Problem, ones: Indices) -> Problem:
    cells = problem.cells
    keys = np.sort(np.ravel_multi_index(tuple(ones), cells.shape))
    codes = np.full(len(keys), cells.coding.code_of(1))
    listed = CellByCell(cells.shape, keys, codes, cells.coding).with_numbers(cells.numbers)
    return replace(problem, cells=listed)


def calibration_for(problem: Problem, point: Parameters, held_out: Indices) -> Calibration:
    """Return Platt's (1999) scaling for a point that saw these ones as zeros.

    It gives the chance that an unlisted cell is a one, if ones go unlisted as often as `UNLISTED`
    says. The fitted ones are left out, as their scores are too high.
    """
    ones = problem.cells.listed().nonzero()
    everything = replace(problem, cells=problem.cells.for_scoring()).quick()
    share = len(held_out[0]) / len(ones[0]) / UNLISTED
    parts = [
        (everything, share),
        (_on_ones(problem, ones), -share),
        (_on_ones(problem, held_out), 1),
    ]
    centre = float(np.mean(point.predictor(held_out, Placement(NUMPY)))) * problem.fit_offset

    def at(x: np.ndarray) -> Calibration:
        return Calibration(slope := float(np.exp(x[0])), centre * (1 - slope) + float(x[1]))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        moved, value, gradient = at(x).applied(point), _PRIOR * x[0] ** 2 / 2, _PRIOR * x * [1, 0]
        for part, weight in parts:
            loss, slope = part.loss_and_gradient(moved)
            along = float(np.vdot(slope.factors[0], moved.factors[0]))
            along += sum(slope.effects[mode] @ effect for mode, effect in moved.effects.items())
            along += slope.offset * (moved.offset - centre - x[1])
            value, gradient = (
                value + weight * loss,
                gradient + weight * np.array([along, slope.offset]),
            )
        return value / len(held_out[0]), gradient / len(held_out[0])

    bounds = [(-2, 2), (None, None) if problem.fit_offset else (0, 0)]
    options = {"maxfun": _MOST_PASSES, "gtol": 2e-3, "ftol": 1e-5}
    return at(
        scipy.optimize.minimize(
            evaluate, np.zeros(2), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
    )


def on_all_cells(problem: Problem, point: Parameters, slope: float) -> Calibration:
    """Return the scaling with this slope under which the expected ones are the observed ones."""
    if slope == 1 or not problem.fit_offset:
        return Calibration(slope)
    stretched = point.times(slope)
    whole = Parameters(stretched.offset, [part[:, :-1] for part in stretched.columns()])
    refit = fit_additive(replace(problem, cells=problem.cells.for_scoring()).quick(), whole)
    return Calibration(slope, refit.offset - stretched.offset)
