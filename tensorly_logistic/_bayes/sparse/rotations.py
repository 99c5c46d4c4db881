"""Terms that differ in only two modes fit as well in any mixture, so the start decides on one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..._forms.parameters import Parameters, column_norms, cross_gram, unit_columns
from ..._objective.problem import Problem

_TURNS = 60  # of reweighting, which only has to give a start
_SMALL = 0.8  # of a column's root mean square; a narrower loss has more local minima
_NEAR_ZERO = 0.3  # likewise, where the search is global
_LEAST_GAIN = 0.1  # in that loss, of which one loading is worth about 3
_PARALLEL = 0.9  # the cosine from which two columns are taken for one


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
    scaled = (units * np.sqrt(len(units)) / _NEAR_ZERO).astype(np.float32)

    def loss(mixture: np.ndarray) -> np.ndarray:
        first, second = (a * scaled[:, [r]] + b * scaled for a, b in mixture.T)
        return np.log((1 + first**2) * (1 + second**2)).sum(axis=0, dtype=float)

    losses = np.array(list(map(loss, _pair_mixtures())))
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
    if len(chosen := _parallel_terms(point, pair, is_tied)) < 2:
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
