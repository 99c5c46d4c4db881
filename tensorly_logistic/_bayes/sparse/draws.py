"""Draw whether a doubtful loading is in, by the loss of its cells with it and without it.

A pass takes each cell's predictor as normal. That is far from true if a loading that may be zero
would move its cells by much, and a fit would then earn its whole gain at a part of its price. So
such a loading is either in or out at any time, and Gibbs steps move it between the two.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._objective.problem import Group
from ..evidence import Posterior
from .loadings import SURE, Learned
from .slabs import Draws, Mixture, Sites, Slab
from .state import State
from .switching import Switchboard

_LARGE = 1.5  # a change in the predictor; over less, the loss is nearly a quadratic
_HOPELESS = -1e3  # the log-odds of a loading whose loss overflows


def systematic(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw flags by systematic sampling in the order of their odds.

    So their number is the expected one, and the order of the slices does not matter.
    """
    order = np.argsort(-log_odds, kind="stable")
    totals = np.floor(np.cumsum(expit(log_odds[order])) + rng.random())
    flags = np.empty(len(order), bool)
    flags[order] = np.diff(totals, prepend=0) > 0
    return flags


class _Scan:
    """This redraws the columns in turn, each given the draws before it."""

    def __init__(self, state: State) -> None:
        self._state, self._board = state, Switchboard(state.evidence, state.posterior)

    def _tried(self, group: Group, r: int, rows: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Return the log-odds and the sites of some loadings in one side of their slab."""
        added, *site = self._board.tried(group, r, rows, side[:2])
        return np.array([np.fmin(np.fmax(-added - Slab(*side).cost, _HOPELESS), -_HOPELESS), *site])

    def _redraw(self, group: Group, r: int, slab: Slab, draws: Draws, sites: Sites) -> None:
        """Fill in a column of the draws, and move the sites of the loadings that are out."""
        rows, rng = np.flatnonzero(draws.is_drawn[:, r]), self._state.evidence.rng
        sides = np.array(slab)[:, :, rows].swapaxes(0, 1)
        tried = np.array([self._tried(group, r, rows, side) for side in sides])
        draws.log_odds[rows, r] = log_odds = np.logaddexp.reduce(tried[:, 0])
        draws.is_in[rows, r] = is_in = systematic(log_odds, rng)
        draws.surprise[rows, r] = np.logaddexp(0, np.where(is_in, -log_odds, log_odds))
        is_second = np.zeros(len(rows), bool)
        if len(sides) == 2:
            leaning = (tried[1, 0] - tried[0, 0]).clip(-SURE, SURE)
            is_second = systematic(leaning, rng)
            draws.side[rows, r] = np.where(is_second, -expit(leaning), expit(-leaning))
        self._board.set(group, r, rows, is_in * np.where(is_second, sides[-1], sides[0])[:2])
        site = np.where(is_second, tried[-1], tried[0])[1:]
        moves = ~is_in & (site[0] >= 0) & np.isfinite(site).all(axis=0)
        for old, new in zip(sites, site, strict=True):  # half a Newton step, as a whole can swing
            old[rows[moves], r] = (old[rows[moves], r] + new[moves]) / 2

    def redrawn(self, group: Group, old: Learned) -> Learned:
        """Return a group's loadings with new draws, or the same ones if none needs a draw."""
        slab, fresh = old.slab, self._state.sites(group)
        is_large = slab.square.max(axis=0) * self._board.reach(group) > _LARGE**2
        is_drawn = is_large & (old.slabs.share < 1) & (fresh.precision > 0)
        if is_drawn.any():
            odds, is_in = Mixture(old.slabs, fresh).log_odds, old.chance > 0.5
            is_drawn &= np.where(is_in, odds, -odds) < SURE
        if not is_drawn.any() and old.draws is None:
            return old
        draws = Draws.none(is_drawn.shape)._replace(is_drawn=is_drawn)
        sites = old.sites.unless(old.all_draws.is_out & ~is_drawn, fresh)
        for r in np.flatnonzero(is_drawn.any(axis=0)):
            own = Slab(*(each[: 1 + bool(old.slabs.mirroring[r]), :, r] for each in slab))
            self._redraw(group, int(r), own, draws, sites)
        return Learned(old.slabs, sites, draws if is_drawn.any() else None)


def redrawn(state: State) -> Posterior:
    """Return the posterior after a Gibbs step for each doubtful loading with a large effect."""
    old, scan = state.posterior.factors, _Scan(state)
    new = {
        g: scan.redrawn(g, each)
        for g, each in old.items()
        if isinstance(each, Learned) and each.rank
    }
    if all(each is old[group] for group, each in new.items()):
        return state.posterior
    return replace(state.posterior, factors=old | new)
