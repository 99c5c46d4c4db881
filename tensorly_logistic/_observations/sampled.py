"""Observations of a vast sparse tensor: all of its ones, and a sample of its zeros."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.backend import NUMPY, Ops, Tensor
from .._core.links import Link, Logit
from .base import CellFilter, Indices, Observations, Sums, Sweep
from .entries import Entries, fibre_keys
from .listed import ONE, ZERO, ListedTensor, find
from .rules import Rule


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


@dataclass(frozen=True)
class _AmongSampled:
    """A link's loss given that a cell is in the sample, where ones are far more common."""

    link: Link
    shift: np.ndarray  # signed like the miss

    def loss_and_slope(self, ops: Ops, miss: Tensor) -> tuple[Tensor, Tensor]:
        loss, slope = Logit().loss_and_slope(ops, self.link.log_odds(ops, miss) + self.shift)
        return loss, slope * self.link.log_odds_slope(ops, miss)

    def curvature(self, ops: Ops, miss: Tensor) -> Tensor:
        curvature = Logit().curvature(ops, self.link.log_odds(ops, miss) + self.shift)
        return curvature * self.link.log_odds_slope(ops, miss) ** 2


class Sampled(Entries):
    """Each zero is weighted by the number that it stands for, so sums are unbiased.

    Minimising such a sum goes badly: every stray one is worth the logarithm of a weight,
    which a model collects by going wild in the cells between the samples. For fitting,
    the weights shift the log-odds instead, as in a case-control study. That estimates
    the same model, and no cell is worth more than usual.
    """

    is_sample = True

    def __init__(
        self, tensor: ListedTensor, n_samples: int, filters: tuple[CellFilter, ...] = ()
    ) -> None:
        self._tensor, self._n_samples, self._filters = tensor, n_samples, filters
        shape, ones = tensor.shape, tensor._keys[tensor._signs == ONE]
        ones = ones[self._kept(np.unravel_index(ones, shape))]
        proposal = _Proposal(shape, np.unravel_index(ones, shape), n_samples)
        drawn = np.sort(proposal.draw(np.random.default_rng(len(filters))))
        zeros = drawn[self.signs_at(np.unravel_index(drawn, shape)) == ZERO]
        keys, self._counts = np.unique(np.concatenate([ones, zeros]), return_counts=True)
        is_one = find(ones, keys)[1]
        self._shifts = -np.log(proposal.expected_draws(np.unravel_index(keys, shape), is_one))
        weights = np.where(is_one, 1, self._counts * np.exp(self._shifts))
        if not filters and len(zeros):  # then the number of zeros is known
            weights[~is_one] *= tensor._count(ZERO) / weights[~is_one].sum()
        super().__init__(shape, keys, np.where(is_one, ONE, ZERO).astype(np.int8), weights)
        self._fitting_constant: float | None = None

    def for_fitting(self) -> Observations:
        """The loss is raised by a constant, so that it is the true one for a constant model."""
        if self.n_rarer <= 0:
            return self
        log_odds = Logit().predictor(self.rate)
        shifted, plain = (
            Logit().loss_and_slope(NUMPY, self._signs * (log_odds + s))[0]
            for s in (self._shifts, 0)
        )
        cells = copy.copy(self)
        cells._fitting_constant = float(plain @ self._weights - shifted @ self._counts)
        return cells

    def _rule_and_weights(self, rule: Any, batch: slice) -> tuple[Rule, np.ndarray | float]:
        if self._fitting_constant is None or not hasattr(rule, "link"):
            return super()._rule_and_weights(rule, batch)
        link = _AmongSampled(rule.link, self._signs[batch] * self._shifts[batch])
        return replace(rule, link=link), self._counts[batch]

    def sweep(self, request: Sweep) -> Sums:
        loss, products = super().sweep(request)
        return Sums(loss + (self._fitting_constant or 0.0), products)

    def _kept(self, indices: Indices) -> np.ndarray:
        return np.all(
            [np.ones(len(indices[0]), bool), *(keep(indices) for keep in self._filters)], axis=0
        )

    def select(self, keep: CellFilter) -> Observations:
        # A fresh sample, since this one's strata show where the dropped ones are.
        cells = Sampled(self._tensor, self._n_samples, (*self._filters, keep))
        return cells if self._fitting_constant is None else cells.for_fitting()

    def signs_at(self, indices: Indices) -> np.ndarray:
        return self._tensor._signs_at(indices) * self._kept(indices)
