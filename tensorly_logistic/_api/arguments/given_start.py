"""Read an ``init`` that is a model."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._forms.point import Parameters, as_in_mode, unit_columns
from ..._models.base import (
    LowRankModel,
    aligned_to,
    axes_of,
    in_fitted_form,
    parameters_of,
    parts_of,
    placement_of,
    rebuilt,
)
from ..._models.cp import LogisticCPTensor, as_cp_model
from ..._objective.problem import Group, Problem, feasible_effects
from ..._util.backend import all_to_host, to_host
from ..._util.labels import Axes, label_array, label_keys


def grown(model: LowRankModel, axes: Axes, fixed: Collection[int]) -> Any:
    """Return the model with zero loadings and effects for the tensor's slices that it lacks."""
    factors, labels = all_to_host(model.factors), list(model.labels or ())
    effects = {mode: to_host(effect) for mode, effect in model.main_effects.items()}
    for theirs, mode in enumerate(axes_of(model).order_of(axes, "The tensor", "init")):
        own, wanted = labels[mode], axes.labels_of(theirs)
        if own is None or wanted is None:
            continue
        known = set(label_keys(own))
        new = [
            label for label, key in zip(wanted, label_keys(wanted), strict=True) if key not in known
        ]
        if new and (theirs in fixed or len(new) == len(wanted)):
            cause = "is fixed" if theirs in fixed else "shares no label with the tensor's"
            raise ValueError(
                f"init lacks the label {new[0]!r} of {axes.name(theirs)}, a mode that {cause}. "
                "Check the labels and their type, or leave the mode out of fixed_modes."
            )
        labels[mode] = label_array([*own, *new])
        factors[mode] = np.pad(factors[mode], [(0, len(new)), (0, 0)])
        effects |= {mode: np.pad(effects[mode], (0, len(new)))} if mode in effects else {}
    offset = parameters_of(model).offset  # at average covariates, as a fit counts it
    point = replace(parts_of(model)[0], offset=offset, factors=factors, effects=effects)
    wider = Axes(point.shape, model.dims, tuple(labels))
    return rebuilt(model, point, wider, placement_of(model))


def read_start(
    init: Any, rank: int, problem: Problem, axes: Axes, fixed: Collection[int]
) -> LogisticCPTensor:
    """Return the start on the host, aligned to the tensor, with any signs in a free mode."""
    model = in_fitted_form(as_cp_model(init, "init, unless it is 'svd' or 'random',"))
    model = model if model.labels is None else aligned_to(grown(model, axes, fixed), axes)
    if (tuple(model.shape), model.rank) != (axes.shape, rank):
        raise ValueError(
            f"init has shape {tuple(model.shape)} and rank {model.rank}, but this fit needs "
            f"shape {axes.shape} and rank {rank}."
        )
    if not all(np.isfinite(matrix).all() for matrix in parameters_of(model).columns()):
        raise ValueError("init holds NaN or infinite values. Give a finite start, or init='svd'.")
    weights, factors = to_host(model.weights), all_to_host(model.factors)
    odd = [group for group in problem.groups if len(group) % 2]
    for mode in min(odd, key=lambda group: any(m in fixed for m in group), default=()):
        factors[mode] *= np.where(weights < 0, -1, 1)
    has_offset = isinstance(init, LogisticCPTensor) and problem.fit_offset
    offset = parameters_of(model).offset if has_offset else problem.null_model(0).offset
    return LogisticCPTensor((np.abs(weights), factors), offset, main_effects=model.main_effects)


def start_parameters(model: LogisticCPTensor, problem: Problem) -> Parameters:
    given, zeros = parameters_of(model).effects, problem.null_model(0).effects
    effects = feasible_effects(
        problem, {mode: given.get(mode, zero) for mode, zero in zeros.items()}
    )
    if (shared := problem.shared) is None:
        return Parameters(model.offset, _with_ties(model, problem.groups), effects)
    first, second = (unit_columns(as_in_mode(shared, m, to_host(model.factors[m]))) for m in shared)
    if not np.allclose(first, second, atol=1e-4):
        raise ValueError(
            f"With shared_modes, init's factor for mode {shared[1]} must be that for mode "
            f"{shared[0]} with its columns swapped in pairs. Give such a model, or init='svd'."
        )
    point = Parameters(model.offset, all_to_host(model.factors), effects, shared)
    lengths = parameters_of(model).weights() / (point.with_factor(shared, first).weights() + 1e-300)
    return point.with_factor(shared, first).scaled(lengths)


def _with_ties(model: LogisticCPTensor, groups: Iterable[Group]) -> list[np.ndarray]:
    """Return balanced factors, with tied modes checked to be equal up to scale."""
    factors = list(parameters_of(model).balanced().factors)
    signs = np.ones(model.rank)
    for first, *others in groups:
        for mode in others:
            flips = np.where(np.sum(factors[first] * factors[mode], axis=0) < 0, -1, 1)
            if not np.allclose(factors[mode] * flips, factors[first], rtol=1e-4, atol=1e-5):
                raise ValueError(
                    f"symmetric_modes ties modes {first} and {mode}, but their factors in init "
                    "differ. Give both the same factor."
                )
            factors[mode], signs = factors[first], signs * flips
    for mode in next((group for group in reversed(list(groups)) if len(group) % 2), ()):
        factors[mode] = factors[mode] * signs
    return factors
