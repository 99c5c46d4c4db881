"""The predictor is linear in the numbers that the slices of one mode have of their own."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._families.base import Family
from .._forms.parameters import Parameters, SharedModes, as_in_mode, column_scales
from .._objective.problem import Group

_MOST_CELLS = 1 << 13  # of a slice, that stand for all in finding the average slice
_MOST_PEERS = 256  # slices whose predictions are averaged
_MOST_STEPS = 30
_LONGEST_STEP = 2.0  # in any cell's predictor


def effect_sets(point: Parameters, group: Group) -> list[Group]:
    """Return the sets of a group's modes that have one main effect. Shared modes have two."""
    modes = tuple(mode for mode in group if mode in point.effects)
    return [(m,) for m in modes] if isinstance(group, SharedModes) else [modes] * bool(modes)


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

    def pulled(self, slope: Parameters) -> np.ndarray:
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
        cells = _cells_of_a_slice(point.shape, mode)
        count = len(cells[0])
        others = (effect[cells[m]] for m, effect in point.effects.items() if m != mode)
        # Users may have rescaled the factor of one tied mode alone.
        scales = column_scales(
            as_in_mode(group, mode, point.factors[group[0]]), point.factors[mode]
        )
        loadings = as_in_mode(group, mode, point.multipliers(mode, cells) * scales * self._weights)
        effects = [np.full(count, float(mode in modes)) for modes in self._effects]
        return sum(others, np.full(count, point.offset)), np.column_stack([loadings, *effects])


def _cells_of_a_slice(shape: tuple[int, ...], mode: int) -> list[np.ndarray]:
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
        pull = scaled.T @ (target - means(predictor)) - prior * (row - mean) / (sizes + 1e-100)
        step = sizes * np.linalg.solve(scaled.T * slopes @ scaled + prior * np.eye(len(row)), pull)
        length = np.abs(design @ step).max()
        row = row + step / max(length / _LONGEST_STEP, 1)
        if length < 1e-2:
            break
    return row


def _peers(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slices to average and their weights. Of many, take an evenly spaced sample."""
    if len(seen := np.flatnonzero(shares)) <= _MOST_PEERS:
        return seen, shares[seen] / shares.sum()
    marks = (np.arange(_MOST_PEERS) + 0.5) / _MOST_PEERS * shares.sum()
    return np.searchsorted(np.cumsum(shares), marks), np.full(_MOST_PEERS, 1 / _MOST_PEERS)
