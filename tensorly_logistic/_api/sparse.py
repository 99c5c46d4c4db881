"""Fit a sparse logistic CP decomposition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._forms.point import Parameters, as_in_mode, unit_columns
from .._models.cp import LogisticCPTensor
from .._objective.constraints import L1, SPARSITY, L1OnSupport, Sparsity
from .._objective.problem import Group, Problem, sparsities, with_sparsity
from .._point.fit import fit_model
from .._point.nuisance import Solution, solve_and_learn
from .._point.sparsity import bounded_by_supports, choose_ratio, share_of_loadings
from .._point.starts import SearchPlan, SvdMethod
from .._util.checks import RandomState, check_choice, check_number, is_number
from .._util.types import Limits, Mode, ModelLike, Modes, Returning, TensorLike
from .arguments.bounds import sparsity_constraints
from .arguments.options import Callback, Options
from .call import FitCall, PointEstimate, fitting
from .sparse_by_evidence import fit_by_evidence
from .stages import Estimate, finished


@Returning(LogisticCPTensor)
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
    ratio : float, list, dict or "common", optional
        The limit as a fraction in (0, 1]: of a mode's size for "l0" (rounded down), of
        its square root for "l1". At least one entry is always allowed. Give one number
        for all modes that are not fixed or fused, a list by mode, or ``{mode: value}``
        to leave the other modes dense. A mode's value may be a list by component.
        "common" chooses one ratio for all modes by AIC, as the paper does.
    bound : number, list or dict, optional
        The limit itself, in the same forms. With neither ``ratio`` nor ``bound``, "joint"
        chooses by evidence, alike for both penalties, and "power" takes ``ratio="common"``.
    fdr : float, optional
        Members are the slices that are more likely in than out. With ``fdr``, the least likely of
        those go too, until the expected false share of all the model's members is at most this.
        It excludes ``ratio`` and ``bound``.
    main_effects : "auto", bool or list of modes
        "auto" gives them to the modes whose effects the evidence pays for. With ``ratio``,
        ``bound`` or "power" it means none. False is the paper's model.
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
    by_evidence = ratio is None and bound is None and solver != "power"
    options = Options.among(locals()).for_support(by_evidence)
    with fitting(tensor, mask, options, ("joint", "power")) as call:
        call.constrain(non_negative, fused)
        if by_evidence:
            return finished(call, chosen_fit(call, penalty, fdr))
        refuse_fdr(fdr, "Leave out ratio, bound and solver='power'")
        return finished(call, limited_fit(call, penalty, ratio, bound))


def refuse_fdr(fdr: float | None, fix: str) -> None:
    if fdr is not None:
        raise ValueError(
            f"fdr needs a fit that chooses its support by evidence. {fix}, or leave out fdr."
        )


def _free_groups(problem: Problem) -> list[Group]:
    taken = [g for g, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    if not (free := [group for group in problem.groups if group not in taken]):
        raise ValueError(
            "Every mode is fixed or fused, so none can be sparse. Use logistic_parafac."
        )
    return free


def chosen_fit(call: FitCall, penalty: str, fdr: float | None) -> Estimate:
    """Return the fit whose support the evidence chooses, with the limits that describe it."""
    kind, free = SPARSITY[check_choice("penalty", penalty, SPARSITY)], _free_groups(call.problem)
    fdr = None if fdr is None else check_number("fdr", fdr, 0, 1)
    estimate = fit_by_evidence(call.problem, call.plan, free, fdr)
    estimate.info |= {"penalty": penalty, "ratio": share_of_loadings(estimate.point, free)}

    def bounds(final: Parameters) -> Any:
        return _bounds(bounded_by_supports(estimate.problem, final, free), final, kind)

    return replace(estimate, bounds=bounds)


def limited_fit(call: FitCall, penalty: str, ratio: Any, bound: Any) -> Estimate:
    """Return the fit under given limits, or under the best common ratio."""
    kind = SPARSITY[check_choice("penalty", penalty, SPARSITY)]
    kind = L1OnSupport if kind is L1 and call.plan.solver != "power" else kind
    if ratio is not None and bound is not None:
        raise ValueError("ratio and bound both set the sparsity. Give only one of them.")
    solve = partial(_limited, call, kind, ratio, bound)
    solved, search, findings = solve_and_learn(call.problem, call.plan, solve)
    bounds = partial(_bounds, solved, kind=kind)
    return Estimate(solved, search, {"penalty": penalty} | findings, bounds=bounds)


def _limited(
    call: FitCall, kind: type[Sparsity], ratio: Any, bound: Any, problem: Problem, plan: SearchPlan
) -> Solution:
    axes, is_joint = call.data.axes, plan.solver != "power"
    free, starts = _free_groups(problem), []

    def limited(name: str, value: Any) -> Problem:
        return with_sparsity(
            problem, sparsity_constraints(kind, name, value, axes, free, plan.rank)
        )

    if bound is None and (ratio is None or isinstance(ratio, str)):
        check_choice("ratio", ratio or "common", ["common"])
        ratio, start = choose_ratio(partial(limited, "ratio"), plan)
        starts = [start] if is_joint else []
    call.problem = limited("ratio", ratio) if bound is None else limited("bound", bound)
    share = float(cast(float, ratio)) if is_number(ratio) else None
    return *fit_model(call.problem, plan, starts), {"ratio": share}


def _bounds(problem: Problem, point: Parameters, kind: type[Sparsity]) -> list[list[float] | None]:
    """Return the limits by mode and component, in a form that ``bound`` accepts."""
    limits: dict[int, list[float]] = {}
    for group, constraint in sparsities(problem).items():
        bounds = constraint.bounds
        if not isinstance(constraint, kind):  # a support counts loadings, whatever the penalty
            bounds = np.abs(unit_columns(point.factors[group[0]])).sum(axis=0).clip(1)
        limits |= {mode: as_in_mode(group, mode, bounds).tolist() for mode in group}
    return [limits.get(mode) for mode in range(len(point.shape))]
