"""Choose how many loadings each column keeps, along one path of rising prices.

Setting a loading a to zero raises the objective by about a**2 H / 2, where H is its penalised
curvature. A step of the path keeps the loadings for which that exceeds the price, and refits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._forms.parameters import Parameters
from .._objective.derivatives import diagonal_curvature, without_negligible
from .._objective.problem import Group, Problem, group_sum
from .._objective.problem_variants import can_flip, with_sparsity
from .._objective.sparsity import L0
from .._solvers.lbfgs import descend
from .._solvers.preconditioner import penalised_curvature
from .._solvers.projected import refine
from .._solvers.stopping import CLOSE, STAGE, Stopping
from .ridge import AS_GOOD, MILD_RIDGE, RIDGE_STEP, weakening_cost
from .validation import Validation

_FIRST_SHARE = 0.74  # the first step drops a good quarter of the loadings,
_AIC_PRICE = 1.0  # but none that is worth more than AIC charges for it
PRICES = tuple(0.125 * 2 ** (k / 2) for k in range(15))  # of the later steps, up to 16 nats
_PATIENCE = 3  # steps beyond the best one
_WORTH_OF_ALL = 0.05  # the share of the held-out loss that dropping all loadings would be worth


class Pruned(NamedTuple):
    """The bounds of this problem are the supports of its point."""

    problem: Problem
    point: Parameters
    price: float = 0.0

    def count(self, groups: Sequence[Group]) -> int:
        return sum(int(np.count_nonzero(self.point.factors[group[0]])) for group in groups)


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


def pruning_step(
    problem: Problem,
    point: Parameters,
    groups: Sequence[Group],
    price: float | None,
    stopping: Stopping,
) -> Pruned:
    """Keep the loadings that are worth ``price``, and refit. None asks for a path's first step."""
    target, worth = worths(problem.quick(), point, groups)
    if price is None:
        held = np.concatenate([worth[g][point.factors[g[0]] != 0] for g in groups])
        price = (
            min(_AIC_PRICE, np.quantile(held, 1 - _FIRST_SHARE, method="higher"))
            if len(held)
            else 0.0
        )
        prices: dict[Group, Any] = dict.fromkeys(groups, price)
    else:
        prices = column_prices(price, point, worth)
    for group in groups:
        point = point.with_factor(group, target.factors[group[0]] * (worth[group] > prices[group]))
    problem = bounded_by_supports(problem, point.balanced(), groups)
    fit = descend(problem.quick(), point, stopping.rough(CLOSE))
    return Pruned(problem, without_negligible(problem, fit.point), float(price))


def scaled_ridge(dense: Pruned, pruned: Pruned, groups: Sequence[Group]) -> float:
    """Return the ridge times the share of loadings kept, as each of those is now larger."""
    l2_reg = dense.problem.l2_reg
    return max(l2_reg * pruned.count(groups) / max(dense.count(groups), 1), min(l2_reg, MILD_RIDGE))


class _Candidate(NamedTuple):
    price: float | None
    l2_reg: float
    folds: list[Pruned]
    loss: float  # held out
    score: float  # that loss, a margin for its noise, and the worth of the loadings


class _Path:
    """This takes steps on the training cells, and scores them against the dense fit to those."""

    def __init__(
        self, dense: Pruned, groups: Sequence[Group], validation: Validation, stopping: Stopping
    ) -> None:
        self._problem, self._groups = dense.problem, groups
        self._validation, self._stopping = validation, stopping
        self._dense = [
            Pruned(train, refine(train, dense.point, stopping.rough(STAGE)).point)
            for train in validation.training(dense.problem)
        ]
        points = [fold.point for fold in self._dense]
        self._training_loss = validation.training_loss(dense.problem, points)
        loss = validation.loss(dense.problem, points)
        constants = [test.null_model(0) for test in validation.testing(dense.problem)]
        gain = max(validation.loss(dense.problem, constants) - loss, 0)
        n_loadings = max(sum(fold.count(groups) for fold in self._dense), 1)
        self._worth = _WORTH_OF_ALL * min(loss, gain) / n_loadings
        self._as_good = min(AS_GOOD * loss, math.sqrt(gain))

    def _step(self, folds: list[Pruned], price: float | None, l2_reg: float) -> _Candidate:
        folds = [
            pruning_step(
                replace(problem, l2_reg=l2_reg), point, self._groups, price, self._stopping
            )
            for problem, point, _ in folds
        ]
        points, validation = [fold.point for fold in folds], self._validation
        loss = validation.loss(self._problem, points)
        gap = validation.training_loss(self._problem, points) - self._training_loss
        easing = weakening_cost(l2_reg, self._problem.l2_reg)
        size = self._worth * sum(fold.count(self._groups) for fold in folds)
        return _Candidate(
            price, l2_reg, folds, loss, loss + validation.margin(abs(gap)) + easing + size
        )

    def up_to_best(self, may_ease: bool) -> list[_Candidate]:
        path = [self._step(self._dense, None, self._problem.l2_reg)]
        best, first_price = 0, max(fold.price for fold in path[0].folds)
        for price in (price for price in PRICES if price > first_price):
            last = path[-1]
            l2_reg = (
                scaled_ridge(self._dense[0], last.folds[0], self._groups)
                if may_ease
                else last.l2_reg
            )
            latest = self._step(last.folds, price, l2_reg)
            if not any(fold.point.weights().any() for fold in latest.folds):
                break
            path.append(latest)
            best = len(path) - 1 if path[-1].score < path[best].score else best
            # The first steps can each cost a little, although later ones gain much.
            has_turned = len(path) - best > _PATIENCE and price >= 2 * _AIC_PRICE
            if has_turned or latest.loss > (1 + 2 * _WORTH_OF_ALL) * path[best].loss:
                break
        return path[: best + 1]

    def eased(self, first: _Candidate) -> list[_Candidate]:
        """Return the steps to the mildest ridge that predicts as well, and so biases least."""
        path = [first]
        while path[-1].l2_reg > MILD_RIDGE:
            latest = self._step(
                path[-1].folds, first.price, max(path[-1].l2_reg / RIDGE_STEP, MILD_RIDGE)
            )
            lowest = min(step.loss for step in path)
            if latest.loss > lowest + self._as_good:
                break
            path.append(latest)
        return path[1:]


def choose_supports(
    dense: Pruned,
    groups: Sequence[Group],
    validation: Validation,
    stopping: Stopping,
    may_ease: bool,
) -> Pruned:
    """Walk the path on the training cells to find where to stop, and then on all cells."""
    path = _Path(dense, groups, validation, stopping)
    steps, pruned = path.up_to_best(may_ease), dense
    for step in steps + (path.eased(steps[-1]) if may_ease and steps[1:] else []):
        price = None if step.price is None else max(step.price, pruned.price)
        pruned = pruning_step(
            replace(pruned.problem, l2_reg=step.l2_reg), pruned.point, groups, price, stopping
        )
    return pruned
