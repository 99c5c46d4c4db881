"""Pose a spec's problem and its plan, and run an engine on them while users watch."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._forms.point import Parameters, as_in_mode, unit_columns
from .._io.container import Data
from .._io.read import refuse_unmirrored
from .._model.base import (
    LowRankModel,
    aligned_to,
    axes_of,
    in_fitted_form,
    parameters_of,
    parts_of,
    placement_of,
    spec_of,
)
from .._model.cp import CPModel
from .._model.kinds import LogisticCPTensor, as_cp_model, new_model
from .._model.record import FitRecord
from .._objective.constraints import Constraint, FixedDirections, Fused, NonNegative, Unconstrained
from .._objective.problem import Problem, feasible_effects
from .._objective.spec import Spec, problem_for, with_covariates
from .._point.lbfgs import Stopping
from .._point.nuisance import Watched
from .._point.starts import SearchPlan
from .._util.backend import all_to_host, to_host
from .._util.checks import check_choice, check_fit_size, progress_bar, seed_from
from .._util.labels import Axes, Group, label_array, label_keys
from .present import fitted_model, shown_parts, with_pattern_means
from .spec import Control, groups_touching

Engine = Callable[["Run"], LowRankModel]


@dataclass(frozen=True, eq=False)
class Run:
    """This is all that an engine is given. Its problem's loss is in the data's `unit`."""

    data: Data
    spec: Spec
    control: Control
    problem: Problem
    plan: SearchPlan
    bar: Any = None

    def advance(self, description: str, objective: float, n_iter: int = 1) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(f"objective {objective * self.data.unit:.6g}", refresh=False)
            is_new = not self.bar.desc.startswith(description)
            self.bar.set_description_str(description, refresh=is_new)
            self.bar.update(n_iter)

    def report(self, model: Callable[[], LowRankModel], objective: float) -> bool:
        """Show an iteration to the user, and return whether the callback asks to stop."""
        self.advance("Fitting", objective)
        if self.control.callback is None:
            return False
        answer = self.control.callback(model(), objective * self.data.unit)
        return isinstance(answer, (bool, np.bool_)) and bool(answer)

    def tick(self, point: Callable[[], Parameters], objective: float) -> bool:
        self.advance("Searching", objective)
        return False

    def watch(self, point: Callable[[], Parameters], objective: float) -> bool:
        latest = point.problem if isinstance(point, Watched) else self.problem

        def model() -> LowRankModel:
            problem = replace(self.problem, family=latest.family, covariates=latest.covariates)
            parts = shown_parts(problem, point(), self.control)
            spec = replace(self.spec, solver=None)
            return fitted_model(self.data, spec, problem, parts, FitRecord(), {})

        return self.report(model, objective)


def carried_out(engine: Engine, run: Run) -> Any:
    """Return what a fitting function returns."""
    with progress_bar(run.control.verbose, "Starting", " iterations") as bar:
        run = replace(run, bar=bar)
        stopping = replace(run.plan.stopping, watch=run.watch, tick=run.tick)
        model = engine(replace(run, plan=replace(run.plan, stopping=stopping)))
    model = with_pattern_means(model, run.data.cells, run.spec.family)
    return (model, list(model.info["history"])) if run.control.return_errors else model


def unconstrained_problem(data: Data, spec: Spec, rank: int, with_posterior: bool) -> Problem:
    """Return the problem of a fit, whose plan then settles the ridge."""
    check_fit_size(data.shape, rank, with_posterior, spec.solver == "stochastic")
    refuse_unmirrored(data, spec.groups(len(data.shape)))
    cells = with_covariates(data.cells, spec.covariates, spec.family).for_fitting(spec.family)
    return replace(problem_for(cells, spec, data.unit), l2_reg=0.0, rank=rank)


def plan_for(data: Data, spec: Spec, control: Control, init: str | Parameters) -> SearchPlan:
    is_fresh = control.random_state is None and isinstance(init, str) and init == "random"
    return SearchPlan(
        rank=control.rank,
        solver=str(spec.solver),
        init=check_choice("init", init, ("svd", "random")) if isinstance(init, str) else init,
        n_init=None if control.n_init is None else int(control.n_init),
        svd=control.svd,
        l2_reg=None if spec.ridge.is_open else spec.ridge.factors / data.unit,
        stopping=Stopping(int(control.n_iter_max), float(control.tol or 0)),
        seed=seed_from(np.random.default_rng() if is_fresh else control.random_state),
        optional_effects=spec.optional_effects,
    )


def posed(data: Data, spec: Spec, control: Control, with_posterior: bool = False) -> Run:
    """Return the run of a CP fit, with its start and its constraints."""
    _check_start_options(spec, control)
    problem, init = unconstrained_problem(data, spec, control.rank, with_posterior), control.init
    if not isinstance(init, str):
        model = _read_start(init, control.rank, problem, data.axes, spec.fixed_modes)
        start = _start_parameters(model, problem)
        has_offset = isinstance(init, CPModel) and problem.fit_offset
        init = start.times(1 / spec.unit) if spec.unit != 1 else start
        init = init if has_offset else replace(init, offset=start.offset)
        control = replace(control, init=model)
    plan = plan_for(data, spec, control, init)
    if spec.fixed_modes:
        plan = replace(plan, init=next(plan.starts(problem)))
    constraints = _constraints(spec, problem.groups, plan.given, data.unit)
    return Run(data, spec, control, replace(problem, constraints=constraints), plan)


def _check_start_options(spec: Spec, control: Control) -> None:
    is_named = isinstance(control.init, str)
    if (control.n_init or 1) > 1 and (not is_named or spec.fixed_modes):
        raise ValueError("A given init or fixed_modes allows only one start. Leave n_init unset.")
    uses_svd = is_named and control.init == "svd" and spec.solver != "power"
    if control.svd != "truncated_svd" and not uses_svd:
        raise ValueError(
            "svd applies only to init='svd', and not to solver='power'. Leave it unset."
        )


def _constraints(
    spec: Spec, groups: Sequence[Group], start: Parameters | None, unit: float
) -> dict[Group, Constraint]:
    """Return the spec's constraints by group. Fixed factors keep the directions of the start."""
    found: dict[Group, Constraint] = {}
    for group in groups_touching(spec.fixed_modes, groups):
        if start is None or not start.weights().all():
            raise ValueError(
                "With fixed_modes, init may have no zero column or weight. Drop those components."
            )
        directions = unit_columns(start.factors[group[0]])
        if group[0] in spec.non_negative and np.any(directions < 0):
            raise ValueError(
                f"Mode {group[0]} is fixed at negative values. Leave it out of non_negative."
            )
        found[group] = FixedDirections(directions)
    strengths = dict(spec.fused)
    for group in groups_touching(strengths, groups):
        found[group] = Fused(strengths[group[0]] / unit)
    for group in groups_touching(set(spec.non_negative) - set(spec.fixed_modes), groups):
        found[group] = NonNegative(found.get(group, Unconstrained()))
    return found


def grown(model: LowRankModel, axes: Axes, fixed: Collection[int]) -> Any:
    """Return the model with zero loadings and effects for the tensor's slices that it lacks."""
    factors, labels = all_to_host(model.factors), list(model.labels or ())
    effects = {mode: to_host(effect) for mode, effect in model.main_effects.items()}
    for theirs, mode in enumerate(axes_of(model).order_of(axes, "The tensor", "init")):
        own, wanted = labels[mode], axes.labels_of(theirs)
        if own is None or wanted is None:
            continue
        known = set(label_keys(own))
        new = [
            label for label, key in zip(wanted, label_keys(wanted), strict=True) if key not in known
        ]
        if new and (theirs in fixed or len(new) == len(wanted)):
            cause = "is fixed" if theirs in fixed else "shares no label with the tensor's"
            raise ValueError(
                f"init lacks the label {new[0]!r} of {axes.name(theirs)}, a mode that {cause}. "
                "Check the labels and their type, or leave the mode out of fixed_modes."
            )
        labels[mode] = label_array([*own, *new])
        factors[mode] = np.pad(factors[mode], [(0, len(new)), (0, 0)])
        effects |= {mode: np.pad(effects[mode], (0, len(new)))} if mode in effects else {}
    offset = parameters_of(model).offset  # at average covariates, as a fit counts it
    point = replace(parts_of(model)[0], offset=offset, factors=factors, effects=effects)
    wider = Axes(point.shape, model.dims, tuple(labels))
    spec = Spec(spec_of(model).family, factor_modes=spec_of(model).factor_modes)
    parts = point, parts_of(model)[1]
    return new_model(parts, wider, placement_of(model), spec, FitRecord())


def _read_start(
    init: Any, rank: int, problem: Problem, axes: Axes, fixed: Collection[int]
) -> LogisticCPTensor:
    """Return the start on the host, aligned to the tensor, with any signs in a free mode."""
    model = in_fitted_form(as_cp_model(init, "init, unless it is 'svd' or 'random',"))
    model = model if model.labels is None else aligned_to(grown(model, axes, fixed), axes)
    if (tuple(model.shape), model.rank) != (axes.shape, rank):
        raise ValueError(
            f"init has shape {tuple(model.shape)} and rank {model.rank}, but this fit needs "
            f"shape {axes.shape} and rank {rank}."
        )
    if not all(np.isfinite(matrix).all() for matrix in parameters_of(model).columns()):
        raise ValueError("init holds NaN or infinite values. Give a finite start, or init='svd'.")
    weights, factors = to_host(model.weights), all_to_host(model.factors)
    odd = [group for group in problem.groups if len(group) % 2]
    for mode in min(odd, key=lambda group: any(m in fixed for m in group), default=()):
        factors[mode] *= np.where(weights < 0, -1, 1)
    has_offset = isinstance(init, CPModel) and problem.fit_offset
    offset = parameters_of(model).offset if has_offset else problem.null_model(0).offset
    return LogisticCPTensor((np.abs(weights), factors), offset, main_effects=model.main_effects)


def _start_parameters(model: LogisticCPTensor, problem: Problem) -> Parameters:
    given, zeros = parameters_of(model).effects, problem.null_model(0).effects
    effects = feasible_effects(
        problem, {mode: given.get(mode, zero) for mode, zero in zeros.items()}
    )
    if (shared := problem.shared) is None:
        return Parameters(model.offset, _with_ties(model, problem.groups), effects)
    first, second = (unit_columns(as_in_mode(shared, m, to_host(model.factors[m]))) for m in shared)
    if not np.allclose(first, second, atol=1e-4):
        raise ValueError(
            f"With shared_modes, init's factor for mode {shared[1]} must be that for mode "
            f"{shared[0]} with its columns swapped in pairs. Give such a model, or init='svd'."
        )
    point = Parameters(model.offset, all_to_host(model.factors), effects, shared)
    lengths = parameters_of(model).weights() / (point.with_factor(shared, first).weights() + 1e-300)
    return point.with_factor(shared, first).scaled(lengths)


def _with_ties(model: LogisticCPTensor, groups: Iterable[Group]) -> list[np.ndarray]:
    """Return balanced factors, with tied modes checked to be equal up to scale."""
    factors = list(parameters_of(model).balanced().factors)
    signs = np.ones(model.rank)
    for first, *others in groups:
        for mode in others:
            flips = np.where(np.sum(factors[first] * factors[mode], axis=0) < 0, -1, 1)
            if not np.allclose(factors[mode] * flips, factors[first], rtol=1e-4, atol=1e-5):
                raise ValueError(
                    f"symmetric_modes ties modes {first} and {mode}, but their factors in init "
                    "differ. Give both the same factor."
                )
            factors[mode], signs = factors[first], signs * flips
    for mode in next((group for group in reversed(list(groups)) if len(group) % 2), ()):
        factors[mode] = factors[mode] * signs
    return factors
