"""Sparse logistic CP decomposition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from .._core.checks import RandomState, check_choice, is_number
from .._solvers.fitting import fit_model
from .._solvers.problem import Problem
from .._solvers.sparsity import SPARSITY, Sparsity
from .._solvers.sparsity_path import choose_ratio
from .._solvers.subspaces import SvdMethod
from .bounds import sparsity_constraints
from .options import Callback
from .session import Session, fitting
from .structure import with_fusion, with_signs


def sparse_logistic_parafac(
    tensor: Any,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: Any = "svd",
    *,
    penalty: str = "l0",
    ratio: Any = None,
    bound: Any = None,
    solver: str = "joint",
    mask: Any = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    symmetric_modes: Any = None,
    main_effects: Any = False,
    link: str = "logit",
    non_negative: Any = False,
    fused: Mapping[Any, float] | None = None,
    fixed_modes: Any = None,
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 1e-5,
    normalize_factors: bool = True,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> Any:
    """Logistic CP decomposition with exact zeros in the factors.

    The objective, and every parameter not listed here, are those of
    :func:`logistic_parafac`.

    Parameters
    ----------
    penalty : {"l0", "l1"}
        "l0" limits the number of nonzero entries in each column, and "l1" the l1 norm
        of each unit-length column.
    ratio : float, list or dict, optional
        The limit as a fraction in (0, 1]: of a mode's size for "l0" (rounded down), of
        its square root for "l1". At least one entry is always allowed. Give one number
        for all modes that are not fixed or fused, a list by mode, or ``{mode: value}``
        to leave the other modes dense. A mode's value may be a list by component.
    bound : number, list or dict, optional
        The limit itself, in the same forms. With neither ``ratio`` nor ``bound``, a
        common ratio is chosen by AIC and reported as ``info.ratio``.
    solver : {"joint", "power"}
        "joint" tightens a dense fit, then refines all components together. "power" is
        the paper's MM-TTP for "l0" and MM-TSP for "l1".

    Returns
    -------
    model : LogisticCPTensor
        Column r obeys the r-th limit. If no fit is found whose weights also fall in
        that order, the limits decide the order.
    errors : list of float
        Only with ``return_errors=True``.

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.sparse_logistic_parafac(tensor, rank=2, bound={2: 4})
    >>> np.count_nonzero(model.factors[2], axis=0)
    array([4, 4])
    """
    with fitting(dict(locals()), ("joint", "power")) as session:
        kind = SPARSITY[check_choice("penalty", penalty, SPARSITY)]
        if ratio is not None and bound is not None:
            raise ValueError("ratio and bound both set the sparsity. Give only one of them.")
        session.problem = with_fusion(session.problem, fused, session.data.axes, solver)
        constrained = partial(_constrained, session, kind, non_negative)
        name, value, starts = "bound", bound, []
        if bound is None:
            name, value = "ratio", ratio
        if value is None:
            value, start = choose_ratio(partial(constrained, name), session.plan)
            starts = [start] if solver == "joint" else []
        session.problem = constrained(name, value)
        problem, fit = fit_model(session.problem, session.plan, starts)
        common_ratio = float(value) if name == "ratio" and is_number(value) else None
        return session.finish(
            problem, fit, penalty=penalty, ratio=common_ratio, bound=_bounds(problem)
        )


def _constrained(
    session: Session, kind: type[Sparsity], non_negative: Any, name: str, value: Any
) -> Problem:
    problem = session.problem
    free = [group for group in problem.groups if group not in problem.constraints]
    if not free:
        raise ValueError(
            "Every mode is fixed or fused, so none can be sparse. Use logistic_parafac."
        )
    sparse = sparsity_constraints(kind, name, value, session.data.axes, free, session.plan.rank)
    problem = replace(problem, constraints={**problem.constraints, **sparse})
    return with_signs(problem, non_negative, session.data.axes, session.plan.solver)


def _bounds(problem: Problem) -> list[list[float] | None]:
    """The limits by mode and component, in a form that ``bound`` accepts."""
    limits = {
        mode: constraint.bounds.tolist()
        for group, constraint in problem.sparsities().items()
        for mode in group
    }
    return [limits.get(mode) for mode in range(len(problem.cells.shape))]
