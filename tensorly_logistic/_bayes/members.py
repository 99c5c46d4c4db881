"""Judge each loading of a posterior again, by the rule that all lists of members follow.

The bound gives each slab a normal posterior. That costs a slab of large loadings most, since their
cells saturate, so the search takes a few strong members for many weak ones. The rule needs only
the likelihood of each loading, given the others.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._models.membership import SIZES, Column, fewest_members, slabs_of
from .._objective.problem import Group
from .evidence import Posterior
from .sparse.loadings import Learned, Summarised
from .sparse.state import Evidence, State
from .sparse.switching import Switchboard
from .variational import VariationalFit

# Each knot costs a pass over a block. The loss is smooth, so a spline gives it at all sizes.
_KNOTS = np.array([-1, -0.65, -0.4, -0.23, -0.1, 0, 0.1, 0.23, 0.4, 0.65, 1])
_ZEROS = np.linspace(-0.24, 0.24, 13).round(2)  # in spans, the largest loadings that are tried
_LEAST_SPAN = 6.0  # in the predictor, where most cells have saturated
_VAGUE = 3.0  # the precision of a predictor from a dozen even cells; with more, it is nearly normal
_FAR = 50.0  # nats, beyond which losses are interpolated by their logarithms
_HOPELESS = 1e6  # nats, for a loss that overflows
_MOST_WIDENING = 4.0  # of a variance; with more, unlikely members' intervals would say nothing
_TINY = 1e-30


class Judged(NamedTuple):
    posterior: Posterior
    #: By group, the chances of a positive and of a negative loading, as (2, slices, rank).
    chances: Mapping[Group, np.ndarray]


def convex_curve(knots: np.ndarray, losses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each row's convex loss at the values, given that at the knots with a least one of 0.

    A spline swings where a flat loss turns steep, so it is held between the secants.
    """
    from scipy.interpolate import CubicSpline  # it is slow to import

    spline = CubicSpline(knots, np.eye(len(knots)))(values)
    smooth = _FAR * np.expm1(np.log1p(losses / _FAR) @ spline.T)
    slopes = np.diff(losses) / np.diff(knots)
    gap = (np.searchsorted(knots, values) - 1).clip(0, len(knots) - 2)

    def secant(k: np.ndarray) -> np.ndarray:
        return losses[:, k] + slopes[:, k] * (values - knots[k])

    last = len(knots) - 2
    left, right = np.where(gap > 0, gap - 1, 1), np.where(gap < last, gap + 1, last - 1)
    return np.minimum(np.maximum(smooth, np.maximum(secant(left), secant(right))), secant(gap))


class _Likelihoods:
    """This gives each slice's log likelihood of a loading in one column, up to a constant."""

    def __init__(self, state: State, board: Switchboard, group: Group, r: int) -> None:
        reach = board.reach(group)[r] + _TINY
        largest = np.abs(state.posterior.factors[group].mean[:, r]).max()
        self.span = max(_LEAST_SPAN / np.sqrt(reach), 1.5 * largest)
        self._precision, self._pull = (each[:, [r]] for each in state.sites(group))
        self.is_vague = self._precision[:, 0] < _VAGUE * reach
        self._knots = _KNOTS[_KNOTS >= 0] if group in state.evidence.positive else _KNOTS
        rows = np.flatnonzero(self.is_vague)
        losses = np.zeros((len(rows), len(self._knots)))
        for k in np.flatnonzero(self._knots) if len(rows) else ():
            value = np.full(len(rows), self.span * self._knots[k])
            losses[:, k] = board.tried(group, r, rows, np.array([value, value**2]))[0]
        self._losses = np.fmin(losses - np.nanmin(losses, axis=1, keepdims=True), _HOPELESS)

    def _at(self, values: np.ndarray) -> np.ndarray:
        """Return the log likelihoods at these values, which are in spans."""
        loadings = values * self.span
        found = self._pull * loadings - self._precision * loadings**2 / 2
        found[self.is_vague] = -convex_curve(self._knots, self._losses, values.clip(-1, 1))
        return found

    def around(self, zero: float, is_rough: bool = False) -> tuple[Column, float]:
        """Return the column with its zero at this many spans, and the log likelihood there."""
        sizes = np.array([SIZES, -SIZES])[: 1 + (self._knots[0] < 0)]
        found = self._at(zero + np.append(0, sizes))
        log_ratios = (found[:, 1:] - found[:, :1]).reshape(-1, *sizes.shape)
        return Column(log_ratios, slabs_of(len(sizes), is_rough)), float(found[:, 0].sum())

    def best_zero(self) -> float:
        """Return the zero that leaves the fewest members, of those that the cells allow."""
        columns = [self.around(zero, is_rough=True) for zero in _ZEROS]
        return float(_ZEROS[fewest_members(columns)])


def _absorbing_mode(state: State, group: Group) -> Group | None:
    """Return the other mode of a matrix, if its main effects can take up a shift in this one."""
    others = [each for each in state.posterior.factors if each != group]
    if len(group) > 1 or len(others) != 1 or group in state.evidence.positive:
        return None
    return others[0] if len(others[0]) == 1 and others[0] in state.posterior.effects else None


def _judged_group(
    state: State, board: Switchboard, group: Group, posterior: Posterior
) -> tuple[Posterior, np.ndarray]:
    """Return the posterior, in which a column's zero may have moved, and a group's chances."""
    new, other = Summarised.of(posterior.factors[group]), _absorbing_mode(state, group)
    chances, zeros = np.zeros((2, *new.mean.shape)), np.zeros(new.rank)
    for r in range(new.rank):
        likelihoods = _Likelihoods(state, board, group, r)
        is_vague = likelihoods.is_vague.mean() > 0.5
        zero = likelihoods.best_zero() if is_vague and other else 0.0
        column = likelihoods.around(zero)[0]
        found = column.chances()
        chances[: len(found), :, r], zeros[r] = found, zero * likelihoods.span
        if zero:
            moments = column.moments(column.likeliest())
            new = new.with_column(r, *(moments * likelihoods.span ** np.arange(3)[:, None]))
    posterior = replace(posterior, factors={**posterior.factors, group: new})
    if other and zeros.any():
        shifts = posterior.factors[other].mean @ zeros
        effect = Summarised.of(posterior.effects[other])
        effects = {**posterior.effects, other: replace(effect, mean=effect.mean + shifts[:, None])}
        posterior = replace(posterior, offset=posterior.offset + shifts.mean(), effects=effects)
    return posterior, chances


def _with_new_offset(evidence: Evidence, posterior: Posterior) -> Posterior:
    """Take a Newton step in the offset, so that the predictions still add up to the data."""
    ones = [np.ones((size, 1)) for size in evidence.problem.cells.shape]
    slope, curvature = (each[0].sum() for each in evidence.products(posterior, ones, ones).products)
    step = evidence.problem.fit_offset * slope / max(curvature, _TINY)
    return replace(posterior, offset=posterior.offset - float(step))


def judged(state: State, posterior: Posterior) -> Judged:
    """Return the chances of the state's learned loadings, given a posterior near it."""
    if not posterior.rank:
        return Judged(posterior, {})
    board = Switchboard(state.evidence, posterior)
    near = State(state.evidence, posterior)
    chances = {}
    for group in state.evidence.learned:
        new, chances[group] = _judged_group(near, board, group, posterior)
        if isinstance(state.posterior.factors[group], Learned):
            posterior = new
    return Judged(_with_new_offset(state.evidence, posterior), chances)


def as_stated(fit: VariationalFit, chances: Mapping[Group, np.ndarray]) -> Posterior:
    """Return the posterior for a model that multiplies its variances by these lower chances.

    The variances are divided by them as far as intervals allow. The offset makes up for the rest.
    """
    stored, restored = dict(fit.posterior.factors), dict(fit.posterior.factors)
    for group, stated in chances.items():
        if isinstance(stored[group], (Learned, Summarised)):
            own = Summarised.of(stored[group])
            stored[group] = replace(
                own, chance=stated.clip(own.chance / _MOST_WIDENING, own.chance)
            )
            variances = np.einsum("irr->ir", stored[group].with_every_slab().covariance)
            restored[group] = replace(own, variance=variances * stated)
    evidence = Evidence(fit.problem, fit.temperature, {}, np.random.default_rng(0))
    offset = _with_new_offset(evidence, replace(fit.posterior, factors=restored)).offset
    return replace(fit.posterior, offset=offset, factors=stored)
