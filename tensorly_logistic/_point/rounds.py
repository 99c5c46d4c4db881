"""A stochastic fit runs in rounds, is judged on held-out ones, and is calibrated at the end.

A round is a few epochs. In each, a copy of the fit tries a higher or a lower penalty, and takes
over if it ranks the held-out ones clearly better. When rounds bring no more, the last epochs see
all ones. The penalty that ranks best flattens the log-odds, so they are then stretched back.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import expit

from .._cells.base import Observations
from .._cells.listed import FibreIndex, some_fibres
from .._cells.listing import Listed, fibre_keys
from .._cells.rules import Indices
from .._cells.splits import Folds
from .._families.base import MISSING
from .._families.binary import SATURATION
from .._forms.forms import row_products, values_at
from .._forms.point import Parameters
from .._model.record import Calibration, FitRecord
from .._objective.problem import Problem, can_flip
from .._util.backend import NUMPY, Placement
from .._util.listed_numbers import find
from .._util.threads import map_in_order
from .adagrad import Adagrad, Minibatches, directions
from .descent import base_model, fit_additive, project
from .lbfgs import Fit
from .starts import SearchPlan, Stream

_MOST_HELD_OUT = 2000  # more judge a round more surely, but take longer to rank
_FEWEST_FOLDS = 10  # so that small graphs keep nine tenths of their ones for training
_BLOCK_CELLS = 1 << 24  # a byte each
_TILE_FIBRES, _TILE_SLICES = 128, 2048  # so that one reading of a long factor serves many fibres

_PRIOR = 4.0  # the precision of the log of the slope, which only matters with few held-out ones
_SCORES, _STEP = np.linspace(-SATURATION, SATURATION, 4097, retstep=True)  # the centres of bins

_FIRST_PENALTY = 0.1  # each doubling away from the best one costs a round
_PENALTY_STEP = 2.0  # smaller steps end nearer the best, but differ by less than noise
_ROUND = 3  # epochs; longer rounds compare more surely, but adapt more slowly
_PATIENCE = 3  # rounds, which together must gain a standard error
_FINAL_SHARE = 0.25  # of all epochs, which see the held-out ones but cannot be judged
_START_SCALE = 0.05  # larger starts leave noise in rare rows, and smaller ones stall
_MOST_SPECTRAL = 16  # components; beyond, a spectral start costs more than it saves


def _count_rivals(
    left: np.ndarray, right: np.ndarray, effect: np.ndarray, own: np.ndarray, is_zero: np.ndarray
) -> np.ndarray:
    """Count in each row of ``left @ right.T + effect`` the zeros as high as ``own``."""
    bar = ((left @ right[own].T).diagonal() + effect[own])[:, None]
    counts = np.zeros(len(left), int)
    for start in range(0, len(right), _TILE_SLICES):
        tile = slice(start, start + _TILE_SLICES)
        scores = left @ right[tile].T
        scores += effect[tile]
        counts += ((scores >= bar) & is_zero[:, tile]).sum(axis=1, dtype=np.uint16)
    return counts


class HeldOutOnes:
    """Each of these ones is ranked among the zeros of its fibre, in each direction."""

    def __init__(self, problem: Problem, cells: Listed, rng: np.random.Generator) -> None:
        listing, ones = cells.listing, cells.nonzero()
        # Under shared modes a fact's reverse is evidence for it, as it will be for new facts.
        groups = [g for g in problem.groups if g is not problem.shared]
        groups += [(mode,) for mode in problem.shared or ()]
        n_folds = int(np.clip(len(ones[0]) // _MOST_HELD_OUT, _FEWEST_FOLDS, 1 << 15))
        folds = Folds(listing.shape, groups, n_folds, rng).of(ones)
        chosen = np.flatnonzero(folds == folds.min())
        self.ones = [index[chosen] for index in ones]
        keys = fibre_keys(self.ones, listing.shape)
        rest = listing.selected(lambda at: ~find(keys, fibre_keys(at, listing.shape))[1])
        self.rest = Listed(rest, cells.filters) if len(chosen) < len(folds) else cells
        self._zero, self._blocks = listing.coding.code_of(0), []
        for mode in directions(listing):
            index, own = FibreIndex(listing, mode), np.arange(len(chosen))
            height = int(np.clip(_BLOCK_CELLS // listing.shape[mode], 1, _TILE_FIBRES))
            self._blocks += [(index, own[k : k + height]) for k in range(0, len(own), height)]

    def ranks(self, point: Parameters) -> np.ndarray:
        """Return the ranks. Ties count against a one, so that a constant model ranks badly."""
        factors = [factor.astype("float32", copy=False) for factor in point.factors]
        effects = [np.zeros(n, "float32") for n in point.shape]
        for mode, effect in point.effects.items():
            effects[mode][:] = effect

        def rank(block: tuple[FibreIndex, np.ndarray]) -> np.ndarray:
            index, cells = block[0], [each[block[1]] for each in self.ones]
            mode = index.mode
            left = row_products(factors, {m: i for m, i in enumerate(cells) if m != mode})
            is_zero = index.bundle(fibre_keys(cells, point.shape, mode)).codes == self._zero
            return 1 + _count_rivals(left, factors[mode], effects[mode], cells[mode], is_zero)

        return np.concatenate(list(map_in_order(rank, self._blocks)))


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
) -> tuple[float, float, list[float]]:
    """Return the least loss, its slope and any share. The unknowns are slope, shift and share."""
    centre = float(np.average(_SCORES, weights=tally.held_out))

    def objective(x: np.ndarray) -> float:
        slope = math.exp(x[0])
        shift = centre * (1 - slope) + x[1] if len(x) > 1 else 0.0
        return loss(tally, slope * _SCORES + shift, *x[2:]) + _PRIOR * x[0] ** 2 / 2

    bounds = [(-2, 2), (None, None), (None, None)][:n_unknowns]
    best = scipy.optimize.minimize(objective, np.zeros(n_unknowns), jac="3-point", bounds=bounds)
    return best.fun, math.exp(best.x[0]), expit(best.x[2:]).tolist()


def _may_have_unlisted(problem: Problem, listed: Listed) -> bool:
    """Tell whether the cells in question are a graph's unlisted ones, as none is marked missing."""
    listing, filters = listed
    has_holes = bool(filters) or np.any(listing.codes == MISSING)
    return bool(listing.zeros_along) and problem.fit_offset and not has_holes


def _unlisted_share(tally: _Tally) -> float | None:
    """Return the share of facts that is unlisted, or None unless the data show some."""
    loss, _, (share,) = _likeliest(tally, _loss_if_unlisted, 3)
    return share if loss < _likeliest(tally, _loss_if_listed, 2)[0] else None


def _unlisted_curve(tally: _Tally, zeros: np.ndarray) -> np.ndarray:
    """Return rising scores, and at each the listed ones that rank as one of the ``zeros`` does.

    Held-out ones rank among the zeros as unlisted facts do. Their ratio is made monotone, and
    carried by rank from the model that never saw them to the one whose zeros are given by bin.
    """
    totals = tally.zeros + tally.held_out
    used = np.flatnonzero(totals)
    shares = tally.held_out[used] / totals[used]
    shares = scipy.optimize.isotonic_regression(shares, weights=totals[used]).x
    ratios = shares / (1 - shares).clip(1e-6) / tally.share

    def above(counts: np.ndarray) -> np.ndarray:
        return np.cumsum(counts[::-1])[::-1] - counts / 2

    bins = np.flatnonzero(zeros)
    return np.array(
        [_SCORES[bins], np.interp(-above(zeros)[bins], -above(tally.zeros)[used], ratios)]
    )


def on_all_cells(problem: Problem, point: Parameters, slope: float) -> Calibration:
    """Return the scaling with this slope under which the expected ones are the observed ones."""
    if slope == 1 or not problem.fit_offset:
        return Calibration(slope)
    stretched = point.times(slope)
    whole = Parameters(stretched.offset, [part[:, :-1] for part in stretched.columns()])
    refit = fit_additive(replace(problem, cells=problem.cells.for_scoring()).quick(), whole)
    return Calibration(slope, refit.offset - stretched.offset)


class _State(NamedTuple):
    steps: Adagrad
    l2_reg: float
    epochs: list[tuple[Parameters, float]]  # the average and the objective after the latest ones
    merits: np.ndarray  # the reciprocal ranks of the held-out ones


def _clear_gain(before: np.ndarray, after: np.ndarray) -> float:
    """Return the mean gain, less its standard error."""
    gains = after - before
    return float(gains.mean() - gains.std() / math.sqrt(len(gains)))


def _is_informed(plan: SearchPlan) -> bool:
    """Tell whether to start from the data, which matters only among few components."""
    return not isinstance(plan.init, str) or (plan.init == "svd" and plan.rank <= _MOST_SPECTRAL)


def _start(problem: Problem, plan: SearchPlan) -> Parameters:
    if _is_informed(plan):
        return project(problem.quick(), next(plan.starts(problem)))
    rng, point = plan.rng(Stream.STARTS), base_model(problem.quick())
    for group in problem.groups:
        draws = rng.standard_normal((point.shape[group[0]], plan.rank), np.float32) * _START_SCALE
        point = point.with_factor(group, draws if can_flip(problem, group) else np.abs(draws))
    return point


def _finished(problem: Problem, point: Parameters) -> Parameters:
    """Refit offset and effects: batches count a one in each direction, but most zeros in one."""
    point = replace(point, factors=[factor.astype(float) for factor in point.factors])
    return fit_additive(problem.quick(), point) if point.effects or problem.fit_offset else point


class _Run:
    def __init__(self, problem: Problem, plan: SearchPlan, home: Placement) -> None:
        self._plan, self._stopping, self._rng = plan, plan.stopping, plan.rng(Stream.SEARCH)
        self._cells = problem.cells.listed()
        self._held_out = HeldOutOnes(problem, self._cells, plan.rng(Stream.VALIDATION))
        self._batches = Minibatches(self._held_out.rest, problem.cells.numbers.weights)
        steps = Adagrad(problem, _start(problem, plan), home)
        l2_reg = _FIRST_PENALTY if plan.l2_reg is None else plan.l2_reg
        if _is_informed(plan):  # or the first, longest steps would undo it
            steps.epoch(self._batches, l2_reg, self._rng, rate=0.0)
        self.state = _State(steps, l2_reg, [], self._merits(steps))
        self.history: list[float] = []

    def _merits(self, steps: Adagrad) -> np.ndarray:
        return 1 / self._held_out.ranks(steps.average)

    def _advanced(self, l2_reg: float, n_epochs: int, seed: int) -> _State:
        steps, rng, epochs = self.state.steps.copy(), np.random.default_rng(seed), []
        for _ in range(n_epochs):
            objective = steps.epoch(self._batches, l2_reg, rng)
            epochs.append((steps.average, objective))
            self._stopping.tick(lambda: steps.average, objective)
        return _State(steps, l2_reg, epochs, self._merits(steps))

    def _is_stopped_by(self, epochs: list[tuple[Parameters, float]]) -> bool:
        for point, objective in epochs:
            self.history.append(objective)
            if self._stopping.watch(partial(replace, point), objective):
                self.state.steps.average = point
                return True
        return False

    def _has_settled(self, merits: list[np.ndarray]) -> bool:
        if len(merits) <= _PATIENCE or not self._stopping.tol:
            return False
        least = self._stopping.tol * _PATIENCE * _ROUND * merits[-1].mean()
        return bool(_clear_gain(merits[-1 - _PATIENCE], merits[-1]) <= least)

    def search(self) -> str:
        """Take rounds without the held-out ones, and return why they ended."""
        budget = int((1 - _FINAL_SHARE) * self._stopping.n_iter_max)
        merits, step = [self.state.merits], 1 / _PENALTY_STEP
        while (n_epochs := min(_ROUND, budget - len(self.history))) > 0:
            l2_reg, seed = self.state.l2_reg, int(self._rng.integers(2**63))
            best = self._advanced(l2_reg, n_epochs, seed)
            if self._plan.l2_reg is None:
                rival = self._advanced(l2_reg * step, n_epochs, seed)
                is_better = _clear_gain(best.merits, rival.merits) > 0
                best, step = (rival, step) if is_better else (best, 1 / step)
            self.state = best._replace(epochs=[])
            if self._is_stopped_by(best.epochs):
                return "stopped"
            merits.append(best.merits)
            if self._has_settled(merits):
                return "converged"
        return "exhausted"

    def tally(self, problem: Problem) -> _Tally | None:
        """Return that of the present state, if it has seen the held-out ones as zeros."""
        is_fair = self._cells.listing.has_absent_zeros and self._held_out.rest is not self._cells
        if self._plan.l2_reg is not None or not self.history or not is_fair:
            return None
        point = _finished(problem, self.state.steps.average)
        return _tally(problem.cells.for_scoring(), self._cells, point, self._held_out.ones)

    def is_stopped_on_all_ones(self) -> bool:
        steps, done = self.state.steps, len(self.history)
        batches = Minibatches(self._cells, self._batches.weights)
        left = self._stopping.n_iter_max - done
        for _ in range(min(left, max(_ROUND, math.ceil(done * _FINAL_SHARE / (1 - _FINAL_SHARE))))):
            objective = steps.epoch(batches, self.state.l2_reg, self._rng)
            if self._is_stopped_by([(steps.average, objective)]):
                return True
        return False


class StochasticFit(NamedTuple):
    problem: Problem  # with the last penalty
    fit: Fit
    record: FitRecord
    unlisted_share: float | None = None


def _calibrated(problem: Problem, fit: Fit, tally: _Tally | None) -> StochasticFit:
    """Find Platt's (1999) scaling, and what the held-out ones say of a graph's unlisted facts."""
    if tally is None:
        return StochasticFit(problem, fit, FitRecord())
    slope = _likeliest(tally, _loss_if_listed, 1 + problem.fit_offset)[1]
    calibration = on_all_cells(problem, fit.point, slope)
    if not _may_have_unlisted(problem, problem.cells.listed()):
        return StochasticFit(problem, fit, FitRecord(calibration=calibration))
    zeros = _zeros_by_bin(problem.cells.for_scoring(), calibration.applied(fit.point))
    record = FitRecord(calibration=calibration, unlisted_curve=_unlisted_curve(tally, zeros))
    return StochasticFit(problem, fit, record, _unlisted_share(tally))


def fit_by_minibatches(problem: Problem, plan: SearchPlan, home: Placement) -> StochasticFit:
    run = _Run(problem, plan, home)
    status = run.search()
    tally = None if status == "stopped" else run.tally(problem)
    status = "stopped" if status == "stopped" or run.is_stopped_on_all_ones() else status
    point = run.state.steps.average
    point = _finished(problem, point) if run.history else point
    objective = run.history[-1] if run.history else problem.loss(point)
    fit = Fit(point, objective, run.history, status)
    return _calibrated(replace(problem, l2_reg=run.state.l2_reg), fit, tally)
