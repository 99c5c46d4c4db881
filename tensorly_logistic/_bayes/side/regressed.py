"""Beside spike-and-slab modes, the prior of `regression` takes the place of a mode's slabs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._models.side.priors import ColumnFits
from ..sparse.loadings import Choice, FromSites
from ..sparse.slabs import Columns, Sites
from .regression import Design, Regression, Variances


@dataclass(frozen=True, eq=False)
class Regressed(FromSites):
    variances: Variances
    sites: Sites

    @classmethod
    def instead_of(cls, old: FromSites, design: Design) -> Regressed:
        variances = Variances.even(design, old.square.mean(axis=0) + 1e-12)
        return cls(variances.learned(old.sites), old.sites)

    @cached_property
    def _exact(self) -> Regression:
        return Regression(self.variances, self.sites)

    @property
    def _evidence(self) -> np.ndarray:
        return self._exact.log_evidence - 1  # the charge for a slab's variance

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Regressed:
        return Regressed(self.variances.learned(sites, 1), sites)

    def at(self, sites: Sites) -> Regressed:
        return replace(self, sites=sites)

    def columns(self, chosen: Columns) -> Regressed:
        return Regressed(self.variances.columns(chosen), self.sites.columns(chosen))

    def inclusion(self) -> np.ndarray:
        return np.ones(self.mean.shape)

    def side_fits(self) -> ColumnFits:
        return self._exact.fits(self._exact.coefficients, self._exact.rest)
