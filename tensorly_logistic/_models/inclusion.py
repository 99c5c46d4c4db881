"""A sparse model can keep the chance that each of its slices is a member."""

from __future__ import annotations

from dataclasses import dataclass

from .._forms.forms import Factors
from .._forms.point import matched_columns


@dataclass(frozen=True, eq=False)
class Inclusion:
    factors: Factors  # whose columns the chances refer to
    chances: Factors
    #: Those of the fit, once a fold-in has replaced the slices that showed them.
    roles: tuple[str, ...] = ()

    def following(self, factors: Factors) -> Inclusion | None:
        """Return the same for rescaled or reordered columns, or None after a resizing."""
        if [factor.shape for factor in factors] != [factor.shape for factor in self.factors]:
            return None
        order = matched_columns(self.factors, factors)
        roles = tuple(self.roles[k] for k in order) if self.roles else ()
        return Inclusion(factors, [chances[:, order] for chances in self.chances], roles)
