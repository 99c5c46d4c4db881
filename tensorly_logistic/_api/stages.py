"""A point estimate goes through these stages, from the search to the model that users get."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._forms.point import Parameters
from .._models.fit_record import Calibration, Ridge, as_tuples
from .._objective.problem import Problem, is_sparse
from .._point.adagrad import stochastic_row_priors
from .._point.ridge import effects_that_would_help
from .._point.rows import group_counts, pooled, pooled_groups
from .._point.search import SearchResult
from .._util.backend import all_to_host
from .._util.notices import warn
from ..exceptions import MainEffectsWarning
from .arguments.solver_choice import AS_PUBLISHED
from .call import FitCall
from .dispersion_checks import check_dispersion
from .empty_slices import prediction_for_empty, warn_of_empty
from .presentation import component_order, with_principal_axes


@dataclass
class Estimate:
    """This is what a search found. Each later stage moves ``point``, or adds to the reports."""

    problem: Problem
    search: SearchResult
    info: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] = field(default_factory=dict)  # fields of the model's `FitRecord`
    bounds: Callable[[Parameters], Any] | None = None  # the limits on sparsity, at the final point
    rank_used: int | None = None  # by a search that chooses its rank

    def __post_init__(self) -> None:
        self.point = self.search.fit.point


def finished(call: FitCall, estimate: Estimate) -> Any:
    """Return what a fitting function returns, given the result of its search."""
    for stage in (_rotate, _diagnose, _pool, _calibrate):
        stage(call, estimate)
    return call.hand_back(_presented(call, estimate))


def _ridge(call: FitCall, problem: Problem) -> Ridge:
    return call.given_ridge or Ridge(problem.l2_reg * call.unit, call.unit, is_chosen=True)


def _rotate(call: FitCall, estimate: Estimate) -> None:
    """Turn a matrix to its principal axes, and report the objective there."""
    problem, fit = estimate.problem, estimate.search.fit
    estimate.point = with_principal_axes(problem, fit.point)
    # That can only lower the ridge, which is no part of the stochastic objective.
    saving = problem.penalty(fit.point) - problem.penalty(estimate.point)
    objective = fit.objective - saving * (call.plan.solver != "stochastic")
    # Rebalancing and dropping vanished components come after the last iteration.
    history = [*fit.history[:-1], objective] if fit.history else []
    estimate.info = call.info(problem, fit.status, history, objective) | estimate.info


def _diagnose(call: FitCall, estimate: Estimate) -> None:
    """Report what the residual still holds."""
    problem, (_, exchanges, strength) = estimate.problem, estimate.search
    estimate.info |= check_dispersion(
        problem, estimate.point, call.data.axes, estimate.rank_used is not None
    ) | {
        "exchanges": [each | {"gain": each["gain"] * call.unit} for each in exchanges],
        "residual_strength": strength,
        "rank_too_low": None if strength is None else strength > 1,
    }
    if call.given_ridge is not None or not call.plan.searches or is_sparse(problem):
        return
    modes = effects_that_would_help(problem, estimate.point)
    estimate.info["main_effects_would_help"] = bool(modes)
    if modes and len(estimate.point.shape) == 2:
        warn(
            f"The slices of {' and '.join(map(call.data.axes.name, modes))} differ in their "
            "means, which the ridge shrinks along with the components. main_effects=True "
            "would probably predict better.",
            MainEffectsWarning,
        )


def _pool(call: FitCall, estimate: Estimate) -> None:
    """Shrink slices with few cells towards the others, if the fit chose its own penalty."""
    problem, solver = estimate.problem, call.plan.solver
    counts = problem.cells.slice_counts(problem.family)
    is_cut_short = estimate.search.fit.status == "stopped" or not call.options.n_iter_max
    pools = _ridge(call, problem).is_chosen and solver not in AS_PUBLISHED and not is_cut_short
    is_empty = {g[0]: group_counts(counts, g) == 0 for g in pooled_groups(problem)}
    warn_of_empty(call.data.axes, is_empty, prediction_for_empty(pools))
    if not pools:
        return
    if solver == "stochastic":  # its penalty already follows each slice's number of ones
        counts = [np.where(each > 0, each.mean(), 0) for each in counts]
    else:
        estimate.record["slice_counts"] = tuple(each * call.unit for each in counts)
    estimate.record["dispersion"] = dispersion = problem.dispersion(estimate.point)
    point = pooled(problem.precise_to(call.plan.stopping.tol), estimate.point, counts, dispersion)
    if point is not estimate.point:
        estimate.point = with_principal_axes(problem, point)


def _calibrate(call: FitCall, estimate: Estimate) -> None:
    """Stretch and shift a stochastic fit's predictor, as its held-out ones have asked."""
    calibration: Calibration | None = estimate.record.get("calibration")
    if calibration is not None:
        estimate.point = calibration.applied(estimate.point)
        estimate.info["unlisted_share"] = calibration.unlisted_share


def _presented(call: FitCall, estimate: Estimate) -> Any:
    """Return the model with its record. No prediction changes here, and no cell is read."""
    problem, point = estimate.problem, estimate.point
    ridge = _ridge(call, problem)
    record = estimate.record | {"solver": call.plan.solver, "ridge": ridge}
    if estimate.rank_used is None:
        call.warn_of_vanished(point, ridge.factors)
    else:
        estimate.info |= call.chosen_rank(point.rank_in_use(), estimate.rank_used)
    if estimate.bounds is not None:
        in_order = point.components(component_order(problem, point))
        record["bounds"] = as_tuples(estimate.bounds(in_order))
    model = call.present(problem, point, estimate.info)
    if call.plan.solver == "stochastic":  # its penalty cannot be told from the factors later
        as_given = replace(problem, l2_reg=ridge.factors)
        fitted, shown = estimate.search.fit.point, all_to_host(model.factors)
        record["row_priors"] = stochastic_row_priors(as_given, fitted, shown)
    return call.recorded(model, problem, **record)
