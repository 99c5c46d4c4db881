"""Integrate over the loadings of slices with few cells, and over their prior, by the exact loss.

The bound gives each slab a normal posterior. That costs a slab of large loadings most, since their
cells saturate, so the search takes a few strong members for many weak ones. On a grid of values
the likelihood needs no such shape. Here loadings are counted in *spans*, the grid's half width.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import expit, ndtr, softmax

from ..._objective.problem import Group
from ..evidence import Posterior
from .loadings import Learned, Loadings, Summarised
from .slabs import Slabs
from .state import Evidence, State
from .switching import Switchboard

# Each knot costs a pass over a block. The loss is smooth, so a spline gives it at the nodes.
_KNOTS = np.array([-1, -0.65, -0.4, -0.23, -0.1, 0, 0.1, 0.23, 0.4, 0.65, 1])
_NODES, _STEP = np.linspace(-1, 1, 49, retstep=True)
_LEAST_SPAN = 6.0  # in the predictor, where most cells have saturated
_VAGUE = 3.0  # the precision of a predictor from a dozen even cells; with more, it is nearly normal
_SHARES = expit(np.linspace(-5, 4, 28))
_DENSE = 0.9  # the share of members from which a column shows no sign of zeros
_PRIORS = 48  # evenly spaced draws from the posterior over priors
_FAR = 50.0  # nats, beyond which losses are interpolated by their logarithms
_HOPELESS = 1e6  # nats, for a loss that overflows
_TINY = 1e-30


def _on_nodes(slabs: Slabs) -> np.ndarray:
    """Return by row the slabs' masses at the nodes, with the tails in the outermost ones."""
    edges = np.concatenate([[-np.inf], _NODES[1:] - _STEP / 2, [np.inf]])
    spreads = np.sqrt(np.maximum(slabs.variance, _STEP**2 / 8))  # or it would jump between nodes
    masses = np.diff(ndtr((edges - slabs.centre[:, None]) / spreads[:, None]))
    masses += slabs.mirroring[:, None] / 2 * (masses[:, ::-1] - masses)
    masses *= 1 + slabs.is_positive[:, None] * np.sign(_NODES)
    return masses / (masses.sum(axis=1, keepdims=True) + _TINY)


@cache
def _rival_slabs(is_positive: bool) -> np.ndarray:
    """Return slabs of many sizes: around zero, and narrow or wide on either or both sides."""
    sides = [(1, 0)] if is_positive else [(1, 0), (-1, 0), (1, 1)]
    shapes = [(0, 0, 1.0)] + [(*side, width) for side in sides for width in (0.1, 0.35)]
    rows = [
        (1, sign * size, (width * size) ** 2, mirroring, is_positive)
        for sign, mirroring, width in shapes
        for size in np.geomspace(0.1, 0.8, 12)
    ]
    return _on_nodes(Slabs(*np.transpose(rows)))


def _log_evidence(inside: np.ndarray, outside: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return it by share and slab, from the slices' likelihoods in each slab and at zero."""
    gain, outside = (inside - outside).astype(np.float32), outside.astype(np.float32)
    mixed = (np.maximum(outside + share * gain, _TINY) for share in shares.tolist())
    return np.array([np.log(each).sum(axis=0, dtype=float) for each in mixed])


def exact_moments(likelihoods: np.ndarray, is_positive: bool) -> np.ndarray:
    """Return each slice's chance of a loading, and that loading's mean and mean square.

    A row of ``likelihoods`` has a slice's at the nodes. Few cells leave the prior in doubt, so
    the moments are averaged over slabs and shares, of which each is as likely beforehand.
    """
    slabs, outside = _rival_slabs(is_positive), likelihoods[:, [len(_NODES) // 2]]
    inside = likelihoods @ slabs.T + _TINY
    widths = _SHARES * (1 - _SHARES)
    weights = softmax(_log_evidence(inside, outside, _SHARES) + np.log(widths)[:, None])
    quantiles = np.searchsorted(weights.cumsum(), (np.arange(_PRIORS) + 0.5) / _PRIORS)
    share, slab = np.unravel_index(quantiles, weights.shape)
    parts = _SHARES[share] / (_SHARES[share] * inside[:, slab] + (1 - _SHARES[share]) * outside)
    masses = likelihoods * (parts @ slabs[slab]) / _PRIORS
    return np.array([masses @ _NODES**power for power in range(3)])


def _likelihoods(losses: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return each slice's likelihood at the nodes over its highest, from its loss at the knots."""
    from scipy.interpolate import CubicSpline  # few fits need it, and it is slow to import

    losses = np.fmin(losses - np.nanmin(losses, axis=1, keepdims=True), _HOPELESS)
    spline = CubicSpline(knots, np.eye(len(knots)))(_NODES.clip(knots[0]))
    losses = _FAR * np.expm1(np.log1p(losses / _FAR) @ spline.T)
    return np.exp(losses.min(axis=1, keepdims=True) - losses)


def _column(board: Switchboard, group: Group, r: int, own: Learned, span: float) -> np.ndarray:
    """Return `exact_moments` for a column, in the loadings' own unit."""
    is_positive, rows = bool(own.slabs.is_positive[r]), np.arange(len(own.mean))
    knots = _KNOTS[_KNOTS >= 0] if is_positive else _KNOTS
    losses, powers = np.zeros((len(rows), len(knots))), np.arange(3)[:, None]
    for k in np.flatnonzero(knots):
        losses[:, k] = board.tried(group, r, rows, (span * knots[k]) ** powers[1:] + 0 * rows)[0]
    return exact_moments(_likelihoods(losses, knots), is_positive) * span**powers


def _with_exact_columns(state: State, board: Switchboard, group: Group, old: Loadings) -> Loadings:
    own, precisions = state.posterior.factors[group], state.precisions(group)
    if not isinstance(own, Learned):
        return old
    reach = board.reach(group) + _TINY
    spans = np.maximum(_LEAST_SPAN / np.sqrt(reach), 1.5 * np.abs(old.mean).max(axis=0))
    is_resolved = precisions.max(axis=0) * (spans * _STEP / 2) ** 2 < 1
    for r in np.flatnonzero(is_resolved & (np.median(precisions, axis=0) < _VAGUE * reach)):
        found = _column(board, group, int(r), own, spans[r])
        # Without zeros the grid has nothing to mend, and where cells are separable it only
        # pushes the non-members to the other side.
        if found[0].mean() < _DENSE:
            old = Summarised.of(old).with_column(int(r), *found)
    return old


def _with_new_offset(evidence: Evidence, posterior: Posterior) -> Posterior:
    """Take a Newton step in the offset, so that the predictions still add up to the data."""
    ones = [np.ones((size, 1)) for size in evidence.problem.cells.shape]
    slope, curvature = (each[0].sum() for each in evidence.products(posterior, ones, ones).products)
    step = evidence.problem.fit_offset * slope / max(curvature, _TINY)
    return replace(posterior, offset=posterior.offset - float(step))


def integrated(state: State, posterior: Posterior) -> Posterior:
    """Return a posterior near the state's, with exact columns where slices have few cells."""
    if not posterior.rank:
        return posterior
    board, choices = Switchboard(state.evidence, posterior), state.evidence.choices
    sparse = (g for g in choices if any(kind.has_spike for kind in choices[g].kinds))
    exact = {g: _with_exact_columns(state, board, g, posterior.factors[g]) for g in sparse}
    if all(new is posterior.factors[group] for group, new in exact.items()):
        return posterior
    return _with_new_offset(
        state.evidence, replace(posterior, factors={**posterior.factors, **exact})
    )
