"""Bayesian logistic CP decomposition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.bayesian_model import BayesianLogisticCPTensor
from .._core.checks import RandomState, check_choice
from .._core.notices import warn
from .._core.parameters import column_norms
from .._solvers.evidence import Posterior
from .._solvers.priors import PRIORS
from .._solvers.problem import Group
from .._solvers.subspaces import SvdMethod
from .._solvers.variational import fit_posterior
from ..exceptions import RankLimitWarning, ZeroComponentWarning
from .bounds import by_mode
from .options import Callback
from .presentation import column_signs, present
from .session import Session, fitting


def bayesian_logistic_parafac(
    tensor: Any,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: Any = "svd",
    *,
    prior: Any = "normal",
    mask: Any = None,
    fit_offset: bool = True,
    symmetric_modes: Any = None,
    main_effects: Any = False,
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 5e-4,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> Any:
    """Logistic CP decomposition that finds its own rank, sparsity and uncertainty.

    This is an empirical-Bayes variational fit, started from a ridge fit. The priors are
    learned, so there is no penalty to choose. Parameters not listed here are those of
    :func:`logistic_parafac`; the objective is minus the evidence bound.

    Parameters
    ----------
    rank : int
        An upper limit. Components that the data do not support are dropped.
    prior : {"normal", "spike_slab"}, or a list or dict of these by mode
        "spike_slab" lets loadings be exactly zero, at a learned rate. Modes that a dict
        leaves out are "normal".

    Returns
    -------
    model : BayesianLogisticCPTensor
        ``info.evidence_bound`` is a lower bound on the log evidence. If no component is
        supported, the model has a single one of zero weight.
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
    with fitting(dict(locals()), ("lbfgs",)) as session:
        names = _priors_by_group(prior, session)
        fit = fit_posterior(session.problem, session.plan, {g: PRIORS[n] for g, n in names.items()})
        n_kept = fit.posterior.by_mode()[0].rank
        info = session.info(session.problem, fit.status, fit.history, fit.objective) | {
            "evidence_bound": -fit.objective,
            "n_components": n_kept,
            "prior": [
                next(n for g, n in names.items() if m in g)
                for m in range(len(session.data.axes.shape))
            ],
        }
        if n_kept == 0:
            warn(
                "The data support no component, so the model has only its offset.",
                ZeroComponentWarning,
            )
        elif n_kept == session.plan.rank:
            warn(
                f"All {n_kept} components were kept. The data may support more: raise rank.",
                RankLimitWarning,
            )
        return session.hand_back(_present(fit.posterior, session, info))


def _priors_by_group(prior: Any, session: Session) -> dict[Group, str]:
    axes, names = session.data.axes, {}
    given = by_mode("prior", [prior] * len(axes.shape) if isinstance(prior, str) else prior, axes)
    for group in session.problem.groups:
        chosen = {check_choice("prior", given[mode], PRIORS) for mode in group if mode in given}
        if len(chosen) > 1:
            raise ValueError(f"Tied modes {group} share a factor, so they need the same prior.")
        names[group] = chosen.pop() if chosen else "normal"
    return names


def _present(
    posterior: Posterior, session: Session, info: Mapping[str, Any]
) -> BayesianLogisticCPTensor:
    problem, put = session.problem, session.data.placement.put
    posterior = posterior.components(posterior.moments()[0].heaviest_first())
    mean, covariances = posterior.moments()
    chances = [family.inclusion() for family in posterior.by_mode()]
    covariances = [covariance[:, :-1, :-1] for covariance in covariances]
    for mode, signs in enumerate(column_signs(problem, mean)):
        scales = np.append(
            signs / (column_norms(mean.factors[mode]) + 1e-100), np.ones(len(mean.effects))
        )
        covariances[mode] = covariances[mode] * scales * scales[:, None]
    if mean.rank == 0:  # TensorLy needs at least one column
        mean = replace(mean, factors=problem.null_model(1).factors)
        covariances = [np.pad(covariance, [(0, 0), (1, 0), (1, 0)]) for covariance in covariances]
        chances = list(mean.factors)
    plain = present(problem, mean, session.data, session.options, info)
    return BayesianLogisticCPTensor(
        plain,
        plain.offset,
        covariances=list(map(put, covariances)),
        inclusion_probabilities=list(map(put, chances)),
        **plain._extras(),
    )
