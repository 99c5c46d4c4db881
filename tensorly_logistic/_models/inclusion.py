"""A sparse model can keep the chance that each of its loadings is not zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._forms.parameters import Factors, matched_columns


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


def discoveries(chances: np.ndarray, fdr: float) -> np.ndarray:
    """Mark the most entries of a vector whose expected false share is within ``fdr``."""
    order = np.argsort(-chances, kind="stable")
    is_within = np.cumsum(1 - chances[order]) <= fdr * np.arange(1, len(order) + 1)
    return is_within[np.argsort(order)] & (chances > 0)
