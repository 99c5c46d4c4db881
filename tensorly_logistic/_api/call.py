"""Manage one call to a fitting function: its input, progress, warnings and result."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._data.cell_numbers import cell_numbers
from .._data.containers.container import Container
from .._data.covariates import read_covariates
from .._data.listed_weights import confidence_weights
from .._data.reading import check_learnable, open_tensor, read_cells
from .._data.weighing import weighed
from .._families.bernoulli import Bernoulli
from .._forms.parameters import Parameters
from .._labels.axes import Axes
from .._models.base import LowRankModel, record_of, recorded
from .._models.cp import LogisticCPTensor
from .._models.fit_record import FitRecord, Ridge, as_tuples
from .._models.inclusion import Inclusion
from .._models.row_priors import Calibration
from .._objective.problem import Problem
from .._objective.problem_variants import fixed_groups, is_sparse
from .._pooling.shrinking import group_counts, pooled, pooled_groups
from .._solvers.stopping import Fit
from .._stochastic.adagrad import stochastic_row_priors
from .._tuning.exchange import SearchResult
from .._tuning.missing_effects import effects_that_would_help
from .._tuning.plan import SearchPlan
from .._tuning.turns import Watched
from .._util.backend import all_to_host
from .._util.limits import check_fit_size
from .._util.notices import progress_bar, warn
from .._util.threads import threaded
from ..exceptions import ConvergenceWarning, MainEffectsWarning, ZeroComponentWarning
from .arguments.options import Options, read_options, read_rank, read_ridge
from .arguments.solver_choice import AS_PUBLISHED, choose_solver
from .arguments.structure import with_fusion, with_signs
from .empty_slices import warn_of_empty
from .presentation import component_order, present, with_principal_axes

NO_STRUCTURE = "No structure was found. Try more starts (n_init)"
NO_COMPONENT = "The data support no component, so the model has only its offset."
Fitted = TypeVar("Fitted", bound=LowRankModel)
PointEstimate = LogisticCPTensor | tuple[LogisticCPTensor, list[float]]


class FitCall:
    """A call reads a tensor and options into a problem and a plan, and presents the result."""

    def __init__(
        self, tensor: Any, mask: Any, options: Options, solvers: Collection[str], bar: Any
    ) -> None:
        container, self._bar = open_tensor(tensor), bar
        options = self._with_rank(options, container.axes)
        shape, may_be_light = container.axes.shape, options.solver in ("auto", "stochastic")
        check_fit_size(shape, options.rank, options.with_posterior, may_be_light)
        record = self._family_record(container, options)
        data, family = read_cells(container, mask, record.family.coding), record.family
        listed = confidence_weights(options.cell_weights, data)
        weights = None if listed else cell_numbers(options.cell_weights, "cell_weights", data.axes)
        self._record = replace(record, weights=weights, level_names=container.levels)
        self.data, self._unit = weighed(data, self._record, listed)
        check_learnable(self.data.cells)
        self._family = family.prepared_for(self.data.cells)
        self._ridge = ridge = read_ridge(options.l2_reg)
        options = replace(
            options,
            cell_weights=self.data.cells.numbers.weights,
            covariates=read_covariates(
                options.covariates, dict(container.covariates), container.axes
            ),
            l2_reg="auto" if ridge is None else ridge.factors / self._unit,
        )
        options = replace(options, solver=choose_solver(options, self.data, solvers))
        check_fit_size(shape, options.rank, options.with_posterior, options.solver == "stochastic")
        self.options, problem, plan = self._read(options)
        self.problem = replace(problem, effect_ridge=ridge.effects / self._unit if ridge else 1.0)
        self.plan = replace(
            plan, stopping=replace(plan.stopping, watch=self._watch, tick=self._tick)
        )

    def _with_rank(self, options: Options, axes: Axes) -> Options:
        return replace(options, rank=read_rank(options.rank, axes.shape))

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        """Return a record of the family and of its sizes."""
        return FitRecord(Bernoulli(options.link))

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        return read_options(options, self.data, self._family)

    def present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        """Return a point as the kind of model that users get, still without its record."""
        return present(problem, point, self.data, self.options, info)

    def _record_for(self, problem: Problem, **settings: Any) -> FitRecord:
        constraints, unit = problem.constraints.items(), self._unit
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
        return recorded(model, record)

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
            with_fusion(self.problem, fused, axes, solver, self._unit), non_negative, axes, solver
        )

    def _advance(self, description: str, objective: float, n_iter: int = 1) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {objective * self._unit:.6g}", refresh=False)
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
        latest = point.problem if isinstance(point, Watched) else self.problem
        problem = replace(self.problem, family=latest.family, covariates=latest.covariates)
        model = self.recorded(self.present(problem, point(), {}), problem)
        answer = self.options.callback(model, objective * self._unit)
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
            "objective": objective * self._unit,
            "history": [value * self._unit for value in history],
            "is_estimate": problem.cells.is_sample,
        }

    def finish(
        self,
        problem: Problem,
        search: SearchResult,
        bound: Callable[[Parameters], Any] | None = None,
        inclusion: Inclusion | None = None,
        calibration: Calibration | None = None,
        **findings: Any,
    ) -> Any:
        """Return what the fitting function returns. ``findings`` go to ``info``.

        ``bound`` gives the limits on sparsity that describe the final point.
        """
        fit, strength = search.fit, search.residual_strength
        point = with_principal_axes(problem, fit.point)
        # That rotation can only lower the ridge, which is no part of the stochastic objective.
        saving = problem.penalty(fit.point) - problem.penalty(point)
        objective = fit.objective - saving * (self.plan.solver != "stochastic")
        # Rebalancing and dropping vanished components come after the last iteration.
        history = [*fit.history[:-1], objective] if fit.history else []
        info = self.info(problem, fit.status, history, objective) | findings
        info.update(
            exchanges=[each | {"gain": each["gain"] * self._unit} for each in search.exchanges],
            residual_strength=strength,
            rank_too_low=None if strength is None else strength > 1,
        )
        ridge = self._ridge or Ridge(problem.l2_reg * self._unit, self._unit, is_chosen=True)
        if self._ridge is None and self.plan.searches and not is_sparse(problem):
            info["main_effects_would_help"] = self._lacks_effects(problem, point)
        point, of_pooling = self._pooled(problem, fit._replace(point=point), ridge)
        if inclusion is None:
            self._warn_of_vanished(point, ridge.factors)
        elif not point.weights().any():  # with evidence, the rank is only an upper limit
            warn(NO_COMPONENT, ZeroComponentWarning)
        settings: dict[str, Any] = {
            "solver": self.plan.solver,
            "ridge": ridge,
            **of_pooling,
            "bounds": as_tuples(bound(point.components(component_order(problem, point))))
            if bound
            else (),
            "inclusion": inclusion,
        }
        if calibration is not None:
            point, settings["calibration"] = calibration.applied(point), calibration
            info["unlisted_share"] = calibration.unlisted_share
        model = self.present(problem, point, info)
        if self.plan.solver == "stochastic":  # its penalty cannot be told from the factors later
            problem = replace(problem, l2_reg=ridge.factors)
            settings["row_priors"] = stochastic_row_priors(
                problem, fit.point, all_to_host(model.factors)
            )
        return self.hand_back(self.recorded(model, problem, **settings))

    def _lacks_effects(self, problem: Problem, point: Parameters) -> bool:
        """Tell whether main effects would help, and warn of it in a matrix."""
        modes = effects_that_would_help(problem, point)
        if modes and len(point.shape) == 2:
            warn(
                f"The slices of {' and '.join(map(self.data.axes.name, modes))} differ in their "
                "means, which the ridge shrinks along with the components. main_effects=True "
                "would probably predict better.",
                MainEffectsWarning,
            )
        return bool(modes)

    def _pooled(
        self, problem: Problem, fit: Fit, ridge: Ridge
    ) -> tuple[Parameters, dict[str, Any]]:
        """Pool the slices if the fit chose its penalty, and return what to record of that."""
        counts, solver = problem.cells.slice_counts(problem.family), self.plan.solver
        is_cut_short = fit.status == "stopped" or not self.options.n_iter_max
        pools = ridge.is_chosen and solver not in AS_PUBLISHED and not is_cut_short
        is_empty = {g[0]: group_counts(counts, g) == 0 for g in pooled_groups(problem)}
        warn_of_empty(self.data.axes, is_empty, pools)
        if not pools:
            return fit.point, {}
        if solver == "stochastic":  # its penalty already follows each slice's number of ones
            counts = [np.where(each > 0, each.mean(), 0) for each in counts]
        dispersion = problem.dispersion(fit.point)
        point = pooled(problem.precise_to(self.plan.stopping.tol), fit.point, counts, dispersion)
        if point is not fit.point:
            point = with_principal_axes(problem, point)
        recorded_counts = tuple(each * self._unit for each in counts if solver != "stochastic")
        return point, {"slice_counts": recorded_counts, "dispersion": dispersion}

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
