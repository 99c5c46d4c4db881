"""Manage a call that fits counts, ratings or real numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._families.base import REALS
from .._families.custom import Family
from .._families.mixed import Mixed
from .._families.numeric import are_counts
from .._families.registry import read_family
from .._forms.point import Parameters
from .._io.align import read_sizes
from .._io.columns import AUTO
from .._io.container import Container, Data
from .._io.read import mixed_family, read_by_slice
from .._models.base import extras_of
from .._models.fit_record import FitRecord
from .._models.generalized import GeneralizedCPTensor
from .._objective.problem import Problem
from .._point.starts import SearchPlan
from .._util.backend import to_host
from .._util.checks import check_flag
from .arguments.options import Options, mode_groups
from .call import FitCall, fitting
from .dispersion_checks import UnevenNoise

Families = str | Family | Sequence[str] | Mapping[Any, str]


class FamilyCall(FitCall):
    """This call takes a family and its sizes, and presents a `GeneralizedCPTensor`."""

    def __init__(self, family: Any, along: Any, sizes: tuple[Any, Any], *arguments: Any) -> None:
        self._given, self._along, self._sizes = family, along, sizes
        super().__init__(*arguments)

    def _read_cells(
        self, container: Container, mask: Any, options: Options
    ) -> tuple[Data, FitRecord]:
        if (found := read_by_slice(container, mask, self._given, self._along)) is None:
            return super()._read_cells(container, mask, options)
        data, mode = found
        family = mixed_family(data.columns, mode)
        sizes = read_sizes(family, data.axes, *self._sizes)
        if family.takes("trials").any() and sizes is None:
            raise ValueError("The binomial slices need trials=, one number or one for each cell.")
        is_one_name = isinstance(self._given, str) and self._given != AUTO
        self._given = self._given if is_one_name else family.names
        return data, FitRecord(family, sizes)

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        family, axes = read_family(self._given), container.axes
        if family.share_mode is not None and self._along is None:
            raise ValueError(
                "family='multinomial' needs along=, the mode over which the shares add up to 1."
            )
        if self._along is not None:
            family = read_family(self._given, along=axes.mode(self._along, "along"))
        family = family.with_levels(container.levels, container.scale)
        sizes = read_sizes(family, axes, *self._sizes)
        if family.sized_by == "trials" and sizes is None:
            raise ValueError("family='binomial' needs trials=, one number or one for each cell.")
        return FitRecord(family, sizes)

    def _record_for(self, problem: Problem, **settings: Any) -> FitRecord:
        record = super()._record_for(problem, unit=self._family.unit, **settings)
        if (mode := self._family.share_mode) is not None:
            counts = REALS.decode(to_host(self.data.cells.whole()))
            totals = counts.sum(axis=mode, keepdims=True) if are_counts(counts).all() else None
            record = replace(record, totals=totals)
        return replace(record, fit_offset=False) if self._family.has_own_offset else record

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        if self._family.share_mode is not None:
            options = _for_shares(options, self.data, self._family.share_mode)
        if self._family.slice_mode is not None:
            options = _with_own_offsets(options, self.data, self._family.slice_mode)
        given = options.init
        options, problem, plan = super()._read(options)
        if (start := plan.given) and not isinstance(given, str):
            scaled = start.times(1 / self._family.unit)
            has_offset = hasattr(given, "offset") and problem.fit_offset
            plan = replace(
                plan, init=scaled if has_offset else replace(scaled, offset=start.offset)
            )
        return options, problem, plan

    def present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        point = point.times(problem.family.unit)
        family, offset = problem.family.for_users(point.offset)
        if isinstance(family, Mixed):
            own_offsets = point.effects[family.along] + family.origins
            point = replace(point, effects=point.effects | {family.along: own_offsets})
        plain = super().present(problem, point, info)
        own: dict[str, Any] = {"link": family.link, "parameters": family.parameters()}
        return GeneralizedCPTensor(plain, offset, family=self._given, **extras_of(plain) | own)


def fit_with_family(
    fit: Callable[[FamilyCall], Any],
    tensor: Any,
    mask: Any,
    options: Options,
    family: Families,
    along: Any,
    sizes: tuple[Any, Any],
) -> Any:
    """Run a fit under a family, its ``along`` and its sizes.

    If a mode's slices turn out to differ in their noise, it runs again along that mode.
    """
    kind = partial(FamilyCall, family, along, sizes)
    try:
        with fitting(tensor, mask, options, ["lbfgs"], kind) as call:
            return fit(call)
    except UnevenNoise as found:
        along = found.mode
    return fit_with_family(fit, tensor, mask, options, family, along, sizes)


def _for_shares(options: Options, data: Data, along: int) -> Options:
    """Return the options without an offset or other modes' effects, which move no share."""
    is_flag = isinstance(options.main_effects, (bool, np.bool_))
    if not is_flag and set(data.axes.modes(options.main_effects, "main_effects")) - {along}:
        raise ValueError("In a multinomial fit, only the mode along= can have main_effects.")
    effects = [along] * bool(options.main_effects) if is_flag else options.main_effects
    return replace(options, fit_offset=False, main_effects=effects)


def _with_own_offsets(options: Options, data: Data, along: int) -> Options:
    """Return the options with a main effect for the slices that have families of their own."""
    axes = data.axes
    is_symmetric = (along,) not in mode_groups(options.symmetric_modes, axes)
    if along in axes.modes(options.shared_modes, "shared_modes") or is_symmetric:
        raise ValueError(
            f"Each slice of {axes.name(along)} has its own family, so that mode cannot be tied to "
            "another. Leave it out of symmetric_modes and shared_modes."
        )
    if not check_flag("fit_offset", options.fit_offset):
        raise ValueError(
            "With a family for each slice, each has its own offset. Leave out fit_offset."
        )
    return options.with_main_effect(along, axes)
