"""A Tucker point holds a core beside the factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util.backend import Placement, Tensor
from .._util.checks import check_dense_result
from .forms import BATCH_ENTRIES, TUCKER, Factors, Layout
from .point import Parameters, peak_signs, symmetrised

_BALANCING_ROUNDS = 8  # each brings the ridge nearer its least, at some eigendecompositions


def unfolded(core: np.ndarray, mode: int) -> np.ndarray:
    return np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)


def multiplied(core: np.ndarray, matrix: np.ndarray, modes: Sequence[int]) -> np.ndarray:
    """Return the mode product with one matrix in each of these modes."""
    for mode in modes:
        core = np.moveaxis(np.tensordot(matrix, core, (1, mode)), 0, mode)
    return core


def _slice_gram(core: np.ndarray, group: Sequence[int]) -> np.ndarray:
    return np.mean([(matrix := unfolded(core, mode)) @ matrix.T for mode in group], axis=0)


def _powers(matrix: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a power of a positive definite matrix, and its inverse."""
    values, vectors = np.linalg.eigh(matrix)
    scales = values.clip(1e-15 * values[-1]) ** power
    return vectors * scales @ vectors.T, vectors / scales @ vectors.T


def _principal_axes(gram: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(gram)[1][:, ::-1]


@dataclass(frozen=True)
class TuckerParameters(Parameters):
    """To the search, the whole low-rank part is one component, whose weight is its norm."""

    form = TUCKER

    groups: Sequence[tuple[int, ...]] = ()  # of modes with one factor; the rest have an identity
    symmetric: Sequence[tuple[int, ...]] = ()  # those groups in which the core is symmetric

    @property
    def core(self) -> np.ndarray:
        return self.cores[0]

    @property
    def free_modes(self) -> Sequence[int]:
        return [mode for group in self.groups for mode in group]

    def with_core(self, core: np.ndarray) -> TuckerParameters:
        return replace(self, cores=[core])

    def _rebased(
        self, group: Sequence[int], factor: np.ndarray, change: np.ndarray
    ) -> TuckerParameters:
        factors = [factor if mode in group else old for mode, old in enumerate(self.factors)]
        return replace(self, factors=factors, cores=[multiplied(self.core, change, group)])

    def taken(self, order: Sequence[int], rows: Sequence[np.ndarray]) -> Parameters:
        untied = replace(self, groups=[(mode,) for mode in range(len(order))], symmetric=())
        return Parameters.taken(untied.with_core(self.core.transpose(order)), order, rows)

    def gram_without(self, mode: int) -> np.ndarray:
        weighted = self.core
        for other in set(self.free_modes) - {mode}:
            weighted = multiplied(weighted, self.factors[other].T @ self.factors[other], [other])
        return unfolded(weighted, mode) @ unfolded(self.core, mode).T

    def multipliers(self, mode: int, indices: Sequence[np.ndarray]) -> np.ndarray:
        core = np.moveaxis(self.core, mode, -1)
        first, *rest = (self.factors[m][index] for m, index in enumerate(indices) if m != mode)
        pieces = []
        for cells in np.array_split(
            range(len(first)), 1 + len(first) * core[0].size // BATCH_ENTRIES
        ):
            left = np.tensordot(first[cells], core, 1)
            for rows in rest:
                left = np.einsum("cr,cr...->c...", rows[cells], left)
            pieces.append(left)
        return np.vstack(pieces)

    def fibres(self, mode: int, indices: Sequence[np.ndarray]) -> np.ndarray:
        at = [np.arange(self.shape[m])[:, None] if m == mode else i for m, i in enumerate(indices)]
        levels = sum((effect[at[m]] for m, effect in self.effects.items()), self.offset)
        return self.factors[mode] @ self.multipliers(mode, indices).T + levels

    def with_rows_for(self, mode: int) -> Parameters:
        """Make the core's slices orthonormal in a mode that has no factor, keeping the ridge."""
        if mode in self.free_modes:
            return self
        left, values, _ = np.linalg.svd(unfolded(self.core, mode), full_matrices=False)
        inverse = np.divide(1, values, np.zeros(len(values)), where=values > 1e-9 * values[0])
        return self._rebased([mode], left * values, (left * inverse).T)

    def without_rows_for(self, mode: int) -> Parameters:
        if mode in self.free_modes:
            return self
        return self._rebased([mode], np.eye(self.shape[mode]), self.factors[mode])

    def weights(self) -> np.ndarray:
        square = np.vdot(self.factors[0] @ self.gram_without(0), self.factors[0])
        return np.sqrt([max(square, 0)])

    def heaviest_first(self) -> np.ndarray:
        return np.arange(1)

    def components(self, chosen: np.ndarray | slice | list[int]) -> Parameters:
        return self if len(np.arange(1)[chosen]) else self.scaled(0.0)

    def scaled(self, multipliers: np.ndarray | float) -> TuckerParameters:
        free = self.free_modes
        share = np.ravel(multipliers)[0] ** (1 / (1 + len(free)))
        factors = [f * share if mode in free else f for mode, f in enumerate(self.factors)]
        return replace(self, factors=factors, cores=[self.core * share])

    def balanced(self) -> TuckerParameters:
        """Minimise the ridge, where each factor's Gram matrix equals that of the core's slices.

        With A and B those two, M = inv(A) # B, their geometric mean, has M A M = B. Each round
        moves a root of M from the core to the factor, and rotates to the principal axes.
        """
        point = self
        for group in [*self.groups] * _BALANCING_ROUNDS:
            factor, slices = point.factors[group[0]], _slice_gram(point.core, group)
            own = factor.T @ factor
            floor = np.eye(len(own)) * (1e-7 * np.trace(own + slices) + 1e-100)
            root, inverse = _powers(own + floor, 0.5)
            mean = inverse @ _powers(root @ (slices + floor) @ root, 0.5)[0] @ inverse
            forth, back = _powers(mean, 1 / (1 + len(group)))
            axes = _principal_axes(forth @ own @ forth)
            point = point._rebased(group, factor @ (forth @ axes), axes.T @ back)
        return point

    def canonical(self) -> TuckerParameters:
        """Return the point with orthonormal factors, and orthogonal core slices of falling size.

        Rows of zeros stay zero. For a group, it is the sum over its modes that is orthogonal.
        """
        point = self
        for group in self.groups:
            factor = point.factors[group[0]]
            rows = np.argsort(~factor.any(axis=1), kind="stable")
            rows = rows[: max(np.count_nonzero(factor.any(axis=1)), factor.shape[1])]
            # After a fold-in, a factor can have fewer rows than columns.
            basis, triangle = np.zeros(factor.shape), np.zeros((factor.shape[1],) * 2)
            basis[rows, : len(rows)], triangle[: len(rows)] = np.linalg.qr(factor[rows])
            point = point._rebased(group, basis, triangle)
        for group in self.groups:
            axes = _principal_axes(_slice_gram(point.core, group))
            axes = axes * peak_signs(point.factors[group[0]] @ axes)
            point = point._rebased(group, point.factors[group[0]] @ axes + 0.0, axes.T)
        return point.with_core(symmetrised(point.core, self.symmetric))

    def slice_norms(self, mode: int) -> np.ndarray:
        """Return the norm of the core's slice for each column of a factor, over all its roles."""
        group = next((group for group in self.groups if mode in group), (mode,))
        return np.sqrt(np.diag(_slice_gram(self.core, group)))

    def columns(self) -> list[np.ndarray]:
        """Return the whole predictor, whose factors gain a column of ones and any effect."""
        ranks = self.core.shape
        wide = [np.ones((n, ranks[m] + 1 + (m in self.effects))) for m, n in enumerate(self.shape)]
        for matrix, factor in zip(wide, self.factors, strict=True):
            matrix[:, : factor.shape[1]] = factor
        core = np.zeros([matrix.shape[1] for matrix in wide])
        core[tuple(map(slice, ranks))], core[ranks] = self.core, self.offset
        for mode, effect in self.effects.items():
            wide[mode][:, -1] = effect
            core[tuple(rank + (m == mode) for m, rank in enumerate(ranks))] = 1
        return [*wide, core.reshape(1, -1)]

    def gradient_from(self, by_column: Factors, for_offset: float = 0.0) -> TuckerParameters:
        *wide, flat = by_column
        core, ranks = flat.reshape([matrix.shape[1] for matrix in wide]), self.core.shape
        return replace(
            self,
            offset=float(core[ranks] + for_offset),
            factors=[matrix[:, :rank] for matrix, rank in zip(wide, ranks, strict=True)],
            effects={mode: wide[mode][:, -1] for mode in self.effects},
            cores=[symmetrised(core[tuple(map(slice, ranks))], self.symmetric)],
        )

    def cp_columns(self) -> list[np.ndarray]:
        """Return a term for each fibre of the core along its longest mode."""
        longest = int(np.argmax(self.core.shape))
        sizes = [1 if mode == longest else rank for mode, rank in enumerate(self.core.shape)]
        picks = np.indices(sizes).reshape(len(sizes), -1)
        check_dense_result((sum(self.shape), picks.shape[1]))
        factors = [factor[:, pick] for factor, pick in zip(self.factors, picks, strict=True)]
        factors[longest] = self.factors[longest] @ unfolded(self.core, longest)
        return Parameters(self.offset, factors, self.effects).columns()

    def predictor(self, indices: Sequence[np.ndarray] | None, placement: Placement) -> Tensor:
        parts, ops = self.columns(), placement.ops
        if indices is not None:
            starts = np.cumsum([0, *self.shape[:-1]])[:, None]
            cells = np.array([index.ravel() for index in indices], np.int64) + starts
            return placement.put(
                TUCKER.at_cells(parts, None).values(cells).reshape(indices[0].shape)
            )
        check_dense_result(self.shape)
        if len(self.shape) == 1:  # what is left of a matrix after a product with a vector
            return placement.put(parts[0] @ parts[1][0])
        *rows, last = range(len(self.shape))
        layout = Layout(tuple(rows), (last,))
        (left, right), _ = TUCKER.sides(ops, [placement.put(part.T) for part in parts], layout)
        return ops.reshape(ops.matmul(ops.transpose(left), right), self.shape)

    def change_of_basis(self, mode: int, factor: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.factors[mode], factor, rcond=1e-6)[0]

    def _ranks_in_use(self) -> list[int]:
        point = self.canonical()
        norms = [point.slice_norms(mode) for mode in range(len(point.shape))]
        counts = [int(np.sum(n > 1e-6 * n.max())) for n in norms]
        return [n if m in point.free_modes else point.shape[m] for m, n in enumerate(counts)]

    def rank_in_use(self) -> Any:
        return tuple(n for m, n in enumerate(self._ranks_in_use()) if m in self.free_modes)

    def _core_freedom(self, ranks: Sequence[int]) -> int:
        """Return the number of distinct entries in a core of these ranks."""
        mirrored = [mode for group in self.symmetric for mode in group]
        count = math.prod(rank for mode, rank in enumerate(ranks) if mode not in mirrored)
        return count * math.prod(
            math.comb(ranks[g[0]] + len(g) - 1, len(g)) for g in self.symmetric
        )

    def freedom(self) -> int:
        """Return the number of free parameters in the core and the factors."""
        ranks = self._ranks_in_use()
        n_rows = {g[0]: int(self.factors[g[0]].any(axis=1).sum()) for g in self.groups}
        in_factors = sum(max(n - ranks[m], 0) * ranks[m] for m, n in n_rows.items())
        return self._core_freedom(ranks) + in_factors

    def own_freedom(self, mode: int) -> int:
        ranks = [int(unfolded(self.core, m).any(axis=1).sum()) for m in range(self.core.ndim)]
        if mode not in self.free_modes:
            return self._core_freedom(ranks)
        return int(self.factors[mode].any(axis=1).sum()) * ranks[mode]
