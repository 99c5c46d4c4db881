"""Find the posterior that a call asks for, and present it as a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._bayes.bound import reported_moments
from .._bayes.errors import effect_errors, undetected_std, with_slope_errors
from .._bayes.gaussian import VariationalFit, fit_posterior
from .._bayes.members import as_stated, beliefs_of
from .._bayes.side import Informer
from .._bayes.spike_slab import sparse_posterior
from .._forms.point import Parameters, column_norms, scaled_covariance
from .._io.side import by_group, read_side_information
from .._model.side import Sides
from .._models.bayesian import with_posterior
from .._models.uncertain import UncertainCP
from .._objective.problem import Group, Problem
from .._util.backend import all_to_host
from .._util.checks import as_list, check_choice
from .arguments.bounds import by_mode
from .call import FitCall
from .dispersion_checks import check_dispersion
from .presentation import column_signs, with_principal_axes

_PRIORS = ("normal", "spike_slab")


def allows_zeros(prior: Any) -> bool:
    """Tell whether the argument ``prior`` asks for a spike at zero in some mode."""
    return "spike_slab" in as_list(prior.values() if isinstance(prior, Mapping) else prior)


def _priors_by_group(prior: Any, call: FitCall) -> dict[Group, str]:
    axes, names = call.data.axes, {}
    given = by_mode("prior", [prior] * len(axes.shape) if isinstance(prior, str) else prior, axes)
    for group in call.problem.groups:
        chosen = {check_choice("prior", given[mode], _PRIORS) for mode in group if mode in given}
        if len(chosen) > 1:
            raise ValueError(f"Tied modes {group} share a factor, so they need the same prior.")
        names[group] = chosen.pop() if chosen else "normal"
    return names


def _informer(call: FitCall, sides: Mapping[str, Any], sparse: Sequence[Group]) -> Informer:
    axes = call.data.axes
    given = by_group(sides, axes, call.problem.groups)
    for group in (group for group in given if group in sparse):
        raise ValueError(
            f"{axes.name(group[0])} has {next(iter(given[group]))}, so its prior must be 'normal'. "
            "Name the other modes, as in prior={mode: 'spike_slab'}."
        )
    return Informer(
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


def _present(
    call: FitCall,
    problem: Problem,
    moments: tuple[Parameters, list[np.ndarray]],
    chances: list[np.ndarray],
    info: dict[str, Any],
) -> UncertainCP:
    mean, covariances = moments
    units = np.full(len(mean.effects), problem.family.unit)
    parts = zip(covariances, column_signs(problem, mean), mean.factors, strict=True)
    covariances = [
        scaled_covariance(each[:, :-1, :-1], np.append(flips / (column_norms(f) + 1e-100), units))
        for each, flips, f in parts
    ]
    if mean.rank == 0:  # TensorLy needs at least one column
        mean = replace(mean, factors=problem.null_model(1).factors)
        covariances = [np.pad(covariance, [(0, 0), (1, 0), (1, 0)]) for covariance in covariances]
        chances = list(mean.factors)
    return with_posterior(call.present(problem, mean, info), covariances, chances)


def _with_effect_errors(fit: VariationalFit) -> Problem:
    if (covariates := fit.problem.covariates) is None:
        return fit.problem
    errors = effect_errors(fit.problem, fit.posterior, fit.temperature)
    problem = replace(fit.problem, covariates=replace(covariates, errors=errors))
    return replace(problem, covariates=with_slope_errors(problem, fit.posterior, fit.temperature))


def bayesian_model(call: FitCall, prior: Any, sides: Mapping[str, Any]) -> Any:
    """Return what a Bayesian fitting function returns."""
    names = _priors_by_group(prior, call)
    sparse = [group for group, name in names.items() if name == "spike_slab"]
    informer = _informer(call, sides, sparse)
    if sparse:
        fit, _, informer, stated = sparse_posterior(call.problem, call.plan, sparse, informer)
        beliefs = beliefs_of(fit.problem, fit.posterior, stated)
        fit = fit._replace(posterior=as_stated(fit, beliefs.chances))
        chances = beliefs.by_mode()
    else:
        fit = fit_posterior(call.problem, call.plan, informer)
        chances = fit.posterior.inclusion()
    problem, unit = _with_effect_errors(fit), fit.problem.family.unit
    order = reported_moments(problem, fit.posterior)[0].heaviest_first()
    posterior, chances = fit.posterior.components(order), [each[:, order] for each in chances]
    moments, priors = reported_moments(problem, posterior), informer.priors(posterior, unit)
    mean = moments[0]
    alive = mean.components(mean.weights() > 0)
    info = call.info(problem, fit.status, fit.history, fit.objective) | check_dispersion(
        problem, mean, call.data.axes, chose_rank=True
    )
    info |= {"evidence_bound": -fit.objective, "n_components": alive.rank}
    info |= call.chosen_rank(alive.rank, posterior.rank)
    shown = moments if sparse or priors else _turned(problem, *moments)
    model = _present(call, problem, shown, chances, info)
    factors = mean.factors if mean.rank else all_to_host(model.factors)
    settings = {
        "priors": tuple(next(n for g, n in names.items() if m in g) for m in range(len(factors))),
        "sides": Sides(priors, factors).following(all_to_host(model.factors)) if priors else None,
        "slice_counts": tuple(problem.cells.slice_counts(problem.family)),
        "dispersion": fit.temperature,
        "undetected_std": unit * undetected_std(problem, alive, call.plan.rank),
    }
    return call.hand_back(call.recorded(model, problem, solver="lbfgs", **settings))
