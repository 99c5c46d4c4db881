"""Measure how well a model fits, by likelihood, deviance, information criteria and ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._api.boolean import null_rates
from .._cells.base import Observations
from .._cells.rules import Loss
from .._forms.point import Parameters
from .._forms.tucker import TuckerParameters
from .._io.align import read_sizes
from .._io.read import check_learnable, check_observed
from .._model.base import (
    LowRankModel,
    arrays_of,
    axes_of,
    check_binary,
    log_odds_at,
    parameters_of,
    record_of,
    spec_of,
    with_spec,
)
from .._model.cp import chose_by_evidence
from .._model.gradients import refuse_gradient
from .._model.kinds import BooleanCPTensor, as_cp_model, as_model
from .._model.scoring import as_scored, averaging_losses, read_pair, scored_excess
from .._objective.problem import Problem, slice_totals
from .._point.descent import fit_additive
from .._point.nuisance import null_fit
from .._rows.thin import cell_counts
from .._util.backend import to_host
from .._util.labels import Axes
from .._util.results import ShownAsTable, Table
from .._util.threads import threaded
from .._util.types import Mode, ModelLike, TensorLike
from .tracked_scores import tracked_losses

_MOST_RANKED = 1 << 22  # of each outcome; beyond that an even sample stands in


class Estimate(float):
    """This number was computed from a sample of a sparse tensor's zeros."""

    is_estimate = True

    def __repr__(self) -> str:
        return f"{float(self)!r} (estimate)"


def _read_scored(
    tensor: Any, model: Any, mask: Any, trials: Any, exposure: Any
) -> tuple[Problem, Parameters, LowRankModel, Axes]:
    """Return the problem, the point, the model and their axes, under any new sizes."""
    data, fitted = read_pair(tensor, model, mask)
    spec, axes = spec_of(fitted), data.axes.filled_from(axes_of(fitted))
    if (sizes := read_sizes(spec.family, axes, trials, exposure)) is not None:
        fitted = with_spec(fitted, replace(spec, sizes=sizes))
    return *as_scored(data, fitted), fitted, axes


def information_criteria(deviance: float, freedom: int, n_cells: float) -> dict[str, float]:
    return {"aic": deviance + 2 * freedom, "bic": deviance + math.log(n_cells) * freedom}


@threaded()
def measures(
    tensor: Any, model: Any, mask: Any = None, trials: Any = None, exposure: Any = None
) -> dict[str, float]:
    """Return all that one pass tells, by the names of the public functions."""
    problem, point, fitted, _ = _read_scored(tensor, model, mask, trials, exposure)
    excess, n_cells = scored_excess(problem, point, fitted), problem.cells.n_observed
    loss = excess + problem.saturated_loss
    values = {"log_likelihood": -loss, "deviance": 2 * excess, "log_loss": loss / n_cells}
    values |= information_criteria(2 * loss, degrees_of_freedom(model), n_cells)
    return {name: Estimate(v) for name, v in values.items()} if problem.cells.is_sample else values


@threaded()
def _deviance_by_slice(tensor: Any, model: Any, mask: Any, sizes: tuple[Any, Any], per: Any) -> Any:
    problem, point, fitted, axes = _read_scored(tensor, model, mask, *sizes)
    if problem.floor:
        raise TypeError("per needs a built-in family. Score each slice by itself, with mask.")
    mode, columns = axes.mode(per, "per"), Parameters(0.0, point.cp_columns())
    losses = slice_totals(problem, Loss, columns)[mode]
    return axes.by_slice(2 * (losses + averaging_losses(problem, point, fitted, mode)), mode)


def log_likelihood(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> float:
    """Return the log likelihood of the observed cells.

    Parameters
    ----------
    tensor : array-like
        Any input that :func:`logistic_parafac` takes.
    model : LogisticCPTensor, CPTensor or (weights, factors)
        The last two have an offset of 0.
    mask : array-like, optional
        1 for the cells to count, such as those held out from the fit.
    trials, exposure : array-like, optional
        For a model of :func:`generalized_parafac`, in place of those that it was fitted with.

    Returns
    -------
    float
        If a sparse tensor's zeros were sampled, it prints as an estimate and has
        ``is_estimate`` set. A labelled tensor may hold any of the model's slices, in any order.
        A table covers all of the model's labels: what it does not list is absent.

        Where the model's arrays carry gradients, or JAX is tracing them, the result is a scalar
        array that does too. See :doc:`/backends`.

    Examples
    --------
    >>> coin = (np.zeros(1), [np.ones((2, 1)), np.ones((2, 1))])
    >>> round(tlog.log_likelihood(np.eye(2), coin), 3)  # 4 log(1/2)
    -2.773
    """
    if losses := tracked_losses(tensor, as_model(model), mask, trials, exposure):
        return -losses.excess - losses.saturated()
    return measures(tensor, model, mask, trials, exposure)["log_likelihood"]


def deviance(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
    per: Mode | None = None,
) -> Any:
    """Return minus twice the :func:`log_likelihood`, whose parameters it shares.

    For counts and real numbers it is measured from the best fit to each cell on its own, and
    is in units of the model's dispersion. With a mode as ``per``, the result has the deviance of
    each of its slices, such as a table's columns: in a Series if they are labelled.

    Examples
    --------
    >>> coin = (np.zeros(1), [np.ones((2, 1)), np.ones((2, 1))])
    >>> round(tlog.deviance(np.eye(2), coin), 3)
    5.545
    """
    if per is not None:
        advice = "Score a slice with mask=, or call this under torch.no_grad()."
        refuse_gradient(arrays_of(as_model(model)), "deviance with per=", advice)
        return _deviance_by_slice(tensor, model, mask, (trials, exposure), per)
    if losses := tracked_losses(tensor, as_model(model), mask, trials, exposure):
        return 2 * losses.excess
    return measures(tensor, model, mask, trials, exposure)["deviance"]


def aic(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> float:
    """Return twice the :func:`degrees_of_freedom` less twice the log likelihood. Lower is better.

    Examples
    --------
    >>> coin = (np.zeros(1), [np.ones((2, 1)), np.ones((2, 1))])
    >>> round(tlog.aic(np.eye(2), coin), 3)
    7.545
    """
    return measures(tensor, model, mask, trials, exposure)["aic"]


def bic(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> float:
    """Return :func:`aic`, but with log(observed cells) and not 2 for each degree of freedom.

    Examples
    --------
    >>> coin = (np.zeros(1), [np.ones((2, 1)), np.ones((2, 1))])
    >>> round(tlog.bic(np.eye(2), coin), 3)
    6.931
    """
    return measures(tensor, model, mask, trials, exposure)["bic"]


def _folded_freedom(model: LowRankModel) -> int:
    """Return the number of parameters that the slices which were folded in have of their own."""
    point, modes = parameters_of(model), record_of(model).folded_modes
    effects = sum(len(effect) for mode, effect in point.effects.items() if mode in modes)
    return effects + sum(map(point.own_freedom, modes))


def degrees_of_freedom(model: ModelLike) -> int:
    """Return the number of free parameters: ``1 + nonzero loadings - (order - 1) * rank``.

    Tied or shared modes count once. Fixed modes, components of zero weight, and the offset under
    ``fit_offset=False`` do not count. In a fused mode each run of equal loadings counts
    once. A main effect adds its mode's size less one, a covariate 1, and a family its own
    parameters.

    A Tucker model counts its core and its factors' nonzero rows, less the square of each
    factor's rank for the changes of basis. Directions that shrank to zero do not count.

    After :func:`fold_in`, only the new slices' own loadings and effects count.

    Examples
    --------
    >>> tlog.degrees_of_freedom((np.ones(1), [np.ones((4, 1)), np.ones((3, 1))]))
    7
    """
    fitted = as_model(model)
    spec, point = spec_of(fitted), parameters_of(fitted)
    if record_of(fitted).folded_modes:
        return _folded_freedom(fitted)
    copies = [mode for group in spec.symmetric_modes for mode in group[1:]]
    total = int(spec.fit_offset) + len(spec.family.free())
    total += sum(math.prod(np.shape(each)) for each in fitted.coefficients.values())
    total -= sum(each.has_own_offset for each in getattr(spec.family, "members", ()))
    total += sum(len(effect) - 1 for mode, effect in point.effects.items() if mode not in copies)
    if isinstance(point, TuckerParameters):
        return total + point.freedom()
    alive = point.weights() > 0
    total += int(np.sum(alive))
    for mode, factor in enumerate(fitted.factors):
        loadings = to_host(factor)[:, alive]
        if mode in dict(spec.fused):
            loadings = loadings * (np.diff(loadings, axis=0, prepend=0) != 0)
        if mode not in (*copies, *spec.shared_modes[1:], *spec.fixed_modes):
            total += int(np.count_nonzero(loadings) - np.count_nonzero(alive))
    return total


@dataclass(frozen=True, repr=False)
class ExplainedDeviance(ShownAsTable):
    """:func:`explained_deviance` returns this. The arrays have an entry for each component."""

    #: The fraction of the null deviance that the first 1, 2, ... components explain.
    cumulative: np.ndarray
    #: What each component adds to that fraction.
    marginal: np.ndarray
    #: The deviance of the offset with each component alone.
    component_deviance: np.ndarray
    #: The deviance of the best model without components.
    null_deviance: float
    #: Whether these come from a sample of a sparse tensor's zeros.
    is_estimate: bool

    def _table(self) -> Table:
        note = " (estimate)" if self.is_estimate else ""
        names = ("marginal", "cumulative", "component_deviance")
        columns = {name + note: getattr(self, name) for name in names}
        return Table(component=np.arange(len(self.marginal)), **columns)


def _with_own_levels(problem: Problem, whole: Parameters, partial: Parameters) -> Parameters:
    """Return a part of a model with the offset and main effects that suit it best."""
    means = [np.prod([f.mean(axis=0) for f in each.factors], axis=0) for each in (whole, partial)]
    left_out = problem.fit_offset * (means[0].sum() - means[1].sum())
    return fit_additive(problem, replace(partial, offset=partial.offset + left_out))


def _fair_loss(
    problem: Problem, for_null: Problem, null: Parameters
) -> Callable[[Parameters], float]:
    """Return the loss, in which slices with families of their own count by their cells alone.

    Otherwise one with little noise would decide, as its deviance is in units of that noise.
    """
    if (mode := problem.family.slice_mode) is None:
        return problem.loss
    nulls = slice_totals(for_null, Loss, null)[mode]
    counts = cell_counts(problem.cells, problem.family)[mode] * (nulls > 0)
    weights = counts / counts.sum() * nulls.sum() / (nulls + (nulls == 0))
    return lambda point: float(weights @ slice_totals(problem, Loss, point)[mode])


@threaded()
def explained_deviance(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> ExplainedDeviance:
    """Return the share of the deviance that the components explain, in their order.

    The null model is the best one without components, which has main effects, covariates or a
    background if the model does. It has cut points of its own, but the model's dispersion, in units
    of which deviances are measured. Partial models keep the fitted offset and main effects, so
    where components correct one another a marginal share can be negative. But if the evidence chose
    the members, a partial model fits those anew, since its components are not centred.

    If each slice has a family of its own, as in a mixed table, each share is the mean of the
    slices' own shares, weighted by their numbers of cells. So is ``component_deviance``.
    The parameters are those of :func:`log_likelihood`.

    Returns
    -------
    ExplainedDeviance

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.logistic_parafac(tensor, rank=2)
    >>> bool(tlog.explained_deviance(tensor, model).cumulative[-1] > 0.5)
    True
    """
    fitted = as_cp_model(model)
    problem, point, *_ = _read_scored(tensor, fitted, mask, trials, exposure)
    check_learnable(problem.cells)
    is_boolean = isinstance(model, BooleanCPTensor)
    for_null = (problem, null_rates(problem)) if is_boolean else null_fit(problem)
    null, loss = 2 * for_null[0].loss(for_null[1]), _fair_loss(problem, *for_null)
    refits = not is_boolean and chose_by_evidence(fitted)

    def part(chosen: Any) -> float:
        partial = point.components(chosen)
        if refits and partial.rank_in_use() < point.rank_in_use():
            partial = _with_own_levels(problem, point, partial)
        return 2 * loss(partial)

    first = np.array([part(slice(r + 1)) for r in range(point.rank)])
    alone = np.array([part([r]) for r in range(point.rank)])
    cumulative = 1 - first / null
    return ExplainedDeviance(
        cumulative, np.diff(cumulative, prepend=0), alone, null, problem.cells.is_sample
    )


class Predictions:
    """This holds predicted log-odds beside the outcomes, for scores and calibration plots."""

    def __init__(self, cells: Observations, model: LowRankModel) -> None:
        check_binary(model)
        cells = cells.redrawn()
        counts = (cells.n_observed * (1 - cells.mean), cells.n_observed * cells.mean)
        strides = [1 if cells.is_sample else max(1, math.ceil(n / _MOST_RANKED)) for n in counts]
        log_odds, ones, weights = [np.empty(0)], [np.empty(0, bool)], [np.empty(0)]
        for batch in cells.batches():
            values = cells.coding.decode(batch.codes)
            for outcome, stride in enumerate(strides):
                chosen = np.flatnonzero(values == outcome)[::stride]
                log_odds.append(log_odds_at(model, [index[chosen] for index in batch.indices]))
                ones.append(values[chosen])
                weights.append(
                    np.full(len(chosen), stride) if batch.counts is None else batch.counts[chosen]
                )
        self.log_odds, self.ones, self.weights = map(np.concatenate, (log_odds, ones, weights))

    def log_loss(self) -> float:
        losses = np.logaddexp(0, np.where(self.ones, -self.log_odds, self.log_odds))
        return float(np.average(losses, weights=self.weights))

    def _by_score(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ones and the zeros at each distinct score, from the highest down."""
        level = np.unique(-self.log_odds, return_inverse=True)[1]
        return np.bincount(level, self.weights * self.ones), np.bincount(
            level, self.weights * ~self.ones
        )

    def roc_auc(self) -> float:
        ones, zeros = self._by_score()
        pairs = ones.sum() * zeros.sum()
        return float(zeros @ (np.cumsum(ones) - ones / 2) / pairs) if pairs else math.nan

    def average_precision(self) -> float:
        ones, zeros = self._by_score()
        precision = np.cumsum(ones) / np.cumsum(ones + zeros)
        return float(ones @ precision / ones.sum()) if ones.any() else math.nan


def predictions_for(tensor: Any, model: Any, mask: Any) -> Predictions:
    data, fitted = read_pair(tensor, model, mask)
    check_observed(data.cells)
    return Predictions(data.cells, fitted)
