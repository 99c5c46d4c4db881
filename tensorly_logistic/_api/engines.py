"""These engines give point estimates: dense, under given limits, or on a support by evidence."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._bayes.bound import Posterior, reported_moments
from .._bayes.gaussian import fit_posterior
from .._bayes.members import at_full_rank, at_refitted, beliefs_of, on_support
from .._bayes.side import SideSelection
from .._bayes.spike_slab import Projection, sparse_posterior
from .._forms.point import Parameters, as_in_mode, unit_columns
from .._model.base import LowRankModel
from .._model.record import FitRecord
from .._objective.constraints import L0, L1, SPARSITY, FixedDirections, L1OnSupport, Sparsity
from .._objective.problem import Problem, sparsities, with_sparsity
from .._point.descent import fit_additive, refine
from .._point.fit import fit_model
from .._point.lbfgs import BRIEF, STAGE, Fit, Stopping
from .._point.nuisance import Solution, in_turns, refitted, solve_and_learn, whole_scale
from .._point.penalties import (
    AS_GOOD,
    WEAKEST_RIDGE,
    bounded_by_supports,
    choose_ratio,
    share_of_loadings,
)
from .._point.rounds import fit_by_minibatches
from .._point.search import SearchResult
from .._point.starts import SearchPlan
from .._util.checks import as_list, check_choice, check_number, holds_posterior, is_auto, is_number
from .._util.labels import Axes, Group
from .finish import PointFit, finished
from .run import Run, carried_out
from .spec import values_by_mode

_LOOSER = 10  # than a point fit's tolerance; with more, a component that grows slowly is dropped


def dense_fit(run: Run) -> LowRankModel:
    """Return the fit without limits on sparsity."""
    if _needs_evidence(run.problem, run.plan):
        problem, search = _posterior_mean(run.problem, run.plan)
        return finished(run, PointFit(problem, search, rank_used=search.fit.point.rank_in_use()))
    if run.spec.solver != "stochastic":
        return finished(run, PointFit(*solve_and_learn(run.problem, run.plan)))
    problem, fit, record, share = fit_by_minibatches(run.problem, run.plan, run.data.placement)
    return finished(
        run, PointFit(problem, SearchResult(fit, []), {"unlisted_share": share}, record)
    )


def _needs_evidence(problem: Problem, plan: SearchPlan) -> bool:
    """Tell whether the priors are the fit's to choose, and a posterior can choose them.

    Slices with families of their own tell very different amounts, so no single ridge suits them
    all. A posterior, whose priors are learned, predicts them far better.
    """
    is_free = plan.l2_reg is None and not problem.constraints and plan.stopping.n_iter_max > 0
    is_plain = is_free and problem.cells.numbers.weights is None and not problem.cells.is_sample
    is_by_slice = problem.family.slice_mode is not None
    return is_by_slice and is_plain and holds_posterior(problem.cells.shape, plan.rank)


def _posterior_mean(problem: Problem, plan: SearchPlan) -> tuple[Problem, SearchResult]:
    """Return that mean with refitted offsets, which make up for the averaging that it lacks."""
    stopping = replace(plan.stopping, tol=_LOOSER * plan.stopping.tol)
    found = fit_posterior(problem, replace(plan, stopping=stopping), SideSelection({}))
    mean = reported_moments(found.problem, found.posterior)[0].balanced()
    solved = replace(found.problem, dtype=problem.dtype, l2_reg=own_ridge(problem, mean))
    point = fit_additive(solved, mean.joined(problem.null_model(plan.rank - mean.rank)))
    return solved, SearchResult(Fit(point, found.objective, found.history, found.status), [])


def is_by_evidence(ratio: Any, bound: Any, fdr: float | None) -> bool:
    """Tell whether the evidence chooses the support, and refuse options that contradict that."""
    if ratio is not None and bound is not None:
        raise ValueError("ratio and bound both set the sparsity. Give only one of them.")
    if fdr is not None and not is_auto(ratio):
        raise ValueError(
            "fdr needs a fit that chooses its support by evidence. Give ratio='auto' with the "
            "default solver and no bound, or leave out fdr."
        )
    return is_auto(ratio)


def sparse_fit(run: Run, penalty: str, ratio: Any, bound: Any, fdr: float | None) -> Any:
    """Return what a fitting function returns for any ``ratio`` or ``bound``."""
    kind, free = SPARSITY[check_choice("penalty", penalty, SPARSITY)], _free_groups(run.problem)
    if isinstance(ratio, str) and check_choice("ratio", ratio, ["auto", "common"]) == "auto":
        fdr = None if fdr is None else check_number("fdr", fdr, 0, 1)
        return carried_out(partial(_chosen_fit, penalty, fdr), run)
    kind = L1OnSupport if kind is L1 and run.spec.solver != "power" else kind

    def limited(problem: Problem, name: str, value: Any) -> Problem:
        limits = sparsity_constraints(kind, name, value, run.data.axes, free, run.plan.rank)
        return with_sparsity(problem, limits)

    if isinstance(ratio, str):
        return carried_out(partial(_limited_fit, penalty, partial(_at_best_ratio, limited)), run)
    name, value = ("ratio", ratio) if bound is None else ("bound", bound)
    solve = partial(_at_limits, float(ratio) if is_number(ratio) else None)
    run = replace(run, problem=limited(run.problem, name, value))
    return carried_out(partial(_limited_fit, penalty, solve), run)


def _free_groups(problem: Problem) -> list[Group]:
    taken = [g for g, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    if not (free := [group for group in problem.groups if group not in taken]):
        raise ValueError(
            "Every mode is fixed or fused, so none can be sparse. Use logistic_parafac."
        )
    return free


def _at_limits(ratio: float | None, problem: Problem, plan: SearchPlan) -> Solution:
    return *fit_model(problem, plan), {"ratio": ratio}


def _at_best_ratio(
    limited: Callable[[Problem, str, Any], Problem], problem: Problem, plan: SearchPlan
) -> Solution:
    ratio, start = choose_ratio(partial(limited, problem, "ratio"), plan)
    starts = [] if plan.solver == "power" else [start]
    return *fit_model(limited(problem, "ratio", ratio), plan, starts), {"ratio": ratio}


def _limited_fit(
    penalty: str, solve: Callable[[Problem, SearchPlan], Solution], run: Run
) -> LowRankModel:
    solved, search, findings = solve_and_learn(run.problem, run.plan, solve)
    bounds = partial(_bounds, solved, kind=SPARSITY[penalty])
    return finished(run, PointFit(solved, search, {"penalty": penalty} | findings, bounds=bounds))


def _chosen_fit(penalty: str, fdr: float | None, run: Run) -> LowRankModel:
    """Return the fit whose support the evidence chooses, with the limits that describe it."""
    free = _free_groups(run.problem)
    found = _fit_by_evidence(run.problem, run.plan, free, fdr)
    share = share_of_loadings(found.search.fit.point, free)

    def bounds(final: Parameters) -> Any:
        return _bounds(bounded_by_supports(found.problem, final, free), final, SPARSITY[penalty])

    info = {**found.info, "penalty": penalty, "ratio": share}
    return finished(run, replace(found, info=info, bounds=bounds))


def _bounds(problem: Problem, point: Parameters, kind: type[Sparsity]) -> list[list[float] | None]:
    """Return the limits by mode and component, in a form that ``bound`` accepts."""
    limits: dict[int, list[float]] = {}
    for group, constraint in sparsities(problem).items():
        bounds = constraint.bounds
        if not isinstance(constraint, kind):  # a support counts loadings, whatever the penalty
            bounds = np.abs(unit_columns(point.factors[group[0]])).sum(axis=0).clip(1)
        limits |= {mode: as_in_mode(group, mode, bounds).tolist() for mode in group}
    return [limits.get(mode) for mode in range(len(point.shape))]


def _by_component(name: str, value: Any, rank: int) -> np.ndarray:
    items = [value] * rank if is_number(value) else as_list(value)
    if len(items) != rank or not all(map(is_number, items)):
        raise ValueError(
            f"{name} for a mode must be a number, or a list of one for each of the {rank} "
            f"components, not {value!r}."
        )
    return np.array(items, float)


def _from_ratios(kind: type[Sparsity], ratios: np.ndarray, size: int) -> np.ndarray:
    if np.any((ratios <= 0) | (ratios > 1)):
        raise ValueError(f"ratio must lie in (0, 1], not {ratios.tolist()}. For counts, use bound.")
    bounds = np.maximum(ratios * kind.loosest(size), 1)
    return np.floor(bounds + 1e-9) if kind is L0 else bounds


def _checked(kind: type[Sparsity], bounds: np.ndarray, size: int, mode: int) -> np.ndarray:
    loosest = kind.loosest(size)
    wrong = (bounds < 1) | (bounds > loosest * (1 + 1e-9)) | ((kind is L0) & (bounds % 1 != 0))
    if wrong.any():
        needed = "a whole number of entries" if kind is L0 else "the l1 norm of a unit vector"
        raise ValueError(
            f"bound {bounds[wrong][0]:g} is infeasible for mode {mode} of size {size}: give "
            f"{needed}, from 1 to {loosest:.4g}. For a fraction of the mode, use ratio."
        )
    return bounds


def sparsity_constraints(
    kind: type[Sparsity], name: str, value: Any, axes: Axes, free: Sequence[Group], rank: int
) -> dict[Group, Sparsity]:
    """Return each group's limits for "ratio" or "bound". One number covers all of ``free``."""
    if is_number(value):
        longest = max(axes.shape[group[0]] for group in free)
        if name == "bound":  # valid if any mode can use it; shorter modes stay dense
            _checked(kind, np.array([value], float), longest, axes.shape.index(longest))
        most = {g[0]: kind.loosest(axes.shape[g[0]]) if name == "bound" else value for g in free}
        value = {mode: min(value, limit) for mode, limit in most.items()}
    constraints: dict[Group, Sparsity] = {}
    for mode, item in values_by_mode(name, value, axes).items():
        numbers, size = _by_component(name, item, rank), axes.shape[mode]
        bounds = (
            _from_ratios(kind, numbers, size)
            if name == "ratio"
            else _checked(kind, numbers, size, mode)
        )
        group = next((group for group in free if mode in group), None)
        if group is None:
            raise ValueError(
                f"Mode {mode} is fixed or fused, so it cannot also be sparse. "
                f"Leave it out of {name}."
            )
        bounds = as_in_mode(group, mode, bounds)
        if not constraints.setdefault(group, kind(bounds)).same_as(kind(bounds)):
            raise ValueError(f"Tied modes {group} share a factor, so they need the same {name}.")
    if not constraints:
        raise ValueError(f"{name} constrains no mode. Name one, or use logistic_parafac.")
    return constraints


def own_ridge(problem: Problem, point: Parameters) -> float:
    """Return the precision of the kept loadings, which is the ridge for new slices."""
    kept = np.concatenate([factor[factor != 0] for factor in point.factors])
    return float(len(kept) / (kept @ kept)) if len(kept) else problem.l2_reg or 1.0


def _rescaled(problem: Problem, point: Parameters, stopping: Stopping) -> Parameters:
    """Return the point with the weights that fit the cells best."""
    held = {g: FixedDirections(unit_columns(point.factors[g[0]])) for g in problem.groups}
    return refine(replace(problem, constraints=held, l2_reg=WEAKEST_RIDGE), point, stopping).point


def _projected(
    problem: Problem, mean: Parameters, posterior: Posterior, stopping: Stopping
) -> tuple[Problem, Fit]:
    """Return the model on the support that predicts most like the posterior.

    Caution shrinks its weights, and a sparse model is there to be read. So the posterior mean
    with unshrunk weights takes its place, if that predicts about as well.
    """
    projection, (watched, shifted) = (
        Projection.of(problem, posterior),
        whole_scale(problem, stopping),
    )
    fit, plain = refine(projection, mean, watched), _rescaled(problem, mean, stopping.rough(BRIEF))
    if (
        fit.status == "converged"
        and projection.quick().objective(plain) < (1 + AS_GOOD) * fit.objective
    ):
        fit = fit._replace(point=plain)
    problem = refitted(problem, fit.point)
    return replace(problem, l2_reg=own_ridge(problem, fit.point)), shifted(fit)


def _fit_by_evidence(
    asked: Problem, plan: SearchPlan, free: Sequence[Group], fdr: float | None
) -> PointFit:
    """Return the fit on the support that the evidence chooses, with what to report of that."""
    rough = replace(plan, stopping=plan.stopping.rough(STAGE))
    (found, search, _), chances = sparse_posterior(asked, rough, free, SideSelection({}))
    problem = replace(found.problem, dtype=asked.dtype)
    beliefs = at_full_rank(problem, beliefs_of(problem, found.posterior, chances), search.fit.point)
    problem, beliefs = on_support(problem, beliefs, fdr)
    is_fused = any(each.is_fused for each in problem.constraints.values())
    weights = asked.cells.numbers.weights  # which choose no member, but weigh in the loadings
    if plan.l2_reg is not None or is_fused or (weights is not None and weights.size > 1):
        l2_reg = own_ridge(problem, beliefs.point) if plan.l2_reg is None else plan.l2_reg
        problem, fit = in_turns(replace(problem, l2_reg=l2_reg), beliefs.point, plan.stopping)
    else:
        problem, fit = _projected(problem, beliefs.point, found.posterior, plan.stopping)
    beliefs = at_refitted(beliefs, fit.point)
    return PointFit(
        problem,
        search._replace(fit=fit),
        {"support_from": "evidence", "evidence_bound": -found.objective, "fdr": fdr},
        FitRecord(beliefs.point.factors, beliefs.by_mode()),
        rank_used=found.posterior.rank,
    )
