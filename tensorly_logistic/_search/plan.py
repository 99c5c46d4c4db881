"""The checked options that steer the search, and the starts that follow from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core.forms.parameters import Parameters
from .._objective.problem import Problem
from .._solvers.power import default_n_starts, power_method
from .._solvers.stopping import Fit, Stopping
from .starts import Starts
from .subspaces import SvdMethod


@dataclass(frozen=True)
class SearchPlan:
    rank: int
    solver: str
    init: str | Parameters
    n_init: int | None
    svd: SvdMethod
    l2_reg: float | None  # None asks for a search
    stopping: Stopping
    seed: int

    @property
    def searches(self) -> bool:
        """Whether the fit may leave its start: a given one, and the paper's solvers, do not."""
        return isinstance(self.init, str) and self.solver in ("lbfgs", "joint")

    def rng(self, purpose: int) -> np.random.Generator:
        """Separate streams keep the starts the same whether or not a search runs."""
        return np.random.default_rng([self.seed, purpose])


def raw_starts(problem: Problem, plan: SearchPlan, first: int = 0) -> Iterator[Parameters]:
    """The plan's starts from number ``first`` on. They ignore the constraints."""
    starts = Starts(problem.quick(), plan.rank, plan.svd, plan.rng(0))
    for number in range(first, plan.n_init or 1):
        if isinstance(plan.init, Parameters):
            yield plan.init
        elif plan.init == "svd" and number % 2 == 0:
            yield starts.spectral(plan.rank, shuffled=number > 0)
        else:
            yield starts.random(plan.rank)


def run_power_method(problem: Problem, plan: SearchPlan) -> Fit:
    """It makes rank-one starts of its own."""
    starts = Starts(problem.quick(), 1, plan.svd, plan.rng(0))
    new_start = starts.sliced if plan.init == "svd" else partial(starts.random, 1)
    n_starts = plan.n_init or default_n_starts(plan.rank)
    return power_method(problem, plan.rank, new_start, n_starts, plan.stopping)
