"""A plan holds the checked options that steer the search, and makes the starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .._forms.parameters import Parameters, SharedModes
from .._objective.problem import Problem
from .._solvers.power import default_n_starts, power_method
from .._solvers.stopping import Fit, Stopping
from .starts import Starts
from .subspaces import SvdMethod

REVERSE = 0.1  # a pair's second weight at the start; at 0 it could never grow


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
    earlier: Parameters | None = field(default=None, kw_only=True)  # a fit to much the same problem
    #: The modes whose main effects stay only if the evidence pays for them.
    optional_effects: tuple[int, ...] = field(default=(), kw_only=True)
    has_components: ClassVar[bool] = True  # rank-one terms, which can be judged and exchanged

    @property
    def given(self) -> Parameters | None:
        """Return the user's own start, if there is one."""
        return None if isinstance(self.init, str) else self.init

    @property
    def may_leave_start(self) -> bool:
        """Tell whether the fit may leave its start. A given one and the paper's solvers do not."""
        return isinstance(self.init, str) and self.solver in ("lbfgs", "joint")

    @property
    def searches(self) -> bool:
        """Tell whether the fit may leave its start by exchanging rank-one terms."""
        return self.has_components and self.may_leave_start

    def rng(self, purpose: int) -> np.random.Generator:
        """Return a separate stream, so that starts do not depend on whether a search runs."""
        return np.random.default_rng([self.seed, purpose])

    def starts(self, problem: Problem, first: int = 0) -> Iterator[Parameters]:
        """Yield the starts from number ``first`` on. They ignore the constraints."""
        if problem.shared is not None and isinstance(self.init, str):
            yield from _paired_starts(problem, problem.shared, self, first)
            return
        starts = Starts(problem.quick(), self.rank, self.svd, self.rng(0))
        for number in range(first, self.n_init or 1):
            if self.given:
                yield self.given
            elif self.init == "svd" and number % 2 == 0:
                yield starts.spectral(self.rank, shuffled=number > 0)
            else:
                yield starts.random(self.rank)


def _paired_starts(
    problem: Problem, shared: SharedModes, plan: SearchPlan, first: int
) -> Iterator[Parameters]:
    """Yield untied starts of half the rank, each term paired with a small reverse."""
    groups = sorted([*(g for g in problem.groups if g is not shared), *((m,) for m in shared)])
    untied = replace(problem, groups=tuple(groups), constraints={})
    half = replace(plan, rank=(plan.rank + 1) // 2)
    for start in half.starts(untied, first):
        entities = np.stack([start.factors[mode] for mode in shared], axis=2).reshape(
            start.shape[shared[0]], -1
        )
        doubled = replace(start.components(np.arange(plan.rank) // 2), shared=shared)
        yield doubled.with_factor(shared, entities[:, : plan.rank]).scaled(
            np.resize([1, REVERSE], plan.rank)
        )


def run_power_method(problem: Problem, plan: SearchPlan) -> Fit:
    """Run the paper's power method, from rank-one starts of its own."""
    starts = Starts(problem.quick(), 1, plan.svd, plan.rng(0))
    new_start = starts.sliced if plan.init == "svd" else partial(starts.random, 1)
    n_starts = plan.n_init or default_n_starts(plan.rank)
    return power_method(problem, plan.rank, new_start, n_starts, plan.stopping)
