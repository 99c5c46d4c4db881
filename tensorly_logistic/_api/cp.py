"""Fit CP decompositions: dense or sparse, to 0s and 1s or under another family."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scipy.special import expit

from .._families.binary import LINKS, Bernoulli
from .._model.kinds import GeneralizedCPTensor, LogisticCPTensor
from .._point.starts import SvdMethod
from .._util.checks import RandomState, check_number
from .._util.threads import threaded
from .._util.types import Limits, Mode, ModelLike, Modes, Returning, TensorLike
from .engines import dense_fit, is_by_evidence, sparse_fit
from .finish import with_own_noise
from .run import Run, carried_out, posed
from .spec import (
    AS_PUBLISHED,
    Callback,
    Control,
    Families,
    check_spec,
    open_for_fit,
    read_under,
    read_under_named,
    with_solver,
)

PointEstimate = LogisticCPTensor | tuple[LogisticCPTensor, list[float]]


@Returning(LogisticCPTensor)
@threaded()
def logistic_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    solver: str = "auto",
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    varying: Mapping[Any, Mode] | None = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = False,
    link: str = "logit",
    non_negative: bool | Modes = False,
    fused: Mapping[Any, float] | None = None,
    fixed_modes: Modes = None,
    max_logit: float | None = None,
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 1e-5,
    normalize_factors: bool = True,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> PointEstimate:
    r"""Fit a CP decomposition to a binary tensor's log-odds.

    Cells are Bernoulli with log-odds :math:`\mu + \sum_r d_r\, u_r \circ v_r \circ \dots`.
    For a tensor of order :math:`N`, every solver but "stochastic" minimises the negative log
    likelihood plus :math:`\frac{\lambda N}{2} \sum_r d_r^{2/N}`, where :math:`\lambda` is
    ``l2_reg``: a ridge on the factors with each weight spread evenly over the modes.

    Parameters
    ----------
    tensor : array-like
        Zeros and ones, of order 2 or more. NaN marks a missing cell.
    rank : int, float or "same"
        The number of components. As in ``parafac``, a fraction up to 1, or "same" for 1,
        asks for that many parameters for each cell.
    n_iter_max : int
        The most iterations of the final fit. It also caps each preparatory fit.
    init : {"svd", "random"}, CPTensor or (weights, factors)
        The start. A given one is not modified. A labelled one may lack some of the tensor's
        slices, which then start at zero.
    solver : {"auto", "lbfgs", "stochastic", "als", "power", "irls"}
        "auto" is "lbfgs", or for large graphs "stochastic": minibatch steps under a penalty
        that follows each slice's number of ones, as :doc:`/graphs` describes. "als" and
        "power" are the paper's MM-ALS and MM-TP, and "irls" is the block relaxation of Wang
        and Li (2020).
    mask : array-like, optional
        1 where a cell is observed. Whatever lies under a 0 is ignored.
    cell_weights : array-like, optional
        Multiplies each cell's loss, so that a weight of 2 counts it twice and 0 leaves it out.
        It broadcasts to the tensor's shape, and a labelled one is aligned to it.
    covariates : dict, optional
        ``{name: array}``. Each broadcasts like ``cell_weights``, and adds a coefficient times its
        value to the predictor; see :doc:`/side`. It may be NaN where the tensor is missing.
    varying : dict, optional
        ``{name: mode}`` gives that covariate a coefficient for each slice of the mode, drawn from a
        normal distribution whose mean and variance are learned. The mode gets main effects too.
    l2_reg : "auto" or float
        "auto" picks the penalty that best predicts some cells set aside, and reports it
        as ``info.l2_reg``. Slices with fewer cells than usual are then shrunk towards the others,
        except by "als", "power" and "irls". 0 is plain maximum likelihood, which often diverges.
    fit_offset : bool
        Whether to fit :math:`\mu` or hold it at zero.
    symmetric_modes : tuple of modes, or list of such tuples, optional
        Modes that share one factor matrix. The data need not be symmetric.
    shared_modes : pair of modes, optional
        Two modes that list the same entities, in relations that may be directed. The
        second's factor is the first's with its columns swapped in pairs; see :doc:`/models`.
    main_effects : bool or list of modes
        Add a centred effect for each slice of these modes, under a ridge of 1, so that
        the components hold interactions. Tied modes share theirs.
    link : {"logit", "probit"}
        The offset, weights and main effects are on this scale; ``logits()`` always
        gives log-odds.
    non_negative : bool or list of modes
        Keep these modes' loadings at or above zero.
    fused : dict, optional
        ``{mode: strength}`` makes an ordered mode's factors piecewise constant. It adds
        the strength times each component's weight times its column's total variation.
    fixed_modes : list of modes, optional
        Modes whose factors stay as in ``init``, apart from normalisation. Components
        then keep their order. If all are fixed, only weights, offset and effects are fitted.
    max_logit : float, optional
        For "irls": steps are shortened so that no cell's log-odds exceed this in size.
    n_init : int, optional
        The number of starts, of which the best is kept. The default is 1, but for
        "power" 10 to 30 rank-one starts, depending on the rank.
    svd : {"truncated_svd", "symeig_svd", "randomized_svd"} or callable
        How the "svd" start finds singular vectors: from Gram matrices for modes of up
        to 256 and by sketching beyond, always from Gram matrices, or always by a quick
        sketch. A function like ``tensorly.truncated_svd`` is given that Gram matrix or
        sketch. "power" has rank-one starts of its own.
    tol : float or None
        Stop when the objective's relative gain per iteration falls below this. With
        None or 0, only ``n_iter_max`` and rounding error stop the fit.
    normalize_factors : bool
        If False, the weights are ones and the factors carry the scale.
    random_state : int, Generator or RandomState, optional
        By default results repeat from call to call, unless ``init="random"``.
    verbose : int
        1 shows a progress bar.
    return_errors : bool
        Whether to return the objective after each iteration too.
    callback : callable, optional
        Called as ``callback(model, objective)`` after each iteration of the final fit,
        which stops if it returns True.

    Returns
    -------
    model : LogisticCPTensor
        After "lbfgs" has converged from its own start, it checks the residual for a better
        optimum. ``info.exchanges`` lists what that changed, and ``info.rank_too_low`` says
        whether a term above noise is left. For a stochastic fit's ``info.unlisted_share``,
        see :doc:`/graphs`.
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    ConvergenceWarning, ZeroComponentWarning, EmptySliceWarning, MainEffectsWarning

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.logistic_parafac(tensor, rank=2)
    >>> model.probabilities().shape
    (438, 6, 11)
    """
    container, rank = open_for_fit(tensor, rank)
    control = Control(
        rank,
        n_iter_max,
        init,
        n_init,
        tol,
        random_state,
        verbose,
        return_errors,
        callback,
        svd,
        normalize_factors,
    )
    data, spec = read_under(Bernoulli(link), container, mask, cell_weights)
    spec = check_spec(
        spec,
        data,
        covariates=covariates,
        varying=varying,
        l2_reg=l2_reg,
        fit_offset=fit_offset,
        symmetric_modes=symmetric_modes,
        shared_modes=shared_modes,
        main_effects=main_effects,
        non_negative=non_negative,
        fused=fused,
        fixed_modes=fixed_modes,
    )
    spec = with_solver(spec, data, control, solver, ("lbfgs", *AS_PUBLISHED, "stochastic"))
    return carried_out(dense_fit, _with_max_logit(posed(data, spec, control), max_logit))


def _with_max_logit(run: Run, max_logit: float | None) -> Run:
    if max_logit is None:
        return run
    if run.spec.solver != "irls":
        raise ValueError("max_logit needs solver='irls'. Other solvers rely on l2_reg.")
    chance = expit(-check_number("max_logit", max_logit, 0.01, 500))
    limit = -LINKS[run.spec.family.link].predictor(chance)
    return replace(run, problem=replace(run.problem, max_predictor=limit))


@Returning(LogisticCPTensor)
@threaded()
def sparse_logistic_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    penalty: str = "l0",
    ratio: str | Limits = None,
    bound: Limits = None,
    fdr: float | None = None,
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
    link: str = "logit",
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
) -> PointEstimate:
    """Fit a logistic CP decomposition with exact zeros in the factors.

    By default the evidence chooses which loadings are zero, as :doc:`/sparse` describes, and
    ``rank`` is an upper limit of at most 128: spare components come back as zeros. With ``ratio``
    or ``bound`` the objective is that of :func:`logistic_parafac`, as are all parameters not
    listed here.

    Parameters
    ----------
    penalty : {"l0", "l1"}
        "l0" limits the number of nonzero entries in each column, and "l1" the l1 norm
        of each unit-length column. "joint" keeps to the support that soft thresholding of
        a dense fit gives, since the optimum under an l1 limit has few zeros.
    ratio : float, list, dict, "auto" or "common", optional
        The limit as a fraction in (0, 1]: of a mode's size for "l0" (rounded down), of
        its square root for "l1". At least one entry is always allowed. Give one number
        for all modes that are not fixed or fused, a list by mode, or ``{mode: value}``
        to leave the other modes dense. A mode's value may be a list by component.
        "auto" lets the evidence choose each loading, and "common" chooses one ratio for all
        modes by AIC, as the paper does.
    bound : number, list or dict, optional
        The limit itself, in the same forms. With neither ``ratio`` nor ``bound``, "joint" takes
        ``ratio="auto"``, alike for both penalties, and "power" takes ``ratio="common"``.
    fdr : float, optional
        Members are the slices that are more likely in than out. With ``fdr``, the least likely of
        those go too, until the expected false share of all the model's members is at most this.
        It excludes given limits.
    main_effects : "auto", bool or list of modes
        "auto" gives them to the modes whose effects the evidence pays for. With given limits
        or "power" it means none. False is the paper's model.
    n_init : int, optional
        If the evidence chooses, this is the number of searches whose probabilities are averaged.
        By default there are two, and a third if those disagree.
    solver : {"auto", "joint", "power"}
        "joint", which "auto" stands for, tightens a dense fit, then refines all components
        together. "power" is the paper's MM-TTP for "l0" and MM-TSP for "l1".

    Returns
    -------
    model : LogisticCPTensor
        Column r obeys the r-th limit. If no fit is found whose weights also fall in
        that order, the limits decide the order. ``info.bound`` holds the limits, and
        ``info.ratio`` the common ratio or, by default, the share of loadings that are kept.
        A default fit has ``inclusion_probabilities``.
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    RankLimitWarning
        If the evidence had a use for all ``rank`` components.
    ZeroComponentWarning
        If it had a use for none.

    Examples
    --------
    >>> data = tlog.datasets.simulate((40, 30, 30), 1, weights=150, ratio=0.25, random_state=0)
    >>> model = tlog.sparse_logistic_parafac(data.tensor, rank=3)
    >>> int(np.count_nonzero(model.weights))
    1
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.sparse_logistic_parafac(tensor, rank=2, bound={2: 4})
    >>> np.count_nonzero(model.factors[2], axis=0)
    array([4, 4])
    """
    if ratio is None and bound is None:
        ratio = "common" if solver == "power" else "auto"
    by_evidence = is_by_evidence(ratio, bound, fdr)
    if by_evidence and solver == "power":
        raise ValueError("solver='power' does not support ratio='auto'. Use the default solver.")
    container, rank = open_for_fit(tensor, rank, by_evidence)
    control = Control(
        rank,
        n_iter_max,
        init,
        n_init,
        tol,
        random_state,
        verbose,
        return_errors,
        callback,
        svd,
        normalize_factors,
    )
    data, spec = read_under(Bernoulli(link), container, mask, cell_weights)
    spec = check_spec(
        spec,
        data,
        covariates=covariates,
        varying=varying,
        l2_reg=l2_reg,
        fit_offset=fit_offset,
        symmetric_modes=symmetric_modes,
        shared_modes=shared_modes,
        main_effects=main_effects,
        non_negative=non_negative,
        fused=fused,
        fixed_modes=fixed_modes,
        by_evidence=by_evidence,
    )
    spec = with_solver(spec, data, control, solver, ("joint", "power"))
    return sparse_fit(posed(data, spec, control, by_evidence), penalty, ratio, bound, fdr)


@Returning(GeneralizedCPTensor)
@threaded()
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
        "poisson", "negative_binomial", "binomial", "ordinal", "multinomial", "gaussian", "gamma",
        or "bernoulli" for 0s and 1s; see :doc:`/counts`. For a family in each slice of ``along``,
        give a sequence of names, or a mapping from the slices' labels. Those may also be
        "quantile", for numbers of any shape, and "categorical", for unordered values.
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
    by_evidence, is_dense = is_by_evidence(ratio, bound, fdr), ratio is None and bound is None
    if penalty != "l0" and is_dense:
        raise ValueError("penalty needs ratio or bound. Use ratio='auto' to have them chosen.")
    container, rank = open_for_fit(tensor, rank, by_evidence)
    control = Control(
        rank,
        n_iter_max,
        init,
        n_init,
        tol,
        random_state,
        verbose,
        return_errors,
        callback,
        svd,
        normalize_factors,
    )

    def fit(along: Mode | None) -> Any:
        data, spec = read_under_named(
            family, container, mask, cell_weights, along=along, trials=trials, exposure=exposure
        )
        spec = check_spec(
            spec,
            data,
            covariates=covariates,
            varying=varying,
            l2_reg=l2_reg,
            fit_offset=fit_offset,
            symmetric_modes=symmetric_modes,
            shared_modes=shared_modes,
            main_effects=main_effects,
            non_negative=non_negative,
            fused=fused,
            fixed_modes=fixed_modes,
            by_evidence=by_evidence,
        )
        run = posed(data, with_solver(spec, data, control, solver, ["lbfgs"]), control, by_evidence)
        if is_dense:
            return carried_out(dense_fit, run)
        return sparse_fit(run, penalty, ratio, bound, fdr)

    return with_own_noise(fit, along)
