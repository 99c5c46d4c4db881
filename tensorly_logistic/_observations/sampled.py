"""Observations of a vast sparse tensor: all that are not zero, called ones here, and some zeros."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from .._core.likelihoods.base import MISSING, Likelihood
from .._core.runtime.backend import NUMPY
from .._sweeps.boxes import Indices
from .._sweeps.request import Sums, Sweep
from .._sweeps.rules import Rule
from .base import CellFilter, Observations
from .cellwise import CellByCell, fibre_keys
from .listed import Listing, find


class _Proposal:
    """The distribution of sampled zeros. It favours cells near ones, where a model errs most.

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

    def expected_draws(self, indices: Indices, own: np.ndarray) -> np.ndarray:
        """How often each cell is drawn on average, if it is a zero.

        ``own`` marks the ones, whose own part in the counts is left out.
        """
        n_ones, shape = max(self._n_ones, 1), self._shape
        shares = [
            (np.bincount(o, minlength=n)[i] - own) / n_ones
            for o, n, i in zip(self._ones, shape, indices, strict=True)
        ]
        expected = self._n_uniform / math.prod(shape) + self._n_frequent * np.prod(shares, axis=0)
        for mode, share in enumerate(shares):
            fibres, counts = np.unique(fibre_keys(self._ones, shape, mode), return_counts=True)
            place, found = find(fibres, fibre_keys(indices, shape, mode))
            expected[found] += (
                self._n_neighbours * (counts[place[found]] - own[found]) / n_ones * share[found]
            )
        return expected


class Sampled(CellByCell):
    """Each zero is weighted by the number that it stands for, so sums are unbiased.

    Minimising that sum overfits: a model can raise the predictor at a lone one for free, as
    the zeros around it are mostly not in the sample. Fits use the likelihood given that a cell
    was sampled, as case-control studies do (Prentice and Pyke, 1979). It has the same optimum
    in the limit of much data, and weights no cell more than others.
    """

    is_sample = True

    def __init__(
        self, tensor: Listing, n_samples: int, filters: tuple[CellFilter, ...] = ()
    ) -> None:
        self._tensor, self._n_samples, self._filters = tensor, n_samples, filters
        shape, ones = tensor.shape, tensor.keys[tensor.codes != MISSING]
        ones = ones[self._kept(np.unravel_index(ones, shape))]
        proposal = _Proposal(shape, np.unravel_index(ones, shape), n_samples)
        drawn = np.sort(proposal.draw(np.random.default_rng(len(filters))))
        zeros = drawn[self.codes_at(np.unravel_index(drawn, shape)) == tensor.absent]
        keys, self._counts = np.unique(np.concatenate([ones, zeros]), return_counts=True)
        indices, is_one = np.unravel_index(keys, shape), find(ones, keys)[1]
        self._shifts = -np.log(proposal.expected_draws(indices, is_one))
        weights = np.where(is_one, 1, self._counts * np.exp(self._shifts))
        if not filters and len(zeros):  # then the number of zeros is known
            weights[~is_one] *= tensor.count(tensor.absent) / weights[~is_one].sum()
        super().__init__(shape, keys, tensor.codes_at(indices), tensor.coding, weights)
        self._fitted_by: Likelihood | None = None
        self._constant = 0.0

    def for_fitting(self, likelihood: Likelihood) -> Observations:
        """The loss is raised by a constant, so that it is the true one for a constant model."""
        if self.information <= 0 or (given := likelihood.given_sampling(self._shifts)) is None:
            return self
        codes = self._codes.astype(float)
        null = np.full(len(codes), likelihood.best_constant(self.tally))
        shifted, plain = (
            each.loss_and_slope(NUMPY, codes, null)[0] for each in (given, likelihood)
        )
        cells = copy.copy(self)
        vars(cells).update(
            _fitted_by=likelihood, _constant=float(plain @ self._weights - shifted @ self._counts)
        )
        return cells

    def _rule_and_weights(self, rule: Rule, batch: slice) -> tuple[Rule, np.ndarray | float]:
        given = self._fitted_by and rule.likelihood.given_sampling(self._shifts[batch])
        if given is None:
            return super()._rule_and_weights(rule, batch)
        return replace(rule, likelihood=given), self._counts[batch]

    def sweep(self, request: Sweep) -> Sums:
        loss, products = super().sweep(request)
        return Sums(loss + self._constant, products)

    def _kept(self, indices: Indices) -> np.ndarray:
        return np.all(
            [np.ones(len(indices[0]), bool), *(keep(indices) for keep in self._filters)], axis=0
        )

    def select(self, keep: CellFilter) -> Observations:
        # A fresh sample, since this one's strata show where the dropped ones are.
        cells = Sampled(self._tensor, self._n_samples, (*self._filters, keep))
        return cells if self._fitted_by is None else cells.for_fitting(self._fitted_by)

    def codes_at(self, indices: Indices) -> np.ndarray:
        return self._tensor.codes_at(indices) * self._kept(indices)
