"""The predictor is linear in the numbers that the slices of one mode have of their own."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._forms.parameters import Parameters, SharedModes, as_in_mode, column_scales
from .._objective.problem import Group

_MOST_CELLS = 1 << 13  # of a slice, that stand for all in finding the average slice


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
