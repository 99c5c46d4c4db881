"""Solve for the rows of one mode's slices, given the other modes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from scipy.linalg import block_diag

from .._families.base import Family
from .._forms.point import Parameters, SharedModes, as_in_mode, column_scales
from .._model.record import RowPrior
from .._objective.constraints import Constraint, Unconstrained
from .._objective.problem import Problem
from .._util.labels import Group
from .descent import RESOLUTION
from .lbfgs import Landscape, Position, minimize

_MOST_CELLS = 1 << 13  # of a slice, that stand for all in finding the average slice
_MOST_PEERS = 256  # slices whose predictions are averaged
_MOST_STEPS = 30
_LONGEST_STEP = 2.0  # in any cell's predictor

_SETTLED = 1e-2  # a row's squared step, in its own standard errors, that is not worth a pass
_MOST_ITERATIONS = 100


def effect_sets(point: Parameters, group: Group) -> list[Group]:
    """Return the sets of a group's modes that have one main effect. Shared modes have two."""
    modes = tuple(mode for mode in group if mode in point.effects)
    if isinstance(group, SharedModes) or not modes:
        return [(m,) for m in modes]
    return [modes]


class Slices:
    """Each slice of a group of tied modes has a row: its loadings, and then its main effects.

    ``weights`` are those of the components, if the point's factors lack them.
    """

    def __init__(self, point: Parameters, group: Group, weights: np.ndarray | float = 1.0) -> None:
        self.point, self.group, self._weights = point, group, weights
        first, self._effects = point.factors[group[0]], effect_sets(point, group)
        self.n_loadings = first.shape[1]
        self.rows = np.column_stack([first, *(point.effects[ms[0]] for ms in self._effects)])

    def ridge(self, on_loadings: float, on_effects: float) -> np.ndarray:
        """Return the ridge on each entry of a row, which is paid once in each mode."""
        loadings = np.full(self.n_loadings, on_loadings * len(self.group))
        return np.append(loadings, [on_effects * len(modes) for modes in self._effects])

    def placed(self, rows: np.ndarray) -> Parameters:
        """Return the point with other rows."""
        columns = zip(self._effects, rows.T[self.n_loadings :], strict=True)
        effects = {mode: column for modes, column in columns for mode in modes}
        point = self.point.with_factor(self.group, rows[:, : self.n_loadings])
        return replace(point, effects=point.effects | effects)

    def gradient_from(self, slope: Parameters) -> np.ndarray:
        """Return a gradient in the point as one in the rows."""
        loadings = sum(as_in_mode(self.group, mode, slope.factors[mode]) for mode in self.group)
        effects = [sum(slope.effects[mode] for mode in modes) for modes in self._effects]
        return np.column_stack([loadings, *effects])

    def gram(self) -> np.ndarray:
        """Return roughly the mean outer product of what multiplies a row in a cell."""
        group, shape = self.group, self.point.shape
        halves = [as_in_mode(group, mode, self.point.gram_without(mode)).T for mode in group]
        loadings = np.mean(
            [as_in_mode(group, *each) for each in zip(group, halves, strict=True)], 0
        )
        effects = np.diag([len(modes) / len(group) for modes in self._effects])
        n_effects = len(self._effects)
        return block_diag(
            loadings * shape[group[0]] / math.prod(shape), effects.reshape(n_effects, n_effects)
        )

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a and D, such that a slice's predictor is ``a + D @ row`` in its cells."""
        bases, designs = zip(*map(self._design_in, self.group), strict=True)
        return np.concatenate(bases), np.vstack(designs)

    def _design_in(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        point, group = self.point, self.group
        cells = cells_of_a_slice(point.shape, mode)
        count = len(cells[0])
        others = (effect[cells[m]] for m, effect in point.effects.items() if m != mode)
        # Users may have rescaled the factor of one tied mode alone.
        scales = column_scales(
            as_in_mode(group, mode, point.factors[group[0]]), point.factors[mode]
        )
        loadings = as_in_mode(group, mode, point.multipliers(mode, cells) * scales * self._weights)
        effects = [np.full(count, float(mode in modes)) for modes in self._effects]
        return sum(others, np.full(count, point.offset)), np.column_stack([loadings, *effects])


def cells_of_a_slice(shape: tuple[int, ...], mode: int) -> list[np.ndarray]:
    """Return all cells of a mode's first slice, or of a large one the same sample each time."""
    sizes = [1 if m == mode else size for m, size in enumerate(shape)]
    if math.prod(sizes) <= _MOST_CELLS:
        return list(np.indices(sizes).reshape(len(sizes), -1))
    rng = np.random.default_rng(0)
    return [rng.permutation(max(size, _MOST_CELLS))[:_MOST_CELLS] % size for size in sizes]


def average_row(slices: Slices, shares: np.ndarray, family: Family) -> np.ndarray:
    """Return the row whose expected values best match the mean of the slices' expected values.

    That is not the average row, unless the link is linear.
    Slices count by their ``shares``. The match makes the gaps orthogonal to the design, which
    under a canonical link minimises the expected loss in a slice drawn from them. A prior that
    counts as one typical cell holds the row where cells hardly see it, or else it would run away.
    """
    row = mean = shares @ slices.rows / shares.sum()
    # A share is no function of one cell's predictor, and means in several units do not add up.
    if family.share_mode is not None or family.slice_mode is not None:
        return row
    base, design = slices.design()
    sizes = np.sqrt(shares @ slices.rows**2 / shares.sum())
    scaled = design * sizes

    def means(predictor: np.ndarray) -> np.ndarray:
        return family.mean(predictor, 1.0)

    peers, weights = _peers(shares)
    # Under a log link, one row that extrapolates from a few cells would swamp the mean.
    trusted = row + shares[peers, None] * (slices.rows[peers] - row)
    target = sum(w * means(base + design @ peer) for peer, w in zip(trusted, weights, strict=True))
    for _ in range(_MOST_STEPS):
        predictor = base + design @ row
        slopes = np.abs(means(predictor + 1e-3) - means(predictor - 1e-3)) / 2e-3
        prior = slopes.mean() + 1e-100
        descent = scaled.T @ (target - means(predictor)) - prior * (row - mean) / (sizes + 1e-100)
        step = sizes * np.linalg.solve(
            scaled.T * slopes @ scaled + prior * np.eye(len(row)), descent
        )
        length = np.abs(design @ step).max()
        row = row + step / max(length / _LONGEST_STEP, 1)
        if length < 1e-2:
            break
    return row


def _peers(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slices to average and their weights. Of many, take an evenly spaced sample."""
    seen = np.flatnonzero(shares)
    if len(seen) <= _MOST_PEERS:
        return seen, shares[seen] / shares.sum()
    marks = (np.arange(_MOST_PEERS) + 0.5) / _MOST_PEERS * shares.sum()
    return np.searchsorted(np.cumsum(shares), marks), np.full(_MOST_PEERS, 1 / _MOST_PEERS)


class RowLayout(Protocol):
    """This places rows of unknowns in a point, whose predictor is linear in them."""

    def placed(self, rows: np.ndarray) -> Parameters: ...

    def gradient_from(self, slope: Parameters) -> np.ndarray:
        """Return a gradient in the point as one in the rows."""


@dataclass
class Regressions(Landscape):
    """Each row z minimises the loss of its slice's cells, plus `RowPrior.penalty` over ``unit``.

    Arrays have the shape (slices, unknowns) or broadcast to it. Pooling, fold-in and the start
    after a pilot differ only in their layouts and priors.
    """

    problem: Problem
    layout: RowLayout
    prior: RowPrior
    shares: np.ndarray  # of a typical slice, that has been seen in each
    steps: Callable[[np.ndarray], np.ndarray]  # from gradients to about their Newton steps
    lowest: Any = -np.inf
    is_free: Any = True
    unit: float = 1.0

    def __post_init__(self) -> None:
        self.resolution = RESOLUTION[self.problem.dtype]

    def _rows(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(self.shares), -1)

    def loss_and_gradient(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = self.problem.loss_and_gradient(self.layout.placed(rows))
        return loss, self.layout.gradient_from(slope)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        rows = self._rows(x)
        loss, loss_gradient = self.loss_and_gradient(rows)
        penalty, penalty_gradient = self.prior.penalty(rows, self.shares)
        gradient = loss_gradient + penalty_gradient / self.unit
        is_held = (rows <= self.lowest) & (gradient > 0)
        return loss + penalty / self.unit, (gradient * self.is_free * ~is_held).ravel()

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda gradient: self.steps(self._rows(gradient)).ravel()

    def tangent(self, here: Position, direction: np.ndarray) -> np.ndarray:
        is_bound = self._rows(here.x) <= self.lowest
        leaves = self._rows((direction > 0) & (here.gradient < 0))
        return (self._rows(direction) * self.is_free * (~is_bound | leaves)).ravel()

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.maximum(self._rows(x + step), self.lowest).ravel()

    def newton_step(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows after one step, which takes a single pass."""
        return rows - self.steps(self._rows(self.evaluate(rows.ravel())[1]))

    def solved(self, start: np.ndarray, settled: float, n_iter_max: int) -> np.ndarray:
        """Descend until each row's squared step, in its standard errors, is below ``settled``."""

        def is_settled(here: Position) -> bool:
            gradient = self._rows(here.gradient)
            return bool(np.sum(self.steps(gradient) * gradient, axis=1).max() < settled)

        x = np.maximum(start, self.lowest).ravel()
        return self._rows(minimize(self, x, n_iter_max, lambda _: 0, is_settled)[0].x)


@dataclass(frozen=True)
class _SomeSlices:
    """This is the layout of the marked slices, among others that stay as they are."""

    slices: Slices
    is_open: np.ndarray

    def all_rows(self, rows: np.ndarray) -> np.ndarray:
        whole = self.slices.rows.copy()
        whole[self.is_open] = rows
        return whole

    def placed(self, rows: np.ndarray) -> Parameters:
        return self.slices.placed(self.all_rows(rows))

    def gradient_from(self, slope: Parameters) -> np.ndarray:
        return self.slices.gradient_from(slope)[self.is_open]


class _Pooling:
    """This moves each slice towards its mode's pool, as far as its own cells leave open.

    The ridge's slope at the fit is taken as minus the loss's, which it is at an optimum. So a
    slice that was seen in full would stay in place even if the fit ended early or on a bound.
    """

    def __init__(
        self, problem: Problem, slices: Slices, counts: np.ndarray, dispersion: float
    ) -> None:
        self._problem, self._slices = problem, slices
        ridge = slices.ridge(problem.l2_reg, problem.effect_ridge)
        self._prior = RowPrior(ridge).pooled(slices.rows, counts, dispersion)
        self._shares = shares = self._prior.shares(counts)[:, 0]
        # In these axes the pool's precision is 1, and each row's Hessian roughly diagonal.
        self._gram = slices.gram() * problem.null_curvature * problem.cells.size
        self._gram *= len(slices.group) / counts.sum()
        precision = self._prior.precision_times(np.eye(len(ridge)))
        by_cell, self._axes = scipy.linalg.eigh(self._gram, precision)
        own = np.outer(counts, by_cell.clip(0)) + np.outer(shares, ridge @ self._axes**2)
        variances = 1 / (own + 1 - shares[:, None])
        is_felt = by_cell > 1e-9 * by_cell[-1]
        self.is_open = (1 - shares) ** 2 * (variances @ is_felt) > _SETTLED
        self._variances = variances[self.is_open]

    def _steps(self, gradient: np.ndarray) -> np.ndarray:
        return (gradient @ self._axes * self._variances) @ self._axes.T

    def _regressions(self, constraint: Constraint) -> Regressions:
        slices, is_open, n = self._slices, self.is_open, self._slices.n_loadings
        fitted, lowest = slices.rows[is_open], np.full(slices.rows.shape[1], -np.inf)
        lowest[:n] = 0 if constraint.is_non_negative else -np.inf
        # Rounding error must not bring a vanished column back to life.
        is_free = np.tile(slices.rows.any(axis=0), (len(fitted), 1))
        if constraint.support is not None:
            is_free[:, :n] &= constraint.support[is_open]
        layout, shares = _SomeSlices(slices, is_open), self._shares[is_open, None]
        found = Regressions(
            self._problem, layout, self._prior, shares, self._steps, lowest, is_free
        )
        mean = fitted + found.loss_and_gradient(fitted)[1] / self._prior.ridge
        centre = average_row(slices, self._shares, self._problem.family)
        return replace(found, prior=replace(self._prior, centre=centre, mean=mean))

    def rows(self) -> np.ndarray:
        """Return all rows. Under a limit on their support, they are fitted again within it."""
        slices, is_open, n = self._slices, self.is_open, self._slices.n_loadings
        constraint = self._problem.constraints.get(slices.group, Unconstrained())
        regressions, layout = self._regressions(constraint), _SomeSlices(slices, is_open)
        centre = regressions.prior.centre
        start = (
            centre + regressions.shares * (slices.rows[is_open] - centre)
        ) * regressions.is_free
        rows = layout.all_rows(regressions.solved(start, _SETTLED, _MOST_ITERATIONS))
        if constraint.sparsity is None:
            return rows
        importance = np.broadcast_to(self._gram.diagonal()[:n] + 1e-100, (len(rows), n))
        allowed = constraint.project(rows[:, :n], importance) != 0
        rows[:, :n] *= allowed
        layout = _SomeSlices(Slices(slices.placed(rows), slices.group), is_open)
        regressions.layout, regressions.is_free[:, :n] = layout, allowed[is_open]
        rows = layout.all_rows(regressions.solved(rows[is_open], _SETTLED, _MOST_ITERATIONS))
        rows[:, :n] = constraint.project(rows[:, :n], importance)
        return rows


def group_counts(counts: Sequence[np.ndarray], group: Group) -> np.ndarray:
    """Return the number of cells of each entity, in all its roles."""
    return np.sum([counts[mode] for mode in group], axis=0)


def pooled_groups(problem: Problem) -> list[Group]:
    """Return the groups that are not fixed, or tied to their neighbours by a fused lasso."""
    held = [group for group, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    return [group for group in problem.groups if group not in held]


def _with_centred_effects(problem: Problem, point: Parameters) -> Parameters:
    """Move the effects' means to the offset, if there is one."""
    means = {mode: float(effect.mean()) for mode, effect in point.effects.items()}
    if not problem.fit_offset and not problem.family.has_own_offset:
        return point
    effects = {mode: effect - means[mode] for mode, effect in point.effects.items()}
    return replace(point, offset=point.offset + sum(means.values()), effects=effects)


def pooled(
    problem: Problem, point: Parameters, counts: Sequence[np.ndarray], dispersion: float
) -> Parameters:
    """Return the point with each mode's slices shrunk in turn, given their numbers of cells."""
    fitted = point
    for group in pooled_groups(problem):
        seen = group_counts(counts, group)
        if np.ptp(seen) == 0:
            continue
        slices = Slices(point.with_rows_for(group[0]), group)
        pooling = _Pooling(problem, slices, seen, dispersion)
        if pooling.is_open.any():
            point = slices.placed(pooling.rows()).without_rows_for(group[0])
    return point if point is fitted else _with_centred_effects(problem, point)
