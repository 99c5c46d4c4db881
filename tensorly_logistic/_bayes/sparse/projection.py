"""A model without uncertainty can be fitted to the predictions of a posterior."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ..._forms.parameters import Parameters
from ..._kernels.rules import Slope
from ..._objective.problem import Problem
from ..._tuning.ridge import WEAKEST_RIDGE
from .state import State, mean_point


@dataclass(frozen=True)
class Projection(Problem):
    """The solution is the model whose predictions are nearest the posterior's averaged ones.

    Each cell's loss is tilted, so that it is least where its slope is the posterior's expected
    slope. Under a canonical link, that fits the predicted means in the place of the data, as in
    Piironen, Paasiniemi and Vehtari (2020). It lets the kept loadings make up for the others,
    and takes back the overconfidence of a posterior mean.
    """

    state: State = field(kw_only=True)

    @classmethod
    def of(cls, problem: Problem, state: State) -> Projection:
        """Return the problem with just enough of a ridge to hold loadings that no cell sees."""
        eased = replace(problem, l2_reg=WEAKEST_RIDGE, effect_ridge=WEAKEST_RIDGE)
        return cls(*(getattr(eased, each.name) for each in fields(eased)), state=state)

    def _tilt(self, point: Parameters) -> tuple[float, list[np.ndarray]]:
        """Return the expected slopes times the predictor, and the derivatives of that."""
        evidence, columns = (
            replace(self.state.evidence, problem=self, temperature=1),
            point.columns(),
        )
        (products,) = evidence.products(self.state.posterior, columns).products
        return float(np.vdot(products[0], columns[0])), list(products)

    @cached_property
    def _tilt_at_mean(self) -> float:
        return self._tilt(mean_point(self.state.posterior))[0]

    def loss(self, point: Parameters) -> float:
        return self.loss_and_gradient(point)[0]

    def loss_and_gradient(
        self, point: Parameters, part: Parameters | None = None
    ) -> tuple[float, Parameters]:
        (loss, (products,)), (tilt, by_column) = self.sweep(Slope, point, None), self._tilt(point)
        slope = point.gradient_from(list(map(np.subtract, products, by_column)))
        return loss - self.floor - tilt + self._tilt_at_mean, slope
