"""Choose the ridge on cells that are set aside, and the limits on sparsity by AIC or by price.

Setting a loading a to zero raises the objective by about a**2 H / 2, where H is its penalised
curvature. A step of a path of prices keeps the loadings for which that exceeds its price.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._cells.base import Observations
from .._cells.rules import Curvature, Slope, TemperedLoss
from .._cells.splits import Folds
from .._forms.point import Parameters, cross_gram, unit_columns
from .._objective.constraints import L0
from .._objective.problem import (
    Problem,
    can_flip,
    constrained_like,
    diagonal_curvature,
    group_sum,
    residual_products,
    slice_totals,
    sparsities,
    unconstrained,
    with_sparsity,
    without_negligible,
)
from .._util.labels import Group
from .descent import base_model, penalised_curvature, project, refine, secant_curvature, tighten
from .lbfgs import BRIEF, STAGE, Solver, Stopping
from .residual import CLEAR, THOROUGH, Overlaps, newton_steps, noise_levels, residual_terms
from .search import escape
from .starts import SearchPlan, Stream

EVIDENCE = 3.0  # in nats: a held-out gain that luck rarely gives
_N_FOLDS = 8  # a smaller test share trains more like the final fit, but judges more noisily
_ENOUGH_VALIDATION = 150  # rarer outcomes; with fewer, more folds pay for their time
_CAUTION = 0.5  # standard errors to win by; more guards tiny tensors, but underfits
_SHORTLIST = 3  # further terms to choose among; each raises the bar for all
_SHARES = np.geomspace(0.05, 0.5, 8)  # of a mode, that the candidates for a sparse term keep

MILD_RIDGE = 1.0  # where every path begins, and the choice when there is no search
RIDGE_STEP = 1.5  # smaller steps find a better penalty, but each costs a fit
START_RIDGE = 2.0  # of a Bayesian fit; a milder one keeps weak terms, but lets rare ones saturate
WEAKEST_RIDGE = 0.02  # a weaker ridge suits noiseless data, but lets components diverge
_CLEAR_RISE = 0.01  # of the held-out loss; ending at once saves a fit, but may miss a dip
AS_GOOD = 1e-3  # a relative difference in held-out loss too small to matter
_SCOUTING = (10, BRIEF[1])  # a longer first fit shrinks, and the estimate may then pass the best
_CELLS_PER_PARAMETER = 30  # with more, a search would gain less than it costs

_RATIO_PATH = (
    *(1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1),
    *(round(r / 10**k, 6) for k in (1, 2, 3) for r in (0.7, 0.5, 0.3, 0.2, 0.1)),
)
_SEARCH_EVERY = 3  # ratios; a weak sparse signal may be missing from the dense fit
_LOST = 0.5  # below 0.1, the path ends on losing this share of the best AIC's lead over a constant

PRICES = tuple(0.125 * 2**k for k in range(8))  # up to 16 nats


def _judged_loss(problem: Problem, point: Parameters) -> float:
    """Return the loss by which fits are compared, in which no single huge count decides.

    The total loss of n cells varies by about sqrt(n). A cell's loss beyond that is tempered.
    """
    if problem.family.link != "log":
        return problem.loss(point)
    limit = math.sqrt(problem.cells.n_observed)
    return problem.sweep(partial(TemperedLoss, limit=limit), point, []).loss


class Validation:
    """This holds one or a few splits. Methods take a point for each, and add up over them."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._cells, self._groups, self._rng = problem.cells, problem.groups, rng
        self._variables = problem.family.variables

    @cached_property
    def _splits(self) -> list[tuple[Observations, Observations]]:
        cells = self._cells
        folds = Folds(cells.shape, self._groups, _N_FOLDS, self._rng, variables=self._variables)
        n_used = min(_N_FOLDS, math.ceil(_ENOUGH_VALIDATION * _N_FOLDS / cells.information))
        splits = [folds.split(cells, fold) for fold in range(n_used)]
        return [(train, test) for train, test in splits if train.n_observed and test.n_observed]

    def training(self, problem: Problem) -> list[Problem]:
        return [replace(problem.quick(), cells=train) for train, _ in self._splits]

    def testing(self, problem: Problem) -> list[Problem]:
        return [replace(problem.quick(), cells=test) for _, test in self._splits]

    def training_loss(self, problem: Problem, points: Sequence[Parameters]) -> float:
        return sum(map(_judged_loss, self.training(problem), points))

    def loss(self, problem: Problem, points: Sequence[Parameters]) -> float:
        return sum(map(_judged_loss, self.testing(problem), points))

    @staticmethod
    def margin(training_gap: float) -> float:
        """Return a margin for the noise in two fits' held-out losses, given their training gap.

        A log likelihood ratio has a variance of about twice its mean.
        """
        return _CAUTION * math.sqrt(2 * max(training_gap, 0) / (_N_FOLDS - 1))


def _thinned(problem: Problem, sparse: Sequence[Group]) -> Problem:
    """Return the problem with bounds for candidates of several widths.

    The longest mode stays whole: its slices have the fewest cells, so its support cannot be
    told before those of the others.
    """
    shape = problem.cells.shape
    longest = max(problem.groups, key=lambda group: shape[group[0]] * (len(group) == 1))
    shares = {g: np.ones(1) if g == longest and len(g) == 1 else _SHARES for g in sparse}
    return with_sparsity(
        problem, {g: L0(np.ceil(s * shape[g[0]]).clip(2)) for g, s in shares.items()}
    )


def with_validated_terms(
    train: Problem,
    test: Problem,
    point: Parameters,
    sparse: Sequence[Group],
    rng: np.random.Generator,
) -> Parameters | None:
    """Replace the components below noise with terms that held-out cells confirm.

    On weak data the term that fits best is mostly noise, so the objective cannot choose. The
    terms are thin in the ``sparse`` groups, but meet no given bound. None means that no new
    one was confirmed.
    """
    spare = np.flatnonzero(Overlaps(train, point).strengths < 1)
    if not len(spare):
        return None
    terms = residual_terms(
        _thinned(train, sparse), point, THOROUGH._replace(is_gradual=True), rng
    ).point
    terms = terms.components(slice(_SHORTLIST + len(spare)))
    rivals = point.components(spare).joined(terms)
    kept = point.scaled(1.0 * ~np.isin(np.arange(point.rank), spare))
    units = rivals.scaled(1 / (rivals.weights() + 1e-100))
    scores = newton_steps(test, kept, units, residual_products(test, kept, units.factors))[1]
    confirmed = scores**2 / 2 > EVIDENCE + math.log(_SHORTLIST + len(spare))
    eligible = np.flatnonzero(confirmed | (np.arange(rivals.rank) < len(spare)))
    winners = eligible[np.argsort(-scores[eligible], kind="stable")[: len(spare)]]
    if winners.max() < len(spare):
        return None
    order = np.arange(point.rank)
    order[spare] = point.rank + winners
    return point.joined(rivals).components(order)


def ramp(solver: Solver, problem: Problem, point: Parameters, stopping: Stopping) -> Parameters:
    """Fit under the penalties 1, 2, 4, ... first.

    The ridge is concave in a weight, so 0 is a local minimum that captures a weak start.
    """
    l2_reg = MILD_RIDGE
    while l2_reg < problem.l2_reg and point.weights().any():
        milder = replace(problem, l2_reg=l2_reg)
        point = without_negligible(milder, solver(milder, point, stopping.rough(STAGE)).point)
        l2_reg *= 2
    return point


def has_ample_data(problem: Problem, rank: int) -> bool:
    n_parameters = rank * sum(problem.cells.shape[group[0]] for group in problem.groups)
    return problem.cells.information >= _CELLS_PER_PARAMETER * n_parameters


def stands_above_noise(problem: Problem, point: Parameters) -> bool:
    """Tell whether each component's own part outweighs the best rank-one fit to noise.

    In standard errors, that fit's weight is about the sum of the modes' root sizes.
    """
    directions = [unit_columns(factor) for factor in point.factors]
    overlap = np.linalg.inv(cross_gram(directions, directions) + 1e-9 * np.eye(point.rank))
    strength = point.weights() * np.sqrt(problem.null_curvature / overlap.diagonal())
    return bool(np.all(strength > CLEAR * noise_levels(point)))


def weakening_cost(l2_reg: float, usual: float) -> float:
    """Return the held-out gain that a ridge below the usual one must bring."""
    return EVIDENCE * math.log(usual / l2_reg) if l2_reg < usual else 0.0


def _lowest_likely_ridge(problem: Problem, point: Parameters) -> float:
    """Return MacKay's (1992) estimate: well-determined loadings over their sum of squares.

    A fit under the mild ridge is overconfident, so this falls short of the best ridge, on real
    and planted tensors by up to seven times. It is rounded to the steps from the mild ridge.
    """
    curvatures, modes = diagonal_curvature(problem, point).factors, point.free_modes
    count = sum(
        np.sum(curvatures[m] / (curvatures[m] + MILD_RIDGE), where=point.factors[m] != 0)
        for m in modes
    )
    estimate = count / (1 + sum(np.vdot(point.factors[m], point.factors[m]) for m in modes))
    return MILD_RIDGE * RIDGE_STEP ** round(math.log(max(estimate / MILD_RIDGE, 1), RIDGE_STEP))


class _Stage(NamedTuple):
    l2_reg: float
    points: list[Parameters]  # one for each fold
    loss: float  # on the cells set aside
    margin: float  # a share of its standard error, which counts against the stage

    @property
    def score(self) -> float:
        return self.loss + self.margin + weakening_cost(self.l2_reg, MILD_RIDGE)

    @property
    def n_alive(self) -> int:
        """Return the number of folds in which some component has survived."""
        return sum(bool(point.weights().any()) for point in self.points)


class _Path:
    """A path is warm-started fits to a few training sets, scored on the cells left out.

    A hurried path starts higher and fits less closely. It can lose a weak component on the way,
    so it is only for fits whose check of the residual would bring that back.
    """

    def __init__(
        self, problem: Problem, validation: Validation, stopping: Stopping, is_hurried: bool = False
    ) -> None:
        self._is_hurried = is_hurried
        self._problem, self._validation = problem, validation
        # The path must be free to shrink components, however few iterations the user allows.
        stopping = replace(stopping, n_iter_max=max(stopping.n_iter_max, 5)).rough(STAGE)
        self._stopping = replace(stopping, tol=BRIEF[1]) if is_hurried else stopping
        self.training = validation.training(replace(problem, l2_reg=MILD_RIDGE))
        self.bases = list(map(base_model, self.training))
        self._base_loss = validation.training_loss(problem, self.bases)
        self.to_beat = validation.loss(problem, self.bases) - EVIDENCE

    def visit(self, l2_reg: float, starts: list[Parameters]) -> _Stage:
        problems, validation = [replace(t, l2_reg=l2_reg) for t in self.training], self._validation
        fits = [refine(p, start, self._stopping) for p, start in zip(problems, starts, strict=True)]
        points = [without_negligible(problems[0], fit.point) for fit in fits]
        gain = self._base_loss - sum(fit.objective - problems[0].penalty(fit.point) for fit in fits)
        if self._problem.family.link == "log":  # the fits know only the untempered loss
            gain = self._base_loss - validation.training_loss(self._problem, points)
        return _Stage(
            l2_reg, points, validation.loss(self._problem, points), validation.margin(gain)
        )

    def walk(self, first: _Stage, step: float, to_beat: float) -> list[_Stage]:
        """Multiply the penalty by ``step`` until the held-out loss has passed its minimum."""
        stages, best = [first], first
        while stages[-1].l2_reg * step >= WEAKEST_RIDGE and stages[-1].n_alive:
            last = self.visit(stages[-1].l2_reg * step, stages[-1].points)
            stages.append(last)
            turned = stages[-2] is not best or last.score > (1 + _CLEAR_RISE) * best.score
            if last.score < best.score:
                best = last
            elif turned and best.score < to_beat:
                break
        return stages

    def stages(self, starts: list[Parameters]) -> list[_Stage]:
        """Walk upwards, and downwards too if that did not help. Return the mildest stage first."""
        l2_reg, brief = MILD_RIDGE, self._stopping.rough(_SCOUTING)
        if self._is_hurried:
            starts = [
                refine(t, start, brief).point
                for t, start in zip(self.training, starts, strict=True)
            ]
            l2_reg = _lowest_likely_ridge(self.training[0], starts[0])
        first = self.visit(l2_reg, starts)
        if l2_reg > MILD_RIDGE and not first.n_alive:  # nothing could grow back on the way down
            first = self.visit(MILD_RIDGE, starts)
        stages = self.walk(first, RIDGE_STEP, self.to_beat)
        if all(first.score <= stage.score for stage in stages):
            stages = self.walk(first, 1 / RIDGE_STEP, math.inf)[:0:-1] + stages
        return stages

    def chosen(self, stages: list[_Stage]) -> _Stage | None:
        """Return the best stage, if it clearly beats a model without components."""
        best = min(stages, key=lambda stage: stage.score)
        if best.score >= self.to_beat:
            return None
        if not sparsities(self._problem):
            return best
        # A sparse model is there to be read, and the ridge biases its weights.
        limit = best.loss + min(best.margin, AS_GOOD * best.loss)
        return next(
            s for s in stages if s.loss <= limit and s.l2_reg >= min(best.l2_reg, MILD_RIDGE)
        )

    def result(self, stage: _Stage) -> tuple[float, Parameters]:
        refit = replace(self._problem.quick(), l2_reg=stage.l2_reg)
        first, *others = stage.points
        return stage.l2_reg, min(stage.points, key=refit.objective) if others else first


def ridge_keeping_components(
    problem: Problem, validation: Validation, start: Parameters, stopping: Stopping
) -> tuple[float, Parameters]:
    """Return the best penalty for a start whose components held-out cells have confirmed.

    Where slices have few cells, a real pattern can be overconfident at every penalty that
    leaves it alive. It is kept even so.
    """
    path = _Path(problem, validation, stopping)
    stages = path.stages([start] * len(path.training))
    alive = [stage for stage in stages if stage.n_alive == len(stage.points)] or stages
    return path.result(path.chosen(alive) or min(alive, key=lambda stage: stage.score))


def choose_ridge(
    problem: Problem,
    validation: Validation,
    new_start: Callable[[Problem], Parameters],
    stopping: Stopping,
    rng: np.random.Generator | None,
) -> tuple[float, Parameters]:
    """Return the penalty with the best held-out loss, and a point to refit from.

    That point has no components unless the held-out cells clearly support some. Given ``rng``,
    they first get to choose among further starts.
    """
    if not validation.training(problem):  # the few cells all fell into one fold
        return MILD_RIDGE, new_start(problem).scaled(0.0)
    path = _Path(problem, validation, stopping, is_hurried=rng is not None)
    stages = path.stages([new_start(training) for training in path.training])
    chosen, null = path.chosen(stages), stages[0].points[0].scaled(0.0)
    if chosen is None and rng is not None:
        train, test = path.training[0], validation.testing(problem)[0]
        start = with_validated_terms(
            train, test, path.bases[0].joined(null), list(sparsities(problem)), rng
        )
        if start is not None and sparsities(problem):
            start = tighten(train, start, stopping.rough(BRIEF))
            return ridge_keeping_components(problem, validation, start, stopping)
        if start is not None:
            chosen = path.chosen(path.stages([start] * len(path.training)))
    if chosen is None:
        base = base_model(problem.quick())
        return stages[-1].l2_reg, replace(null, offset=base.offset, effects=base.effects)
    return path.result(chosen)


def effects_that_would_help(problem: Problem, point: Parameters) -> list[int]:
    """Return the modes whose slices' means are still in the residual.

    The gain on new cells is estimated as by AIC: that of a Newton step in each slice's effect,
    less the effective number of effects.
    """
    modes = [mode for mode in range(len(point.shape)) if mode not in problem.effect_modes]
    if not modes or problem.l2_reg <= problem.effect_ridge or problem.family.share_mode is not None:
        return []
    problem = problem.quick()
    loss, slope = problem.sweep(Slope, point, [[np.ones((n, 1)) for n in point.shape]])
    curvatures = slice_totals(problem, Curvature, point)
    dispersion = problem.dispersion(point)

    def gain(mode: int) -> float:
        slopes, curvature = slope[0][mode][:, 0], curvatures[mode]
        terms = slopes**2 / 2 - dispersion * curvature
        return float(np.sum(terms / (curvature + problem.effect_ridge)))

    return [mode for mode in modes if gain(mode) > max(AS_GOOD * loss, EVIDENCE)]


def _aic(problem: Problem, point: Parameters) -> float:
    """Return AIC, up to a constant, counting also what the choice of supports has cost."""
    curvature = secant_curvature(problem, point)
    freedom = sum(np.count_nonzero(point.factors[group[0]]) for group in problem.groups)
    freedom -= (len(problem.groups) - 1) * np.count_nonzero(point.weights())
    search = sum(
        constraint.search_cost(point.factors[group[0]], group_sum(curvature.factors, group))
        for group, constraint in sparsities(problem).items()
    )
    return float(2 * problem.loss(point) + 2 * (freedom + search))


def choose_ratio(
    problem_at: Callable[[float], Problem], plan: SearchPlan
) -> tuple[float, Parameters]:
    """Return the best ratio and the fit at it.

    AIC presumes a fit near the maximum likelihood, so unless a ridge is given it is mild.
    """
    l2_reg = MILD_RIDGE if plan.l2_reg is None else plan.l2_reg
    stopping, rng = plan.stopping.rough(STAGE), plan.rng(Stream.RATIO)
    dense = replace(unconstrained(problem_at(1.0)), l2_reg=l2_reg)
    point = ramp(refine, dense, next(plan.starts(dense)), plan.stopping)
    scored: list[tuple[float, float, Parameters]] = []
    kind = next(iter(sparsities(problem_at(1.0)).values()))
    for share in _RATIO_PATH:
        ratio = float(f"{kind.loosest(share):.2g}")  # an l1 ratio is the root of a share of entries
        problem = replace(problem_at(ratio), l2_reg=l2_reg).quick()
        if scored and constrained_like(problem, problem_at(scored[-1][1])):
            continue
        fit = refine(problem, project(problem, point), stopping)
        if (
            len(scored) % _SEARCH_EVERY == _SEARCH_EVERY - 1
            and isinstance(plan.init, str)
            and not problem.shared
        ):
            fit = escape(problem, fit, stopping, rng).fit
        point = without_negligible(problem, fit.point)
        scored.append((_aic(problem, point), ratio, point))
        lowest, latest = min(score for score, _, _ in scored), scored[-1][0]
        if share <= 0.1 and latest - lowest > _LOST * (2 * problem.null_loss - lowest) > 0:
            break
    _, ratio, point = min(scored, key=lambda entry: entry[0])
    return ratio, point


def share_of_loadings(point: Parameters, groups: Sequence[Group]) -> float:
    """Return the share of nonzero loadings in these groups, among the living components."""
    alive = [point.factors[group[0]][:, point.weights() > 0] for group in groups]
    return float(sum(map(np.count_nonzero, alive)) / max(sum(factor.size for factor in alive), 1))


def bounded_by_supports(problem: Problem, point: Parameters, groups: Sequence[Group]) -> Problem:
    counts = {g: np.count_nonzero(point.factors[g[0]], axis=0) for g in groups}
    return with_sparsity(problem, {g: L0(np.maximum(count, 1.0)) for g, count in counts.items()})


def worths(
    problem: Problem, point: Parameters, groups: Sequence[Group]
) -> tuple[Parameters, dict[Group, np.ndarray]]:
    """Return the point with a Newton step for each zero, and each loading's a**2 H / 2 there."""
    curvature, slope = diagonal_curvature(problem, point), problem.objective_and_gradient(point)[1]
    found = {}
    for group in groups:
        factor, metric = point.factors[group[0]], penalised_curvature(problem, curvature, group)
        step = -group_sum(slope.factors, group) / metric
        factor = np.where(factor != 0, factor, step if can_flip(problem, group) else step.clip(0))
        point, found[group] = point.with_factor(group, factor), metric * factor**2 / 2
    return point, found


def column_prices(
    price: float, point: Parameters, worth: dict[Group, np.ndarray]
) -> dict[Group, np.ndarray]:
    """Return the price, raised for columns whose loadings are worth more than the others.

    Among very clear loadings, a barely significant one is likely noise. As in BIC, the charge
    grows with the logarithm of the information.
    """
    held = {group: point.factors[group[0]] != 0 for group in worth}
    totals = {group: np.sum(worth[group] * held[group], axis=0) for group in worth}
    overall = sum(map(np.sum, totals.values())) / max(sum(map(np.sum, held.values())), 1)
    means = {g: np.maximum(totals[g] / held[g].sum(axis=0).clip(1), overall) for g in worth}
    return {g: price * np.log(np.e + 2 * means[g]) / np.log(np.e + 2 * overall) for g in worth}
