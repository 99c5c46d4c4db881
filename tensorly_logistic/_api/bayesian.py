"""Fit a Bayesian logistic CP decomposition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._bayes.evidence import Posterior
from .._bayes.sparse.search import best_posterior, converged, evidence_for
from .._bayes.sparse.state import State
from .._bayes.undetected import undetected_std
from .._bayes.variational import VariationalFit, fit_posterior, reported_moments
from .._forms.parameters import Parameters, column_norms
from .._forms.uncertainty import scaled_covariance
from .._models.base import extras_of
from .._models.bayesian import BayesianLogisticCPTensor
from .._objective.problem import Group, Problem
from .._tuning.subspaces import SvdMethod
from .._util.checks import RandomState, check_choice
from .._util.notices import warn
from .._util.types import ModelLike, Modes, Returning, TensorLike
from ..exceptions import RankLimitWarning, ZeroComponentWarning
from .arguments.bounds import by_mode
from .arguments.options import Callback, Options
from .call import NO_COMPONENT, FitCall, fitting
from .presentation import as_presented, column_signs, with_principal_axes
from .sparse_by_evidence import dense_start

_PRIORS = ("normal", "spike_slab")


@Returning(BayesianLogisticCPTensor)
def bayesian_logistic_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    prior: str | Sequence[str] | Mapping[Any, str] = "normal",
    mask: TensorLike | None = None,
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = False,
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
    options = Options.among(locals() | {"with_posterior": True})
    with fitting(tensor, mask, options, ("lbfgs",)) as call:
        names = _priors_by_group(prior, call)
        sparse = [group for group, name in names.items() if name == "spike_slab"]
        fit = _sparse_posterior(call, sparse) if sparse else fit_posterior(call.problem, call.plan)
        mean = reported_moments(call.problem, fit.posterior)[0]
        alive = mean.components(mean.weights() > 0)
        n_kept = alive.rank
        info = call.info(call.problem, fit.status, fit.history, fit.objective) | {
            "evidence_bound": -fit.objective,
            "n_components": n_kept,
        }
        if n_kept == 0:
            warn(NO_COMPONENT, ZeroComponentWarning)
        elif fit.posterior.rank == call.plan.rank:
            warn(
                f"All {call.plan.rank} components were kept. The data may support more: "
                "raise rank.",
                RankLimitWarning,
            )
        priors = tuple(next(n for g, n in names.items() if m in g) for m in range(len(mean.shape)))
        model = call.recorded(
            _present(fit.posterior, call, info, may_turn="spike_slab" not in priors),
            call.problem,
            solver="lbfgs",
            priors=priors,
            slice_counts=tuple(call.problem.cells.slice_counts(call.problem.family)),
            dispersion=fit.temperature,
            undetected_std=undetected_std(call.problem, alive),
        )
        return call.hand_back(model)


def _sparse_posterior(call: FitCall, sparse: Sequence[Group]) -> VariationalFit:
    problem, search, _ = dense_start(call.problem, call.plan)
    evidence, stopping = evidence_for(problem, search.fit.point, sparse), call.plan.stopping
    posterior = best_posterior(evidence, search.fit.point, call.plan).posterior
    precise = replace(evidence, problem=problem.precise_to(stopping.tol))
    state, history, status = converged(State(precise, posterior), stopping)
    return VariationalFit(state.posterior, state.objective, history, status, evidence.temperature)


def _priors_by_group(prior: Any, call: FitCall) -> dict[Group, str]:
    axes, names = call.data.axes, {}
    given = by_mode("prior", [prior] * len(axes.shape) if isinstance(prior, str) else prior, axes)
    for group in call.problem.groups:
        chosen = {check_choice("prior", given[mode], _PRIORS) for mode in group if mode in given}
        if len(chosen) > 1:
            raise ValueError(f"Tied modes {group} share a factor, so they need the same prior.")
        names[group] = chosen.pop() if chosen else "normal"
    return names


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
    posterior: Posterior, call: FitCall, info: Mapping[str, Any], may_turn: bool
) -> BayesianLogisticCPTensor:
    problem, put = call.problem, call.data.placement.put
    posterior = posterior.components(posterior.moments()[0].heaviest_first())
    mean, covariances = reported_moments(problem, posterior)
    if may_turn:
        mean, covariances = _turned(problem, mean, covariances)
    chances = posterior.inclusion()
    signs = column_signs(problem, mean)
    covariances = [
        scaled_covariance(covariance[:, :-1, :-1], flips / (column_norms(factor) + 1e-100))
        for covariance, flips, factor in zip(covariances, signs, mean.factors, strict=True)
    ]
    if mean.rank == 0:  # TensorLy needs at least one column
        mean = replace(mean, factors=problem.null_model(1).factors)
        covariances = [np.pad(covariance, [(0, 0), (1, 0), (1, 0)]) for covariance in covariances]
        chances, signs = list(mean.factors), column_signs(problem, mean)
    plain = as_presented(problem, mean, signs, call.data, call.options, info)
    return BayesianLogisticCPTensor(
        plain,
        plain.offset,
        covariances=list(map(put, covariances)),
        inclusion_probabilities=list(map(put, chances)),
        **extras_of(plain),
    )
