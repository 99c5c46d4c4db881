"""Many sets of terms fit about equally well. These rotations and blocks find the simplest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.special import entr

from .._families.base import LONGEST_STEP
from .._forms.point import Parameters, column_norms, cross_gram, unit_columns
from .._objective.constraints import NonNegative, Unconstrained
from .._objective.problem import Problem, can_flip, diagonal_curvature, group_sum
from .._point.descent import base_model, refine
from .._point.lbfgs import BRIEF, CLOSE, Stopping
from .._util.labels import Group
from .._util.search import Search, proposing
from .ascent import removal_gains
from .bound import Likelihood
from .slabs import are_large
from .state import MeanField, by_mode

_TURNS = 60  # of reweighting, which only has to give a start
_SMALL = 0.8  # of a column's root mean square; a narrower loss has more local minima
_NEAR_ZERO = 0.3  # likewise, where the search is global
_LEAST_GAIN = 0.1  # in that loss, of which one loading is worth about 3
_AT_ONCE = 1 << 16  # mixed loadings, which fit in the cache
_PARALLEL = 0.9  # the cosine from which two columns are taken for one

_FIRM_RIDGE = 4.0  # under a milder one, blocks grow into overlapping sets or single slices
_SETTLING = (30, CLOSE[1])  # iterations in which blocks find their members
_MOST_FLIPPED = 6  # factors; each further one would double the number of parts
_ALIKE = 0.5  # the cosine, in all modes but one, from which two blocks may be halves of one

_WORTH = 0.1  # the share of the terms' evidence that a simpler coding may lose


def _smallness(loadings: np.ndarray) -> np.ndarray:
    """Return the weights of a Cauchy loss, which are 1 at zero and fade for large loadings.

    That loss counts the loadings that are not small. Varimax rewards the largest instead, and so
    turns two overlapping sets into their sum and difference.
    """
    return 1 / (1 + loadings**2 / (_SMALL**2 * np.mean(loadings**2, axis=0) + 1e-300))


def sparse_rotation(loadings: np.ndarray) -> np.ndarray:
    """Return a rotation under which many loadings are small."""
    rotation = np.eye(loadings.shape[1])
    for _ in range(_TURNS):
        turned = loadings @ rotation
        left, _, right = np.linalg.svd(loadings.T @ (turned * (1 - _smallness(turned))))
        rotation = left @ right
    return rotation


@cache
def _pair_mixtures() -> np.ndarray:
    """Return the ways to mix two columns that keep their volume: none, shears and rotations."""
    shears = [[[1, 0], [t, 1]] for t in np.sinh(np.linspace(-1.3, 1.3, 26))]
    angles = np.linspace(-np.pi / 4, np.pi / 4, 11)[1:]
    rotations = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
    return np.array([np.eye(2), *shears, *rotations], np.float32)


def _best_mixture(units: np.ndarray, r: int) -> tuple[int, np.ndarray] | None:
    """Return the partner of a column, and the mixture of the two, that leaves most near zero.

    All mixtures are tried, since the sum and the difference of sparse columns are a local optimum.
    """
    scaled = np.ascontiguousarray(units.T * (np.sqrt(len(units)) / _NEAR_ZERO), np.float32)

    def loss(mixtures: np.ndarray) -> np.ndarray:
        own, others = mixtures.transpose(1, 2, 0)[..., None, None]
        both = others * scaled
        both += own * scaled[r]
        both *= both
        both += 1
        return np.log(both[0] * both[1]).sum(axis=2, dtype=float)

    n_pieces = min(1 + len(_pair_mixtures()) * scaled.size // _AT_ONCE, len(_pair_mixtures()))
    losses = np.vstack(list(map(loss, np.array_split(_pair_mixtures(), n_pieces))))
    gains = losses[0] - losses
    gains[:, r] = 0
    best, other = np.unravel_index(gains.argmax(), gains.shape)
    return (int(other), _pair_mixtures()[best]) if gains.max() > _LEAST_GAIN else None


def sparse_mixture(loadings: np.ndarray) -> np.ndarray:
    """Return an oblique rotation under which many loadings are near zero."""
    mixture = np.diag(1 / column_norms(loadings))
    for _ in range(_TURNS):
        before = mixture.copy()
        for r in range(len(mixture)):
            if found := _best_mixture(loadings @ mixture, r):
                pair = [r, found[0]]
                mixed = mixture[:, pair] @ found[1]
                mixture[:, pair] = mixed / column_norms(loadings @ mixed)
        if np.array_equal(before, mixture):
            break
    return unit_columns(mixture)


def _turning_pair(problem: Problem) -> Sequence[int] | None:
    """Return the two modes in which terms might be mixed: the tied ones, or the longest."""
    tied = [group for group in problem.groups if len(group) > 1]
    if problem.constraints or problem.shared or sum(map(len, tied)) > 2:
        return None
    return tied[0] if tied else sorted(np.argsort(problem.cells.shape, kind="stable")[-2:])


def _parallel_terms(point: Parameters, pair: Sequence[int], is_tied: bool) -> np.ndarray:
    """Return the largest set of terms that differ only in a pair of modes, the heaviest first."""
    rest = [unit_columns(f) for mode, f in enumerate(point.factors) if mode not in pair]
    rest.append(np.ones((1, point.rank)))  # in a matrix, all terms are parallel
    cosines = cross_gram(rest, rest)
    is_near = (cosines if is_tied else np.abs(cosines)) > _PARALLEL
    heaviest = point.heaviest_first()
    centre = heaviest[is_near.sum(axis=1)[heaviest].argmax()]
    return heaviest[is_near[centre, heaviest]]


def _codings(
    left: np.ndarray, weights: np.ndarray, right: np.ndarray, is_tied: bool, to_sparse: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield pairs of factors whose product is the matrix with this singular value decomposition."""
    if is_tied:  # only a rotation at right angles leaves the two alike
        root = left * np.sqrt(weights)
        root = root @ sparse_rotation(root) if to_sparse else root
        yield root, root
    elif to_sparse:
        first, second = sparse_mixture(left), sparse_mixture(right)
        yield left @ first, right * weights @ np.linalg.inv(first).T
        yield left * weights @ np.linalg.inv(second).T, right @ second
    else:
        yield left, right * weights


def _turned(problem: Problem, point: Parameters, to_sparse: bool) -> Iterator[Parameters]:
    """Yield the point with its parallel terms on their principal axes, or on sparse axes.

    Such terms are one matrix times a common column in each other mode, so any mixture fits as well.
    """
    if point.rank < 2 or (pair := _turning_pair(problem)) is None:
        return
    is_tied = pair in problem.groups
    chosen = _parallel_terms(point, pair, is_tied)
    if len(chosen) < 2:
        return
    terms, scales, factors = point.components(chosen), np.ones(len(chosen)), {}
    for mode in set(range(len(point.shape))) - set(pair):
        own = terms.factors[mode]
        common = unit_columns(own @ (own.T @ own[:, :1]))
        factors[mode], scales = common, scales * (common.T @ own)[0]
    (first, a), (second, b) = (np.linalg.qr(terms.factors[mode]) for mode in pair)
    turn, weights, back = np.linalg.svd(a * scales @ b.T, full_matrices=False)
    left, right = first @ turn, second @ back.T
    others = point.components(np.setdiff1d(np.arange(point.rank), chosen))
    for both in _codings(left, weights, right, is_tied, to_sparse):
        new = {mode: np.tile(common, len(weights)) for mode, common in factors.items()}
        new |= dict(zip(pair, both, strict=True))
        yield others.joined(replace(point, factors=[new[m] for m in sorted(new)])).balanced()


def principal(problem: Problem, point: Parameters) -> Parameters:
    """Return the point with terms that are free to turn on their principal axes."""
    return next(_turned(problem, point, to_sparse=False), point)


def rotated(problem: Problem, point: Parameters) -> Iterator[Parameters]:
    """Yield the point with those terms mixed so that one mode or the other is sparse."""
    return _turned(problem, point, to_sparse=True)


def uncentred(problem: Problem, point: Parameters) -> Parameters | None:
    """Return a matrix's point in which the terms hold what they can of the main effects.

    A block is also its centred term plus main effects, but then all slices seem to be members.
    """
    if len(problem.groups) != 2 or len(point.shape) != 2 or problem.constraints:
        return None
    if not point.rank or not point.effects:
        return None
    for mode, effect in point.effects.items():
        own, other = point.factors[mode], point.factors[1 - mode]
        shifts = np.linalg.lstsq(own - own.mean(axis=0), effect, rcond=None)[0]
        rest = effect - own @ shifts
        point = replace(
            point.with_factor([1 - mode], other + shifts),
            offset=point.offset + problem.fit_offset * rest.mean(),
            effects=point.effects | {mode: rest - rest.mean()},
        )
    return point


class _NonPositive(Unconstrained):
    has_faces, can_flip = False, False

    def project(self, target: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return np.minimum(target, 0)

    def tangent(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.where(at < 0, direction, np.minimum(direction, 0))

    def retract(self, at: np.ndarray, moved: np.ndarray) -> np.ndarray:
        return np.minimum(moved, 0)


def _raising_parts(problem: Problem, point: Parameters, rank: int) -> Parameters:
    """Return the heaviest of the blocks, one sign from each factor, in which terms raise cells."""
    parts = [point.components([])]
    for signs in product([1, -1], repeat=min(len(problem.groups), _MOST_FLIPPED)):
        by_mode = {m: sign for sign, g in zip(signs, problem.groups, strict=False) for m in g}
        if np.prod(list(by_mode.values())) > 0:
            sides = [(f * by_mode.get(m, 1)).clip(0) for m, f in enumerate(point.factors)]
            parts.append(replace(point, factors=sides))
    joined = reduce(Parameters.joined, parts)
    count = min(rank, np.count_nonzero(joined.weights()))
    return joined.components(joined.heaviest_first()[:count]).balanced()


def _merged(point: Parameters) -> Iterator[Parameters]:
    """Propose the point with the two terms that are most alike as one, if any two are alike."""
    units, weights = list(map(unit_columns, point.factors)), point.weights()
    by_mode = np.array([unit.T @ unit for unit in units])
    likeness = np.triu(np.sort(by_mode, axis=0)[1:].prod(axis=0), 1)
    if likeness.max(initial=0) < _ALIKE:
        return
    pair = list(np.unravel_index(likeness.argmax(), likeness.shape))
    common = [unit_columns(unit[:, pair] @ weights[pair, None]) for unit in units]
    weight = cross_gram(common, [factor[:, pair] for factor in point.factors]).sum()
    others = point.components(np.delete(np.arange(point.rank), pair))
    yield others.joined(replace(point, factors=common).scaled(weight))


def described(likelihood: Likelihood, point: Parameters) -> float:
    """Return the loss, plus the nats that it takes to name each term's members."""
    problem, cost = likelihood.problem, 0.0
    for factor in (point.factors[group[0]] for group in problem.groups):
        shares = (are_large(factor) & (factor != 0)).mean(axis=0)
        cost += len(factor) * float(np.sum(entr(shares) + entr(1 - shares)))
    return problem.loss(point) / likelihood.temperature + cost


def _cost_of_effects(likelihood: Likelihood, point: Parameters) -> float:
    """Return about the nats that the main effects cost, under normal priors."""
    problem = likelihood.problem
    total = problem.null_curvature * problem.cells.size / likelihood.temperature
    return sum(len(e) * np.log1p(e.var() * total / len(e)) / 2 for e in point.effects.values())


def _clear(likelihood: Likelihood, point: Parameters) -> Parameters:
    """Return the terms with only the loadings that exceed their standard errors."""
    problem, curvatures = likelihood.problem, diagonal_curvature(likelihood.problem, point).factors
    for group in problem.groups:
        factor = point.factors[group[0]]
        precision = group_sum(curvatures, group) / likelihood.temperature
        point = point.with_factor(group, factor * (factor**2 * precision > 1))
    return point.components(point.weights() > 0)


def _fitted(
    likelihood: Likelihood, start: Parameters, rank: int, stopping: Stopping, lowering: Group | None
) -> Parameters:
    """Return blocks that raise their cells, or lower them through this group's negative sign."""

    def turned_over(point: Parameters) -> Parameters:
        return point.with_factor(lowering, -point.factors[lowering[0]]) if lowering else point

    groups = likelihood.problem.groups
    signs = {g: _NonPositive() if g == lowering else NonNegative(Unconstrained()) for g in groups}
    problem = replace(likelihood.problem, l2_reg=_FIRM_RIDGE, constraints=signs)
    parts = _raising_parts(problem, turned_over(start), rank)
    if not parts.rank:
        return parts
    peaks = np.prod([factor.max(axis=0) for factor in parts.factors], axis=0)
    halved = turned_over(parts.scaled(np.minimum(0.5, LONGEST_STEP / peaks)))

    def trial(fewer: Parameters, rival: Parameters) -> tuple[Parameters, float]:
        fewer = refine(problem, fewer, stopping.rough(BRIEF)).point
        return fewer, described(likelihood, rival) - described(likelihood, fewer)

    search = Search(refine(problem, halved, stopping.rough(_SETTLING)).point, trial)
    return _clear(likelihood, search.climb([proposing(_merged)]))


def as_blocks(
    likelihood: Likelihood, dense: Parameters, rank: int, stopping: Stopping
) -> Parameters:
    """Return a fit whose columns each have one sign, from the blocks in a dense fit.

    Those may all raise their cells or all lower them, so it does not matter which of two outcomes
    is coded as 1.
    """
    problem = likelihood.problem
    terms = principal(replace(problem, constraints={}), dense).factors
    start = replace(base_model(problem), factors=terms)
    free = [group for group in problem.groups if len(group) % 2 and can_flip(problem, group)]
    found = [_fitted(likelihood, start, rank, stopping, each) for each in (None, *free[-1:])]
    return min(
        found, key=lambda each: described(likelihood, each) + _cost_of_effects(likelihood, each)
    )


def _has_contrast(state: MeanField) -> bool:
    """Tell whether a term raises some of its members' cells and lowers others."""
    chances, means = state.posterior.inclusion(), by_mode(state.posterior.factors, "mean")
    signs = [np.sign(mean) * (chance > 0.5) for chance, mean in zip(chances, means, strict=True)]
    net, whole = (np.prod([f(s).sum(axis=0) for s in signs], axis=0) for f in (np.sign, np.abs))
    return bool(np.any(np.abs(net) < whole))


def _breadth(state: MeanField) -> float:
    """Return over how many cells an average term spreads, in a slice of the longest mode.

    That mode's slices have the fewest cells, and so the vaguest loadings. A column counts as so
    many equal loadings as would be as concentrated, so that dense ones differ too.
    """
    means = by_mode(state.posterior.factors, "mean")
    counts = [np.abs(mean).sum(axis=0) ** 2 / (np.sum(mean**2, axis=0) + 1e-300) for mean in means]
    if untied := [group[0] for group in state.posterior.factors if len(group) == 1]:
        del counts[max(untied, key=lambda mode: len(means[mode]))]
    return float(np.prod(counts, axis=0).sum() / max(state.posterior.rank, 1))


def _naming_cost(rows: np.ndarray) -> float:
    """Return the nats that it takes to list the distinct rows, and to say which each row is."""
    counts = np.unique(rows, axis=0, return_counts=True)[1]
    per_kind = rows.shape[1] * np.log(3) + np.log(len(rows)) / 2
    return float(len(counts) * per_kind - counts @ np.log(counts / len(rows)))


def fair_objective(state: MeanField) -> float:
    """Return the objective, less what blocks pay twice where one's members imply another's.

    The priors of columns are independent, so they make k blocks that split a mode look dearer
    than k - 1 contrasts.
    """
    if state.posterior.rank < 2 or _has_contrast(state):
        return state.whole_objective
    saving = 0.0
    for loadings in state.posterior.factors.values():
        signs = (np.sign(loadings.mean) * (loadings.inclusion() > 0.5)).astype(np.int8)
        apart = len(signs) * sum(entr(np.mean(signs == sign, axis=0)).sum() for sign in (-1, 0, 1))
        saving += max(apart - _naming_cost(signs), 0)
    return state.whole_objective - saving


def standard_error(state: MeanField) -> float:
    """Return about how much the objective would change with new data: its square root."""
    return float(np.sqrt(max(state.objective, 0)))


def simplest(states: Sequence[MeanField]) -> MeanField:
    """Return the narrowest of those within half a standard error of the best.

    Where the terms are faint that would be too lenient, so it must also keep most of their worth.
    """
    if len(states) == 1:
        return states[0]
    objectives = list(map(fair_objective, states))
    best = states[int(np.argmin(objectives))]
    slack = min(standard_error(best) / 2, _WORTH * -removal_gains(best).clip(None, 0).sum())
    near = [s for s, o in zip(states, objectives, strict=True) if o <= min(objectives) + slack]
    return min(near, key=_breadth)
