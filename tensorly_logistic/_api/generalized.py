"""Fit a CP decomposition to counts, ratings or real numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._models.generalized import GeneralizedCPTensor
from .._point.starts import SvdMethod
from .._util.checks import RandomState, is_auto
from .._util.types import Limits, Mode, ModelLike, Modes, Returning, TensorLike
from .arguments.options import Callback, Options
from .dense import dense_fit
from .family_call import Families, FamilyCall, fit_with_family
from .sparse import chosen_fit, limited_fit, refuse_fdr
from .stages import finished


@Returning(GeneralizedCPTensor)
def generalized_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    family: Families,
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
    varying: Mapping[Any, Mode] | None = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = "auto",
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
    family : str, families.Family, sequence or mapping
        "poisson", "negative_binomial", "binomial", "ordinal", "multinomial", "gaussian" or
        "gamma"; see :doc:`/counts`. For a family in each slice of ``along``, give a sequence of
        names, or a mapping from the slices' labels, in which "bernoulli" stands for 0s and 1s.
        "auto" chooses one for each column of a table; see :doc:`/mixed`.
    trials : int or array-like
        For "binomial". Like ``cell_weights``, it broadcasts to the tensor's shape.
    exposure : float or array-like, optional
        For "poisson" and "negative_binomial": multiplies each cell's mean.
    along : mode, optional
        Each slice of this mode gets its own offset, and its own dispersion or cut points, also
        under a single family. For a table with several families it is the columns by default.
        Under a single one it is by default the mode, if any, whose slices plainly differ in noise.
        For "multinomial" it is instead the mode over which the shares add up to 1.
    ratio, bound, fdr, penalty : optional
        As in :func:`sparse_logistic_parafac`, but factors are dense unless ``ratio`` or ``bound``
        is given. ``ratio="auto"`` chooses by evidence, as that function does by default.
    main_effects : "auto", bool or list of modes
        With ``ratio="auto"``, "auto" lets the evidence choose them. Otherwise it means none.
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
    by_evidence = is_auto(ratio) and bound is None
    options = Options.among(locals()).for_support(by_evidence)
    if penalty != "l0" and ratio is None and bound is None:
        raise ValueError("penalty needs ratio or bound. Use ratio='auto' to have them chosen.")

    def fit(call: FamilyCall) -> Any:
        call.constrain(non_negative, fused)
        if by_evidence:
            return finished(call, chosen_fit(call, penalty, fdr))
        refuse_fdr(fdr, "Give ratio='auto' and leave out bound")
        if ratio is None and bound is None:
            return finished(call, dense_fit(call))
        return finished(call, limited_fit(call, penalty, ratio, bound))

    return fit_with_family(fit, tensor, mask, options, family, along, (trials, exposure))
