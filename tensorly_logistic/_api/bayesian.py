"""Fit a Bayesian CP decomposition, and present its posterior as a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._bayes.bound import reported_moments
from .._bayes.errors import effect_errors, undetected_std, with_slope_errors
from .._bayes.gaussian import VariationalFit, fit_posterior
from .._bayes.members import as_stated, beliefs_of
from .._bayes.side import SideSelection
from .._bayes.spike_slab import sparse_posterior
from .._families.binary import Bernoulli
from .._forms.forms import Factors
from .._forms.point import Parameters, column_norms, scaled_covariance
from .._io.side import by_group, read_side_information
from .._model.base import LowRankModel
from .._model.kinds import BayesianCPTensor, BayesianLogisticCPTensor
from .._model.record import FitRecord
from .._objective.problem import Problem
from .._point.starts import SvdMethod
from .._rows.thin import with_peers
from .._util.checks import RandomState, as_list, check_choice
from .._util.labels import Group
from .._util.threads import threaded
from .._util.types import Mode, ModelLike, Modes, Returning, TensorLike
from .finish import check_dispersion, chosen_rank, convergence, with_own_noise
from .present import Parts, column_signs, fitted_model, shown_parts, with_principal_axes
from .run import Run, carried_out, posed
from .spec import (
    Callback,
    Control,
    Families,
    check_spec,
    open_for_fit,
    read_under,
    read_under_named,
    values_by_mode,
)

_PRIORS = ("normal", "spike_slab")


@Returning(BayesianLogisticCPTensor)
@threaded()
def bayesian_logistic_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    prior: str | Sequence[str] | Mapping[Any, str] = "normal",
    mask: TensorLike | None = None,
    features: Mapping[Any, Any] | None = None,
    similarity: Mapping[Any, Any] | None = None,
    positions: Mapping[Any, Any] | Modes = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    varying: Mapping[Any, Mode] | None = None,
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = "auto",
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 5e-4,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> BayesianLogisticCPTensor | tuple[BayesianLogisticCPTensor, list[float]]:
    """Fit a logistic CP decomposition that finds its own rank, sparsity and uncertainty.

    This is an empirical-Bayes variational fit, started from a ridge fit. The priors are
    learned, so there is no penalty to choose. Parameters not listed here are those of
    :func:`logistic_parafac`; the objective is minus the evidence bound.

    Parameters
    ----------
    rank : int
        An upper limit. Components that the data do not support are dropped.
    prior : {"normal", "spike_slab"}, or a list or dict of these by mode
        "normal" learns a scale for each column and each slice. "spike_slab" lets loadings be
        exactly zero, at a learned rate. Modes that a dict leaves out are "normal".
    main_effects : "auto", bool or list of modes
        Under "spike_slab", "auto" lets the evidence choose them. Otherwise it means none.
    features : dict, optional
        ``{mode: table or array}``, with a row for each entity. A table is matched by label, and
        may hold text, dates and missing values. See :doc:`/side`.
    similarity : dict, optional
        ``{mode: square table or array}``, larger where entities are more alike.
    positions : dict or list of modes, optional
        ``{mode: numbers or dates}``, or the modes whose labels are their positions. Like features
        and similarities, they need the "normal" prior, and serve all modes that are tied.

    Returns
    -------
    model : BayesianLogisticCPTensor
        ``info.evidence_bound`` is a lower bound on the log evidence. If no component is
        supported, the model has a single one of zero weight. ``info.undetected_std`` is what
        components too weak to detect add to the uncertainty of each cell's log-odds.
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    RankLimitWarning
        If all ``rank`` components were kept.
    ZeroComponentWarning
        If none was.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 2, weights=[150, 100], random_state=0)
    >>> tlog.bayesian_logistic_parafac(data.tensor, rank=6).rank
    2
    """
    container, rank = open_for_fit(tensor, rank, with_posterior=True)
    control = Control(
        rank, n_iter_max, init, n_init, tol, random_state, verbose, return_errors, callback, svd
    )
    data, spec = read_under(Bernoulli(), container, mask)
    spec = check_spec(
        spec,
        data,
        covariates=covariates,
        varying=varying,
        fit_offset=fit_offset,
        symmetric_modes=symmetric_modes,
        shared_modes=shared_modes,
        main_effects=main_effects,
        by_evidence=_allows_zeros(prior),
    )
    sides = {"features": features, "similarity": similarity, "positions": positions}
    run = posed(data, replace(spec, solver="lbfgs"), control, with_posterior=True)
    return carried_out(partial(_posterior_model, prior, sides), run)


@Returning(BayesianCPTensor)
@threaded()
def bayesian_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    family: Families,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
    along: Mode | None = None,
    prior: str | Sequence[str] | Mapping[Any, str] = "normal",
    mask: TensorLike | None = None,
    features: Mapping[Any, Any] | None = None,
    similarity: Mapping[Any, Any] | None = None,
    positions: Mapping[Any, Any] | Modes = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    varying: Mapping[Any, Mode] | None = None,
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = "auto",
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 5e-4,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> BayesianCPTensor | tuple[BayesianCPTensor, list[float]]:
    """Fit counts, ratings or real numbers with an automatic rank, intervals and side information.

    The parameters are those of :func:`bayesian_logistic_parafac`, with ``family``, ``along``,
    ``trials`` and ``exposure`` as in :func:`generalized_parafac`. Only "multinomial" is not
    available. A family's dispersion or cut points are learned, and then taken as known.

    Returns
    -------
    model : BayesianCPTensor
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    RankLimitWarning, ZeroComponentWarning, DispersionWarning

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(np.exp(1 + np.outer(rng.normal(size=40), np.linspace(-1, 1, 30))))
    >>> tlog.bayesian_parafac(counts, 4, "poisson").rank
    1
    """
    if isinstance(family, str) and family == "multinomial":
        raise ValueError(
            "bayesian_parafac has no multinomial family. Use family='poisson' with each fibre's "
            "total as exposure, or generalized_parafac."
        )
    container, rank = open_for_fit(tensor, rank, with_posterior=True)
    control = Control(
        rank, n_iter_max, init, n_init, tol, random_state, verbose, return_errors, callback, svd
    )
    sides = {"features": features, "similarity": similarity, "positions": positions}

    def fit(along: Mode | None) -> Any:
        data, spec = read_under_named(
            family, container, mask, along=along, trials=trials, exposure=exposure
        )
        spec = check_spec(
            spec,
            data,
            covariates=covariates,
            varying=varying,
            fit_offset=fit_offset,
            symmetric_modes=symmetric_modes,
            shared_modes=shared_modes,
            main_effects=main_effects,
            by_evidence=_allows_zeros(prior),
        )
        run = posed(data, replace(spec, solver="lbfgs"), control, with_posterior=True)
        return carried_out(partial(_posterior_model, prior, sides), run)

    return with_own_noise(fit, along)


def _allows_zeros(prior: Any) -> bool:
    """Tell whether the argument ``prior`` asks for a spike at zero in some mode."""
    return "spike_slab" in as_list(prior.values() if isinstance(prior, Mapping) else prior)


def _priors_by_group(prior: Any, run: Run) -> dict[Group, str]:
    axes, names = run.data.axes, {}
    given = values_by_mode(
        "prior", [prior] * len(axes.shape) if isinstance(prior, str) else prior, axes
    )
    for group in run.problem.groups:
        chosen = {check_choice("prior", given[mode], _PRIORS) for mode in group if mode in given}
        if len(chosen) > 1:
            raise ValueError(f"Tied modes {group} share a factor, so they need the same prior.")
        names[group] = chosen.pop() if chosen else "normal"
    return names


def _side_selection(run: Run, sides: Mapping[str, Any], sparse: Sequence[Group]) -> SideSelection:
    axes = run.data.axes
    given = by_group(sides, axes, run.problem.groups)
    for group in (group for group in given if group in sparse):
        raise ValueError(
            f"{axes.name(group[0])} has {next(iter(given[group]))}, so its prior must be 'normal'. "
            "Name the other modes, as in prior={mode: 'spike_slab'}."
        )
    return SideSelection(
        {group: read_side_information(values, axes, group) for group, values in given.items()}
    )


def _turned(
    problem: Problem, mean: Parameters, covariances: list[np.ndarray]
) -> tuple[Parameters, list[np.ndarray]]:
    """Return the same posterior of the predictor, with a matrix's mean in its principal axes."""
    if (turned := with_principal_axes(problem, mean)) is mean:
        return mean, covariances
    rest = np.eye(covariances[0].shape[1] - mean.rank)
    changes = [
        block_diag(np.linalg.pinv(old) @ new, rest)
        for old, new in zip(mean.factors, turned.factors, strict=True)
    ]
    return turned, [change.T @ c @ change for change, c in zip(changes, covariances, strict=True)]


def _with_effect_errors(fit: VariationalFit) -> Problem:
    if (covariates := fit.problem.covariates) is None:
        return fit.problem
    errors = effect_errors(fit.problem, fit.posterior, fit.temperature)
    problem = replace(fit.problem, covariates=replace(covariates, errors=errors))
    return replace(problem, covariates=with_slope_errors(problem, fit.posterior, fit.temperature))


def _shown(
    run: Run, problem: Problem, mean: Parameters, covariances: Factors, chances: Factors
) -> tuple[Parts, FitRecord]:
    """Return the mean as users get it, with the posterior of its unit columns."""
    units = np.full(len(mean.effects), problem.family.unit)
    by_mode = zip(covariances, column_signs(problem, mean), mean.factors, strict=True)
    covariances = [
        scaled_covariance(each[:, :-1, :-1], np.append(flips / (column_norms(f) + 1e-100), units))
        for each, flips, f in by_mode
    ]
    if mean.rank == 0:  # TensorLy needs at least one column
        mean = replace(mean, factors=problem.null_model(1).factors)
        covariances = [np.pad(covariance, [(0, 0), (1, 0), (1, 0)]) for covariance in covariances]
        chances = list(mean.factors)
    parts = shown_parts(problem, mean, run.control)
    return parts, FitRecord(parts[0].factors, chances, covariances)


def _posterior(
    run: Run, sparse: Sequence[Group], side_selection: SideSelection
) -> tuple[VariationalFit, SideSelection, Factors]:
    """Return the fit, the side information that it chose, and its chances of membership."""
    if not sparse:
        fit = fit_posterior(run.problem, run.plan, side_selection)
        return fit, side_selection, fit.posterior.inclusion()
    (fit, _, side_selection), stated = sparse_posterior(
        run.problem, run.plan, sparse, side_selection
    )
    beliefs = beliefs_of(fit.problem, fit.posterior, stated)
    return (
        fit._replace(posterior=as_stated(fit, beliefs.chances)),
        side_selection,
        beliefs.by_mode(),
    )


def _posterior_model(prior: Any, sides: Mapping[str, Any], run: Run) -> LowRankModel:
    names = _priors_by_group(prior, run)
    sparse = [group for group, name in names.items() if name == "spike_slab"]
    fit, side_selection, chances = _posterior(run, sparse, _side_selection(run, sides, sparse))
    problem, unit = _with_effect_errors(fit), fit.problem.family.unit
    order = reported_moments(problem, fit.posterior)[0].heaviest_first()
    posterior, chances = fit.posterior.components(order), [each[:, order] for each in chances]
    mean, covariances = reported_moments(problem, posterior)
    alive, informed = mean.components(mean.weights() > 0), side_selection.priors(posterior, unit)
    info = convergence(run, problem, fit.status, fit.history, fit.objective)
    info |= check_dispersion(problem, mean, run.data.axes, chose_rank=True)
    info |= {"evidence_bound": -fit.objective, "n_components": alive.rank}
    info |= chosen_rank(run, alive.rank, posterior.rank)
    moments = (mean, covariances) if sparse or informed else _turned(problem, mean, covariances)
    parts, record = _shown(run, problem, *moments, chances)
    if informed and mean.rank:
        informed = dict(FitRecord(mean.factors, sides=informed).shown_as(record.factors).sides)
    record = replace(
        record,
        sides=informed,
        slice_counts=problem.cells.slice_counts(problem.family),
        dispersion=fit.temperature,
        undetected_std=unit * undetected_std(problem, alive),
    )
    by_mode = {mode: name for group, name in names.items() for mode in group}
    spec = replace(run.spec, priors=tuple(by_mode[mode] for mode in sorted(by_mode)))
    model = fitted_model(run.data, spec, problem, parts, record, info)
    return with_peers(model, run.data, record.slice_counts)
