"""Tell what single loadings add to the loss of their cells, by the family's own formula."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._data.cells.blocks import sweep_block
from ..._forms.parameters import as_in_mode
from ..._kernels.request import Sweep
from ..._kernels.switches import switch_rule
from ..._objective.problem import Group
from ..evidence import Posterior
from ..likelihood import Likelihood, mirrored_share
from .state import by_mode, mean_point, variance_of_terms, variance_point

_FELT = 0.01  # of a column's largest square; slices with less are left out of its block


class Switchboard:
    """This holds the loadings' moments in each mode, while their columns are tried in turn."""

    def __init__(self, likelihood: Likelihood, posterior: Posterior) -> None:
        self._problem, self._temperature = likelihood.problem, likelihood.temperature
        self._means = [each.copy() for each in by_mode(posterior.factors, "mean")]
        self._squares = [each.copy() for each in by_mode(posterior.factors, "square")]
        bare = replace(mean_point(posterior), factors=[each[:, :0] for each in self._means])
        doubt = replace(variance_point(posterior), factors=bare.factors)
        self._additive, self._rank = (bare.columns(), doubt.columns()), posterior.rank

    def reach(self, group: Group) -> np.ndarray:
        """Return by column the mean square of what multiplies a loading, where that is large."""
        sizes = np.array([np.sum(s**2, axis=0) / (s.sum(axis=0) + 1e-300) for s in self._squares])
        return np.max([as_in_mode(group, m, np.delete(sizes, m, 0).prod(axis=0)) for m in group], 0)

    def _place(self, group: Group, mode: int, r: int) -> int:
        return int(as_in_mode(group, mode, np.arange(self._rank))[r])

    def _block(self, mode: int, r: int, rows: np.ndarray) -> list[np.ndarray]:
        """Return the slices of each mode in which these loadings are felt."""
        block = [np.flatnonzero(s[:, r] >= _FELT * s[:, r].max()) for s in self._squares]
        block[mode] = rows
        if (along := self._problem.family.share_mode) is not None:
            block[along] = np.arange(len(self._means[along]))
        return block

    def _in_mode(self, mode: int, r: int, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        block = self._block(mode, r, rows)
        own = np.searchsorted(block[mode], rows)
        means, squares, *additive = (
            [factor[chosen] for factor, chosen in zip(each, block, strict=True)]
            for each in (self._means, self._squares, *self._additive)
        )
        now, term, square = ([f[:, [r]] for f in each] for each in (means, means, squares))
        term[mode][own, 0], square[mode][own, 0] = moments
        means[mode][:, r] = squares[mode][:, r] = 0
        others = means, variance_of_terms(means, squares)
        rest = [
            list(map(np.hstack, zip(*pair, strict=True)))
            for pair in zip(others, additive, strict=True)
        ]
        rule = switch_rule(self._problem.family, mode)
        inputs = [*rest, term, variance_of_terms(term, square), now][: rule.n_inputs]
        both = [np.hstack([s, t**2]) for s, t in zip(square, term, strict=True)]
        probes = [[np.ones(t.shape) for t in term], term, both]
        with np.errstate(all="ignore"):
            sums = sweep_block(
                self._problem.cells, block, Sweep(rule, inputs, probes, self._problem.dtype)
            )
            added, slope, curvatures = (each[mode][own].T for each in sums.products)
            return np.array([added[0], curvatures[0], curvatures[1] * moments[0] - slope[0]])

    def tried(self, group: Group, r: int, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """Return the loss that loadings with this mean and mean square add, and their sites."""
        modes = group[:1] if mirrored_share(self._problem, group) == 1 else group
        found = [self._in_mode(mode, self._place(group, mode, r), rows, moments) for mode in modes]
        return np.mean(found, axis=0) * len(group) / self._temperature

    def set(self, group: Group, r: int, rows: np.ndarray, moments: np.ndarray) -> None:
        """Give some loadings a new mean and mean square, which later tries take as known."""
        for mode in group:
            place = self._place(group, mode, r)
            self._means[mode][rows, place], self._squares[mode][rows, place] = moments
