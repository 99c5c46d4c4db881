"""Folding in entities that appear in both of a model's shared modes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from ..._core.axes import Axes
from ..._core.base_model import (
    LowRankModel,
    aligned_to,
    axes_of,
    extras_of,
    parameters_of,
    placement_of,
    with_factors,
)
from ..._core.forms.parameters import Parameters, SharedModes, SharedRoles, as_in_mode
from ..._core.labels import label_array, label_key, label_keys
from ..._core.runtime.backend import Tensor, to_host
from ..._inputs.container import Data
from ..._inputs.families.tabulation import cells_under, with_sizes
from ..._inputs.readers import open_tensor, read_for_model
from ..._objective.penalty import EFFECT_RIDGE
from ..._objective.problem import Problem
from ..._search.ridge import MILD_RIDGE


def _with_new_entities(model: LowRankModel, given: Axes) -> LowRankModel | None:
    """The model with rows of zeros for new entities, or None if they are not in both roles.

    Without labels, the new ones are those beyond the model's size.
    """
    axes, shared = axes_of(model), model.info["shared_modes"]
    order = axes.order_of(given, "new_slices", "the model")
    labels, (own, size) = (
        [given.labels_of(order.index(m)) for m in shared],
        (axes.labels_of(shared[0]), axes.shape[shared[0]]),
    )
    if own is None or labels[0] is None or labels[1] is None:
        sizes = [given.shape[order.index(mode)] for mode in shared]
        new, all_labels = [None] * (sizes[0] - size) * (sizes[0] == sizes[1]), None
    else:
        known = set(label_keys(own))
        first, second = (
            {label_key(x): x for x in each if label_key(x) not in known}
            for each in labels
            if each is not None
        )
        new = list((first | second).values()) if first and second else []
        all_labels = label_array([*own, *new])
    if not new:
        return None
    put = placement_of(model).put

    def padded(mode: int, array: Tensor) -> Tensor:
        return put(np.pad(to_host(array), [(0, len(new) * (mode in shared)), (0, 0)][: array.ndim]))

    extras: dict[str, Any] = extras_of(model) | {
        "main_effects": {m: padded(m, effect) for m, effect in model.main_effects.items()},
        "labels": [all_labels if m in shared else axes.labels_of(m) for m in range(len(order))],
        "info": {"shared_modes": shared, "l2_reg": model.info.get("l2_reg", MILD_RIDGE)},
    }
    return with_factors(model, [padded(*pair) for pair in enumerate(model.factors)], **extras)


def sized_for(model: LowRankModel, aligned: Any, data: Data, sizes: tuple[Any, Any]) -> Any:
    """``aligned``, a model of new slices, with their trials or exposure."""
    aligned = with_sizes(aligned, data, *sizes)
    if getattr(model, "sizes", None) is not None and aligned.sizes is None:
        raise ValueError(
            "The model's trials or exposure differ between slices. Give the new ones'."
        )
    return aligned


def fold_in_entities(
    new_slices: Any, model: LowRankModel, mask: Any, sizes: tuple[Any, Any]
) -> LowRankModel | None:
    """The model with the new entities after its own, or None if there are none in both roles."""
    if (result := _with_new_entities(model, open_tensor(new_slices).axes)) is None:
        return None
    pair = (SharedRoles if parameters_of(model).cores else SharedModes)(model.info["shared_modes"])
    n_old = model.shape[pair[0]]
    data = read_for_model(new_slices, mask, result)
    order, rows = axes_of(result).locate(data.axes, "new_slices", "the model")
    rows = [
        np.arange(size) if chosen is None else chosen
        for size, chosen in zip(data.shape, rows, strict=True)
    ]
    cells, likelihood = cells_under(
        sized_for(model, aligned_to(result, data.axes), data, sizes), data
    )
    roles, unit = [m for m in pair if m in model.main_effects], model.info.get("unit", 1)
    problem = Problem(cells.for_fitting(likelihood), likelihood, groups=())
    point = replace(parameters_of(result), shared=pair).balanced()
    rank, n_new = point.factors[pair[0]].shape[1], point.shape[pair[0]] - n_old
    ridge = np.array(
        [2 * result.info.l2_reg / unit ** (2 / len(order))] * rank
        + [EFFECT_RIDGE / unit**2] * len(roles)
    )
    if model.info.get("solver") == "stochastic" or "prior" in model.info:  # these have no ridge
        ridge[:rank] = 1 / (np.mean(point.factors[pair[0]][:n_old] ** 2, axis=0) + 1e-100)

    def grown(new: np.ndarray) -> Parameters:
        effects = {
            m: np.append(point.effects[m][:n_old], new[:, rank + k]) for k, m in enumerate(roles)
        }
        factor = np.vstack([point.factors[pair[0]][:n_old], new[:, :rank]])
        return replace(point.with_factor(pair, factor), effects=point.effects | effects)

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        whole = grown(new := flat.reshape(n_new, -1))
        factors = [whole.factors[m][chosen] for m, chosen in zip(order, rows, strict=True)]
        effects = {k: whole.effects[m][rows[k]] for k, m in enumerate(order) if m in whole.effects}
        cores = [core.transpose(order) for core in whole.cores]
        loss, slope = problem.loss_and_gradient(
            replace(whole, factors=factors, effects=effects, cores=cores)
        )
        total = np.zeros((n_old + n_new, len(ridge)))
        for mode, k in ((mode, order.index(mode)) for mode in pair):
            total[rows[k], :rank] += as_in_mode(pair, mode, slope.factors[k])
            if mode in roles:
                total[rows[k], rank + roles.index(mode)] += slope.effects[k]
        return loss + np.sum(ridge * new**2) / 2, (total[n_old:] + ridge * new).ravel()

    least = 0 if pair[0] in model.info.get("non_negative", []) else None
    bounds = ([(least, None)] * rank + [(None, None)] * len(roles)) * n_new
    found = scipy.optimize.minimize(
        evaluate, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-12
    )
    whole, put = grown(found.x.reshape(n_new, -1)), placement_of(result).put
    # Back on the scale of the model's own factor, on which the old rows stay as they are.
    own = to_host(model.factors[pair[0]])
    old, new = np.split(whole.factors[pair[0]], [n_old])
    factor = np.vstack([own, new @ whole.with_factor(pair, old).change_of_basis(pair[0], own)])
    for mode in pair:
        result.factors[mode] = put(as_in_mode(pair, mode, factor))
    result.main_effects = {mode: put(effect) for mode, effect in whole.effects.items()}
    return result
