"""Read a fit's tensor, and check its options into a `Spec`."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._families import custom
from .._families.base import SIGNS, Family
from .._families.mixed import Mixed
from .._families.registry import read_family
from .._io.align import cell_numbers, confidence_weights, read_sizes
from .._io.columns import AUTO, CATEGORICAL
from .._io.container import Container, Data
from .._io.covariates import read_covariates, read_varying, unfitted, with_varying
from .._io.long_tables import is_only_alphabetical
from .._io.read import check_learnable, mixed_family, open_tensor, read_by_slice, read_cells
from .._model.gradients import refuse_gradient
from .._objective.spec import Ridge, Spec, weighed
from .._point.starts import SVD_METHODS, SvdMethod
from .._util.backend import backend_of
from .._util.checks import (
    RandomState,
    as_list,
    check_choice,
    check_fit_size,
    check_flag,
    check_integer,
    check_number,
    is_auto,
    is_integer,
    is_number,
    warn,
)
from .._util.labels import Axes, Group, ModeTuple, same_labels
from ..exceptions import LabelWarning

Callback = Callable[[Any, float], bool | None]
Families = str | custom.Family | Sequence[str] | Mapping[Any, str]

AS_PUBLISHED = ("als", "power", "irls")  # solvers whose result is left as it is
_SHARED_ALONE = "shared_modes cannot combine with symmetric_modes or fixed_modes. Leave one out."
_LARGE = 1 << 21  # observed cells, from which minibatches save time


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


@dataclass(frozen=True)
class Control:
    """These options steer a fit and its reports, and are no part of the model that it seeks."""

    rank: int
    n_iter_max: int
    init: Any
    n_init: int | None
    tol: float | None
    random_state: RandomState
    verbose: int
    return_errors: bool
    callback: Callback | None
    svd: SvdMethod = "truncated_svd"
    normalize_factors: bool = True

    def __post_init__(self) -> None:
        check_integer("n_iter_max", self.n_iter_max, 0)
        check_integer("n_init", 1 if self.n_init is None else self.n_init, 1)
        check_number("tol", 0 if self.tol is None else self.tol)
        check_flag("return_errors", self.return_errors)
        check_flag("normalize_factors", self.normalize_factors)
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, 0)
        if not callable(self.svd):
            check_choice("svd", self.svd, SVD_METHODS)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of (model, error), not {self.callback!r}."
            )


def open_for_fit(tensor: Any, rank: Any, with_posterior: bool = False) -> tuple[Container, int]:
    """Recognise the tensor and read the rank. No cell is read for a fit that is too large."""
    advice = "Pass tensor.detach(), and differentiate the fitted model's predictions instead."
    refuse_gradient([tensor] if backend_of(tensor) else [], "A fit", advice)
    container = open_tensor(tensor)
    rank = read_rank(rank, container.axes.shape)
    check_fit_size(container.axes.shape, rank, with_posterior, by_minibatches=True)
    return container, rank


def read_under(
    family: Family, container: Container, mask: Any, cell_weights: Any = None
) -> tuple[Data, Spec]:
    """Return the cells under a family that takes no sizes, and a spec of those alone."""
    return _with_weights(read_cells(container, mask, family.coding), Spec(family), cell_weights)


def read_under_named(
    name: Families,
    container: Container,
    mask: Any,
    cell_weights: Any = None,
    *,
    along: Any,
    trials: Any,
    exposure: Any,
) -> tuple[Data, Spec]:
    """Do likewise for the family, or the families by slice, that a user has named."""
    if (by_slice := read_by_slice(container, mask, name, along)) is None:
        family = _one_family(name, container, along)
        sizes = read_sizes(family, container.axes, trials, exposure)
        if family.sized_by == "trials" and sizes is None:
            raise ValueError("family='binomial' needs trials=, one number or one for each cell.")
        data = read_cells(container, mask, family.coding)
        _check_zeros_are_known(data, [family])
        return _with_weights(data, Spec(family, name, sizes), cell_weights)
    data, mode = by_slice
    mixed = mixed_family(data.columns, mode)
    _check_zeros_are_known(data, mixed.members)
    sizes = read_sizes(mixed, data.axes, trials, exposure)
    if mixed.takes("trials").any() and sizes is None:
        raise ValueError("The binomial slices need trials=, one number or one for each cell.")
    data, spec = _with_weights(data, Spec(mixed, sizes=sizes), cell_weights)
    is_one_name = isinstance(name, str) and name not in (AUTO, CATEGORICAL)
    return data, replace(spec, family_name=name if is_one_name else cast(Mixed, spec.family).names)


def _check_zeros_are_known(data: Data, families: Sequence[Family]) -> None:
    are_counts = any(each.sized_by or each.share_mode is not None for each in families)
    if are_counts and data.listing is not None and data.listing.may_omit_zeros:
        raise ValueError(
            "The table lists no count of zero, so its other cells may be zeros or may not have "
            "been observed. Say which, with from_table's absent='zero' or absent='missing'."
        )


def _one_family(name: Any, container: Container, along: Any) -> Family:
    family = read_family(name)
    if family.share_mode is not None and along is None:
        raise ValueError(
            "family='multinomial' needs along=, the mode over which the shares add up to 1."
        )
    if along is not None:
        family = read_family(name, along=container.axes.mode(along, "along"))
    if family.coding == SIGNS:  # its two categories are read as 0 and 1
        return family
    return family.with_levels(container.levels, container.scale)


def _with_weights(data: Data, spec: Spec, cell_weights: Any) -> tuple[Data, Spec]:
    listed = confidence_weights(cell_weights, data)
    weights = None if listed else cell_numbers(cell_weights, "cell_weights", data.axes)
    spec = replace(spec, cell_weights=weights, level_names=data.levels)
    data = weighed(data, spec, listed)
    check_learnable(data.cells)
    family = spec.family.prepared_for(data.cells)
    return data, replace(spec, family=family, unit=family.unit)


def check_spec(
    spec: Spec,
    data: Data,
    *,
    covariates: Any = None,
    varying: Any = None,
    l2_reg: Any = "auto",
    fit_offset: Any = True,
    symmetric_modes: Any = None,
    shared_modes: Any = None,
    main_effects: Any = False,
    non_negative: Any = False,
    fused: Any = None,
    fixed_modes: Any = None,
    by_evidence: bool | None = None,
) -> Spec:
    """Return the spec with these options of a fit. Each is checked here, and nowhere else.

    ``by_evidence`` says whether the evidence chooses the support, in a fit that could be sparse.
    """
    axes, order = data.axes, len(data.shape)
    has_offset = check_flag("fit_offset", fit_offset) and spec.family.share_mode is None
    spec = replace(spec, fit_offset=has_offset, ridge=_read_ridge(l2_reg, data.unit))
    spec = _with_ties(spec, axes, *ties_of(data, symmetric_modes, shared_modes))
    spec = _with_covariates(spec, data, covariates, varying)
    spec = _with_effects(spec, axes, main_effects, by_evidence)
    groups = spec.groups(order)
    fixed = _modes_of(groups_touching(axes.modes(fixed_modes, "fixed_modes"), groups))
    if fixed and spec.shared_modes:
        raise ValueError(_SHARED_ALONE)
    return replace(
        spec,
        fixed_modes=fixed,
        fused=_read_fused(fused, axes, groups, fixed),
        non_negative=_modes_of(_flagged_groups("non_negative", non_negative, axes, groups)),
    )


def _read_ridge(l2_reg: Any, unit: float) -> Ridge:
    """Return the given ridge, or an open one. A refit passes on an earlier fit's `Ridge`."""
    if isinstance(l2_reg, Ridge):
        return l2_reg
    if is_auto(l2_reg):
        return Ridge(math.nan, unit, is_chosen=True)
    if not is_number(l2_reg) or l2_reg < 0:
        raise ValueError(f"l2_reg must be 'auto' or a number of at least 0, not {l2_reg!r}.")
    return Ridge(float(l2_reg))


def mode_groups(
    symmetric_modes: Any, axes: Axes, name: str = "symmetric_modes"
) -> tuple[Group, ...]:
    """Partition the modes into those that share a factor."""
    listed = as_list(symmetric_modes)
    nested = any(isinstance(item, Iterable) and not isinstance(item, str) for item in listed)
    groups = listed if nested or not listed else [listed]
    tied = [axes.modes(keys, name) for keys in groups]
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


def groups_touching(modes: Collection[int], groups: Iterable[Group]) -> list[Group]:
    """Return the groups that contain any of these modes."""
    return [group for group in groups if any(mode in modes for mode in group)]


def _flagged_groups(name: str, value: Any, axes: Axes, groups: Iterable[Group]) -> list[Group]:
    """Return the groups that an option of True, False or a list of modes refers to."""
    if isinstance(value, (bool, np.bool_)):
        return list(groups) if value else []
    return groups_touching(axes.modes(value, name), groups)


def _modes_of(groups: Iterable[Group]) -> ModeTuple:
    return tuple(mode for group in groups for mode in group)


def ties_of(data: Data, symmetric_modes: Any, shared_modes: Any) -> tuple[Any, Any]:
    """Return both options as given, or if neither is, as the kind of a graph sets them."""
    kind = data.listing.network if data.listing else ""
    if not kind or symmetric_modes is not None or shared_modes is not None:
        return symmetric_modes, shared_modes
    if kind == "undirected":
        return (0, 1), ()
    return (), (0, 1) if len(data.shape) > 2 else ()


def _with_ties(spec: Spec, axes: Axes, symmetric_modes: Any, shared_modes: Any) -> Spec:
    symmetric = tuple(group for group in mode_groups(symmetric_modes, axes) if len(group) > 1)
    shared = axes.modes(shared_modes, "shared_modes")
    if shared and (len(shared) != 2 or len(axes.shape) < 3):
        raise ValueError(
            "shared_modes needs exactly two modes, and a third in which each pair of components "
            "can differ. Give a matrix a further mode of size 1, as in tensor[..., None]."
        )
    if shared and symmetric:
        raise ValueError(_SHARED_ALONE)
    mode_groups(shared, axes, "shared_modes")
    spec = replace(spec, symmetric_modes=symmetric, shared_modes=shared)
    along = spec.family.slice_mode
    if along is not None and along in _modes_of(spec.ties):
        raise ValueError(
            f"Each slice of {axes.name(along)} has its own family, so that mode cannot be tied to "
            "another. Leave it out of symmetric_modes and shared_modes."
        )
    return spec


def _with_covariates(spec: Spec, data: Data, covariates: Any, varying: Any) -> Spec:
    values = read_covariates(covariates, dict(data.covariates), data.axes)
    modes = read_varying(varying, list(values), data.axes)
    if modes and spec.family.share_mode is not None:
        raise ValueError("The multinomial family does not support varying. Use family='poisson'.")
    for mode in set(modes.values()) & set(_modes_of(spec.ties)):
        raise ValueError(
            f"varying names {data.axes.name(mode)}, which is tied to another mode. Name a mode "
            "that is neither symmetric nor shared."
        )
    if (found := unfitted(values, data.cells, spec.family, spec.fit_offset)) is None:
        return spec
    return replace(spec, covariates=with_varying(found, modes, data.axes).times(spec.unit))


def _with_effects(spec: Spec, axes: Axes, main_effects: Any, by_evidence: bool | None) -> Spec:
    """Add the effects that are asked for, and those of slices with own families or coefficients."""
    if is_auto(main_effects) and by_evidence is None:
        raise ValueError(
            "main_effects='auto' needs a fit that weighs evidence, such as "
            "sparse_logistic_parafac. Here give True, False or a list of modes."
        )
    family, groups = spec.family, spec.groups(len(axes.shape))
    asked = False if is_auto(main_effects) else main_effects
    modes = set(_modes_of(_flagged_groups("main_effects", asked, axes, groups)))
    if family.share_mode is not None:  # the other modes' effects would move no share
        if not isinstance(asked, (bool, np.bool_)) and modes - {family.share_mode}:
            raise ValueError("In a multinomial fit, only the mode along= can have main_effects.")
        modes &= {family.share_mode}
    if family.slice_mode is not None:
        if not spec.fit_offset:
            raise ValueError(
                "With a family for each slice, each has its own offset. Leave out fit_offset."
            )
        modes.add(family.slice_mode)
    modes.update(spec.covariates.modes.values() if spec.covariates else ())
    named = _modes_of(groups_touching(modes, groups))
    could_matter = (
        _could_matter(family, axes.shape) if is_auto(main_effects) and by_evidence else ()
    )
    optional = tuple(mode for mode in could_matter if mode not in named)
    return replace(spec, effect_modes=named + optional, optional_effects=optional)


def _could_matter(family: Family, shape: tuple[int, ...]) -> list[int]:
    """Return the modes whose main effects could matter."""
    if family.unlike_mode is not None:  # adding the same to different kinds of thing is a pattern
        return []
    modes = range(len(shape)) if family.share_mode is None else [family.share_mode]
    return [mode for mode in modes if shape[mode] > 1]


def _warn_if_alphabetical(axes: Axes, mode: int) -> None:
    labels = axes.ticks(mode).tolist()
    if is_only_alphabetical(labels):
        warn(
            f"fused smooths {axes.name(mode)} in the order of its labels, which are text in "
            f"alphabetical order: {', '.join(map(repr, labels[:4]))}, ... If that is not the order "
            "meant, convert them to numbers or dates, or put them in order, for example with "
            "from_table's labels= or a categorical column.",
            LabelWarning,
        )


def _read_fused(
    fused: Any, axes: Axes, groups: Sequence[Group], fixed: ModeTuple
) -> tuple[tuple[int, float], ...]:
    if fused is not None and not isinstance(fused, Mapping):
        raise ValueError(f"fused must be a dict such as {{mode: strength}}, not {fused!r}.")
    strengths: dict[int, float] = {}
    for key, given in (fused or {}).items():
        (group,) = groups_touching([axes.mode(key, "fused")], groups)
        _warn_if_alphabetical(axes, group[0])
        strength = float(check_number("A strength in fused", given))
        if group[0] in fixed or strengths.get(group[0], strength) != strength:
            raise ValueError(
                f"Mode {key!r} is fixed, or tied to a mode of another strength. "
                f"Leave it out of fused."
            )
        strengths |= dict.fromkeys(group, strength)
    return tuple(strengths.items())


def _lacking(solver: str, spec: Spec, data: Data, control: Control) -> list[str]:
    """Return the options that were given, and that a solver does not support."""
    is_stochastic, is_published = solver == "stochastic", solver in AS_PUBLISHED
    # Weights that are all alike, or those of the ones alone, need no support.
    has_weights = spec.cell_weights is not None and data.cells.numbers.weights is not None
    lacks = {
        "link": is_stochastic and spec.family.link != "logit",
        "cell_weights": is_stochastic and has_weights,
        "covariates": (is_stochastic or is_published) and spec.covariates,
        "fused": (is_stochastic or is_published) and spec.fused,
        "fixed_modes": is_stochastic and spec.fixed_modes,
        "n_init": is_stochastic and control.n_init not in (None, 1),
        "svd": is_stochastic and control.svd != "truncated_svd",
        "shared_modes": is_published and spec.shared_modes,
        "non_negative": solver == "irls" and spec.non_negative,
    }
    return [name for name, is_lacking in lacks.items() if is_lacking]


def _suits_minibatches(data: Data, rank: int) -> bool:
    """Tell whether a graph has fewer ones than loadings, where minibatches predict better."""
    listing, cells = data.listing, data.cells
    if listing is None or listing.zero_samples == "all":
        return False
    is_large = cells.n_observed > _LARGE and (cells.is_sample or bool(listing.zeros_along))
    return is_large and cells.information < rank * sum(cells.shape)


def _for_large_graph(spec: Spec, data: Data, control: Control, usual: str) -> str:
    """Return the stochastic solver, and tell the user of anything that stands in its way."""
    if lacking := _lacking("stochastic", spec, data, control):
        warn(
            f"The solver for large graphs does not support {lacking[0]}, so the fit uses "
            f"{usual!r}, which may rank far worse. Leave that out, or give solver={usual!r}.",
            UserWarning,
        )
        return usual
    if not spec.ridge.is_chosen:
        raise ValueError(
            "On a graph this large and sparse, a number as l2_reg can mean two things. Give "
            "solver='stochastic' for that solver's penalty, which is typically 0.03 to 0.5, or "
            f"solver={usual!r} for a ridge, which may rank far worse. Or leave out l2_reg."
        )
    return "stochastic" if spec.ridge.is_open else usual


def with_solver(
    spec: Spec, data: Data, control: Control, solver: str, offered: Sequence[str]
) -> Spec:
    """Return the spec with one of the ``offered`` solvers, of which the first is the usual one."""
    if check_choice("solver", solver, ["auto", *offered]) == "auto":
        suits = "stochastic" in offered and _suits_minibatches(data, control.rank)
        solver = _for_large_graph(spec, data, control, offered[0]) if suits else offered[0]
    if lacking := _lacking(solver, spec, data, control):
        raise ValueError(
            f"solver={solver!r} does not support {lacking[0]}. Leave that out, or use the "
            "default solver."
        )
    return replace(spec, solver=solver)


def values_by_mode(name: str, value: Any, axes: Axes) -> dict[int, Any]:
    if isinstance(value, Mapping):
        axes.modes(list(value), name)
        return {axes.mode(key, name): item for key, item in value.items() if item is not None}
    items = as_list(value)
    if len(items) != len(axes.shape):
        raise ValueError(
            f"{name} must be one value, a list with an entry for each of the {len(axes.shape)} "
            f"modes, or a {{mode: value}} dict, not {value!r}."
        )
    return {mode: item for mode, item in enumerate(items) if item is not None}
