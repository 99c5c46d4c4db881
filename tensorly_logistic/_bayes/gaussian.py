"""Fit normal posteriors: start from a ridge fit, raise the ELBO, and drop needless components."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from .._cells.rules import ExpectedSlope, Slope, Stored, Sweep, expectation_rule
from .._families.base import Cells
from .._families.categorical import Ordinal
from .._families.mixed import Mixed, rows_by_slice
from .._forms.forms import Factors, values_at
from .._forms.point import Parameters, from_pairs, pair_columns, squared_columns
from .._model.record import seen_shares
from .._objective.coefficients import (
    covariates_of,
    effect_hessian,
    summed_slopes,
    with_better_slopes,
    with_effects,
)
from .._objective.problem import Problem, curvature_products, diagonal_curvature, group_sum
from .._point.lbfgs import BRIEF, CLOSE, Position, Stopping, minimize
from .._point.nuisance import (
    Turn,
    alternate,
    own_parameters,
    posterior_start,
    refitted_to,
    whole_scale,
)
from .._point.penalties import START_RIDGE
from .._point.starts import SearchPlan
from .._util.backend import NUMPY
from .._util.labels import Group
from .._util.search import Search, proposing
from .bound import (
    FADED,
    Likelihood,
    NegativeBound,
    Posterior,
    counted_once,
    in_pairs,
    keeping,
    signal_shares,
    with_weights_of,
)
from .mixture import Sites
from .priors import Approximation, Moments, Normal, Scaled, group_moments
from .side import Design, Informed, SideSelection, around_level, marginal_precisions

_START_SHRINK = 0.1  # of the inverse Hessian, which is too wide where cells saturate
_LEAST_SQUARE = 1e-6  # of a column that has vanished while its partner lives

_ROUND = 8  # iterations after which priors and parameters are relearned, which restarts L-BFGS
_TRIAL = (6, BRIEF[1])  # a longer one drops more weak terms, which still help to predict
_TRIAL_WITH_NOISE = (24, BRIEF[1])  # each slice's own noise takes several rounds to follow
_STRETCH = 0.2  # in an ordinal slice's log scale, where its loss is a parabola; a step is up to 3
_CHECK_EVERY = 4  # iterations; a look for faded components costs a third of one


class _Start(NamedTuple):
    """These are rows that minimise a loss with these slopes and Hessians, plus a ridge."""

    moments: Moments
    slopes: np.ndarray
    hessians: np.ndarray
    ridge: float

    @property
    def sites(self) -> Sites:
        mean = self.moments.mean
        precision = marginal_precisions(self.hessians, np.full(mean.shape[1], 1 / self.ridge))
        return Sites(precision, precision * mean - self.slopes)

    def _near_level(self, is_thin: np.ndarray) -> Moments:
        """Move slices with few cells to their column's level, and within its spread.

        The bound gains so little from that, that a fit would end before they got there.
        """
        sites = self.sites
        (mean, covariance), best = self.moments, around_level(sites)
        shrunk = np.sqrt((best.square - best.mean**2) / self.moments.variance).clip(
            _START_SHRINK, 1
        )
        scales = np.where(is_thin[:, None], shrunk, 1)
        level = is_thin[:, None] * best.centre * self.ridge / (self.ridge + sites.precision)
        return Moments(mean + level, covariance * scales[:, None] * scales[:, :, None])

    def under(self, design: Design | None, is_thin: np.ndarray) -> Approximation:
        if not self.moments.mean.size or (design is None and not is_thin.any()):
            return Normal.near(self.moments)
        if design is None:
            return Normal.near(self._near_level(is_thin))
        return Informed.around(design, self.moments, self.sites, self.hessians)


def _of_loadings(mean: np.ndarray, shape: Moments, l2_reg: float) -> _Start:
    ridge = 1 / (np.mean(mean**2, axis=0) + _LEAST_SQUARE) + 1e-4 * shape.variance
    covariance = np.linalg.inv(shape.covariance + ridge[:, None] * np.eye(mean.shape[1]))
    return _Start(Moments(mean, _START_SHRINK * covariance), *shape, l2_reg)


def _of_effect(
    effect: np.ndarray, slope: np.ndarray, curvature: np.ndarray, ridge: float
) -> _Start:
    hessians = curvature[:, None, None]
    return _Start(Moments(effect[:, None], 1 / (hessians + ridge)), slope[:, None], hessians, ridge)


def _with_settled_effects(problem: Problem, point: Parameters) -> Parameters:
    """Move the main effect of a slice without cells to the average, as the ridge would in the end.

    A rough fit can leave any value there, which the offset makes up for in the other slices.
    """
    if not point.effects or not problem.fit_offset:
        return point
    curvatures, offset, effects = diagonal_curvature(problem, point).effects, point.offset, {}
    for mode, effect in point.effects.items():
        weights = np.sum([curvatures[m] for m in problem.effect_peers[mode]], axis=0)
        average = weights @ effect / weights.sum()
        settled = np.where(weights > 0, effect, average)
        offset, effects[mode] = offset + settled.mean(), settled - settled.mean()
    return replace(point, offset=offset, effects=effects)


def first_posterior(
    likelihood: Likelihood, point: Parameters, side_selection: SideSelection
) -> Posterior:
    """Return a posterior around the problem's solution, whose vanished components have gone."""
    problem, temperature = likelihood.problem, likelihood.temperature
    point = _with_settled_effects(problem, point)
    probe = [np.column_stack([pair_columns(f), np.ones(len(f))]) for f in point.factors]
    products = [each / temperature for each in curvature_products(problem, point, probe)]
    (by_column,) = likelihood.sweep(Slope(problem.family), *[[point.columns()]] * 2).products
    slope = point.gradient_from(by_column)
    hessians = [from_pairs(product[:, :-1], point.rank) for product in products]
    counts = problem.cells.slice_counts(problem.family)
    factors: dict[Group, Approximation] = {}
    effects: dict[Group, Approximation] = {}
    for group in problem.groups:
        shape = group_moments(list(map(Moments, slope.factors, hessians)), group)
        rows = _of_loadings(
            point.factors[group[0]], shape, problem.l2_reg * len(group) / temperature
        )
        own = {
            modes: _of_effect(
                point.effects[modes[0]],
                np.sum([slope.effects[m] for m in modes], axis=0),
                group_sum(products, modes)[:, -1],
                problem.effect_ridge * len(modes) / temperature,
            )
            for modes in dict.fromkeys(problem.effect_peers[m] for m in group if m in point.effects)
        }
        starts = [rows, *own.values()] if group in side_selection.known else []
        design = side_selection.design_for(group, [start.sites for start in starts])
        is_thin = seen_shares(group_sum(counts, group)) < 0.5
        factors[group] = Scaled.around(rows.under(design, is_thin))
        effects |= {modes: start.under(design, is_thin) for modes, start in own.items()}
    level = sum(len(modes) * each.moments().mean.mean() for modes, each in effects.items())
    return Posterior(point.offset + float(level) * problem.fit_offset, factors, effects)


def _expected_loss(problem: Problem, moments: list[Factors]) -> float:
    request = Sweep(ExpectedSlope(problem.family), moments, [], problem.dtype)
    return problem.cells.sweep(request).loss - problem.floor


def _sample(problem: Problem, moments: list[Factors]) -> tuple[Cells, np.ndarray]:
    """Return some cells twice, with their predictor a standard deviation to each side."""
    indices, cells = problem.cells.sample
    mean, square = (values_at(each, indices) for each in moments)
    sides = cells.shifted(mean) + np.outer([-1, 1], np.sqrt(np.abs(square - mean**2)))
    weights = np.broadcast_to(cells.weighted(0.5), mean.shape)
    twice = np.tile(np.arange(len(mean)), 2)
    return cells._replace(weights=weights).taken(twice), sides.ravel()


def _best_stretch(
    member: Ordinal, cells: Cells, rest: np.ndarray, own: np.ndarray, rank: int
) -> tuple[float, Ordinal]:
    """Return a number by which to multiply both a slice's components and its cut points."""
    level = rest.mean()

    def stretched(by: float) -> Ordinal:
        cuts = level + by * (np.array(member.cut_points) - level)
        return replace(member, cut_points=tuple(cuts.tolist()))

    def loss(by: float) -> float:
        excess = cells.weighted(stretched(by).excess(NUMPY, cells, rest + by * own)).sum()
        return float(excess + rank * (by**2 / 2 - math.log(by)))  # with a typical row's prior

    low, middle, high = map(loss, np.exp([-_STRETCH, 0, _STRETCH]))
    step = (low - high) / (2 * max(low - 2 * middle + high, 1e-9))
    by = math.exp(_STRETCH * np.clip(step, -3, 3))
    return by, stretched(by)


def _with_sharper_ratings(problem: Problem, posterior: Posterior) -> tuple[Problem, Posterior]:
    """Stretch each ordinal slice's loadings and cut points together, by parameter expansion.

    They set the slice's noise only together, so in turns each would hardly move.
    """
    family = problem.family
    if not isinstance(family, Mixed) or not any(m.has_own_offset for m in family.members):
        return problem, posterior
    if not isinstance(rows := posterior.factors[family.along,], Scaled):
        return problem, posterior
    mean, covariances = posterior.moments()
    columns = mean.columns()
    cells, predictor = _sample(problem, [columns, squared_columns(columns, covariances)])
    low_rank = np.tile(values_at(mean.factors, problem.cells.sample[0]), 2)
    rest = np.tile(predictor.reshape(2, -1).mean(axis=0), 2) - low_rank
    members, factors = list(family.members), np.ones(rows.size)
    for j, own in enumerate(rows_by_slice(cells.slices, rows.size)):
        if isinstance(member := members[j], Ordinal) and len(own):
            parts = cells.taken(own), rest[own], predictor[own] - rest[own]
            factors[j], members[j] = _best_stretch(member, *parts, rows.rank)
    by_group = {**posterior.factors, (family.along,): rows.stretched(factors)}
    stretched = replace(family, members=tuple(members))
    return replace(problem, family=stretched), replace(posterior, factors=by_group)


class NuisanceParameters:
    """This moves those parameters towards the values that a posterior suggests."""

    def __init__(self, problem: Problem, start: Posterior) -> None:
        if problem.covariates is not None:
            hessian = effect_hessian(problem, start.moments()[0])
            self._inverse = np.linalg.pinv(hessian, hermitian=True)

    def _stepped(self, problem: Problem, moments: list[Factors]) -> Problem:
        rule = expectation_rule(problem.family)

        def slopes(cells: Stored, values: list[np.ndarray]) -> np.ndarray:
            return rule(NUMPY, cells, [values[0], np.abs(values[1] - values[0] ** 2)])[1][0]

        step = self._inverse @ summed_slopes(problem, moments, slopes)
        problem = with_effects(problem, covariates_of(problem).effects - step)
        return with_better_slopes(problem, moments, slopes)

    def refitted(self, problem: Problem, posterior: Posterior) -> Problem:
        if problem.covariates is None and not len(problem.family.free()):
            return problem
        mean, covariances = posterior.moments()
        moments: list[Factors] = [mean.columns(), squared_columns(mean.columns(), covariances)]
        if problem.covariates is not None:
            problem = self._stepped(problem, moments)
        loss, sample = (partial(each, problem, moments) for each in (_expected_loss, _sample))
        problem = refitted_to(problem, loss, sample)  # type: ignore[arg-type]
        is_fine = (
            problem.family.needs_double(problem.cells.extremes)
            if len(problem.family.free())
            else False
        )
        return replace(problem, dtype="float64") if is_fine else problem


class VariationalFit(NamedTuple):
    problem: Problem  # with the family's parameters and the covariates' effects
    posterior: Posterior
    objective: float  # minus the evidence bound
    history: list[float]
    status: str
    temperature: float  # by which the loss was divided

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.problem, self.temperature)


def _raise_bound(
    likelihood: Likelihood, posterior: Posterior, stopping: Stopping
) -> tuple[VariationalFit, Callable[[], Posterior]]:
    """Maximise the bound. The status is "faded" once some component is worth dropping.

    The function that is returned too gives the posterior with relearned priors.
    """
    problem, temperature, shift = (
        likelihood.problem,
        likelihood.temperature,
        likelihood.saturated_loss,
    )
    bound, iteration = NegativeBound(likelihood, posterior), count(1)
    watcher, is_stopped = whole_scale(problem, stopping, shift)[0], False

    def can_drop(x: np.ndarray) -> bool:
        shares = in_pairs(problem, signal_shares(problem, bound.posterior(x)))
        return bool(np.any(shares < FADED))

    def watch(here: Position) -> bool:
        nonlocal is_stopped
        is_stopped = watcher.watch(lambda: bound.posterior(here.x).moments()[0], here.value)
        return is_stopped or (next(iteration) % _CHECK_EVERY == 0 and can_drop(here.x))

    small_gain = partial(likelihood.small_gain, stopping)
    end, values, status = minimize(
        bound, bound.flatten(posterior), stopping.n_iter_max, small_gain, watch
    )
    status = "faded" if status == "stopped" and not is_stopped else status
    history = [value + shift for value in values]
    fit = VariationalFit(
        problem, bound.posterior(end.x), end.value + shift, history, status, temperature
    )
    return fit, partial(bound.relearned, end.x)


def _in_rounds(
    likelihood: Likelihood, posterior: Posterior, stopping: Stopping, known: NuisanceParameters
) -> VariationalFit:
    """Raise the bound, in turns with relearning all that its gradient leaves alone."""
    has_own = len(own_parameters(likelihood.problem))
    is_static = not has_own and not any(each.learns for each in posterior.families)
    if is_static or not stopping.n_iter_max:
        return _raise_bound(likelihood, posterior, stopping)[0]

    def under(problem: Problem) -> Likelihood:
        return replace(likelihood, problem=problem)

    def learn(turn: Turn) -> Turn:
        fitted, relearned = turn.state
        if fitted is None:
            return turn._replace(state=relearned())
        problem, state = _with_sharper_ratings(known.refitted(turn.problem, fitted), relearned())
        return turn._replace(problem=problem, state=state)

    def descend(turn: Turn, stopping: Stopping) -> Turn:
        fit, relearned = _raise_bound(under(turn.problem), turn.state, stopping)
        return Turn(fit.problem, (fit.posterior, relearned), fit.objective, fit.history, fit.status)

    def is_settled(before: Turn, after: Turn) -> bool:
        now = under(after.problem)
        small_gain = now.small_gain(stopping, after.objective - now.saturated_loss)
        return before.objective - after.objective <= length * small_gain

    # Slices trade their noise for components in small steps, which take many rounds.
    length = _ROUND if likelihood.problem.family.slice_mode is None else _ROUND // 2
    start = Turn(likelihood.problem, (None, lambda: posterior), math.inf, [], "exhausted")
    end = alternate(start, learn, descend, is_settled, stopping, length)
    return VariationalFit(end.problem, end.state[0], *end[2:], likelihood.temperature)


class _Smaller(NamedTuple):
    likelihood: Likelihood
    posterior: Posterior
    has_faded: bool  # whether what it lacks was nearly all doubt


def _without_weak(known: NuisanceParameters, fit: VariationalFit) -> Iterator[_Smaller]:
    """Propose the posterior without its faded components, or else without its weakest."""
    shares = in_pairs(fit.problem, signal_shares(fit.problem, fit.posterior))
    if fit.status in ("stopped", "exhausted") or len(shares) == 0:
        return
    has_faded = bool(shares.min() < FADED)
    is_kept = shares >= FADED if has_faded else shares > shares.min()
    likelihood, smaller = fit.likelihood, keeping(fit.problem, fit.posterior, is_kept)
    if fit.problem.family.slice_mode is not None:  # a spare component holds some of its own noise
        likelihood = replace(likelihood, problem=known.refitted(fit.problem, smaller))
    yield _Smaller(likelihood, smaller, has_faded)


def _trial(
    stopping: Stopping, known: NuisanceParameters, start: _Smaller, rival: VariationalFit
) -> tuple[VariationalFit, float]:
    """Dropping a component leads to another maximum. If that is the higher, go on to its top."""
    likelihood, posterior, has_faded = start
    if not has_faded:
        if rival.problem.family.slice_mode is None:
            brief = _raise_bound(likelihood, posterior, stopping.rough(_TRIAL))[0]
        else:
            brief = _in_rounds(likelihood, posterior, stopping.rough(_TRIAL_WITH_NOISE), known)
        if not brief.objective < rival.objective:
            return brief, -math.inf
        likelihood, posterior = brief.likelihood, brief.posterior
    fit = _in_rounds(likelihood, posterior, stopping.spent(len(rival.history)), known)
    return fit._replace(history=rival.history + fit.history), math.inf


def fit_posterior(
    asked: Problem, plan: SearchPlan, side_selection: SideSelection
) -> VariationalFit:
    """Fit under normal priors, which side information may inform."""
    stopping, problem = plan.stopping, counted_once(asked).precise_to(plan.stopping.tol)
    rough = replace(plan, l2_reg=START_RIDGE, stopping=stopping.rough(CLOSE))
    problem, dense, _ = posterior_start(problem, rough)
    problem, point = problem.precise_to(stopping.tol), dense.fit.point
    alive = point.components(in_pairs(problem, point.weights()) > 0)
    likelihood = Likelihood.of(problem, point)
    posterior = first_posterior(likelihood, alive, side_selection)
    known = NuisanceParameters(problem, posterior)
    search = Search(
        _in_rounds(likelihood, posterior, stopping, known), partial(_trial, stopping, known)
    )
    fit = search.climb([proposing(partial(_without_weak, known))])
    return fit._replace(problem=with_weights_of(asked, fit.problem))
