"""Give a posterior the priors of its modes' side information, and read off what they learned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.side.options import SideInformation
from ..._forms.parameters import as_in_mode
from ..._models.side.priors import ColumnFits, SidePrior
from ..._objective.problem import Group
from ..evidence import Posterior
from ..priors import Marginals
from ..sparse.loadings import Choice, FromSites
from ..sparse.slabs import Columns, Sites
from .regression import Design, Regression, Variances
from .screening import Chosen, choose_bases


@dataclass(frozen=True, eq=False)
class Regressed(FromSites):
    """Beside spike-and-slab modes, the prior of `regression` takes the place of a mode's slabs."""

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


class Informer:
    """This holds the side information by group, and remembers which of it was chosen."""

    def __init__(self, known: Mapping[Group, SideInformation]) -> None:
        self.known = known
        self._chosen: dict[Group, Chosen] = {}

    def design_for(self, group: Group, sites: list[Sites]) -> Design | None:
        """Return the bases for a group's loadings and main effects, or None if none helps."""
        if not any(each.pull.size for each in sites):
            return None
        joined = Sites(*map(np.hstack, zip(*sites, strict=True)))
        self._chosen[group] = chosen = choose_bases(self.known[group], joined)
        return chosen.design if chosen.bases else None

    def regressed(self, posterior: Posterior) -> Posterior:
        """Return a posterior of independent loadings with informed priors in place of slabs."""
        factors, effects = dict(posterior.factors), dict(posterior.effects)
        for group in self.known:
            places = [(factors, group)] * bool(posterior.rank)
            places += [(effects, modes) for modes in effects if modes[0] in group]
            sites = [part[key].sites for part, key in places]
            if (design := self.design_for(group, sites)) is not None:
                for part, key in places:
                    part[key] = Regressed.instead_of(part[key], design)
        return replace(posterior, factors=factors, effects=effects)

    def priors(self, posterior: Posterior, unit: float) -> dict[int, SidePrior]:
        """Return by mode the priors of the posterior's columns, with effects in the given unit."""
        effects = {m: _of_effect(e, unit) for modes, e in posterior.effects.items() for m in modes}
        found = {}
        for group, known in self.known.items():
            chosen, order = self._chosen.get(group), np.arange(posterior.rank)
            fits = _fits(posterior.factors[group]) if posterior.rank else None
            for mode in group:
                found[mode] = SidePrior(
                    known.reading,
                    *(chosen[:2] if chosen else ((), ())),
                    fits and fits.columns(as_in_mode(group, mode, order)),
                    effects.get(mode),
                )
        return found


def _fits(columns: Marginals) -> ColumnFits:
    moments = columns.moments()
    return columns.side_fits() or ColumnFits.without_bases(moments.mean, moments.variance)


def _of_effect(effect: Marginals, unit: float) -> ColumnFits:
    """Return the prior of a main effect, which the model has centred."""
    fits = _fits(effect)
    coefficients = fits.coefficients.copy()
    coefficients[0, 0] -= effect.moments().mean.mean()
    return replace(fits, coefficients=coefficients).scaled(np.array([unit]))
