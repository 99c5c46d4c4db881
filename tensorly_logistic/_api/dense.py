"""Fit a logistic CP decomposition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from scipy.special import expit

from .._families.binary import LINKS
from .._models.cp import LogisticCPTensor
from .._point.nuisance import solve_and_learn
from .._point.rounds import fit_by_minibatches
from .._point.search import SearchResult
from .._point.starts import SvdMethod
from .._util.checks import RandomState, check_number
from .._util.types import Mode, ModelLike, Modes, Returning, TensorLike
from .arguments.options import Callback, Options
from .call import FitCall, PointEstimate, fitting
from .dense_by_evidence import needs_evidence, posterior_mean
from .stages import Estimate, finished


@Returning(LogisticCPTensor)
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
        whether a term above noise is left. For what a stochastic fit's probabilities mean, and
        ``info.unlisted_share``, see :doc:`/graphs`.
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
    options = Options.among(locals())
    with fitting(tensor, mask, options, ("lbfgs", "als", "power", "irls", "stochastic")) as call:
        if max_logit is not None:
            if solver != "irls":
                raise ValueError("max_logit needs solver='irls'. Other solvers rely on l2_reg.")
            chance = expit(-check_number("max_logit", max_logit, 0.01, 500))
            call.problem = replace(call.problem, max_predictor=-LINKS[link].predictor(chance))
        call.constrain(non_negative, fused)
        return finished(call, dense_fit(call))


def dense_fit(call: FitCall) -> Estimate:
    """Return the fit without limits on sparsity."""
    if needs_evidence(call.problem, call.plan):
        problem, search = posterior_mean(call.problem, call.plan)
        return Estimate(problem, search, rank_used=search.fit.point.rank_in_use())
    if call.plan.solver != "stochastic":
        return Estimate(*solve_and_learn(call.problem, call.plan))
    problem, fit, scaling = fit_by_minibatches(call.problem, call.plan, call.data.placement)
    record = {} if scaling is None else {"calibration": scaling}
    return Estimate(problem, SearchResult(fit, []), record=record)
