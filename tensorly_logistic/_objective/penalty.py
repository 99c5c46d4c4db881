"""The objective adds ridges and the fused lasso to the loss."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._forms.parameters import Parameters, column_norms
from .fusion import variation, variation_slope


@dataclass(frozen=True)
class Penalty:
    l2_reg: float
    effect_ridge: float
    fusion: Mapping[int, float]  # strengths by mode; a tied group counts once

    def prices(self, point: Parameters, mode: int) -> np.ndarray:
        """Return by column the cost of a unit of variation: strength times the others' norms."""
        others = [column_norms(factor) for m, factor in enumerate(point.factors) if m != mode]
        return self.fusion[mode] * np.prod(others, axis=0)

    def __call__(self, point: Parameters) -> float:
        parts = [*(point.factors[mode] for mode in point.free_modes), *point.cores]
        total = self.l2_reg * sum(np.vdot(part, part) for part in parts) / 2
        total += self.effect_ridge * sum(effect @ effect for effect in point.effects.values()) / 2
        total += sum(self.prices(point, m) @ variation(point.factors[m]) for m in self.fusion)
        return float(total)

    def ridge(self, point: Parameters, mode: int) -> np.ndarray | float:
        """Return the ridge on each column of a mode, to which other modes' fused lassos add."""
        costs = [
            self.prices(point, m) * variation(point.factors[m]) for m in self.fusion if m != mode
        ]
        if not costs:
            return self.l2_reg
        return self.l2_reg + sum(costs) / (column_norms(point.factors[mode]) ** 2 + 1e-300)

    def added_to(self, slope: Parameters, point: Parameters) -> Parameters:
        """Return the loss's gradient plus the penalty's."""
        pairs = enumerate(zip(slope.factors, point.factors, strict=True))
        factors = [g + self.ridge(point, mode) * f for mode, (g, f) in pairs]
        for mode in self.fusion:
            factors[mode] += self.prices(point, mode) * variation_slope(point.factors[mode])
        effects = {m: g + self.effect_ridge * point.effects[m] for m, g in slope.effects.items()}
        cores = [g + self.l2_reg * c for g, c in zip(slope.cores, point.cores, strict=True)]
        return replace(slope, factors=factors, effects=effects, cores=cores)
