"""Read the options that constrain factors, and refuse those that cannot combine."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._io.long_tables import is_only_alphabetical
from ..._objective.constraints import Constraint, FixedDirections, Fused, NonNegative, Unconstrained
from ..._objective.problem import Group, Problem
from ..._util.checks import check_number
from ..._util.labels import Axes
from ..._util.notices import warn
from ...exceptions import LabelWarning


def groups_touching(modes: Collection[int], groups: Iterable[Group]) -> list[Group]:
    """Return the groups that contain any of these modes."""
    return [group for group in groups if any(mode in modes for mode in group)]


def flagged_groups(name: str, value: Any, axes: Axes, groups: Iterable[Group]) -> list[Group]:
    """Return the groups that an option of True, False or a list of modes refers to."""
    if isinstance(value, (bool, np.bool_)):
        return list(groups) if value else []
    return groups_touching(axes.modes(value, name), groups)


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


def with_fusion(problem: Problem, fused: Any, axes: Axes, solver: str, unit: float) -> Problem:
    """Return the problem with fused lassos, whose strengths are divided by the loss's unit."""
    if fused is None:
        return problem
    if not isinstance(fused, Mapping):
        raise ValueError(f"fused must be a dict such as {{mode: strength}}, not {fused!r}.")
    if fused and solver not in ("lbfgs", "joint"):
        raise ValueError(f"solver={solver!r} does not support fused. Use the default solver.")
    constraints: dict[Group, Constraint] = dict(problem.constraints)
    for key, strength in fused.items():
        (group,) = groups_touching([axes.mode(key, "fused")], problem.groups)
        _warn_if_alphabetical(axes, group[0])
        wanted = Fused(check_number("A strength in fused", strength) / unit)
        if constraints.setdefault(group, wanted) != wanted:
            raise ValueError(
                f"Mode {key!r} is fixed, or tied to a mode of another strength. "
                f"Leave it out of fused."
            )
    return replace(problem, constraints=constraints)


def with_signs(problem: Problem, non_negative: Any, axes: Axes, solver: str) -> Problem:
    constraints = dict(problem.constraints)
    for group in flagged_groups("non_negative", non_negative, axes, problem.groups):
        if solver == "irls":
            raise ValueError("solver='irls' does not support non_negative. Use another solver.")
        inner = constraints.get(group, Unconstrained())
        if not isinstance(inner, FixedDirections):
            constraints[group] = NonNegative(inner)
        elif np.any(inner.directions < 0):
            raise ValueError(
                f"Mode {group[0]} is fixed at negative values. Leave it out of non_negative."
            )
    return replace(problem, constraints=constraints)
