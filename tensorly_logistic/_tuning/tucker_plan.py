"""A Tucker fit starts from a higher-order SVD and orthogonal iteration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._forms.parameters import Parameters
from .._forms.tucker_parameters import TuckerParameters, symmetrised
from .._kernels.rules import Slope
from .._objective.problem import Problem, group_sum
from .._solvers.additive import base_model
from .plan import SearchPlan
from .starts import stretched
from .subspaces import leading_vectors

_ITERATIONS = 3  # each sharpens the subspaces, at two passes
_FLOOR = 0.02  # of the core's typical entry: the gradient vanishes in a slice of zeros


def _pull(problem: Problem, base: TuckerParameters, probe: TuckerParameters) -> TuckerParameters:
    """Return the derivatives of the probe's inner product with the base model's residual."""
    products = problem.sweep(Slope, base, [probe.columns()]).products[0]
    return probe.gradient_from([-part for part in products])


@dataclass(frozen=True)
class TuckerPlan(SearchPlan):
    blank: TuckerParameters  # the structure, with zeros in all that is fitted
    has_components = False

    def starts(self, problem: Problem, first: int = 0) -> Iterator[Parameters]:
        problem, rng = problem.quick(), self.rng(0)
        for number in range(first, self.n_init or 1):
            if self.given:
                yield self.given
            else:
                yield self._start(problem, self.init == "svd" and number == 0, rng)

    def _start(self, problem: Problem, is_spectral: bool, rng: np.random.Generator) -> Parameters:
        additive = base_model(problem)
        base = replace(self.blank, offset=additive.offset, effects=additive.effects)
        factors = list(base.factors)
        for group in base.groups:
            size, rank = factors[group[0]].shape
            basis = (
                leading_vectors(problem, group, rank, self.svd, rng)
                if is_spectral
                else np.linalg.qr(rng.standard_normal((size, rank)))[0]
            )
            factors = [basis if mode in group else factor for mode, factor in enumerate(factors)]
        point = replace(self.blank, factors=factors)
        for _ in range(_ITERATIONS * (not is_spectral or bool(base.effects))):
            point = _iterated(problem, base, point)
        core = _pull(problem, base, point).core
        observed = problem.cells.n_observed / problem.cells.size
        core = core / (problem.curvature_bound * observed)
        noise = symmetrised(rng.standard_normal(core.shape), base.symmetric)
        core = core + _FLOOR * (np.sqrt(np.mean(core**2)) + 1e-3) * noise
        return stretched(problem, replace(base, factors=point.factors, cores=[core]).balanced())


def _iterated(
    problem: Problem, base: TuckerParameters, point: TuckerParameters
) -> TuckerParameters:
    """Take one power step of all factors towards the residual's leading subspaces."""
    pulls = _pull(problem, base, point.with_core(_pull(problem, base, point).core)).factors
    bases = {m: q for g in point.groups for q in [np.linalg.qr(group_sum(pulls, g))[0]] for m in g}
    return replace(point, factors=[bases.get(m, factor) for m, factor in enumerate(point.factors)])
