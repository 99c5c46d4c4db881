"""Observations whose absent cells are observed too: streamed, or else sampled."""

from __future__ import annotations

import math

import numpy as np

from .._core.backend import Tensor
from .base import Box, CellFilter, Indices, Observations
from .boxes import box_shape
from .entries import Entries, fibre_keys
from .listed import MISSING, ONE, ZERO, ListedTensor, find
from .tiled import Tiled

_MOST_STREAMED = 10**8
_FEWEST_SAMPLED = 10**6


class Streamed(Tiled):
    """Builds each box when it is needed, so the tensor never exists whole."""

    def __init__(self, tensor: ListedTensor) -> None:
        self._tensor, self._indices = tensor, tensor._indices()
        self._inside: dict[tuple[tuple[int, int], ...], tuple[np.ndarray, np.ndarray]] = {}
        super().__init__(tensor.shape)

    def _listed_in(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Positions within the box, and signs."""
        cells = np.arange(*np.searchsorted(self._indices[0], [box[0].start, box[0].stop]))
        for index, rows in zip(self._indices[1:], box[1:], strict=True):
            cells = cells[(index[cells] >= rows.start) & (index[cells] < rows.stop)]
        local = tuple(
            index[cells] - rows.start for index, rows in zip(self._indices, box, strict=True)
        )
        return np.ravel_multi_index(local, box_shape(box)), self._tensor._signs[cells]

    def read(self, box: Box) -> Tensor:
        key = tuple((rows.start, rows.stop) for rows in box)
        if key not in self._inside:
            self._inside[key] = self._listed_in(box)
        signs = np.full(box_shape(box), self._tensor._absent, np.int8)
        signs.put(*self._inside[key])
        return signs

    def signs_at(self, indices: Indices) -> np.ndarray:
        return self._tensor._signs_at(indices)


class _Proposal:
    """Where to look for zeros: a model is tested hardest near the ones.

    There are three strata: uniform cells, cells whose indices are each as frequent as
    among the ones, and neighbours, which are ones with a single index redrawn that way.
    """

    def __init__(self, shape: tuple[int, ...], ones: Indices, n_samples: int) -> None:
        self._shape, self._ones, self._n_ones = shape, ones, len(ones[0])
        self._n_neighbours = n_samples // (2 * len(shape)) if self._n_ones else 0  # for each mode
        self._n_frequent = n_samples // 4 if self._n_ones else 0
        self._n_uniform = n_samples - self._n_frequent - len(shape) * self._n_neighbours

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        def some_ones(count: int) -> np.ndarray:
            return rng.integers(max(self._n_ones, 1), size=count)

        strata = [[index[some_ones(self._n_frequent)] for index in self._ones]]
        for mode in range(len(self._shape)):
            base, other = some_ones(self._n_neighbours), some_ones(self._n_neighbours)
            strata.append(
                [index[other if m == mode else base] for m, index in enumerate(self._ones)]
            )
        keys = [np.ravel_multi_index(tuple(stratum), self._shape) for stratum in strata]
        return np.concatenate([*keys, rng.integers(math.prod(self._shape), size=self._n_uniform)])

    def expected_draws(self, indices: Indices) -> np.ndarray:
        """How often each cell is drawn on average, over all strata."""
        n_ones, shape = max(self._n_ones, 1), self._shape
        shares = [
            np.bincount(o, minlength=n)[i] / n_ones
            for o, n, i in zip(self._ones, shape, indices, strict=True)
        ]
        expected = self._n_uniform / math.prod(shape) + self._n_frequent * np.prod(shares, axis=0)
        for mode, share in enumerate(shares):
            fibres, counts = np.unique(fibre_keys(self._ones, shape, mode), return_counts=True)
            place, found = find(fibres, fibre_keys(indices, shape, mode))
            expected[found] += self._n_neighbours * counts[place[found]] / n_ones * share[found]
        return expected


class Sampled(Entries):
    """All the ones, and a fixed sample of the zeros, weighted so that sums are unbiased."""

    is_sample = True

    def __init__(
        self, tensor: ListedTensor, n_samples: int, filters: tuple[CellFilter, ...] = ()
    ) -> None:
        self._tensor, self._n_samples, self._filters = tensor, n_samples, filters
        shape, ones = tensor.shape, tensor._keys[tensor._signs == ONE]
        ones = ones[self._kept(np.unravel_index(ones, shape))]
        proposal = _Proposal(shape, np.unravel_index(ones, shape), n_samples)
        zeros, counts = np.unique(
            proposal.draw(np.random.default_rng(len(filters))), return_counts=True
        )
        usable = self.signs_at(np.unravel_index(zeros, shape)) == ZERO
        zeros = zeros[usable]
        weights = counts[usable] / proposal.expected_draws(np.unravel_index(zeros, shape))
        if not filters and len(zeros):  # then the number of zeros is known
            weights *= tensor._count(ZERO) / weights.sum()
        keys = np.concatenate([ones, zeros])
        order = np.argsort(keys, kind="stable")
        signs = np.where(order < len(ones), ONE, ZERO).astype(np.int8)
        super().__init__(
            shape, keys[order], signs, np.concatenate([np.ones(len(ones)), weights])[order]
        )

    def _kept(self, indices: Indices) -> np.ndarray:
        return np.all(
            [np.ones(len(indices[0]), bool), *(keep(indices) for keep in self._filters)], axis=0
        )

    def select(self, keep: CellFilter) -> Observations:
        # A fresh sample, since this one's strata show where the dropped ones are.
        return Sampled(self._tensor, self._n_samples, (*self._filters, keep))

    def signs_at(self, indices: Indices) -> np.ndarray:
        return self._tensor._signs_at(indices) * self._kept(indices)


def listed_observations(tensor: ListedTensor) -> Observations:
    if tensor._absent == MISSING:
        return Entries(tensor.shape, tensor._keys, tensor._signs)
    n_samples = tensor._zero_samples
    if n_samples == "all" or (n_samples == "auto" and math.prod(tensor.shape) <= _MOST_STREAMED):
        return Streamed(tensor)
    if tensor._absent == ONE:
        raise ValueError(
            "A sparse tensor this large cannot have a fill value of 1. Swap its 0 and 1."
        )
    automatic = max(2 * tensor._count(ONE), _FEWEST_SAMPLED)
    return Sampled(tensor, automatic if isinstance(n_samples, str) else n_samples)
