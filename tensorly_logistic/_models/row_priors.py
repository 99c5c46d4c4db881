"""A model can keep the penalty that its fit put on each row of its factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._forms.parameters import Factors, Parameters, column_scales, matched_columns
from .pool import Pool


class Calibration(NamedTuple):
    """A model's predictor is ``slope`` times the one that its fit found, plus ``shift``."""

    slope: float = 1.0
    shift: float = 0.0
    unlisted_share: float | None = None  # of all facts, if it is the log-odds of an unlisted one

    def applied(self, point: Parameters) -> Parameters:
        stretched = point.times(self.slope)
        return replace(stretched, offset=stretched.offset + self.shift)


@dataclass(frozen=True, eq=False)
class RowPriors:
    """A row ``z @ bases[mode]`` of a mode's factor costs ``sum(ridges[mode] * z**2) / 2``.

    The coordinates ``z`` are those of the balanced factors, which tied modes have in common.
    Under the stochastic solver's penalty, which has a ``power``, it costs
    ``sqrt(ones in its slice) * sum(ridges[mode] * abs(z)**power) / power`` instead.
    """

    bases: Factors
    ridges: Factors
    factors: Factors  # whose columns the bases refer to
    symmetric_core: tuple[tuple[int, ...], ...] = ()  # groups of modes, in a Tucker model
    power: int | None = None
    #: In the same coordinates, the pool of each mode whose own slices a fold-in has replaced.
    pools: Mapping[int, Pool] = field(default_factory=dict)
    #: For each spike-and-slab mode, each column's share, centre, variance and mirroring, as rows.
    slabs: Mapping[int, np.ndarray] = field(default_factory=dict)

    def following(self, factors: Factors, may_reorder: bool) -> RowPriors | None:
        """Return the same priors for rescaled or reordered columns, or None after a resizing."""
        if [factor.shape for factor in factors] != [factor.shape for factor in self.factors]:
            return None
        if all(map(np.array_equal, factors, self.factors)):
            return self
        order = matched_columns(self.factors, factors) if may_reorder else slice(None)
        bases = [
            basis[order][:, order] * column_scales(old[:, order], new)
            for basis, old, new in zip(self.bases, self.factors, factors, strict=True)
        ]
        ridges, pools = [ridge[order] for ridge in self.ridges], self.pools
        if isinstance(order, np.ndarray):
            pools = {mode: pool.reordered(order) for mode, pool in pools.items()}
        slabs = {mode: numbers[:, order] for mode, numbers in self.slabs.items()}
        return replace(self, bases=bases, ridges=ridges, factors=factors, pools=pools, slabs=slabs)
