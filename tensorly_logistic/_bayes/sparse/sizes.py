"""Each term and main effect has a size, which the priors follow at no cost.

Updates of one factor at a time are slow to trade sizes against each other and the offset. One
small Newton step does that at once.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ..._objective.problem import Group
from ..evidence import Posterior
from .loadings import Learned, Loadings
from .state import State, by_mode, with_ones

_LARGEST_CHANGE = 0.5  # of a size in one step, as a share of it


def _centred(effect: Loadings) -> np.ndarray:
    return effect.mean[:, 0] - effect.mean.mean()


def size_quadratic(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss's slope and Hessian in the sizes of the terms, offset and effects."""
    posterior, rank = state.posterior, state.posterior.rank
    means = [with_ones([f])[0] for f in by_mode(posterior.factors, "mean")]
    mode = int(np.argmin([len(f) for f in means]))
    own, count = means[mode], rank + 1 + len(posterior.effects)
    slope, hessian, doubt = np.zeros(count), np.zeros((count, count)), np.zeros(count)
    slope[: rank + 1] = np.sum(state.slopes[mode] * own, axis=0)
    hessian[: rank + 1, : rank + 1] = np.einsum("irs,ir,is->rs", state.hessians(mode), own, own)
    squares = state.precisions((mode,)) * by_mode(posterior.factors, "square")[mode]
    doubt[:rank] = np.maximum(squares.sum(axis=0) - hessian.diagonal()[:rank], 0)
    for k, (modes, effect) in enumerate(posterior.effects.items(), rank + 1):
        centred, variance = _centred(effect), (effect.square - effect.mean**2)[:, 0]
        for m in modes:
            edge = state.edges(m)
            slope[k] += state.slopes[m][:, -1] @ centred
            hessian[k, : rank + 1] += centred @ (edge * means[m])
            hessian[k, k] += edge[:, -1] @ centred**2
            doubt[k] += edge[:, -1] @ variance
        hessian[: rank + 1, k] = hessian[k, : rank + 1]
    return slope + doubt, hessian + np.diag(doubt)


def _carrier(posterior: Posterior) -> Group | None:
    """Return a group whose columns each serve one term, and can take its size."""
    free = (g for g, each in posterior.factors.items() if isinstance(each, Learned))
    return next((group for group in free if group is not posterior.shared), None)


def resized(state: State, step: float) -> Posterior:
    """Return the posterior after this share of a Newton step."""
    old, (slope, hessian) = state.posterior, size_quadratic(state)
    rank, carrier = old.rank, _carrier(old)
    moves = [carrier is not None] * rank + [state.evidence.problem.fit_offset]
    moves += [isinstance(effect, Learned) for effect in old.effects.values()]
    inner = hessian[np.ix_(moves, moves)]
    change = np.zeros(len(slope))
    change[moves] = -np.linalg.solve(inner + np.diag(0.01 * inner.diagonal() + 1), slope[moves])
    largest = np.abs(np.delete(change, rank)).max(initial=0)
    change *= step * min(1, _LARGEST_CHANGE / (largest + 1e-12))
    factors, effects = dict(old.factors), dict(old.effects)
    if carrier is not None:
        shares = (1 + change[:rank]) ** (1 / len(carrier))
        factors[carrier] = cast(Learned, factors[carrier]).scaled(shares)
    for k, (modes, effect) in enumerate(old.effects.items(), rank + 1):
        if isinstance(effect, Learned):
            effects[modes] = effect.scaled(1 + change[[k]])
    return replace(old, offset=old.offset + float(change[rank]), factors=factors, effects=effects)
