"""Under a log link one huge value can dominate the slopes, so starts fit tamer scores."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._util.backend import Ops, Tensor
from .base import Cells, Census, Family, ones
from .gaussian import Gaussian
from .poisson import Poisson, exposure


@dataclass(frozen=True)
class Scores(Gaussian):
    """This is least squares on the predictors that the cells suggest, as in a GLM's first step."""

    family: Family = Poisson()  # noqa: RUF009
    typical_offset: float = 0.0

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        own = predictor if cells.offsets is None else predictor - cells.offsets
        return super().excess_and_slope(ops, cells, own)

    def kernel(self) -> None:
        return None

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        if cells.offsets is not None:
            cells = cells._replace(offsets=cells.offsets - self.typical_offset)
        return self.family.score(ops, cells)

    def needs_double(self, extremes: Cells) -> bool:
        return self.family.needs_double(extremes)

    def first_constant(self, census: Census) -> float:
        return mean_score(self, census)


def mean_score(family: Family, census: Census) -> float:
    return float(census.total(family.host_score) / census.total(ones))


def for_starts(family: Family, census: Census) -> Family:
    """Return a family for the same cells, whose slopes no single cell can dominate."""
    if family.link != "log":
        return family
    typical = math.log(census.total(exposure) / census.total(ones))
    return Scores(family=family, typical_offset=typical)
