"""What the objective adds to the loss: ridges, and the fused lasso."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._core.forms.parameters import Parameters, column_norms
from .fusion import variation, variation_slope

EFFECT_RIDGE = 1.0  # a standard normal prior: enough to keep constant slices finite


@dataclass(frozen=True)
class Penalty:
    l2_reg: float
    fusion: Mapping[int, float]  # strengths by mode; a tied group counts once

    def prices(self, point: Parameters, mode: int) -> np.ndarray:
        """By column, the cost of a unit of total variation: strength times the others' norms."""
        others = [column_norms(factor) for m, factor in enumerate(point.factors) if m != mode]
        return self.fusion[mode] * np.prod(others, axis=0)

    def __call__(self, point: Parameters) -> float:
        parts = [*(point.factors[mode] for mode in point.free_modes), *point.cores]
        total = self.l2_reg * sum(np.vdot(part, part) for part in parts) / 2
        total += EFFECT_RIDGE * sum(effect @ effect for effect in point.effects.values()) / 2
        total += sum(self.prices(point, m) @ variation(point.factors[m]) for m in self.fusion)
        return float(total)

    def added_to(self, slope: Parameters, point: Parameters) -> Parameters:
        """The loss's gradient plus the penalty's."""
        factors = [g + self.l2_reg * f for g, f in zip(slope.factors, point.factors, strict=True)]
        for fused in self.fusion:
            prices = self.prices(point, fused)
            costs = prices * variation(point.factors[fused])
            for mode, factor in enumerate(point.factors):
                through_norm = costs * factor / (column_norms(factor) ** 2 + 1e-300)
                factors[mode] += prices * variation_slope(factor) if mode == fused else through_norm
        effects = {m: g + EFFECT_RIDGE * point.effects[m] for m, g in slope.effects.items()}
        cores = [g + self.l2_reg * c for g, c in zip(slope.cores, point.cores, strict=True)]
        return replace(slope, factors=factors, effects=effects, cores=cores)
