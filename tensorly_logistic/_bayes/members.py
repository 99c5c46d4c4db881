"""Turn posteriors into members: judge each loading, average over searches, and choose a support.

The ELBO gives each slab a normal posterior. That costs a slab of large loadings most, since their
cells saturate, so the search takes a few strong members for many weak ones. So each loading is
judged again by the rule of all lists, which needs only its likelihood given the others.

One search takes its components as given. Where others fit about as well, searches with other seeds
end at those. So a member's chance is its average over the searches, with their components matched.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr

from .._forms.point import Parameters, as_in_mode, matched_columns, unit_columns
from .._model.membership import (
    LEVEL,
    SIZES,
    ColumnEvidence,
    are_wide,
    fewest_members,
    least_listed,
    roles_of,
    slabs_of,
)
from .._objective.constraints import OnSupport
from .._objective.problem import Problem, with_sparsity
from .._util.labels import Group
from .bound import FADED, Posterior, in_pairs, signal_shares
from .gaussian import VariationalFit
from .slabs import Learned, Summarised
from .state import Evidence, MeanField, by_mode, mean_point
from .trials import ColumnTrials

# Each knot costs a pass over a block. The loss is smooth, so a spline gives it at all sizes.
_KNOTS = np.array([-1, -0.65, -0.4, -0.23, -0.1, 0, 0.1, 0.23, 0.4, 0.65, 1])
_ZEROS = np.linspace(-0.24, 0.24, 13).round(2)  # in spans, the largest loadings that are tried
_LEAST_SPAN = 6.0  # in the predictor, where most cells have saturated
_VAGUE = 3.0  # the precision of a predictor from a dozen even cells; with more, it is nearly normal
_FAR = 50.0  # nats, beyond which losses are interpolated by their logarithms
_HOPELESS = 1e6  # nats, for a loss that overflows
_MOST_WIDENING = 4.0  # of a variance; with more, unlikely members' intervals would say nothing
_TINY = 1e-30

_SURE = 0.95  # the chance from which users take a member for granted
#: Of the search whose components are shown. A clear component that no other search has is then a
#: toss-up. With equal weights it would go, and nothing would predict its cells.
_OWN_WEIGHT = 0.55


class Judged(NamedTuple):
    posterior: Posterior
    #: By group, the chances of a positive and of a negative loading, as (2, slices, rank).
    chances: Mapping[Group, np.ndarray]


@cache
def _splines(knots: tuple[float, ...]) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import CubicSpline  # it is slow to import

    return CubicSpline(knots, np.eye(len(knots)))


def convex_curve(knots: np.ndarray, losses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each row's convex loss at the values, given that at the knots with a least one of 0.

    A spline swings where a flat loss turns steep, so it is held between the secants.
    """
    spline = _splines(tuple(knots))(values)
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

    def __init__(self, state: MeanField, board: ColumnTrials, group: Group, r: int) -> None:
        reach = board.reach(group)[r] + _TINY
        largest = np.abs(state.posterior.factors[group].mean[:, r]).max()
        self.span = max(_LEAST_SPAN / np.sqrt(reach), 1.5 * largest)
        self._precision, self._precision_mean = (each[:, [r]] for each in state.sites(group))
        self.is_vague = self._precision[:, 0] < _VAGUE * reach
        self._knots = _KNOTS[_KNOTS >= 0] if group in state.evidence.positive else _KNOTS
        rows = np.flatnonzero(self.is_vague)
        losses = np.zeros((len(rows), len(self._knots)))
        if len(rows):
            values = np.outer(self.span * self._knots[self._knots != 0], np.ones(len(rows)))
            options = np.stack([values, values**2], axis=1)
            losses[:, self._knots != 0] = board.tried(group, r, rows, options, False)[:, 0].T
        self._losses = np.fmin(losses - np.nanmin(losses, axis=1, keepdims=True), _HOPELESS)

    def _at(self, values: np.ndarray) -> np.ndarray:
        """Return the log likelihoods at these values, which are in spans."""
        loadings = values * self.span
        found = self._precision_mean * loadings - self._precision * loadings**2 / 2
        found[self.is_vague] = -convex_curve(self._knots, self._losses, values.clip(-1, 1))
        return found

    def around(self, zero: float, is_rough: bool = False) -> tuple[ColumnEvidence, float]:
        """Return the column with its zero at this many spans, and the log likelihood there."""
        sizes = np.array([SIZES, -SIZES])[: 1 + (self._knots[0] < 0)]
        found = self._at(zero + np.append(0, sizes))
        log_ratios = (found[:, 1:] - found[:, :1]).reshape(-1, *sizes.shape)
        return ColumnEvidence(log_ratios, slabs_of(len(sizes), is_rough)), float(found[:, 0].sum())

    def best_zero(self) -> float:
        """Return the zero that leaves the fewest members, of those that the cells allow."""
        columns = [self.around(zero, is_rough=True) for zero in _ZEROS]
        return float(_ZEROS[fewest_members(columns)])


def _absorbing_mode(state: MeanField, group: Group) -> Group | None:
    """Return the other mode of a matrix, if its main effects can take up a shift in this one."""
    others = [each for each in state.posterior.factors if each != group]
    if len(group) > 1 or len(others) != 1 or group in state.evidence.positive:
        return None
    return others[0] if len(others[0]) == 1 and others[0] in state.posterior.effects else None


def _judged_group(
    state: MeanField, board: ColumnTrials, group: Group, posterior: Posterior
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


def judged(state: MeanField, posterior: Posterior) -> Judged:
    """Return the chances of the state's learned loadings, given a posterior near it."""
    if not posterior.rank:
        return Judged(posterior, {})
    board = ColumnTrials(state.evidence, posterior)
    near = MeanField(state.evidence, posterior)
    chances = {}
    for group in state.evidence.learned:
        new, chances[group] = _judged_group(near, board, group, posterior)
        if isinstance(state.posterior.factors[group], Learned):
            posterior = new
    return Judged(_with_new_offset(state.evidence, posterior), chances)


def as_fitted(state: MeanField) -> Judged:
    """Return the posterior's own chances, which are too sure, but serve to compare searches."""
    chances = {}
    for group in state.evidence.learned if state.posterior.rank else ():
        own = Summarised.of(state.posterior.factors[group])
        spread = np.sqrt(np.abs(own.square * own.chance - own.mean**2) + _TINY)  # if not zero
        chances[group] = own.chance * ndtr(np.array([own.mean, -own.mean]) / spread)
    return Judged(state.posterior, chances)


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


def _aligned(own: Judged, other: Judged) -> dict[Group, np.ndarray]:
    """Return the other's chances for the columns that match our own, with our signs."""
    found = {group: np.zeros(each.shape) for group, each in own.chances.items()}
    if not own.chances or not other.chances:
        return found
    means = (by_mode(each.posterior.factors, "mean") for each in (own, other))
    cosines = np.array([unit_columns(a).T @ unit_columns(b) for a, b in zip(*means, strict=True)])
    ours, theirs = linear_sum_assignment(np.abs(cosines).prod(axis=0), maximize=True)
    for group, chances in other.chances.items():
        for mode in group:  # in shared modes, either of a column's two components can show it
            matched = as_in_mode(group, mode, chances)[..., theirs]
            in_mode = np.zeros(found[group].shape)
            in_mode[..., ours] = np.where(cosines[mode, ours, theirs] < 0, matched[::-1], matched)
            found[group] = np.maximum(found[group], as_in_mode(group, mode, in_mode))
    return found


def _comes_back(own: Judged, other: Judged) -> bool:
    theirs = _aligned(own, other)
    return all(np.all(theirs[g][each >= _SURE] > 0.5) for g, each in own.chances.items())


def agree(first: Judged, second: Judged) -> bool:
    """Tell whether two searches have as many components, and list each other's sure members."""
    is_same_rank = first.posterior.rank == second.posterior.rank
    return is_same_rank and _comes_back(first, second) and _comes_back(second, first)


def _overlap(own: Judged, other: Judged) -> float:
    """Return Dice's coefficient of two searches' chances."""
    theirs = _aligned(own, other)
    shared = sum(np.vdot(each, theirs[group]) for group, each in own.chances.items())
    sizes = sum(np.vdot(each, each) for search in (own, other) for each in search.chances.values())
    return float(2 * shared / sizes) if sizes else 1.0


def most_typical(searches: Sequence[Judged]) -> int:
    """Return the position of the search that has most in common with the others."""
    others = ([other for other in searches if other is not own] for own in searches)
    totals = [
        sum(_overlap(own, each) for each in rest)
        for own, rest in zip(searches, others, strict=True)
    ]
    return int(np.argmax(np.round(totals, 9)))


def averaged_chances(own: Judged, further: Sequence[Judged]) -> dict[Group, np.ndarray]:
    """Return for one search's loadings the chance of the sign that they have there."""
    others = [_aligned(own, each) for each in further] or [dict(own.chances)]
    found = {}
    for group, chances in own.chances.items():
        theirs = np.mean([each[group] for each in others], axis=0)
        positive, negative = _OWN_WEIGHT * chances + (1 - _OWN_WEIGHT) * theirs
        found[group] = np.where(own.posterior.factors[group].mean < 0, negative, positive)
    return found


class Beliefs(NamedTuple):
    """This is a point, with arrays shaped like the factors of the groups that are learned."""

    point: Parameters
    chances: Mapping[Group, np.ndarray]  # of being a member
    #: Loadings that stay even if they name no member.
    is_held: Mapping[Group, np.ndarray]
    is_level: np.ndarray  # by component

    def by_mode(self) -> list[np.ndarray]:
        """Return the chances in every mode. A factor that was not learned is certain."""
        found = {m: as_in_mode(g, m, chances) for g, chances in self.chances.items() for m in g}
        alive = self.point.weights() > 0
        return [
            found.get(m, factor != 0) * (1.0 * alive) for m, factor in enumerate(self.point.factors)
        ]

    def placed(self, places: np.ndarray, rank: int) -> Beliefs:
        """Return the same with the components in these places, among empty ones."""
        spread = np.eye(rank)[places]
        return Beliefs(
            replace(self.point, factors=[factor @ spread for factor in self.point.factors]),
            {group: each @ spread for group, each in self.chances.items()},
            {group: each @ spread > 0 for group, each in self.is_held.items()},
            self.is_level @ spread > 0,
        )


def beliefs_of(
    problem: Problem, posterior: Posterior, chances: Mapping[Group, np.ndarray]
) -> Beliefs:
    """Return the posterior mean, and the chances that are to be reported with it.

    A slice without cells is no member. In a column of which most slices are members, the others
    keep a loading that is probably not zero, since they would otherwise be predicted badly.
    """
    mean, shares = mean_point(posterior), signal_shares(problem, posterior)
    is_felt = (shares >= FADED) | (shares == in_pairs(problem, shares))  # one of a pair can fade
    is_level = roles_of(mean.factors, np.ones(mean.rank), problem.family.unlike_mode) == LEVEL
    counts, stated, is_held = problem.cells.slice_counts(problem.family), {}, {}
    for group, own in chances.items():
        is_used = is_felt | (group is mean.shared)
        is_unseen = np.sum([counts[mode] for mode in group], axis=0)[:, None] == 0
        inclusion = posterior.factors[group].inclusion() * is_used
        stated[group] = np.where(is_level, inclusion, own * is_used * ~is_unseen)
        is_dense = np.sum(stated[group] > 0.5, axis=0) > np.sum(~is_unseen) / 2
        is_held[group] = (is_level | is_dense) & (inclusion > 0.5)
    return Beliefs(mean, stated, is_held, is_level)


def at_full_rank(problem: Problem, beliefs: Beliefs, dense: Parameters) -> Beliefs:
    """Return the beliefs at the rank of the dense fit, with zeros for the missing terms."""
    known = [g[0] for g, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    places = np.arange(beliefs.point.rank)
    if known and len(places):  # a term keeps the place of its known columns
        points = dense, beliefs.point
        places = matched_columns(*([point.factors[m] for m in known] for point in points))
    return beliefs.placed(places, dense.rank)


def _only_patterns(beliefs: Beliefs, is_member: Mapping[Group, np.ndarray]) -> Beliefs:
    """Return the beliefs with zeros for other loadings, and for terms with too few members."""
    point, bare = beliefs.point, beliefs.point
    for group, marks in is_member.items():
        factor = point.factors[group[0]]
        point = point.with_factor(group, factor * (marks | beliefs.is_held[group]))
        bare = bare.with_factor(group, factor * marks)
    is_listed = are_wide([factor != 0 for factor in bare.factors]) & (bare.weights() > 0)
    return beliefs._replace(point=point.scaled(1.0 * (beliefs.is_level | is_listed)).balanced())


def on_support(problem: Problem, beliefs: Beliefs, fdr: float | None) -> tuple[Problem, Beliefs]:
    """Return the problem and the point with only the loadings that are believed."""
    likely = _only_patterns(beliefs, {g: each > 0.5 for g, each in beliefs.chances.items()})
    candidates = [
        each[(likely.point.factors[g[0]] != 0) & ~beliefs.is_level]
        for g, each in beliefs.chances.items()
    ]
    least = least_listed(candidates, fdr) if candidates else 0.5
    # A likely member that is held would still be listed.
    is_held = {
        g: held & ((beliefs.chances[g] <= 0.5) | beliefs.is_level)
        for g, held in beliefs.is_held.items()
    }
    beliefs = _only_patterns(
        likely._replace(is_held=is_held), {g: each > least for g, each in beliefs.chances.items()}
    )
    limits = {g: OnSupport(beliefs.point.factors[g[0]] != 0) for g in beliefs.chances}
    return with_sparsity(problem, limits), beliefs


def at_refitted(beliefs: Beliefs, refitted: Parameters) -> Beliefs:
    """Return the beliefs at a refitted point. A slice whose sign that has changed is no member."""
    chances = dict(beliefs.chances)
    for group, each in beliefs.chances.items():
        old, new = beliefs.point.factors[group[0]], refitted.factors[group[0]]
        products = old * new * np.sign(np.sum(old * new, axis=0))
        is_changed = (products <= 0) & (old != 0) & ~beliefs.is_level
        chances[group] = np.where(is_changed, np.minimum(each, 1 - each), each)
    return beliefs._replace(point=refitted, chances=chances)
