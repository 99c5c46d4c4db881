"""Learn dispersions, cut points and covariates' coefficients in turns with the factors.

Taking turns would crawl where a covariate resembles a main effect or a component. So the common
coefficients are found by a quasi-Newton search on the profile of the objective, with the rest of
the model refitted at each trial.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from .._families.base import Cells, Family, ones
from .._families.categorical import Ordinal
from .._families.mixed import Mixed, SliceCensus, rows_by_slice
from .._forms.forms import values_at
from .._forms.point import Parameters, from_pairs, pair_columns, upper_triangle
from .._io.covariates import FAR_SPREADS
from .._objective.coefficients import (
    EFFECT_RIDGE,
    covariates_of,
    effect_gradient,
    effect_hessian,
    largest_move,
    reaches,
    with_effects,
    with_learned,
    with_slopes_at,
)
from .._objective.problem import Problem, curvature_products
from .._util.backend import NUMPY, Placement
from .descent import base_model, fit_additive, refine
from .fit import fit_model
from .lbfgs import BRIEF, CLOSE, Fit, Landscape, Stopping, minimize
from .search import SearchResult
from .starts import SearchPlan

#: A dispersion is learned as if this share of a further cell had the null model's, which keeps it
#: off zero.
_NULL_CELLS = 0.1
_MOST_STEPS = 8
_SETTLED = 0.1  # a step so short leaves an error of its square
_DIFFERENCE = 0.1  # in a log dispersion, over which the likelihood is a parabola
#: A slice's own noise is at least this share of what the other cells leave unexplained in it.
_LEAST_OWN = 0.5
_MOST_LEVERAGE = 0.999

_RESOLUTION = 1 / 32  # of pooled predictors; the bias in a parameter is about its square / 12

Refit = Callable[[Problem, Parameters], tuple[Problem, Fit]]

_FINER = 0.01  # than a small gain: the Hessian at a fixed point understates what a step can gain
_MOST_TURNS = 30  # further ones only trade coefficients against components, which fits as well

_MOST_SEARCHES = 4  # each costs a whole fit, and the parameters settle in two or three
_TRUSTED = 1 / 3  # of a start; with more, a slice can keep a component to itself for long

Solution = tuple[Problem, SearchResult, dict[str, Any]]  # the last holds settings for `info`


class Turn(NamedTuple):
    """This is where an engine stands. Its ``state`` is a point, or any kind of posterior."""

    problem: Problem
    state: Any
    objective: float  # with the saturated loss, which changes with the family's parameters
    history: list[float]
    status: str


def alternate(
    start: Turn,
    learn: Callable[[Turn], Turn],
    descend: Callable[[Turn, Stopping], Turn],
    is_settled: Callable[[Turn, Turn], bool],
    stopping: Stopping,
    length: int,
) -> Turn:
    """Learn dispersions or coefficients, and descend for up to ``length`` steps, in turns."""
    turn = start
    while (n_left := stopping.n_iter_max - len(turn.history)) > 0:
        before = turn
        turn = descend(learn(before), replace(stopping, n_iter_max=min(length, n_left)))
        turn = turn._replace(history=before.history + turn.history)
        if turn.status not in ("converged", "exhausted"):
            return turn
        if is_settled(before, turn):
            return turn._replace(status="converged")
    return turn._replace(status="exhausted")


def _variances(problem: Problem, point: Parameters, indices: list[np.ndarray]) -> np.ndarray:
    """Return how uncertain the cells' predictors are through each mode's rows, added up."""
    rank, pairs = point.rank, list(map(pair_columns, point.factors))
    first, second = upper_triangle(rank)
    total = np.zeros(len(indices[0]))
    for mode, products in enumerate(curvature_products(problem.quick(), point, pairs)):
        inverses = np.linalg.inv(
            from_pairs(products, rank) + (problem.l2_reg + 1e-6) * np.eye(rank)
        )
        columns = [
            *pairs[:mode],
            inverses[:, first, second] * (2 - (first == second)),
            *pairs[mode + 1 :],
        ]
        total += values_at(columns, indices)
    return total


def studentised(problem: Problem, point: Parameters, predictor: np.ndarray) -> np.ndarray:
    """Return the sample's predictors, moved back by as much as each cell has drawn its own.

    A fit can follow one precise slice exactly. Its plain residuals would then call for a still
    lower variance, and so on down to zero.
    """
    if not point.weights().any():
        return predictor
    (indices, cells), family = problem.cells.sample, problem.family
    weights = (
        1 if problem.cells.numbers.weights is None else problem.cells.numbers.at(indices).weights
    )
    slope = family.excess_and_slope(NUMPY, cells, predictor)[1] * weights
    variance = _variances(problem, point, indices).clip(0)
    leverage = (variance * weights * family.curvature(NUMPY, cells, predictor)).clip(
        0, _MOST_LEVERAGE
    )
    stretch = np.maximum((1 - leverage) ** -0.5, _LEAST_OWN**0.5 / (1 - leverage))
    return predictor + slope * variance * (stretch - 1) / (leverage + 1e-12)


def _with_cut_points(family: Ordinal, cells: Cells, predictor: np.ndarray) -> Family:
    for _ in range(_MOST_STEPS):
        step, cuts = family.newton_step(cells, predictor), np.array(family.cut_points)
        closing = np.max(-np.diff(step) / np.diff(cuts), initial=0)  # no gap may close
        length = np.abs(step).max()
        family = replace(
            family, cut_points=tuple((cuts + step / max(1, length, 2 * closing)).tolist())
        )
        if length < _SETTLED:
            break
    return family


def _with_dispersion(family: Family, cells: Cells, predictor: np.ndarray) -> Family:
    """Take Newton steps in the log of the dispersion, with derivatives by finite differences."""
    values, kinds = np.unique(cells.values, return_inverse=True)
    distinct = SliceCensus(Cells(values, np.bincount(kinds, cells.weighted(ones(cells)))))

    def loss(free: np.ndarray) -> float:
        trial = family.with_free(free)
        excess = cells.weighted(trial.excess_and_slope(NUMPY, cells, predictor)[0]).sum()
        return float(excess + trial.saturated_loss(distinct.total))

    for _ in range(_MOST_STEPS):
        low, middle, high = (loss(family.free() + side * _DIFFERENCE) for side in (-1, 0, 1))
        bend = max(low - 2 * middle + high, abs(high - low) * _DIFFERENCE / 4, 1e-12)
        step = (low - high) * _DIFFERENCE / (2 * bend)
        family = family.with_free(family.free() + step)
        if abs(step) < _SETTLED or abs(high - low) < _DIFFERENCE / 100:
            break
    return family


def _likeliest(family: Family, cells: Cells, predictor: np.ndarray) -> Family:
    """Return the family with the parameters that maximise the likelihood at this predictor."""
    if isinstance(family, Ordinal):
        return _with_cut_points(family, cells, predictor)
    return _with_dispersion(family, cells, predictor)


def _refitted(family: Family, cells: Cells, predictor: np.ndarray, origin: float) -> Family:
    if not len(family.free()) or not len(predictor):
        return family
    constant = np.full(len(predictor), origin)
    fitted, null = (
        np.average(family.excess_and_slope(NUMPY, cells, x)[0], weights=cells.weights)
        for x in (predictor, constant)
    )
    if not fitted <= null:  # as with too many components; no slice is noisier than without any
        predictor, fitted = constant, null

    def mean_deviance() -> float:
        return float(2 * (fitted + (null - fitted) * _NULL_CELLS / (len(predictor) + _NULL_CELLS)))

    return family.with_mean_deviance(mean_deviance) or _likeliest(family, cells, predictor)


def with_slice_parameters(family: Mixed, cells: Cells, predictor: np.ndarray) -> Mixed:
    parts = zip(
        family.members,
        rows_by_slice(cells.slices, len(family.members)),
        family.origins,
        strict=True,
    )
    members = (_refitted(f, cells.taken(rows), predictor[rows] + x, x) for f, rows, x in parts)
    return replace(family, members=tuple(members))


def sampled_predictions(problem: Problem, point: Parameters) -> tuple[Cells, np.ndarray]:
    """Return a bounded, even sample of the cells, and their predictors with the offsets."""
    indices, cells = problem.cells.sample
    return cells, cells.shifted(point.predictor(indices, Placement(NUMPY)))


def _pooled(cells: Cells, predictor: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Merge the cells that have the same value and nearly the same predictor."""
    values, kinds = np.unique(cells.values, return_inverse=True)
    keys = np.rint(predictor / _RESOLUTION).astype(np.int64) * len(values) + kinds
    keys, pool = np.unique(keys, return_inverse=True)
    weights, sums = (np.bincount(pool, cells.weighted(each)) for each in (ones(cells), predictor))
    return Cells(values[keys % len(values)], weights), sums / weights


def refitted_to(
    problem: Problem, loss: Callable[[], float], sample: Callable[[], tuple[Cells, np.ndarray]]
) -> Problem:
    """Return the problem with the family's best parameters, from its loss or from some cells."""
    if not len(problem.family.free()):
        return problem
    if isinstance(problem.family, Mixed):
        return replace(problem, family=with_slice_parameters(problem.family, *sample()))
    family = problem.family.with_mean_deviance(lambda: 2 * loss() / problem.cells.total(ones))
    return replace(problem, family=family or _likeliest(problem.family, *_pooled(*sample())))


def refitted(problem: Problem, point: Parameters, is_plain: bool = False) -> Problem:
    """Return the problem with the family's parameters that are likeliest at this point.

    Each slice's own allow for how closely the point follows that slice, unless ``is_plain``.
    """

    def sample() -> tuple[Cells, np.ndarray]:
        cells, predictor = sampled_predictions(problem, point)
        is_by_slice = problem.family.slice_mode is not None and not is_plain
        return cells, studentised(problem, point, predictor) if is_by_slice else predictor

    return refitted_to(problem, partial(problem.quick().loss, point), sample)


class _Profile(Landscape):
    def __init__(self, problem: Problem, fit: Fit, refit: Refit, small_gain: float) -> None:
        self.problem, self.fit, self._refit = problem, fit, refit
        self._lowest = self._value(problem, fit)
        self.resolution = _FINER * small_gain / max(abs(self._lowest), 1) + 1e-15
        self._inverse = np.linalg.pinv(effect_hessian(problem, fit.point), hermitian=True)

    @staticmethod
    def _value(problem: Problem, fit: Fit) -> float:
        return fit.objective + EFFECT_RIDGE * float(np.sum(covariates_of(problem).effects ** 2)) / 2

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        problem, fit = self.problem, self.fit
        if np.any(x != covariates_of(problem).effects):
            problem, fit = self._refit(with_effects(problem, x), fit.point)
        if (value := self._value(problem, fit)) < self._lowest:
            self.problem, self.fit, self._lowest = problem, fit, value
        return value, effect_gradient(problem, fit.point)

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        return partial(np.matmul, self._inverse)


def _with_best_alone(problem: Problem, point: Parameters, k: int) -> Problem:
    """Return the problem with the best effect of one covariate, found by bracketing.

    A far value gives the loss a sharp bend near an effect of 0, at which Newton steps stall.
    """
    effects, step = covariates_of(problem).effects, 1 / reaches(problem)[k]

    def moved(by: float) -> Problem:
        return with_effects(problem, effects + by * (np.arange(len(effects)) == k))

    def slope(by: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.arcsinh(np.nan_to_num(effect_gradient(moved(by), point)[k])))

    near, far = 0.0, -np.copysign(step, slope(0.0))
    while slope(far) * far < 0:  # the effects' ridge ends this
        near, far = far, 10 * far
    return moved(scipy.optimize.brentq(slope, near, far, xtol=step / 10, rtol=1e-2, disp=False))


def _with_best_slopes(
    problem: Problem, point: Parameters, refit: Refit, stopping: Stopping
) -> tuple[Problem, Parameters]:
    """Take turns, since a profile over every slice's coefficient would take too many fits."""

    def learn(turn: Turn) -> Turn:
        return turn._replace(problem=with_slopes_at(turn.problem, turn.state))

    def is_settled(before: Turn, after: Turn) -> bool:
        return largest_move(before.problem, after.problem) ** 2 < stopping.tol

    return _in_whole_turns(
        problem, point, learn, refit, is_settled, min(_MOST_TURNS, stopping.n_iter_max)
    )


def _in_whole_turns(
    problem: Problem,
    point: Parameters,
    learn: Callable[[Turn], Turn],
    refit: Refit,
    is_settled: Callable[[Turn, Turn], bool],
    n_turns: int,
) -> tuple[Problem, Parameters]:
    """Alternate with a fit that has its own stopping rule, and so counts as one iteration."""

    def descend(turn: Turn, _: Stopping) -> Turn:
        problem, fit = refit(turn.problem, turn.state)
        return Turn(problem, fit.point, fit.objective, [fit.objective], "converged")

    start = Turn(problem, point, math.inf, [], "exhausted")
    return alternate(start, learn, descend, is_settled, Stopping(n_turns, 0), 1)[:2]


def with_best_effects(
    problem: Problem, start: Parameters, refit: Refit, stopping: Stopping
) -> tuple[Problem, Parameters]:
    """Return the problem with the best effects, and the point that goes with them."""
    if problem.covariates is None or not stopping.n_iter_max:
        return problem, start
    if problem.covariates.varying:
        problem, start = _with_best_slopes(problem, start, refit, stopping)
        if len(covariates_of(problem).varying) == len(covariates_of(problem).names):
            return problem, start
    for k in np.flatnonzero(reaches(problem) > FAR_SPREADS**2):
        problem = _with_best_alone(problem, start, int(k))
    problem, fit = refit(problem, start)
    small_gain = stopping.small_gain(problem, fit.objective - problem.saturated_loss)
    profile, effects = _Profile(problem, fit, refit, small_gain), covariates_of(problem).effects
    minimize(profile, effects, stopping.n_iter_max, lambda _: small_gain, lambda _: False)
    return profile.problem, profile.fit.point


@dataclass(frozen=True)
class Watched:
    """This gives a watcher the point when called, and knows the problem that it belongs to."""

    problem: Problem
    point: Callable[[], Parameters]

    def __call__(self) -> Parameters:
        return self.point()


def whole_scale(
    problem: Problem, stopping: Stopping, by: float | None = None
) -> tuple[Stopping, Callable[[Fit], Fit]]:
    """Return a stopping rule whose watcher sees whole objectives, and a way to give a fit those."""
    shift = problem.saturated_loss if by is None else by

    def shifted(fit: Fit) -> Fit:
        history = [value + shift for value in fit.history]
        return fit._replace(objective=fit.objective + shift, history=history)

    def watch(point: Callable[[], Parameters], value: float) -> bool:
        return stopping.watch(Watched(problem, point), value + shift)

    return replace(stopping, watch=watch), shifted


def _with_new_family(turn: Turn) -> Turn:
    return turn._replace(problem=refitted(turn.problem, turn.state))


def _refined(turn: Turn, stopping: Stopping) -> Turn:
    watched, shifted = whole_scale(turn.problem, stopping)
    return Turn(turn.problem, *shifted(refine(turn.problem, turn.state, watched)))


def _with_family(problem: Problem, start: Parameters, stopping: Stopping) -> tuple[Problem, Fit]:
    """Refit the family and the factors in turns, reporting whole negative log likelihoods."""

    def is_settled(before: Turn, after: Turn) -> bool:
        excess = after.objective - after.problem.saturated_loss
        least = BRIEF[0] * stopping.small_gain(after.problem, excess)
        return after.status == "converged" and before.objective - after.objective <= least

    turn = Turn(problem, start, math.inf, [], "exhausted")
    if len(problem.family.free()):
        objective = problem.precise_to(stopping.tol).objective(start) + problem.saturated_loss
        turn = turn._replace(objective=objective)
        turn = alternate(turn, _with_new_family, _refined, is_settled, stopping, BRIEF[0])
    else:
        turn = _refined(turn, stopping)
    return turn.problem, Fit(*turn[1:])


def in_turns(problem: Problem, start: Parameters, stopping: Stopping) -> tuple[Problem, Fit]:
    """Fit everything from a start. The watcher sees only the fit at the final effects."""
    refit = partial(_with_family, stopping=replace(stopping, watch=stopping.tick))
    return _with_family(*with_best_effects(problem, start, refit, stopping), stopping)


def own_parameters(problem: Problem) -> np.ndarray:
    """Return what a fit learns besides its point, on scales without bounds."""
    return np.append(
        problem.family.free(), problem.covariates.effects if problem.covariates else []
    )


def _additive(problem: Problem, start: Parameters) -> tuple[Problem, Fit]:
    point = fit_additive(problem, start)
    return problem, Fit(point, problem.objective(point) + problem.saturated_loss, [], "converged")


def _without_search(problem: Problem, plan: SearchPlan) -> tuple[Problem, Parameters]:
    """Return the best effects, at the given start or else at the model without components."""
    start = plan.given or base_model(problem.quick())
    return with_best_effects(problem, start, _additive, plan.stopping.rough(BRIEF))


def plain_fit(problem: Problem, plan: SearchPlan) -> Solution:
    return *fit_model(problem, plan), {}


def solve_and_learn(
    problem: Problem, plan: SearchPlan, solve: Callable[[Problem, SearchPlan], Solution] = plain_fit
) -> Solution:
    """Solve again until the parameters hold, since they set the scale of the best penalty."""
    stopping = plan.stopping
    if not len(own_parameters(problem)):
        watched, shifted = whole_scale(problem, stopping)
        solved, search, settings = solve(problem, replace(plan, stopping=watched))
        return solved, search._replace(fit=shifted(search.fit)), settings
    plan = replace(plan, stopping=stopping.rough(CLOSE))
    problem = refitted(*_without_search(problem, plan))
    for _ in range(_MOST_SEARCHES):
        solved, search, settings = solve(problem, plan)
        solved, fit = in_turns(solved, search.fit.point, stopping.rough(BRIEF))
        if np.abs(own_parameters(solved) - own_parameters(problem)).max() < _SETTLED:
            break
        problem, plan = replace(problem, family=solved.family), replace(plan, earlier=fit.point)
        if solved.covariates is not None:
            problem = with_learned(problem, solved.covariates)
    solved, fit = in_turns(solved, fit.point, stopping)
    return solved, search._replace(fit=fit), settings


def posterior_start(problem: Problem, plan: SearchPlan) -> Solution:
    """Return a fit from which a posterior can go on, at a rank that may be far too high.

    Such a fit cannot tell each slice's own noise. A guess that is too high would wipe out the
    components, and one too low is slow to rise. So the guess is the noise around a part of the fit.
    """
    if problem.family.slice_mode is None:
        return solve_and_learn(problem, plan)
    problem, search = fit_model(_without_search(problem, plan)[0], plan)
    point = search.fit.point.scaled(np.full(plan.rank, _TRUSTED)).balanced()
    search = search._replace(fit=search.fit._replace(point=point))
    return refitted(problem, point, is_plain=True), search, {}


def null_fit(problem: Problem) -> tuple[Problem, Parameters]:
    """Return the best model without components, at the problem's dispersion."""
    has_cuts, closely = problem.family.has_own_offset, Stopping(CLOSE[0], 1e-9)
    family = problem.family.for_null(problem.cells)
    problem = replace(problem, family=family, fit_offset=problem.fit_offset or has_cuts)

    def refit(problem: Problem, point: Parameters) -> tuple[Problem, Fit]:
        if has_cuts:
            point = fit_additive(problem, point)
            problem, point = _in_whole_turns(
                problem, point, _with_new_family, _additive, lambda *_: False, _MOST_SEARCHES
            )
        return _additive(problem, point)

    point = base_model(problem)
    if problem.covariates is not None:
        problem, point = with_best_effects(problem, point, refit, closely)
    elif has_cuts and point.effects:
        problem, (point, *_) = refit(problem, point)
    return problem, point
