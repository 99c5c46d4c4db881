"""A Boolean model's point is a sum of rates."""

from __future__ import annotations

import numpy as np

from .parameters import Parameters


class Rates(Parameters):
    """The ``effects`` of all modes multiply, to the background. There is no offset."""

    def columns(self) -> list[np.ndarray]:
        """Return the whole rate as CP factors: the parts, and then any background."""
        if not self.effects:
            return list(self.factors)
        return [np.column_stack([f, self.effects[m]]) for m, f in enumerate(self.factors)]

    def effect_column(self, mode: int) -> int:
        return self.rank
