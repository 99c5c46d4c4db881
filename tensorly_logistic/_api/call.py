"""Manage one call to a fitting function: its input, progress, warnings and result."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._families.binary import Bernoulli
from .._forms.point import Parameters
from .._io.align import cell_numbers, confidence_weights
from .._io.container import Container, Data
from .._io.covariates import read_covariates
from .._io.read import check_learnable, open_tensor, read_cells, warn_if_unmirrored
from .._model.summary import Contents
from .._models.arrays import warn_if_cut
from .._models.base import LowRankModel, record_of, recorded, with_pivots, with_record
from .._models.cp import LogisticCPTensor, has_members, member_loadings
from .._models.fit_record import FitRecord
from .._objective.problem import Problem, fixed_groups
from .._objective.spec import weighed
from .._point.nuisance import Watched
from .._point.starts import SearchPlan
from .._util.backend import backend_of
from .._util.checks import check_fit_size
from .._util.labels import Axes
from .._util.notices import progress_bar, warn
from .._util.threads import threaded
from ..exceptions import ConvergenceWarning, RankLimitWarning, ZeroComponentWarning
from .arguments.options import Options, read_options, read_rank, read_ridge
from .arguments.solver_choice import choose_solver
from .arguments.structure import with_fusion, with_signs
from .block_means import block_means
from .presentation import present

NO_STRUCTURE = "No structure was found. Try more starts (n_init)"
_DETACH = "Pass tensor.detach(), and differentiate the fitted model's predictions instead."
Fitted = TypeVar("Fitted", bound=LowRankModel)
PointEstimate = LogisticCPTensor | tuple[LogisticCPTensor, list[float]]


class FitCall:
    """A call reads a tensor and options into a problem and a plan, and presents the result."""

    _NOTHING_FOUND = "component, so the model has only its offset and any effects"

    def __init__(
        self, tensor: Any, mask: Any, options: Options, solvers: Collection[str], bar: Any
    ) -> None:
        warn_if_cut([tensor] if backend_of(tensor) else [], "A fit", _DETACH)
        container, self._bar = open_tensor(tensor), bar
        options = self._with_rank(options, container.axes)
        shape, may_be_light = container.axes.shape, options.solver in ("auto", "stochastic")
        check_fit_size(shape, options.rank, options.with_posterior, may_be_light)
        data, record = self._read_cells(container, mask, options)
        family = record.family
        listed = confidence_weights(options.cell_weights, data)
        weights = None if listed else cell_numbers(options.cell_weights, "cell_weights", data.axes)
        self._record = replace(record, weights=weights, level_names=data.levels)
        self.data, self.unit = weighed(data, self._record, listed)
        check_learnable(self.data.cells)
        self._family = family.prepared_for(self.data.cells)
        self.given_ridge = ridge = read_ridge(options.l2_reg)
        options = replace(
            options,
            cell_weights=None if listed else self.data.cells.numbers.weights,
            covariates=read_covariates(
                options.covariates, dict(container.covariates), container.axes
            ),
            l2_reg="auto" if ridge is None else ridge.factors / self.unit,
        )
        options = replace(options, solver=choose_solver(options, self.data, solvers))
        check_fit_size(shape, options.rank, options.with_posterior, options.solver == "stochastic")
        self.options, problem, plan = self._read(options)
        warn_if_unmirrored(self.data, problem.groups)
        self.problem = replace(problem, effect_ridge=ridge.effects / self.unit if ridge else 1.0)
        self.plan = replace(
            plan, stopping=replace(plan.stopping, watch=self._watch, tick=self._tick)
        )

    def _with_rank(self, options: Options, axes: Axes) -> Options:
        return replace(options, rank=read_rank(options.rank, axes.shape))

    def _read_cells(
        self, container: Container, mask: Any, options: Options
    ) -> tuple[Data, FitRecord]:
        record = self._family_record(container, options)
        return read_cells(container, mask, record.family.coding), record

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        """Return a record of the family and of its sizes."""
        return FitRecord(Bernoulli(options.link))

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        return read_options(options, self.data, self._family)

    def present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        """Return a point as the kind of model that users get, still without its record."""
        return present(problem, point, self.data, self.options, info)

    def _record_for(self, problem: Problem, **settings: Any) -> FitRecord:
        constraints, unit = problem.constraints.items(), self.unit
        return replace(
            self._record,
            covariates=problem.covariates and problem.covariates.times(problem.family.unit),
            fit_offset=problem.fit_offset,
            symmetric_modes=tuple(
                g for g in problem.groups if len(g) > 1 and g is not problem.shared
            ),
            shared_modes=tuple(problem.shared or ()),
            fixed_modes=tuple(mode for group in fixed_groups(problem) for mode in group),
            non_negative=tuple(m for g, c in constraints if c.is_non_negative for m in g),
            fused=tuple((m, c.fusion * unit) for g, c in constraints if c.fusion for m in g),
            **settings,
        )

    def recorded(self, model: Fitted, problem: Problem, **settings: Any) -> Fitted:
        """Give a presented model the record of this fit, with some further fields."""
        record = self._record_for(problem, family=record_of(model).family, **settings)
        model.offset -= record.level  # users' covariates are not centred
        return with_pivots(recorded(model, record), is_for_users=True)

    def warn_of_vanished(self, point: Parameters, l2_reg: float) -> None:
        n_alive = np.count_nonzero(point.weights())
        if n_alive < point.rank:
            advice = f"Use rank={n_alive}" if n_alive else NO_STRUCTURE
            warn(
                f"{point.rank - n_alive} of {point.rank} components shrank to zero at "
                f"l2_reg={l2_reg:.3g}. {advice}, or a smaller l2_reg.",
                ZeroComponentWarning,
            )

    def chosen_rank(self, n_kept: int, n_used: int) -> dict[str, bool]:
        """Warn if a fit that chooses its rank kept nothing or ran out of room, and report that."""
        is_full = n_used >= self.plan.rank and not fixed_groups(self.problem)
        if n_kept == 0:
            warn(f"The data support no {self._NOTHING_FOUND}.", ZeroComponentWarning)
        elif is_full:
            warn(
                f"The fit had a use for all {self.plan.rank} components. The data may support "
                "more: raise rank.",
                RankLimitWarning,
            )
        return {"rank_is_full": is_full and n_kept > 0}

    def constrain(self, non_negative: Any, fused: Any) -> None:
        axes, solver = self.data.axes, self.plan.solver
        self.problem = with_signs(
            with_fusion(self.problem, fused, axes, solver, self.unit), non_negative, axes, solver
        )

    def _advance(self, description: str, objective: float, n_iter: int = 1) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {objective * self.unit:.6g}", refresh=False)
            self._bar.set_description_str(
                description, refresh=not self._bar.desc.startswith(description)
            )
            self._bar.update(n_iter)

    def _tick(self, point: Callable[[], Parameters], objective: float) -> bool:
        self._advance("Searching", objective)
        return False

    def _watch(self, point: Callable[[], Parameters], objective: float) -> bool:
        def model() -> LowRankModel:
            latest = point.problem if isinstance(point, Watched) else self.problem
            problem = replace(self.problem, family=latest.family, covariates=latest.covariates)
            return self.recorded(self.present(problem, point(), {}), problem)

        return self._report(model, objective)

    def _report(self, model: Callable[[], LowRankModel], objective: float) -> bool:
        """Show an iteration to the user, and return whether the callback asks to stop."""
        self._advance("Fitting", objective)
        if self.options.callback is None:
            return False
        answer = self.options.callback(model(), objective * self.unit)
        return isinstance(answer, (bool, np.bool_)) and bool(answer)

    def info(
        self, problem: Problem, status: str, history: list[float], objective: float
    ) -> dict[str, Any]:
        """Return what every kind of fit reports, and warn if it ran out of iterations."""
        self._advance("Done", objective, 0)  # the last iteration may have been a failed trial's
        if status == "exhausted" and self.plan.stopping.tol > 0:
            advice = " With l2_reg=0 an optimum may not exist." * (self.plan.l2_reg == 0)
            warn(
                f"The fit did not converge in n_iter_max={self.options.n_iter_max} iterations. "
                f"Raise n_iter_max or tol.{advice}",
                ConvergenceWarning,
            )
        return {
            "n_iter": len(history),
            "converged": status == "converged",
            "objective": objective * self.unit,
            "history": [value * self.unit for value in history],
            "is_estimate": problem.cells.is_sample,
        }

    def hand_back(self, model: Fitted) -> Fitted | tuple[Fitted, list[float]]:
        """Return what the fitting function returns, after noting the data in each pattern."""
        if (
            isinstance(model, LogisticCPTensor)
            and has_members(model)
            and self._family.slice_mode is None
        ):
            signs = list(map(np.sign, member_loadings(model)))
            contents = Contents(signs, block_means(self.data.cells, self._family, signs))
            model = with_record(model, replace(record_of(model), contents=contents))
        return (model, list(model.info["history"])) if self.options.return_errors else model


@contextmanager
def fitting(
    tensor: Any,
    mask: Any,
    options: Options,
    solvers: Collection[str],
    kind: Callable[..., FitCall] = FitCall,
) -> Iterator[Any]:
    with threaded(), progress_bar(options.verbose, "Starting", " iterations") as bar:
        yield kind(tensor, mask, options, solvers, bar)
