"""Fit a logistic Tucker decomposition."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.tucker_tensor import validate_tucker_rank

from .._families.binary import Bernoulli
from .._forms.point import symmetrised
from .._forms.tucker import TuckerParameters, multiplied
from .._io.container import Data
from .._model.base import aligned_to, parameters_of
from .._model.kinds import as_model
from .._model.tucker import LogisticTuckerTensor
from .._objective.constraints import Constraint, RowLimit
from .._objective.problem import Problem, feasible_effects, sparsities
from .._objective.spec import Spec
from .._point.starts import SvdMethod, TuckerPlan
from .._util.checks import RandomState, as_list, check_core_size, check_integer, is_integer
from .._util.labels import Axes, Group, ModeTuple
from .._util.threads import threaded
from .._util.types import Mode, ModelLike, Modes, Returning, TensorLike
from .engines import dense_fit
from .run import Run, carried_out, grown, plan_for, unconstrained_problem
from .spec import (
    Callback,
    Control,
    check_spec,
    mode_groups,
    open_for_fit,
    read_under,
    ties_of,
    values_by_mode,
    with_solver,
)

RowBounds = int | Sequence[int | None] | Mapping[Any, int | None] | None


@Returning(LogisticTuckerTensor)
@threaded()
def logistic_tucker(
    tensor: TensorLike,
    rank: int | float | str | Sequence[int],
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    modes: Modes = None,
    shared_modes: Modes = None,
    symmetric_modes: Modes = None,
    bound: RowBounds = None,
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    varying: Mapping[Any, Mode] | None = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    main_effects: bool | Modes = False,
    link: str = "logit",
    solver: str = "auto",
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 1e-5,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> LogisticTuckerTensor | tuple[LogisticTuckerTensor, list[float]]:
    """Fit a Tucker decomposition to a binary tensor's log-odds.

    It minimises the negative log likelihood plus ``l2_reg / 2`` times the squared norms of the
    core and the factors, and then makes the factors orthonormal. Every parameter not listed
    here is that of :func:`logistic_parafac`.

    Parameters
    ----------
    rank : int, list of int, float or "same"
        One for each of ``modes``, or one for all, which a shorter mode caps at its size. A
        fraction or "same" is as in ``tucker``.
    init : {"svd", "random"}, TuckerTensor or (core, factors)
    modes : list of modes, optional
        The modes that get a factor, as in ``partial_tucker``. The others get an identity.
    shared_modes : pair of modes, optional
        They have one factor, and the core is free. With ``modes=(0, 1)`` and
        ``shared_modes=(0, 1)`` the model is RESCAL (Nickel, Tresp and Kriegel, 2011).
    symmetric_modes : tuple of modes, or list of such tuples, optional
        They have one factor, and the core is symmetric in them.
    bound : int, list or dict, optional
        The most rows of a factor that are not zero: for all factors, by mode, or as
        ``{mode: rows}``. Unlike zeros in single entries, these survive a rotation.
    solver : {"auto", "lbfgs"}
        These are the same.

    Returns
    -------
    model : LogisticTuckerTensor
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    ConvergenceWarning, ZeroComponentWarning

    Examples
    --------
    >>> core, factors = tlog.logistic_tucker(tlog.datasets.load_serology().tensor, (3, 2, 2))
    >>> core.shape, factors[0].shape
    ((3, 2, 2), (438, 3))
    """
    container = open_for_fit(tensor, 1)[0]
    ranks = read_ranks(rank, modes, container.axes)
    rank = max(ranks.values())
    control = Control(
        rank, n_iter_max, init, n_init, tol, random_state, verbose, return_errors, callback, svd
    )
    data, spec = read_under(Bernoulli(link), container, mask, cell_weights)
    symmetric_modes, shared_modes = ties_of(data, symmetric_modes, shared_modes)
    spec = check_spec(
        spec,
        data,
        covariates=covariates,
        varying=varying,
        l2_reg=l2_reg,
        fit_offset=fit_offset,
        symmetric_modes=symmetric_modes,
        shared_modes=(),
        main_effects=main_effects,
    )
    shared = _read_roles(shared_modes, spec, data.axes)
    spec = replace(spec, shared_modes=shared, factor_modes=tuple(sorted(ranks)))
    spec = with_solver(spec, data, control, solver, ["lbfgs"])
    return carried_out(dense_fit, _posed(data, spec, control, ranks, bound))


def _posed(
    data: Data, spec: Spec, control: Control, ranks: Mapping[int, int], bound: RowBounds
) -> Run:
    problem, init = unconstrained_problem(data, spec, control.rank, False), control.init
    blank = _blank_point(problem, ranks)
    uses_svd = isinstance(init, str) and init == "svd"
    if not isinstance(init, str):
        if (control.n_init or 1) > 1 or control.svd != "truncated_svd":
            raise ValueError("A given init is the only start. Leave n_init and svd unset.")
        init = _read_tucker_start(init, blank, problem, data.axes)
    if control.svd != "truncated_svd" and not uses_svd:
        raise ValueError("svd applies only to init='svd'. Leave it unset.")
    problem = replace(problem, constraints=_row_bounds(bound, blank, data.axes))
    rows = {m: int(each.bounds[0]) for g, each in sparsities(problem).items() for m in g}
    spec = replace(spec, bounds=tuple(map(rows.get, range(len(data.shape)))))
    plan = TuckerPlan(**vars(plan_for(data, spec, control, init)), blank=blank)
    return Run(data, spec, control, problem, plan)


def _read_roles(shared_modes: Any, spec: Spec, axes: Axes) -> ModeTuple:
    modes = axes.modes(shared_modes, "shared_modes")
    is_symmetric = any(mode in group for group in spec.symmetric_modes for mode in modes)
    if modes and (len(modes) != 2 or is_symmetric):
        raise ValueError("shared_modes needs exactly two modes, and neither in symmetric_modes.")
    mode_groups(modes, axes, "shared_modes")
    return modes


def read_ranks(rank: Any, modes: Any, axes: Axes) -> dict[int, int]:
    """Return the rank of each mode that gets a factor."""
    listed = range(len(axes.shape)) if modes is None else as_list(modes)
    if not axes.modes(listed, "modes"):
        raise ValueError("modes is empty. Name the modes that get a factor, or leave it out.")
    sizes = {(mode := axes.mode(key)): axes.shape[mode] for key in listed}
    if is_integer(rank):
        rank = [min(check_integer("rank", rank, 1), size) for size in sizes.values()]
    elif (isinstance(rank, str) and rank == "same") or (isinstance(rank, float) and 0 < rank <= 1):
        fixed = [mode for mode in range(len(axes.shape)) if mode not in sizes]
        wanted = validate_tucker_rank(axes.shape, rank, fixed_modes=fixed or None)
        rank = [int(np.clip(wanted[mode], 1, size)) for mode, size in sizes.items()]
    ranks = as_list(rank)
    if len(ranks) != len(sizes) or not all(
        is_integer(r) and 1 <= r <= size for r, size in zip(ranks, sizes.values(), strict=True)
    ):
        raise ValueError(
            f"rank must be an integer, 'same', a fraction up to 1, or an integer for each of the "
            f"modes {list(sizes)}, from 1 to its size in {list(sizes.values())}; not {rank!r}."
        )
    by_modes = dict(zip(sizes, map(int, ranks), strict=True))
    shape = [by_modes.get(mode, size) for mode, size in enumerate(axes.shape)]
    check_core_size(math.prod(shape), sum(n * r for n, r in zip(axes.shape, shape, strict=True)))
    return by_modes


def check_tied_ranks(groups: Iterable[Group], ranks: Mapping[int, int]) -> None:
    """Refuse ranks that differ between modes with one factor."""
    for group in groups:
        if len(group) > 1 and (group[0] not in ranks or len(set(map(ranks.get, group))) > 1):
            raise ValueError(
                f"Modes {tuple(group)} share a factor, so all must be in modes, with one rank."
            )


def _blank_point(problem: Problem, ranks: Mapping[int, int]) -> TuckerParameters:
    check_tied_ranks(problem.groups, ranks)
    null = problem.null_model(0)
    factors = [
        np.zeros((n, ranks[m])) if m in ranks else np.eye(n) for m, n in enumerate(null.shape)
    ]
    return TuckerParameters(
        0.0,
        factors,
        null.effects,
        cores=[np.zeros([factor.shape[1] for factor in factors])],
        groups=[group for group in problem.groups if group[0] in ranks],
        symmetric=[g for g in problem.groups if len(g) > 1 and g is not problem.shared],
    )


def _row_bounds(bound: Any, blank: TuckerParameters, axes: Axes) -> dict[Group, Constraint]:
    """Return each factor's limit on its nonzero rows. One number covers all factors."""
    if is_integer(bound):
        bound = {mode: min(bound, axes.shape[mode]) for mode in blank.free_modes}
    limits: dict[Group, int] = {}
    for mode, count in ({} if bound is None else values_by_mode("bound", bound, axes)).items():
        size, rank = blank.factors[mode].shape
        group = next((group for group in blank.groups if mode in group), None)
        if group is None:
            raise ValueError(
                f"Mode {mode} has no factor. Add it to modes, or leave it out of bound."
            )
        if not is_integer(count) or not rank <= count <= size:
            raise ValueError(
                f"bound {count!r} is infeasible for mode {mode}: give a number of rows from its "
                f"rank, {rank}, to its size, {size}."
            )
        if limits.setdefault(group, count) != count:
            raise ValueError(f"Modes {tuple(group)} have one factor, so they need the same bound.")
    return {group: RowLimit(np.array([float(count)])) for group, count in limits.items()}


def _read_tucker_start(
    init: Any, blank: TuckerParameters, problem: Problem, axes: Axes
) -> TuckerParameters:
    model = as_model(init, "init")
    if not isinstance(model, LogisticTuckerTensor):
        raise TypeError("init must be 'svd', 'random', a TuckerTensor or a (core, factors) pair.")
    given = parameters_of(
        model if model.labels is None else aligned_to(grown(model, axes, ()), axes)
    )
    core, factors = given.cores[0], list(given.factors)
    for mode in set(range(core.ndim)) - set(blank.free_modes) if given.shape == axes.shape else ():
        core, factors[mode] = multiplied(core, factors[mode], [mode]), blank.factors[mode]
    if (given.shape, core.shape) != (axes.shape, blank.core.shape):
        raise ValueError(
            f"init has shape {given.shape} and rank {core.shape}, but this fit needs shape "
            f"{axes.shape} and rank {blank.core.shape}."
        )
    if not all(np.isfinite(part).all() for part in given.columns()):
        raise ValueError("init holds NaN or infinite values. Give a finite start, or init='svd'.")
    if not all(np.allclose(factors[g[0]], factors[m], atol=1e-5) for g in blank.groups for m in g):
        raise ValueError("Tied or shared modes have different factors in init. Give them the same.")
    effects = {mode: given.effects.get(mode, zero) for mode, zero in blank.effects.items()}
    has_offset = init is model and problem.fit_offset
    return replace(
        blank,
        offset=given.offset if has_offset else problem.null_model(0).offset,
        factors=factors,
        effects=feasible_effects(problem, effects),
        cores=[symmetrised(core, blank.symmetric)],
    ).balanced()
