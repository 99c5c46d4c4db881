"""A whole fit makes starts, chooses the penalty, runs a solver, and leaves poor optima.

A very long mode is first searched on a *pilot*, a sample of its slices. Once the other factors are
well determined, further slices only repeat the same small problem. With k times as many, in a
tensor of order N, the same prior on a slice is the ridge times k**((N - 1) / N).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from .._forms.point import Parameters
from .._model.record import RowPrior
from .._objective.problem import (
    Problem,
    diagonal_curvature,
    fixed_groups,
    is_sparse,
    unconstrained,
    without_negligible,
)
from .descent import matched_to_bounds, project, refine, row_inverse, tighten
from .lbfgs import BRIEF, CLOSE, STAGE, Fit, Solver
from .paper import block_relaxation, majorise_minimise, power_from
from .penalties import (
    MILD_RIDGE,
    RIDGE_STEP,
    Validation,
    choose_ridge,
    has_ample_data,
    ramp,
    stands_above_noise,
)
from .rows import Regressions, Slices
from .search import SearchResult, escape, regrow
from .starts import SearchPlan, Starts, Stream, run_power_method

_CELLS_PER_LOADING = 200  # for other modes; fewer make a quicker but noisier pilot
_FEWEST_CELLS = 1 << 18  # in a smaller pilot, overhead would outweigh the passes saved
_LEAST_SAVING = 4  # times; a smaller saving does not pay for the second fit
_SHORTEST = 1  # times the next longest mode; a shorter sample would pose another kind of problem

SOLVERS: dict[str, Solver] = {
    "lbfgs": refine,
    "joint": refine,
    "als": majorise_minimise,
    "power": power_from,
    "irls": block_relaxation,
}


def pilot_problem(problem: Problem, rank: int, rng: np.random.Generator) -> Problem | None:
    """Return the problem on enough of the slices, or None if that would save little."""
    cells, mode = problem.cells, int(np.argmax(problem.cells.shape))
    size = cells.shape[mode]
    needed = _CELLS_PER_LOADING * rank * (sum(cells.shape) - size) / cells.information
    share = max(needed, _FEWEST_CELLS / cells.n_observed)
    if share * _LEAST_SAVING > 1 or problem.constraints or (mode,) not in problem.groups:
        return None
    if share * size < _SHORTEST * sorted(cells.shape)[-2]:
        return None
    rows = [np.arange(n) for n in cells.shape]
    rows[mode] = np.sort(rng.choice(size, int(share * size), replace=False))
    sample = cells.restrict(rows)
    return None if sample is None or sample.information <= 0 else replace(problem, cells=sample)


def scaled_up(problem: Problem, l2_reg: float, pilot: Parameters) -> tuple[float, Parameters]:
    """Return the ridge for all slices, and a start that gives each a Newton step from zero."""
    shape, mode = problem.cells.shape, int(np.argmax(problem.cells.shape))
    problem = replace(problem.quick(), l2_reg=l2_reg)
    effects = {m: np.zeros(shape[m]) if m == mode else e for m, e in pilot.effects.items()}
    point = replace(pilot, effects=effects).with_factor([mode], np.zeros((shape[mode], pilot.rank)))
    solve = row_inverse(problem, point, diagonal_curvature(problem, point), (mode,))
    slices, rank = Slices(point, (mode,)), pilot.rank

    def steps(gradient: np.ndarray) -> np.ndarray:  # in the loadings alone
        return np.hstack([solve(gradient[:, :rank]), 0 * gradient[:, rank:]])

    prior = RowPrior(slices.ridge(l2_reg, problem.effect_ridge))
    regressions = Regressions(problem, slices, prior, np.ones((shape[mode], 1)), steps)
    point = slices.placed(regressions.newton_step(slices.rows))
    return l2_reg * (shape[mode] / pilot.shape[mode]) ** (1 - 1 / len(shape)), point.balanced()


def _is_relaxable(problem: Problem) -> bool:
    return len(fixed_groups(problem)) < len(problem.constraints)


def _prepared(problem: Problem, plan: SearchPlan, start: Parameters) -> Parameters:
    """Make a raw start feasible, and able to bear the penalty. A given one is only projected."""
    if start is plan.init:
        return project(problem, start) if _is_relaxable(problem) else start
    solver, stopping = SOLVERS[plan.solver], plan.stopping
    if is_sparse(problem):  # the dense fit shows which loadings matter
        milder = replace(
            problem.quick(),
            l2_reg=max(problem.l2_reg / RIDGE_STEP, min(problem.l2_reg, MILD_RIDGE)),
        )
        dense = unconstrained(milder)
        start = refine(dense, ramp(refine, dense, start, stopping), stopping.rough(STAGE)).point
        return tighten(milder, start, stopping.rough(BRIEF))
    if _is_relaxable(problem):
        mild = replace(problem.quick(), l2_reg=min(problem.l2_reg, MILD_RIDGE))
        start = project(mild, refine(unconstrained(mild), start, stopping.rough(BRIEF)).point)
    return ramp(solver, problem, start, stopping)


def _start_for_fold(plan: SearchPlan, problem: Problem) -> Parameters:
    starts = [_prepared(problem, plan, start) for start in plan.starts(problem)]
    if len(starts) == 1:
        return starts[0]
    fits = (refine(problem, start, plan.stopping.rough(STAGE)) for start in starts)
    return min(fits, key=lambda fit: fit.objective).point


def _settle_ridge(
    problem: Problem, plan: SearchPlan, validation: Validation
) -> tuple[Problem, Parameters | None]:
    """Return the problem with its penalty, and the start that choosing it left behind."""
    if plan.l2_reg is not None:
        return replace(problem, l2_reg=plan.l2_reg), None
    if plan.has_components and has_ample_data(problem, plan.rank) and not _is_relaxable(problem):
        for start in chain(filter(None, [plan.earlier]), islice(plan.starts(problem), 1)):
            if stands_above_noise(problem, start):
                return replace(problem, l2_reg=MILD_RIDGE), start
    rng = plan.rng(Stream.RIDGE) if plan.searches and not problem.shared else None
    l2_reg, start = choose_ridge(
        problem, validation, partial(_start_for_fold, plan), plan.stopping, rng
    )
    return replace(problem, l2_reg=l2_reg), start


def _starting_points(
    problem: Problem, plan: SearchPlan, warm: Parameters | None
) -> Iterator[Parameters]:
    # Only the solver that made the search goes on from it; the paper's run as published.
    resumed = [warm] if warm is not None and SOLVERS[plan.solver] is refine else []
    yield from resumed
    for start in plan.starts(problem, first=len(resumed)):
        yield _prepared(problem, plan, start)


def _searched(problem: Problem, plan: SearchPlan, start: Parameters) -> SearchResult:
    """Fit, and go on from a better optimum if the residual leads to one."""
    stopping = plan.stopping
    if not plan.may_leave_start:
        return SearchResult(SOLVERS[plan.solver](problem, start, stopping), [])
    if not plan.searches or problem.shared:
        return _escaped(problem, refine(problem, start, stopping), plan, None)
    fit = refine(problem, matched_to_bounds(problem, start, stopping.rough(STAGE)), stopping)

    def new_start(rng: np.random.Generator) -> Parameters:
        starts = Starts(problem.quick(), plan.rank, plan.svd, rng)
        return _prepared(problem, plan, starts.random(plan.rank))

    return _escaped(problem, fit, plan, new_start if plan.jumps else None)


def _escaped(
    problem: Problem,
    fit: Fit,
    plan: SearchPlan,
    new_start: Callable[[np.random.Generator], Parameters] | None,
) -> SearchResult:
    """Search around a fit. Without ``new_start``, only terms above noise are followed up."""
    if fit.status != "converged":
        return SearchResult(fit, [])
    stopping, rng = plan.stopping, plan.rng(Stream.SEARCH)
    restart = new_start and partial(new_start, rng)
    if plan.searches and not problem.shared:
        search = escape(problem, fit, stopping, rng, restart, is_brief=new_start is None)
    else:
        search = regrow(problem, fit, stopping, rng)
    if search.exchanges:
        fit = refine(problem, search.fit.point, stopping.spent(len(fit.history))).after(fit)
    return search._replace(fit=fit)


def _solve(
    problem: Problem, plan: SearchPlan, warm: Parameters | None, extra: Sequence[Parameters]
) -> SearchResult:
    if warm is not None and not warm.weights().any():  # the search found no structure
        return SearchResult(
            (block_relaxation if problem.max_predictor else refine)(problem, warm, plan.stopping),
            [],
        )
    if plan.solver == "power" and isinstance(plan.init, str):
        return SearchResult(run_power_method(problem, plan), [])
    searches = []
    for start in chain(_starting_points(problem, plan, warm), extra):
        searches.append(_searched(problem, plan, start))
        if searches[-1].fit.status == "stopped":
            break
    return min(searches, key=lambda search: search.fit.objective)


def _from_pilot(problem: Problem, plan: SearchPlan) -> tuple[Problem, SearchResult] | None:
    """Search on a sample of a long mode. All slices then need only a fit, and a glance."""
    is_free = plan.searches and plan.l2_reg is None and not problem.shared
    if not is_free or (pilot := pilot_problem(problem, plan.rank, plan.rng(Stream.PILOT))) is None:
        return None
    rough = replace(plan, stopping=plan.stopping.rough(CLOSE), earlier=None)  # of another shape
    pilot, first = fit_model(pilot, rough)
    if not first.fit.point.weights().any():  # all slices together may still show something
        return None
    l2_reg, start = scaled_up(problem, pilot.l2_reg, first.fit.point)
    problem = replace(problem, l2_reg=l2_reg)
    search = _escaped(problem, refine(problem, start, plan.stopping), plan, None)
    return problem, search._replace(exchanges=first.exchanges + search.exchanges)


def without_vanished(problem: Problem, fit: Fit, tol: float) -> Fit:
    point = without_negligible(problem, fit.point)
    if np.count_nonzero(point.weights()) == np.count_nonzero(fit.point.weights()):
        return fit
    return fit._replace(point=point, objective=problem.precise_to(tol).objective(point))


def fit_model(
    problem: Problem,
    plan: SearchPlan,
    also_from: Sequence[Parameters] = (),
    validation: Validation | None = None,
) -> tuple[Problem, SearchResult]:
    """Return the problem that was solved, with its penalty, and the best fit to it."""
    if found := _from_pilot(problem, plan):
        problem, search = found
    else:
        validation = validation or Validation(problem, plan.rng(Stream.VALIDATION))
        problem, warm = _settle_ridge(problem, plan, validation)
        search = _solve(problem, plan, warm, also_from)
    return problem, search._replace(fit=without_vanished(problem, search.fit, plan.stopping.tol))
