"""A vast sparse tensor is observed in its nonzero cells, here called ones, and some zeros."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._families.base import Family
from ..._families.codings import MISSING
from ..._kernels.boxes import Indices
from ..._kernels.request import Sums, Sweep
from ..._kernels.rules import Loss, Rule
from ..._kernels.stored import Numbers, Stored
from ..._util.backend import NUMPY
from ..._util.listed_numbers import find
from .base import Observations
from .cellwise import CellByCell, CellList
from .fibres import fibre_keys
from .listed import CellFilter, Listed, Listing


class _Proposal:
    """Zeros are drawn from this distribution, which favours cells near ones.

    There are three strata: uniform cells, cells whose indices are each as frequent as
    among the ones, and neighbours, which are ones with a single index redrawn that way.
    With ``zeros_along``, the uniform cells are those of the open fibres.
    """

    def __init__(self, tensor: Listing, ones: Indices, n_samples: int) -> None:
        self._shape, self._ones, self._n_ones = (shape := tensor.shape), ones, len(ones[0])
        self._fibres = tensor.open_fibres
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
        return np.concatenate([*keys, *self._draw_uniform(rng)])

    def _draw_uniform(self, rng: np.random.Generator) -> list[np.ndarray]:
        shape, by_mode = self._shape, self._fibres.keys
        if not by_mode:
            return [rng.integers(math.prod(shape), size=self._n_uniform)]
        count = self._n_uniform // len(by_mode)
        return [
            rng.choice(keys, count) + rng.integers(shape[m], size=count) * math.prod(shape[m + 1 :])
            for m, keys in by_mode.items()
        ]

    def _uniform_draws(self, indices: Indices) -> Any:
        shape, by_mode = self._shape, self._fibres.keys
        if not by_mode:
            return self._n_uniform / math.prod(shape)
        return (self._n_uniform // len(by_mode)) * sum(
            self._fibres.along(m, indices) / (len(keys) * shape[m]) for m, keys in by_mode.items()
        )

    def expected_draws(self, indices: Indices, own: np.ndarray) -> np.ndarray:
        """Return how often each cell is drawn on average, if it is a zero.

        ``own`` marks the ones, whose own part in the counts is left out.
        """
        n_ones, shape = max(self._n_ones, 1), self._shape
        shares = [
            (np.bincount(o, minlength=n)[i] - own) / n_ones
            for o, n, i in zip(self._ones, shape, indices, strict=True)
        ]
        expected = self._uniform_draws(indices) + self._n_frequent * np.prod(shares, axis=0)
        for mode, share in enumerate(shares):
            fibres, counts = np.unique(fibre_keys(self._ones, shape, mode), return_counts=True)
            place, found = find(fibres, fibre_keys(indices, shape, mode))
            expected[found] += (
                self._n_neighbours * (counts[place[found]] - own[found]) / n_ones * share[found]
            )
        return expected


class _Sample(NamedTuple):
    cells: CellList
    draws: np.ndarray  # how often each was drawn
    shifts: np.ndarray  # minus the logarithm of how often it would be, if it were a zero


def _sample(cells: Listed, n_samples: int) -> _Sample:
    tensor = cells.listing
    shape, listed = tensor.shape, tensor.keys[tensor.codes != MISSING]
    listed = listed[cells.passes(np.unravel_index(listed, shape))]
    proposal = _Proposal(tensor, cells.nonzero(), n_samples)
    drawn = np.sort(proposal.draw(np.random.default_rng(len(cells.filters))))
    are_zeros = cells.codes_at(np.unravel_index(drawn, shape)) == tensor.absent
    zeros = drawn[are_zeros & ~find(listed, drawn)[1]]
    keys, draws = np.unique(np.concatenate([listed, zeros]), return_counts=True)
    indices, is_listed = np.unravel_index(keys, shape), find(listed, keys)[1]
    codes = tensor.codes_at(indices)
    is_one = codes != tensor.absent
    # A listed zero is in every sample.
    shifts = -np.log(np.where(is_listed & ~is_one, 1, proposal.expected_draws(indices, is_one)))
    weights = np.where(is_listed, 1, draws * np.exp(shifts))
    if not cells.filters and len(zeros):  # then the number of zeros is known
        n_unlisted = tensor.count(tensor.absent) - np.count_nonzero(is_listed & ~is_one)
        weights[~is_listed] *= n_unlisted / weights[~is_listed].sum()
    return _Sample(CellList(keys, codes, weights), draws, shifts)


class Sampled(CellByCell):
    """Each zero is weighted by the number that it stands for, so sums are unbiased.

    Minimising that sum overfits: a model can raise the predictor at a lone one for free, as
    the zeros around it are mostly not in the sample. Fits use the likelihood given that a cell
    was sampled, as case-control studies do (Prentice and Pyke, 1979). It has the same optimum
    in the limit of much data, and weights no cell more than others.
    """

    is_sample = True

    def __init__(self, cells: Listed, n_samples: int) -> None:
        self._cells, self._n_samples, tensor = cells, n_samples, cells.listing
        self.shape, self.coding = tensor.shape, tensor.coding
        self._sample = cache(partial(_sample, cells, n_samples))  # the Boolean fit never asks
        self.tally = self.coding.tally(NUMPY, *self._list[1:]) if cells.filters else tensor.tally()
        self._fitted_by: Family | None = None
        self._constant = 0.0

    @cached_property
    def _list(self) -> CellList:  # type: ignore[override]
        return self._sample().cells

    def for_fitting(self, family: Family) -> Observations:
        """Raise the loss by a constant, so that it is the true one for a constant model."""
        has_offsets = self.numbers.offsets is not None  # which the shifts would take the place of
        if self.information <= 0 or has_offsets or family.given_sampling() is None:
            return self
        cells, everything = copy.copy(self), slice(0, None)
        cells._fitted_by = family
        null = [np.full(len(self._list.codes), family.first_constant(self))]
        rule, sample = cells._as_swept(Loss(family), everything)
        true = Loss(family)(NUMPY, self._stored(everything), null)[1][0].sum()
        cells._constant = float(true - rule(NUMPY, sample, null)[1][0].sum())
        return cells

    def for_scoring(self) -> Observations:
        cells = copy.copy(self)
        vars(cells).update(_fitted_by=None, _constant=0.0, _memo={})
        return cells

    def _as_swept(self, rule: Rule, batch: slice) -> tuple[Rule, Stored]:
        if (family := self._fitted_by and rule.family.given_sampling()) is None:
            return super()._as_swept(rule, batch)
        numbers = super()._as_swept(rule, batch)[1].numbers if self.numbers.given else Numbers()
        shifts = numbers._replace(offsets=self._sample().shifts[batch])
        return replace(rule, family=family), Stored(
            self._list.codes[batch], shifts, self._sample().draws[batch]
        )

    def sweep(self, request: Sweep) -> Sums:
        loss, products = super().sweep(request)
        return Sums(loss + self._constant, products)

    def slice_counts(self, family: Family) -> list[np.ndarray]:
        """Count from the listing, since a sample misses most of a slice. Weights are left out."""
        return [self._cells.slice_counts(mode) for mode in range(len(self.shape))]

    def _selected(self, keep: CellFilter) -> Observations:
        # A fresh sample, since this one's strata show where the dropped ones are.
        cells = Sampled(self._cells.where(keep), self._n_samples).with_numbers(self.numbers)
        return cells if self._fitted_by is None else cells.for_fitting(self._fitted_by)

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._cells.codes_at(indices)

    def listed(self) -> Listed:
        return self._cells
