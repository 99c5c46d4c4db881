"""Read ``ratio`` and ``bound`` into a bound for each mode and component."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._forms.point import as_in_mode
from ..._objective.constraints import L0, Sparsity
from ..._objective.problem import Group
from ..._util.checks import as_list, is_number
from ..._util.labels import Axes


def by_mode(name: str, value: Any, axes: Axes) -> dict[int, Any]:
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


def _by_component(name: str, value: Any, rank: int) -> np.ndarray:
    items = [value] * rank if is_number(value) else as_list(value)
    if len(items) != rank or not all(map(is_number, items)):
        raise ValueError(
            f"{name} for a mode must be a number, or a list of one for each of the {rank} "
            f"components, not {value!r}."
        )
    return np.array(items, float)


def _from_ratios(kind: type[Sparsity], ratios: np.ndarray, size: int) -> np.ndarray:
    if np.any((ratios <= 0) | (ratios > 1)):
        raise ValueError(f"ratio must lie in (0, 1], not {ratios.tolist()}. For counts, use bound.")
    bounds = np.maximum(ratios * kind.loosest(size), 1)
    return np.floor(bounds + 1e-9) if kind is L0 else bounds


def _checked(kind: type[Sparsity], bounds: np.ndarray, size: int, mode: int) -> np.ndarray:
    loosest = kind.loosest(size)
    wrong = (bounds < 1) | (bounds > loosest * (1 + 1e-9)) | ((kind is L0) & (bounds % 1 != 0))
    if wrong.any():
        needed = "a whole number of entries" if kind is L0 else "the l1 norm of a unit vector"
        raise ValueError(
            f"bound {bounds[wrong][0]:g} is infeasible for mode {mode} of size {size}: give "
            f"{needed}, from 1 to {loosest:.4g}. For a fraction of the mode, use ratio."
        )
    return bounds


def sparsity_constraints(
    kind: type[Sparsity], name: str, value: Any, axes: Axes, free: Sequence[Group], rank: int
) -> dict[Group, Sparsity]:
    """Return each group's limits for "ratio" or "bound". One number covers all of ``free``."""
    if is_number(value):
        longest = max(axes.shape[group[0]] for group in free)
        if name == "bound":  # valid if any mode can use it; shorter modes stay dense
            _checked(kind, np.array([value], float), longest, axes.shape.index(longest))
        most = {g[0]: kind.loosest(axes.shape[g[0]]) if name == "bound" else value for g in free}
        value = {mode: min(value, limit) for mode, limit in most.items()}
    constraints: dict[Group, Sparsity] = {}
    for mode, item in by_mode(name, value, axes).items():
        numbers, size = _by_component(name, item, rank), axes.shape[mode]
        bounds = (
            _from_ratios(kind, numbers, size)
            if name == "ratio"
            else _checked(kind, numbers, size, mode)
        )
        group = next((group for group in free if mode in group), None)
        if group is None:
            raise ValueError(
                f"Mode {mode} is fixed or fused, so it cannot also be sparse. "
                f"Leave it out of {name}."
            )
        bounds = as_in_mode(group, mode, bounds)
        if not constraints.setdefault(group, kind(bounds)).same_as(kind(bounds)):
            raise ValueError(f"Tied modes {group} share a factor, so they need the same {name}.")
    if not constraints:
        raise ValueError(f"{name} constrains no mode. Name one, or use logistic_parafac.")
    return constraints
