"""Turn users' options into a problem and a plan."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..._families.base import Family
from ..._forms.point import Parameters, SharedModes, unit_columns
from ..._io.container import Data
from ..._io.covariates import Covariates, read_varying, unfitted, with_varying
from ..._models.fit_record import Ridge
from ..._objective.constraints import Constraint, FixedDirections
from ..._objective.problem import Group, Problem
from ..._objective.spec import with_covariates
from ..._point.lbfgs import Stopping
from ..._point.starts import SVD_METHODS, SearchPlan, SvdMethod
from ..._util.checks import (
    RandomState,
    as_list,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    is_auto,
    is_integer,
    is_number,
    seed_from,
)
from ..._util.labels import Axes, same_labels
from .given_start import read_start, start_parameters
from .structure import flagged_groups, groups_touching

Callback = Callable[[Any, float], bool | None]


@dataclass(frozen=True)
class Options:
    """These are the options that all fits share, as the user gave them."""

    rank: Any
    n_iter_max: int
    init: Any
    fit_offset: bool
    symmetric_modes: Any
    main_effects: Any
    n_init: int | None
    svd: SvdMethod
    tol: float | None
    random_state: RandomState
    verbose: int
    return_errors: bool
    callback: Callback | None
    solver: str = "lbfgs"
    l2_reg: float | str = "auto"
    fixed_modes: Any = None
    normalize_factors: bool = True
    link: str = "logit"
    shared_modes: Any = None
    fused: Any = None
    cell_weights: Any = None
    covariates: Any = None
    varying: Any = None
    with_posterior: bool = False
    chooses_effects: bool = False  # in the modes that ``main_effects`` does not name

    def for_support(self, by_evidence: bool) -> Options:
        """Return the options of a fit that may be sparse, in which "auto" has its meaning."""
        options = replace(self, with_posterior=self.with_posterior or by_evidence)
        if is_auto(self.main_effects):
            return replace(options, main_effects=False, chooses_effects=by_evidence)
        return options

    def with_main_effect(self, mode: int, axes: Axes) -> Options:
        """Return the options with a main effect in this mode too."""
        given = self.main_effects
        if isinstance(given, (bool, np.bool_)):
            return self if given else replace(self, main_effects=[mode])
        return replace(self, main_effects=sorted({*axes.modes(given, "main_effects"), mode}))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Pick the shared options out of a fitting function's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


def mode_groups(
    symmetric_modes: Any, axes: Axes, name: str = "symmetric_modes"
) -> tuple[Group, ...]:
    """Partition the modes into those that share a factor."""
    listed = as_list(symmetric_modes)
    nested = any(isinstance(item, Iterable) and not isinstance(item, str) for item in listed)
    tied = [axes.modes(keys, name) for keys in (listed if nested else [listed] * bool(listed))]
    taken = axes.modes([mode for group in tied for mode in group], name)
    for group in tied:
        sizes = [axes.shape[mode] for mode in group]
        if len(group) < 2:
            raise ValueError("symmetric_modes needs at least two modes to tie, such as (0, 1).")
        if len(set(sizes)) > 1:
            raise ValueError(
                f"{name} ties modes {group}, whose sizes {sizes} differ. "
                "Tied modes must list the same items in the same order."
            )
        labels = [found for mode in group if (found := axes.labels_of(mode)) is not None]
        if not all(same_labels(labels[0], other) for other in labels):
            raise ValueError(
                f"{name} ties modes {group}, whose labels differ or are in another order. "
                "Reindex them alike, or use from_table's shared=."
            )
    return tuple(sorted([*tied, *((m,) for m in range(len(axes.shape)) if m not in taken)]))


def _with_shared(groups: tuple[Group, ...], options: Options, axes: Axes) -> tuple[Group, ...]:
    if not (modes := axes.modes(options.shared_modes, "shared_modes")):
        return groups
    if len(modes) != 2 or len(axes.shape) < 3:
        raise ValueError(
            "shared_modes needs exactly two modes, and a third in which each pair of components "
            "can differ. Give a matrix a further mode of size 1, as in tensor[..., None]."
        )
    if options.solver not in ("lbfgs", "joint", "stochastic"):
        raise ValueError(
            f"solver={options.solver!r} does not support shared_modes. Use the default solver."
        )
    if len(groups) < len(axes.shape) or as_list(options.fixed_modes):
        raise ValueError(
            "shared_modes cannot combine with symmetric_modes or fixed_modes. Leave one out."
        )
    return tuple(
        SharedModes(g) if len(g) == 2 else g for g in mode_groups(modes, axes, "shared_modes")
    )


def read_rank(rank: Any, shape: tuple[int, ...]) -> int:
    """Return the rank. As in parafac, "same" or a fraction is the parameters' count per cell."""
    is_fraction = isinstance(rank, (float, np.floating)) and 0 < rank <= 1
    if is_fraction or (isinstance(rank, str) and rank == "same"):
        return max(1, round((float(rank) if is_fraction else 1) * math.prod(shape) / sum(shape)))
    if not is_integer(rank) or rank < 1:
        raise ValueError(
            f"rank must be an integer of at least 1, 'same' or a fraction up to 1, not {rank!r}."
        )
    return int(rank)


def _read_init(options: Options, problem: Problem) -> str | Parameters:
    is_named = isinstance(options.init, str)
    if (options.n_init or 1) > 1 and (not is_named or as_list(options.fixed_modes)):
        raise ValueError("A given init or fixed_modes allows only one start. Leave n_init unset.")
    if options.svd != "truncated_svd" and not (
        is_named and options.init == "svd" and options.solver != "power"
    ):
        raise ValueError(
            "svd applies only to init='svd', and not to solver='power'. Leave it unset."
        )
    if is_named:
        return check_choice("init", options.init, ("svd", "random"))
    return start_parameters(options.init, problem)


def read_ridge(l2_reg: Any) -> Ridge | None:
    """Return the given ridge, or None for a search. A refit passes on an earlier fit's `Ridge`."""
    if isinstance(l2_reg, Ridge):
        return l2_reg
    if is_auto(l2_reg):
        return None
    if not is_number(l2_reg) or l2_reg < 0:
        raise ValueError(f"l2_reg must be 'auto' or a number of at least 0, not {l2_reg!r}.")
    return Ridge(float(l2_reg))


def _read_plan(options: Options, problem: Problem) -> SearchPlan:
    tol = 0.0 if options.tol is None else check_number("tol", options.tol)
    fresh = (
        options.random_state is None and isinstance(options.init, str) and options.init == "random"
    )
    return SearchPlan(
        rank=options.rank,
        solver=options.solver,
        n_init=None if options.n_init is None else check_integer("n_init", options.n_init, 1),
        svd=options.svd if callable(options.svd) else check_choice("svd", options.svd, SVD_METHODS),
        init=_read_init(options, problem),
        l2_reg=None if isinstance(options.l2_reg, str) else options.l2_reg,
        stopping=Stopping(check_integer("n_iter_max", options.n_iter_max, 0), tol),
        seed=seed_from(np.random.default_rng() if fresh else options.random_state),
    )


def _fix_modes(
    modes: Collection[int], problem: Problem, plan: SearchPlan
) -> tuple[Problem, SearchPlan]:
    fixed = groups_touching(modes, problem.groups)
    if not fixed:
        return problem, plan
    start = next(plan.starts(problem))
    if not start.weights().all():
        raise ValueError(
            "With fixed_modes, init may have no zero column or weight. Drop those components."
        )
    constraints: dict[Group, Constraint] = {
        group: FixedDirections(unit_columns(start.factors[group[0]])) for group in fixed
    }
    return replace(problem, constraints=constraints), replace(plan, init=start)


def _with_covariates(
    options: Options, data: Data, family: Family, groups: tuple[Group, ...]
) -> tuple[Options, Covariates | None]:
    """Read the covariates. A slice with a coefficient of its own gets a main effect too."""
    modes = read_varying(options.varying, list(options.covariates or ()), data.axes)
    if modes and family.share_mode is not None:
        raise ValueError("The multinomial family does not support varying. Use family='poisson'.")
    for mode in modes.values():
        if (mode,) not in groups:
            raise ValueError(
                f"varying names {data.axes.name(mode)}, which is tied to another mode. Name a mode "
                "that is neither symmetric nor shared."
            )
        options = options.with_main_effect(mode, data.axes)
    covariates = unfitted(options.covariates, data.cells, family, bool(options.fit_offset))
    return options, covariates and with_varying(covariates, modes, data.axes)


def _optional_effects(problem: Problem) -> tuple[int, ...]:
    """Return the further modes whose main effects could matter."""
    family, shape = problem.family, problem.cells.shape
    if family.unlike_mode is not None:  # adding the same to different kinds of thing is a pattern
        return ()
    modes = range(len(shape)) if family.share_mode is None else [family.share_mode]
    return tuple(m for m in modes if shape[m] > 1 and m not in problem.effect_modes)


def read_options(
    options: Options, data: Data, family: Family
) -> tuple[Options, Problem, SearchPlan]:
    for name in ("fit_offset", "normalize_factors", "return_errors"):
        check_flag(name, getattr(options, name))
    if not isinstance(options.verbose, bool):
        check_integer("verbose", options.verbose, 0)
    if options.callback is not None and not callable(options.callback):
        raise TypeError(f"callback must be a function of (model, error), not {options.callback!r}.")
    groups = _with_shared(mode_groups(options.symmetric_modes, data.axes), options, data.axes)
    options, covariates = _with_covariates(options, data, family, groups)
    if is_auto(options.main_effects):
        raise ValueError(
            "main_effects='auto' needs a fit that weighs evidence, such as "
            "sparse_logistic_parafac. Here give True, False or a list of modes."
        )
    with_effects = flagged_groups("main_effects", options.main_effects, data.axes, groups)
    problem = Problem(
        with_covariates(data.cells, covariates, family).for_fitting(family),
        family,
        groups,
        rank=options.rank,
        fit_offset=bool(options.fit_offset),
        effect_modes=tuple(mode for group in with_effects for mode in group),
        covariates=covariates,
    )
    optional = _optional_effects(problem) if options.chooses_effects else ()
    problem = replace(problem, effect_modes=(*problem.effect_modes, *optional))
    fixed = data.axes.modes(options.fixed_modes, "fixed_modes")
    if not isinstance(options.init, str):
        options = replace(
            options, init=read_start(options.init, options.rank, problem, data.axes, fixed)
        )
    plan = replace(_read_plan(options, problem), optional_effects=optional)
    return options, *_fix_modes(fixed, problem, plan)
