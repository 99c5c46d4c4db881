"""One call to a fitting function: its input, progress, warnings and result."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._core.axes import Axes
from .._core.families.counts import Binary
from .._core.forms.parameters import Parameters
from .._core.likelihoods.base import Likelihood
from .._core.likelihoods.bernoulli import BERNOULLI
from .._core.likelihoods.links import LINKS
from .._core.model import LogisticCPTensor
from .._core.runtime.checks import check_choice
from .._core.runtime.limits import check_fit_size
from .._core.runtime.notices import progress_bar, warn
from .._core.runtime.threads import threaded
from .._inputs.container import Container, Data
from .._inputs.families.cell_numbers import cell_numbers
from .._inputs.families.tabulation import likelihood_for, tabulated
from .._inputs.readers import check_learnable, open_tensor, read_cells
from .._objective.constraints import NonNegative
from .._objective.problem import Problem
from .._objective.restrictions import fixed_groups
from .._search.exchange import SearchResult
from .._search.plan import SearchPlan
from ..exceptions import ConvergenceWarning, ZeroComponentWarning
from .arguments.options import Options, read_options, read_rank
from .arguments.solver_choice import choose_solver
from .arguments.structure import with_fusion, with_signs
from .presentation import present

NO_STRUCTURE = "No structure was found. Try more starts (n_init)"
Fitted = TypeVar("Fitted", bound=LogisticCPTensor)
PointEstimate = LogisticCPTensor | tuple[LogisticCPTensor, list[float]]


class FitCall:
    """Reads the tensor and the options into a problem and a plan, and presents the result."""

    def __init__(
        self, tensor: Any, mask: Any, options: Options, solvers: Collection[str], bar: Any
    ) -> None:
        container, self._bar = open_tensor(tensor), bar
        options = self._with_rank(options, container.axes)
        shape, may_be_light = container.axes.shape, options.solver in ("auto", "stochastic")
        check_fit_size(shape, options.rank, options.with_posterior, may_be_light)
        self.data, self._likelihood = self._read_cells(container, mask, options)
        check_learnable(self.data.cells)
        options = replace(options, solver=choose_solver(options, self.data, solvers))
        check_fit_size(shape, options.rank, options.with_posterior, options.solver == "stochastic")
        self.options, self.problem, plan = self._read(options)
        self.plan = replace(
            plan, stopping=replace(plan.stopping, watch=self._watch, tick=self._tick)
        )

    def _with_rank(self, options: Options, axes: Axes) -> Options:
        return replace(options, rank=read_rank(options.rank, axes.shape))

    def _read_cells(
        self, container: Container, mask: Any, options: Options
    ) -> tuple[Data, Likelihood]:
        data, link = read_cells(container, mask), check_choice("link", options.link, LINKS)
        if (weights := cell_numbers(options.cell_weights, "cell_weights", data.axes)) is None:
            return data, BERNOULLI[link]
        data, coding = tabulated(data, family := Binary(LINKS[link]), None, weights)
        return data, likelihood_for(family, coding)

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        return read_options(options, self.data, self._likelihood)

    def _present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        return present(problem, point, self.data, self.options, info)

    def _warn_of_vanished(self, point: Parameters, l2_reg: float) -> None:
        n_alive = np.count_nonzero(point.weights())
        if n_alive < point.rank:
            advice = f"Use rank={n_alive}" if n_alive else NO_STRUCTURE
            warn(
                f"{point.rank - n_alive} of {point.rank} components shrank to zero at "
                f"l2_reg={l2_reg:.3g}. {advice}, or a smaller l2_reg.",
                ZeroComponentWarning,
            )

    def constrain(self, non_negative: Any, fused: Any) -> None:
        axes, solver = self.data.axes, self.plan.solver
        self.problem = with_signs(
            with_fusion(self.problem, fused, axes, solver), non_negative, axes, solver
        )

    def _advance(self, description: str, objective: float, n_iter: int = 1) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {objective:.6g}", refresh=False)
            self._bar.set_description_str(
                description, refresh=not self._bar.desc.startswith(description)
            )
            self._bar.update(n_iter)

    def _tick(self, point: Callable[[], Parameters], objective: float) -> bool:
        self._advance("Searching", objective)
        return False

    def _watch(self, point: Callable[[], Parameters], objective: float) -> bool:
        self._advance("Fitting", objective)
        if self.options.callback is None:
            return False
        answer = self.options.callback(self._present(self.problem, point(), {}), objective)
        return isinstance(answer, (bool, np.bool_)) and bool(answer)

    def info(
        self, problem: Problem, status: str, history: list[float], objective: float
    ) -> dict[str, Any]:
        """What every kind of fit reports. Warns if it ran out of iterations."""
        self._advance("Done", objective, 0)  # the last iteration may have been a failed trial's
        if status == "exhausted" and self.plan.stopping.tol > 0:
            advice = " With l2_reg=0 an optimum may not exist." * (self.plan.l2_reg == 0)
            warn(
                f"The fit did not converge in n_iter_max={self.options.n_iter_max} iterations. "
                f"Raise n_iter_max or tol.{advice}",
                ConvergenceWarning,
            )
        constraints = problem.constraints
        return {
            "n_iter": len(history),
            "converged": status == "converged",
            "objective": objective,
            "history": list(history),
            "is_estimate": problem.cells.is_sample,
            "fit_offset": problem.fit_offset,
            "symmetric_modes": [
                list(g) for g in problem.groups if len(g) > 1 and g is not problem.shared
            ],
            "shared_modes": list(problem.shared or ()),
            "fixed_modes": [mode for group in fixed_groups(problem) for mode in group],
            "non_negative": [
                m for g, c in constraints.items() if isinstance(c, NonNegative) for m in g
            ],
            "fused": {m: c.fusion for g, c in constraints.items() if c.fusion for m in g},
        }

    def finish(self, problem: Problem, search: SearchResult, **settings: Any) -> Any:
        fit, strength = search.fit, search.residual_strength
        # Rebalancing and dropping vanished components come after the last iteration.
        history = [*fit.history[:-1], fit.objective] if fit.history else []
        info = self.info(problem, fit.status, history, fit.objective)
        info.update(solver=self.plan.solver, l2_reg=problem.l2_reg, **settings)
        info.update(exchanges=search.exchanges, residual_strength=strength)
        info.update(rank_too_low=None if strength is None else strength > 1)
        self._warn_of_vanished(fit.point, problem.l2_reg)
        return self.hand_back(self._present(problem, fit.point, info))

    def hand_back(self, model: Fitted) -> Fitted | tuple[Fitted, list[float]]:
        return (model, list(model.info["history"])) if self.options.return_errors else model


@contextmanager
def fitting(
    tensor: Any,
    mask: Any,
    options: Options,
    solvers: Collection[str],
    kind: Callable[..., FitCall] = FitCall,
) -> Iterator[FitCall]:
    with threaded(), progress_bar(options.verbose, "Starting", " iterations") as bar:
        yield kind(tensor, mask, options, solvers, bar)
