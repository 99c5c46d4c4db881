"""Take what a search found to a finished model, and report on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._families.base import Cells
from .._families.mixed import Mixed
from .._families.numeric import Poisson
from .._families.registry import OF_SLICES
from .._forms.point import Parameters
from .._forms.tucker import TuckerParameters
from .._io.read import slice_ranges
from .._model.base import LowRankModel
from .._model.record import FitRecord
from .._model.summary import prediction_for_empty, warn_of_empty
from .._objective.problem import Problem, is_sparse
from .._objective.spec import as_tuples
from .._point.adagrad import stochastic_row_priors
from .._point.nuisance import sampled_predictions
from .._point.penalties import effects_that_would_help
from .._point.rows import group_counts, pooled, pooled_groups
from .._point.search import SearchResult
from .._rows.thin import with_peers
from .._util.backend import NUMPY
from .._util.checks import warn
from .._util.labels import Axes, label_text
from ..exceptions import (
    ConvergenceWarning,
    DispersionWarning,
    MainEffectsWarning,
    RankLimitWarning,
    ZeroComponentWarning,
)
from .present import (
    canonical_tucker,
    component_order,
    fitted_model,
    shown_parts,
    with_principal_axes,
)
from .run import Run
from .spec import AS_PUBLISHED

NO_STRUCTURE = "No structure was found. Try more starts (n_init)"

_CLEAR_OVERDISPERSION = 2.0  # times Poisson's variance
_PLAINLY_UNEVEN = 4.0  # times the median slice's variance, or that many times less
_UNEVEN = 1.2  # likewise, if the evidence may have taken such noise for a component
_BEYOND_CHANCE = 4.0  # standard errors, by which a slice must pass that too
_FEWEST_CELLS = 10  # of a slice whose variance is compared
_LEAST_COUNT = 3.0  # as a mean; smaller counts vary as their mean says, whatever the dispersion


@dataclass(frozen=True, eq=False)
class PointFit:
    """This is what the search for a point estimate found."""

    problem: Problem
    search: SearchResult
    info: Mapping[str, Any] = field(default_factory=dict)
    record: FitRecord = field(default_factory=FitRecord)
    bounds: Callable[[Parameters], Any] | None = None  # the limits on sparsity, at the final point
    rank_used: int | None = None  # by a search that chooses its rank


def finished(run: Run, found: PointFit) -> LowRankModel:
    """Turn a matrix to its principal axes, pool thin slices, calibrate, and present the model."""
    problem, spec = found.problem, run.spec
    if spec.ridge.is_open:
        spec = replace(spec, ridge=replace(spec.ridge, factors=problem.l2_reg * run.data.unit))
    point = with_principal_axes(problem, found.search.fit.point)
    info = _progress(run, found, point) | dict(found.info) | _diagnosis(run, found, point)
    counts = _counts_to_pool(run, found)
    point, record = _pooled(run, found, point, counts) if counts else (point, found.record)
    if spec.solver == "stochastic":
        point = record.calibration.applied(point)
    if found.rank_used is None:
        _warn_of_vanished(problem, point, spec.ridge.factors)
    else:
        info |= chosen_rank(run, point.rank_in_use(), found.rank_used)
    if found.bounds is not None:
        in_order = point.components(component_order(problem, point))
        spec = replace(spec, bounds=as_tuples(found.bounds(in_order)))
    parts = shown_parts(problem, point, run.control)
    if record.describes_columns:
        record = record.shown_as(parts[0].factors)
    if spec.solver == "stochastic":  # its penalty cannot be told from the factors later
        as_given = replace(problem, l2_reg=spec.ridge.factors)
        priors = stochastic_row_priors(as_given, found.search.fit.point, parts[0].factors)
        record = replace(record, row_priors=priors)
    model = fitted_model(run.data, spec, problem, parts, record, info)
    return with_peers(model, run.data, counts) if counts else model


def convergence(
    run: Run, problem: Problem, status: str, history: list[float], objective: float
) -> dict[str, Any]:
    """Return what every kind of fit reports, and warn if it ran out of iterations."""
    run.advance("Done", objective, 0)  # the last iteration may have been a failed trial's
    if status == "exhausted" and run.plan.stopping.tol > 0:
        advice = " With l2_reg=0 an optimum may not exist." if run.plan.l2_reg == 0 else ""
        warn(
            f"The fit did not converge in n_iter_max={run.control.n_iter_max} iterations. "
            f"Raise n_iter_max or tol.{advice}",
            ConvergenceWarning,
        )
    return {
        "n_iter": len(history),
        "converged": status == "converged",
        "objective": objective * run.data.unit,
        "history": [value * run.data.unit for value in history],
        "is_estimate": problem.cells.is_sample,
    }


def _progress(run: Run, found: PointFit, turned: Parameters) -> dict[str, Any]:
    """Report the objective at the principal axes, which can only lower the ridge."""
    problem, fit = found.problem, found.search.fit
    objective = fit.objective
    if run.spec.solver != "stochastic":  # whose objective has no ridge
        objective -= problem.penalty(fit.point) - problem.penalty(turned)
    # Rebalancing and dropping vanished components come after the last iteration.
    history = [*fit.history[:-1], objective] if fit.history else []
    return convergence(run, problem, fit.status, history, objective)


def _diagnosis(run: Run, found: PointFit, point: Parameters) -> dict[str, Any]:
    """Report what the residual still holds."""
    problem, (_, exchanges, strength), axes = found.problem, found.search, run.data.axes
    info = check_dispersion(problem, point, axes, found.rank_used is not None) | {
        "exchanges": [each | {"gain": each["gain"] * run.data.unit} for each in exchanges],
        "residual_strength": strength,
        "rank_too_low": None if strength is None else strength > 1,
    }
    if not run.spec.ridge.is_open or not run.plan.searches or is_sparse(problem):
        return info
    modes = effects_that_would_help(problem, point)
    if modes and len(point.shape) == 2:
        warn(
            f"The slices of {' and '.join(map(axes.name, modes))} differ in their "
            "means, which the ridge shrinks along with the components. main_effects=True "
            "would probably predict better.",
            MainEffectsWarning,
        )
    return info | {"main_effects_would_help": bool(modes)}


def _counts_to_pool(run: Run, found: PointFit) -> list[np.ndarray]:
    """Return the slices' numbers of cells if the fit chose its own penalty, and else none."""
    problem, solver = found.problem, run.spec.solver
    counts = problem.cells.slice_counts(problem.family)
    is_cut_short = found.search.fit.status == "stopped" or not run.control.n_iter_max
    pools = run.spec.ridge.is_chosen and solver not in AS_PUBLISHED and not is_cut_short
    is_empty = {g[0]: group_counts(counts, g) == 0 for g in pooled_groups(problem)}
    warn_of_empty(run.data.axes, is_empty, prediction_for_empty(pools))
    if solver == "stochastic":  # its penalty already follows each slice's number of ones
        counts = [np.where(each > 0, each[each > 0].min(), 0) for each in counts]
    return counts if pools else []


def _pooled(
    run: Run, found: PointFit, point: Parameters, counts: list[np.ndarray]
) -> tuple[Parameters, FitRecord]:
    """Shrink slices with few cells towards the others."""
    problem, record = found.problem, found.record
    if run.spec.solver != "stochastic":
        record = replace(record, slice_counts=[each * run.data.unit for each in counts])
    record = replace(record, dispersion=problem.dispersion(point))
    shrunk = pooled(problem.precise_to(run.plan.stopping.tol), point, counts, record.dispersion)
    return (point if shrunk is point else with_principal_axes(problem, shrunk)), record


def _warn_of_vanished(problem: Problem, point: Parameters, l2_reg: float) -> None:
    in_use: Any
    rank: Any
    if isinstance(point, TuckerParameters):
        found, modes = canonical_tucker(problem, point), sorted(point.free_modes)
        in_use = tuple(int(np.count_nonzero(found.slice_norms(mode))) for mode in modes)
        rank, lost = tuple(point.core.shape[mode] for mode in modes), "Some directions"
    else:
        in_use, rank = point.rank_in_use(), point.rank
        lost = f"{rank - in_use} of {rank} components"
    if in_use != rank:
        advice = f"Use rank={in_use}" if np.any(in_use) else NO_STRUCTURE
        warn(
            f"{lost} shrank to zero at l2_reg={l2_reg:.3g}. {advice}, or a smaller l2_reg.",
            ZeroComponentWarning,
        )


def chosen_rank(
    run: Run,
    n_kept: int,
    n_used: int,
    nothing: str = "component, so the model has only its offset and any effects",
) -> dict[str, bool]:
    """Warn if a fit that chooses its rank kept nothing or ran out of room, and report that."""
    is_full = n_used >= run.plan.rank and not run.spec.fixed_modes
    if n_kept == 0:
        warn(f"The data support no {nothing}.", ZeroComponentWarning)
    elif is_full:
        warn(
            f"The fit had a use for all {run.plan.rank} components. The data may support "
            "more: raise rank.",
            RankLimitWarning,
        )
    return {"rank_is_full": is_full and n_kept > 0}


def _overdispersion(cells: Cells, means: np.ndarray, groups: np.ndarray) -> np.ndarray:
    squares, expected = (
        np.bincount(groups, cells.weighted(x)) for x in ((cells.values - means) ** 2, means)
    )
    return squares / (expected + 1e-300)


def _warn_of_overdispersion(ratio: float, counts: str) -> None:
    if ratio > _CLEAR_OVERDISPERSION:
        warn(
            f"{counts} are overdispersed: they vary {ratio:.3g} times as much around the fit as "
            "Poisson counts would. Use family='negative_binomial', or a higher rank.",
            DispersionWarning,
        )


def _check_poisson_slices(problem: Problem, family: Mixed, point: Parameters, axes: Axes) -> None:
    (cells, predictor), indices = sampled_predictions(problem, point), problem.cells.sample[0]
    means = family.at(indices, len(indices)).mean(predictor, 1.0)
    ratios = _overdispersion(cells, means, indices[family.along])
    ratios *= np.array(family.names[: len(ratios)]) == "poisson"
    label = label_text(axes.ticks(family.along)[ratios.argmax()])
    _warn_of_overdispersion(ratios.max(), f"The counts of {label}")


def _unevenness(index: np.ndarray, excess: np.ndarray) -> tuple[float, float, int, int]:
    """Return a sure margin from the median slice, the ratio of the extremes, and those two."""
    counts, totals = (np.bincount(index, x) for x in (None, excess))
    slices = np.flatnonzero(counts >= _FEWEST_CELLS)
    if len(slices) < 2:
        return 0.0, 1.0, 0, 0
    logs = np.log(totals[slices].clip(0) / counts[slices] + 1e-4)
    margins = np.abs(logs - np.median(logs)) - _BEYOND_CHANCE * np.sqrt(2 / counts[slices])
    return margins.max(), np.exp(np.ptp(logs)), slices[logs.argmin()], slices[logs.argmax()]


class UnevenNoise(Exception):
    """This ends a fit, so that it can start again with a dispersion for each slice of a mode."""

    def __init__(self, mode: int) -> None:
        self.mode = mode


def with_own_noise(fit: Callable[[Any], Any], along: Any) -> Any:
    """Fit along a mode or none, and again along any mode whose slices differ in their noise."""
    try:
        return fit(along)
    except UnevenNoise as found:
        along = found.mode
    return fit(along)


def _can_have_own_noise(problem: Problem, mode: int) -> bool:
    """Tell whether a mode is not tied, and each of its slices varies."""
    if (
        (mode,) not in problem.groups
        or not problem.fit_offset
        or problem.family.name not in OF_SLICES
    ):
        return False
    return bool(np.less(*slice_ranges(problem.cells, mode)).all())


def _check_evenness(problem: Problem, point: Parameters, axes: Axes, enough: float) -> None:
    """Raise `UnevenNoise` if one mode's slices differ by ``enough`` times in their noise."""
    (cells, predictor), family = sampled_predictions(problem, point), problem.family
    counted = family.mean(predictor, 1.0) > _LEAST_COUNT if isinstance(family, Poisson) else ...
    excess = family.excess_and_slope(NUMPY, cells, predictor)[0][counted]
    by_mode = [_unevenness(index[counted], excess) for index in problem.cells.sample[0]]
    mode = by_mode.index(max(by_mode))
    margin, ratio, *extremes = by_mode[mode]
    if margin > np.log(enough) and _can_have_own_noise(problem, mode):
        raise UnevenNoise(mode)
    if margin <= np.log(_PLAINLY_UNEVEN):
        return
    low, high = map(label_text, axes.ticks(mode)[extremes])
    warn(
        f"The slices of {axes.name(mode)} differ in their noise: {high} varies {ratio:.3g} times "
        f"as much around the fit as {low}. Noisy ones can pass for components. They would get "
        "their own dispersion in a fit with an offset, if the mode were not tied and no slice "
        "were constant or empty.",
        DispersionWarning,
    )


def check_dispersion(
    problem: Problem, point: Parameters, axes: Axes, chose_rank: bool
) -> dict[str, float]:
    """Act on a doubtful dispersion. For a Poisson fit, report sum((y - mean)**2) / sum(mean)."""
    family = problem.family
    if isinstance(family, Mixed) and "poisson" in family.names:
        _check_poisson_slices(problem, family, point, axes)
    if hasattr(family, "dispersion"):
        is_wary = chose_rank and point.weights().any()
        _check_evenness(problem, point, axes, _UNEVEN if is_wary else _PLAINLY_UNEVEN)
    if type(family) is not Poisson:
        return {}
    cells, predictor = sampled_predictions(problem, point)
    (ratio,) = _overdispersion(cells, family.mean(predictor, 1), np.zeros(len(predictor), int))
    _warn_of_overdispersion(ratio, "The counts")
    return {"overdispersion": float(ratio)}
