"""Fit a CP decomposition to counts, ratings or real numbers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from .._families.custom import Family
from .._models.generalized import GeneralizedCPTensor
from .._tuning.subspaces import SvdMethod
from .._tuning.turns import solve_and_learn
from .._util.checks import RandomState
from .._util.types import Limits, Mode, ModelLike, Modes, Returning, TensorLike
from .arguments.options import Callback, Options
from .call import fitting
from .family_call import FamilyCall, overdispersion
from .sparse import chosen_fit, limited_fit, refuse_fdr


@Returning(GeneralizedCPTensor)
def generalized_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    family: str | Family,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
    along: Mode | None = None,
    ratio: str | Limits = None,
    bound: Limits = None,
    fdr: float | None = None,
    penalty: str = "l0",
    solver: str = "auto",
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = False,
    non_negative: bool | Modes = False,
    fused: Mapping[Any, float] | None = None,
    fixed_modes: Modes = None,
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 1e-5,
    normalize_factors: bool = True,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> GeneralizedCPTensor | tuple[GeneralizedCPTensor, list[float]]:
    """Fit a CP decomposition to counts, ratings or real numbers, through a family's link.

    The objective, and every parameter not listed here, are those of :func:`logistic_parafac`.
    A family's dispersion or cut points are learned with the factors.

    Parameters
    ----------
    family : str or families.Family
        "poisson", "negative_binomial", "binomial", "ordinal", "multinomial", "gaussian" or
        "gamma". See :doc:`/counts`.
    trials : int or array-like
        For "binomial". Like ``cell_weights``, it broadcasts to the tensor's shape.
    exposure : float or array-like, optional
        For "poisson" and "negative_binomial": multiplies each cell's mean.
    along : mode
        For "multinomial": the mode over which the shares add up to 1.
    ratio, bound, fdr, penalty : optional
        As in :func:`sparse_logistic_parafac`, but factors are dense unless ``ratio`` or ``bound``
        is given. ``ratio="auto"`` chooses by evidence, as that function does by default.
    solver : {"auto", "lbfgs"}
        These are the same.

    Returns
    -------
    model : GeneralizedCPTensor
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    ConvergenceWarning, ZeroComponentWarning, DispersionWarning

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(np.exp(1 + np.outer(rng.normal(size=40), np.linspace(-1, 1, 30))))
    >>> tlog.generalized_parafac(counts, 1, "poisson").mean().shape
    (40, 30)
    """
    options = Options.among(locals())
    if penalty != "l0" and ratio is None and bound is None:
        raise ValueError("penalty needs ratio or bound. Use ratio='auto' to have them chosen.")
    kind = partial(FamilyCall, family, along, (trials, exposure))
    with fitting(tensor, mask, options, ["lbfgs"], kind) as call:
        call.constrain(non_negative, fused)
        if isinstance(ratio, str) and ratio == "auto" and bound is None:
            solved, search, settings = chosen_fit(call, penalty, fdr)
        else:
            refuse_fdr(fdr, "Give ratio='auto' and leave out bound")
            solved, search, settings = (
                solve_and_learn(call.problem, call.plan)
                if ratio is None and bound is None
                else limited_fit(call, penalty, ratio, bound)
            )
        settings |= overdispersion(solved, search.fit.point)
        return call.finish(solved, search, **settings)
