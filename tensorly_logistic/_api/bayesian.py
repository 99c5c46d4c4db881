"""Fit a Bayesian CP decomposition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from .._models.bayesian import BayesianCPTensor, BayesianLogisticCPTensor
from .._point.starts import SvdMethod
from .._util.checks import RandomState
from .._util.types import Mode, ModelLike, Modes, Returning, TensorLike
from .arguments.options import Callback, Options
from .call import fitting
from .family_call import Families, fit_with_family
from .posterior_fit import allows_zeros, bayesian_model


@Returning(BayesianLogisticCPTensor)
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
    options = Options.among(locals() | {"with_posterior": True}).for_support(allows_zeros(prior))
    sides = {"features": features, "similarity": similarity, "positions": positions}
    with fitting(tensor, mask, options, ("lbfgs",)) as call:
        return bayesian_model(call, prior, sides)


@Returning(BayesianCPTensor)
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
    options = Options.among(locals() | {"with_posterior": True}).for_support(allows_zeros(prior))
    if isinstance(family, str) and family == "multinomial":
        raise ValueError(
            "bayesian_parafac has no multinomial family. Use family='poisson' with each fibre's "
            "total as exposure, or generalized_parafac."
        )
    sides = {"features": features, "similarity": similarity, "positions": positions}
    fit = partial(bayesian_model, prior=prior, sides=sides)
    return fit_with_family(fit, tensor, mask, options, family, along, (trials, exposure))
