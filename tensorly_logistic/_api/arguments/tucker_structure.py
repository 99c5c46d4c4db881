"""Read a Tucker fit's ranks, modes, bounds and start."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.tucker_tensor import validate_tucker_rank

from ..._forms.point import SharedRoles
from ..._forms.tucker import TuckerParameters, multiplied, symmetrised
from ..._models.base import aligned_to, parameters_of
from ..._models.cp import as_model
from ..._models.tucker import LogisticTuckerTensor
from ..._objective.constraints import Constraint, Rows
from ..._objective.problem import Group, Problem, feasible_effects
from ..._util.checks import as_list, check_core_size, check_integer, is_integer
from ..._util.labels import Axes
from .bounds import by_mode
from .given_start import grown
from .options import mode_groups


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


def with_roles(problem: Problem, shared_modes: Any, axes: Axes) -> Problem:
    if not (modes := axes.modes(shared_modes, "shared_modes")):
        return problem
    if len(modes) != 2 or any((mode,) not in problem.groups for mode in modes):
        raise ValueError("shared_modes needs exactly two modes, and neither in symmetric_modes.")
    mode_groups(modes, axes, "shared_modes")
    groups = [SharedRoles(modes), *(group for group in problem.groups if group[0] not in modes)]
    return replace(problem, groups=tuple(sorted(groups)))


def check_tied_ranks(groups: Iterable[Group], ranks: Mapping[int, int]) -> None:
    """Refuse ranks that differ between modes with one factor."""
    for group in groups:
        if len(group) > 1 and (group[0] not in ranks or len(set(map(ranks.get, group))) > 1):
            raise ValueError(
                f"Modes {tuple(group)} share a factor, so all must be in modes, with one rank."
            )


def blank_point(problem: Problem, ranks: Mapping[int, int]) -> TuckerParameters:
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


def row_bounds(bound: Any, blank: TuckerParameters, axes: Axes) -> dict[Group, Constraint]:
    """Return each factor's limit on its nonzero rows. One number covers all factors."""
    if is_integer(bound):
        bound = {mode: min(bound, axes.shape[mode]) for mode in blank.free_modes}
    limits: dict[Group, int] = {}
    for mode, count in ({} if bound is None else by_mode("bound", bound, axes)).items():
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
    return {group: Rows(np.array([float(count)])) for group, count in limits.items()}


def read_tucker_start(
    init: Any, blank: TuckerParameters, problem: Problem, axes: Axes
) -> TuckerParameters:
    if not isinstance(model := as_model(init, "init"), LogisticTuckerTensor):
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
