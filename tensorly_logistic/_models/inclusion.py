"""A sparse model can keep the chance that each of its loadings is not zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._forms.parameters import Factors, matched_columns


@dataclass(frozen=True, eq=False)
class Inclusion:
    factors: Factors  # whose columns the chances refer to
    chances: Factors

    def following(self, factors: Factors) -> list[np.ndarray] | None:
        """Return the chances for rescaled or reordered columns, or None after a resizing."""
        if [factor.shape for factor in factors] != [factor.shape for factor in self.factors]:
            return None
        order = matched_columns(self.factors, factors)
        return [chances[:, order] for chances in self.chances]
