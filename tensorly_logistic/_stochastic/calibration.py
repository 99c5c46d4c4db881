"""The penalty that ranks best flattens the log-odds, so a fit stretches them back at its end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import expit

from .._data.cells.base import Observations
from .._data.cells.expanded import some_fibres
from .._data.cells.listed import Listed
from .._families.codings import MISSING
from .._families.links import SATURATION
from .._forms.cp import values_at
from .._forms.parameters import Parameters
from .._kernels.boxes import Indices
from .._models.fit_record import Calibration
from .._objective.problem import Problem
from .._solvers.additive import fit_additive
from .._util.backend import NUMPY

_PRIOR = 4.0  # the precision of the log of the slope, which only matters with few held-out ones
_SCORES, _STEP = np.linspace(-SATURATION, SATURATION, 4097, retstep=True)  # the centres of bins


class _Tally(NamedTuple):
    """This holds by bin the cells that a fit saw as zeros. Its own ones score too high to count."""

    zeros: np.ndarray
    held_out: np.ndarray
    share: float  # of the listed ones that are held out


def _by_bin(scores: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    bins = (scores.clip(-SATURATION, SATURATION) / _STEP + len(_SCORES) / 2).astype(int)
    return np.bincount(bins.ravel(), np.broadcast_to(weights, bins.shape).ravel(), len(_SCORES))


def _zeros_by_bin(cells: Observations, point: Parameters) -> np.ndarray:
    stride, total = 1, np.zeros(len(_SCORES))
    if cells.is_sample and cells.listed().listing.zeros_along:
        cells, stride = some_fibres(cells)  # a sample of cells has too few of the highest zeros
    for _, stored, (scores,) in cells.pieces_with([point.columns()]):
        piece = stored.unpacked(NUMPY, cells.coding)
        total += _by_bin(scores, piece.weighted(1 - piece.values))
    return total * stride


def _tally(cells: Observations, listed: Listed, point: Parameters, held_out: Indices) -> _Tally:
    weights = cells.numbers.at(held_out).weights
    ones = _by_bin(values_at(point.columns(), held_out), 1.0 if weights is None else weights)
    share = len(held_out[0]) / len(listed.nonzero()[0])
    return _Tally(_zeros_by_bin(cells, point), ones, share)


def _softplus(x: np.ndarray | float) -> np.ndarray:
    return np.logaddexp(0, x)


def _loss_if_listed(tally: _Tally, log_odds: np.ndarray) -> float:
    """Return the loss, given by bin the log-odds that a cell is listed as a one."""
    held_out = log_odds + math.log(tally.share)
    return float(tally.held_out @ _softplus(-held_out) + tally.zeros @ _softplus(held_out))


def _loss_if_unlisted(tally: _Tally, log_odds: np.ndarray, unlisted: float) -> float:
    """Return the loss, given by bin the log-odds that a zero is a fact, and those of the share.

    Where nearly all cells are facts, each zero is an unlisted one. So the ratio of zeros to
    held-out ones levels off at the highest scores, which gives the share (Elkan and Noto, 2008).
    """
    hidden = unlisted - math.log(tally.share)  # the log-odds that an unfitted fact shows as a zero
    any_fact = log_odds + _softplus(-hidden)
    of_ones = tally.held_out @ (_softplus(-any_fact) + _softplus(hidden))
    of_zeros = tally.zeros @ (_softplus(any_fact) - _softplus(log_odds))
    uniform_prior = _softplus(unlisted) + _softplus(-unlisted)
    return float(of_ones + of_zeros + uniform_prior)


def _likeliest(
    tally: _Tally, loss: Callable[..., float], n_unknowns: int
) -> tuple[float, Calibration]:
    """Return the least loss and its scaling. The unknowns are slope, shift and unlisted share."""
    centre = float(np.average(_SCORES, weights=tally.held_out))

    def at(x: np.ndarray) -> Calibration:
        slope = math.exp(x[0])
        shift = float(centre * (1 - slope) + x[1]) if len(x) > 1 else 0.0
        return Calibration(slope, shift, *expit(x[2:]).tolist())

    def objective(x: np.ndarray) -> float:
        scaling = at(x)
        return loss(tally, scaling.slope * _SCORES + scaling.shift, *x[2:]) + _PRIOR * x[0] ** 2 / 2

    bounds = [(-2, 2), (None, None), (None, None)][:n_unknowns]
    best = scipy.optimize.minimize(objective, np.zeros(n_unknowns), jac="3-point", bounds=bounds)
    return best.fun, at(best.x)


def _may_predict_unlisted(problem: Problem, listed: Listed) -> bool:
    """Tell whether the cells in question are a graph's unlisted ones, as none is marked missing."""
    listing, filters = listed
    has_holes = bool(filters) or np.any(listing.codes == MISSING)
    return bool(listing.zeros_along) and problem.fit_offset and not has_holes


def calibration_for(
    problem: Problem, listed: Listed, point: Parameters, held_out: Indices
) -> Calibration:
    """Return Platt's (1999) scaling for a point that saw these ones as zeros.

    It is for unlisted facts only if the data show some, as their share is unknown otherwise.
    """
    tally = _tally(problem.cells.for_scoring(), listed, point, held_out)
    found = [_likeliest(tally, _loss_if_listed, 1 + problem.fit_offset)]
    if _may_predict_unlisted(problem, listed):
        found.append(_likeliest(tally, _loss_if_unlisted, 3))
    return min(found, key=lambda pair: pair[0])[1]


def on_all_cells(problem: Problem, point: Parameters, slope: float) -> Calibration:
    """Return the scaling with this slope under which the expected ones are the observed ones."""
    if slope == 1 or not problem.fit_offset:
        return Calibration(slope)
    stretched = point.times(slope)
    whole = Parameters(stretched.offset, [part[:, :-1] for part in stretched.columns()])
    refit = fit_additive(replace(problem, cells=problem.cells.for_scoring()).quick(), whole)
    return Calibration(slope, refit.offset - stretched.offset)
