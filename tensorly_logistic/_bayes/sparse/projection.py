"""A model without uncertainty can be fitted to the predictions of a posterior."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ..._forms.parameters import Factors, Parameters
from ..._kernels.rules import Slope, expectation_rule
from ..._objective.problem import Problem
from ..._tuning.ridge import WEAKEST_RIDGE
from ..evidence import Posterior
from ..likelihood import Likelihood
from .state import mean_point, moments_of


@dataclass(frozen=True)
class Projection(Problem):
    """The solution is the model whose predictions are nearest the posterior's averaged ones.

    Each cell's loss is tilted, so that it is least where its slope is the posterior's expected
    slope. Under a canonical link, that fits the predicted means in the place of the data, as in
    Piironen, Paasiniemi and Vehtari (2020). It lets the kept loadings make up for the others,
    and takes back the overconfidence of a posterior mean.

    Since the values drop out, missing cells can count too. Without them, a non-member would be
    predicted only from the zeros that made it one.
    """

    posterior: Posterior = field(kw_only=True)
    constant: float = field(kw_only=True, default=0.0)

    @classmethod
    def of(cls, problem: Problem, posterior: Posterior) -> Projection:
        """Return the projection, whose loss at the posterior mean is that of the observed cells.

        It has just enough of a ridge to hold loadings that no cell sees.
        """
        cells = problem.cells.filled()
        eased = replace(problem, cells=cells, l2_reg=WEAKEST_RIDGE, effect_ridge=WEAKEST_RIDGE)
        found = cls(*(getattr(eased, each.name) for each in fields(eased)), posterior=posterior)
        mean = mean_point(posterior)
        return replace(found, constant=problem.loss(mean) - found.loss(mean))

    @cached_property
    def _moments(self) -> list[Factors]:
        return moments_of(self.posterior)

    def _tilt(self, point: Parameters) -> tuple[float, list[np.ndarray]]:
        """Return the expected slopes times the predictor, and the derivatives of that."""
        columns, rule = point.columns(), expectation_rule(self.family)
        (products,) = Likelihood(self, 1.0).sweep(rule, self._moments, [columns]).products
        return float(np.vdot(products[0], columns[0])), list(products)

    def loss(self, point: Parameters) -> float:
        return self.loss_and_gradient(point)[0]

    def loss_and_gradient(
        self, point: Parameters, part: Parameters | None = None
    ) -> tuple[float, Parameters]:
        (loss, (products,)), (tilt, by_column) = self.sweep(Slope, point, None), self._tilt(point)
        slope = point.gradient_from(list(map(np.subtract, products, by_column)))
        return loss - self.floor - tilt + self.constant, slope
