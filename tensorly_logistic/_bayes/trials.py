"""Try single loadings in the cells that they move, and draw the doubtful ones in or out.

A pass takes each cell's predictor as normal. That is far from true if a loading that may be zero
would move its cells by much, and a fit would then earn its whole gain at a part of its price. So
such a loading is either in or out at any time. Gibbs steps move it between the two, by the loss of
its cells with it and without it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import expit

from .._cells.dense import block_matrix, can_gather
from .._cells.rules import EITHER_SIDE, LEAST_VARIANCE, Stored, Sweep, cut_into_boxes, switch_rule
from .._cells.sweep import kernels_for
from .._families.base import Family
from .._forms.forms import khatri_rao
from .._forms.point import as_in_mode
from .._util.backend import NUMPY
from .._util.labels import Group
from .bound import Likelihood, Posterior, mirrored_share
from .mixture import Draws, Mixture, Sites, Slab
from .slabs import SURE, Learned
from .state import MeanField, moments_of, variance_of_terms

_FELT = 0.01  # of a column's largest square; slices with less are left out of its block
_WIDEST = 1 << 13  # cells of a slice that are gathered at once
_TILE = 1 << 15  # cells, whose temporaries fit in the cache
_NARROWEST_COMPILED = 48  # cells of a slice; fewer do not fill a kernel's vector loops

_LARGE = 1.5  # a change in the predictor; over less, the loss is nearly a quadratic
_HOPELESS = -1e3  # the log-odds of a loading whose loss overflows


def _switched(
    family: Family,
    stored: Stored,
    rest: np.ndarray,
    multipliers: np.ndarray,
    options: np.ndarray,
    has_slopes: bool,
) -> np.ndarray:
    """Return by option and row the added loss, and the slope and curvatures in the loading.

    Each row of cells is a slice. ``rest`` has the mean and variance of the predictor without the
    term. ``multipliers`` has the mean, mean square and squared mean of the term's other loadings.
    """
    cells = stored.unpacked(NUMPY, family.coding, rest.dtype.name)
    centre, variance = cells.shifted(rest[0]), np.abs(rest[1]) + LEAST_VARIANCE
    without = family.expected(NUMPY, cells, centre, np.sqrt(variance), EITHER_SIDE, False)[0]
    found = np.zeros((len(options), 4, len(centre)))
    for own, (mean, square) in zip(found, options[..., None], strict=True):
        spread = np.sqrt(variance + np.abs(square * multipliers[1] - mean**2 * multipliers[2]))
        moved = centre + mean * multipliers[0]
        loss, *slopes = family.expected(NUMPY, cells, moved, spread, EITHER_SIDE, has_slopes)
        own[0] = np.einsum("ic->i", cells.weighted(loss - without))
        if has_slopes:
            own[1] = cells.weighted(slopes[0]) @ multipliers[0]
            own[2:] = multipliers[1:] @ cells.weighted(slopes[1] / spread).T
    return found


class ColumnTrials:
    """This holds the loadings' moments in each mode, while their columns are tried in turn.

    An *option* is a mean and a mean square for each of some loadings.
    """

    def __init__(self, likelihood: Likelihood, posterior: Posterior) -> None:
        self._problem, self._temperature = likelihood.problem, likelihood.temperature
        means, variances = moments_of(posterior)
        self._rank, self._width = posterior.rank, means[0].shape[1]
        #: By mode, a row for each CP column of the predictor's mean, and then of its variance.
        self._columns = [np.vstack([m.T, v.T]) for m, v in zip(means, variances, strict=True)]
        self._signs = np.ones((len(self._columns[0]), 1))
        self._signs[self._width + self._rank : self._width + 2 * self._rank] = -1
        self._columns[0] *= self._signs  # they go to the mode that is tried

    def reach(self, group: Group) -> np.ndarray:
        """Return by column the mean square of what multiplies a loading, where that is large."""
        squares = (each[self._width : self._width + self._rank] for each in self._columns)
        sizes = np.array([np.sum(s**2, axis=1) / (s.sum(axis=1) + 1e-300) for s in squares])
        return np.max([as_in_mode(group, m, np.delete(sizes, m, 0).prod(axis=0)) for m in group], 0)

    def _places(self, group: Group, mode: int, r: int) -> list[int]:
        """Return where a mode has the mean, mean square and squared mean of a group's column."""
        r = int(as_in_mode(group, mode, np.arange(self._rank))[r])
        return [r, self._width + r, self._width + self._rank + r]

    def _block(self, mode: int, places: list[int], rows: np.ndarray) -> list[np.ndarray]:
        """Return the slices of each mode in which these loadings are felt."""
        squares = (each[places[1]] for each in self._columns)
        block = [np.flatnonzero(each >= _FELT * each.max()) for each in squares]
        block[mode] = rows
        return block

    def _pieces(self, mode: int, block: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
        shape = [1 if m == mode else len(each) for m, each in enumerate(block)]
        for box in cut_into_boxes(shape, _WIDEST):
            yield [each if m == mode else each[box[m]] for m, each in enumerate(block)]

    def _in_piece(
        self,
        mode: int,
        places: list[int],
        piece: list[np.ndarray],
        options: np.ndarray,
        has_slopes: bool,
    ) -> np.ndarray:
        problem, width = self._problem, self._width
        taken = [each.take(rows, axis=1) for each, rows in zip(self._columns, piece, strict=True)]
        own = (taken.pop(mode) * self._signs).astype(problem.dtype)
        own[places] = 0
        others = khatri_rao(NUMPY, [each.astype(own.dtype) for each in taken])
        multipliers, options = others[places], options.astype(own.dtype)
        rule = switch_rule(problem.family, mode)
        can_compile = own.dtype == np.float32 and problem.family.kernel() is not None
        is_wide = others.shape[1] >= _NARROWEST_COMPILED
        kernels = kernels_for(rule.work(problem.cells.size)) if can_compile and is_wide else None
        stored = block_matrix(problem.cells, piece, mode, problem.dtype)
        found, step = [], max(_TILE // others.shape[1], 1)
        for tile in (slice(start, start + step) for start in range(0, own.shape[1], step)):
            rest = np.empty((2, *stored.codes[tile].shape), own.dtype)
            np.matmul(own[:width, tile].T, others[:width], out=rest[0])
            np.matmul(own[width:, tile].T, others[width:], out=rest[1])
            given = stored.rows(tile), rest, multipliers, options[..., tile], has_slopes
            found.append(
                kernels.switched(rule, *given) if kernels else _switched(rule.family, *given)
            )
        return np.concatenate(found, axis=2)

    def _by_whole_pass(
        self, mode: int, places: list[int], rows: np.ndarray, option: np.ndarray
    ) -> np.ndarray:
        """Do as `_in_piece` does for one option, where cells cannot be gathered."""
        problem = self._problem
        columns = [each.T.copy() for each in self._columns]
        now = [each[:, places[:1]] for each in columns]
        term, square = ([each[:, [place]] for each in columns] for place in places[:2])
        term[mode][rows, 0], square[mode][rows, 0] = option
        columns[mode] *= self._signs.T
        columns[mode][:, places] = 0
        rest = list(zip(*(np.hsplit(each, [self._width]) for each in columns), strict=True))
        rule = switch_rule(problem.family, mode)
        inputs = [*rest, term, variance_of_terms(term, square), now][: rule.n_inputs]
        both = [np.hstack([s, t**2]) for s, t in zip(square, term, strict=True)]
        probes = [[np.ones(t.shape) for t in term], term, both]
        sums = problem.cells.sweep(Sweep(rule, inputs, probes, problem.dtype))
        return np.hstack([each[mode][rows] for each in sums.products]).T

    def _in_mode(
        self, mode: int, places: list[int], rows: np.ndarray, options: np.ndarray, has_slopes: bool
    ) -> np.ndarray:
        block = self._block(mode, places, rows)
        if not can_gather(self._problem.cells, block):
            return np.array([self._by_whole_pass(mode, places, rows, each) for each in options])
        pieces = self._pieces(mode, block)
        found = (self._in_piece(mode, places, each, options, has_slopes) for each in pieces)
        return reduce(np.add, found)

    def tried(
        self, group: Group, r: int, rows: np.ndarray, options: np.ndarray, has_sites: bool = True
    ) -> np.ndarray:
        """Return for each option the loss that the loadings add, and then their sites."""
        modes = group[:1] if mirrored_share(self._problem, group) == 1 else group
        with np.errstate(all="ignore"):
            by_mode = (
                self._in_mode(mode, self._places(group, mode, r), rows, options, has_sites)
                for mode in modes
            )
            found = reduce(np.add, by_mode) * (len(group) / len(modes) / self._temperature)
            added, slope, precision, curvature = found.swapaxes(0, 1)
            return np.stack([added, precision, curvature * options[:, 0] - slope], axis=1)

    def set(self, group: Group, r: int, rows: np.ndarray, option: np.ndarray) -> None:
        """Give some loadings a new mean and mean square, which later tries take as known."""
        for mode in group:
            places = np.array(self._places(group, mode, r))[:, None]
            self._columns[mode][places, rows] = *option, option[0] ** 2


def systematic(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw flags by systematic sampling in the order of their odds.

    So their number is the expected one, and the order of the slices does not matter.
    """
    order = np.argsort(-log_odds, kind="stable")
    totals = np.floor(np.cumsum(expit(log_odds[order])) + rng.random())
    flags = np.empty(len(order), bool)
    flags[order] = totals > np.append(0, totals[:-1])
    return flags


class _Scan:
    """This redraws the columns in turn, each given the draws before it."""

    def __init__(self, state: MeanField) -> None:
        self._state, self._board = state, ColumnTrials(state.evidence, state.posterior)

    def _tried(self, group: Group, r: int, rows: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return for each side of their slab the log-odds and the sites of some loadings."""
        found = self._board.tried(group, r, rows, sides[:, :2])
        found[:, 0] = np.fmin(np.fmax(-found[:, 0] - sides[:, 2], _HOPELESS), -_HOPELESS)
        return found

    def _redraw(self, group: Group, r: int, slab: Slab, draws: Draws, sites: Sites) -> None:
        """Fill in a column of the draws, and move the sites of the loadings that are out."""
        rows, rng = np.flatnonzero(draws.is_drawn[:, r]), self._state.evidence.rng
        sides = np.stack([each[:, rows] for each in slab], axis=1)
        tried = self._tried(group, r, rows, sides)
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


def redrawn(state: MeanField) -> Posterior:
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
