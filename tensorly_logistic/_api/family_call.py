"""Manage a call that fits counts, ratings or real numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.cell_numbers import read_sizes
from .._data.containers.container import Container, Data
from .._families.poisson import Poisson
from .._families.registry import read_family
from .._forms.parameters import Parameters
from .._models.base import extras_of
from .._models.fit_record import FitRecord
from .._models.generalized import GeneralizedCPTensor
from .._objective.problem import Problem
from .._tuning.family_parameters import sampled_predictions
from .._tuning.plan import SearchPlan
from .._util.notices import warn
from ..exceptions import DispersionWarning
from .arguments.options import Options
from .call import FitCall

_CLEAR_OVERDISPERSION = 2.0  # times Poisson's variance


class FamilyCall(FitCall):
    """This call takes a family and its sizes, and presents a `GeneralizedCPTensor`."""

    def __init__(self, family: Any, along: Any, sizes: tuple[Any, Any], *arguments: Any) -> None:
        self._given, self._along, self._sizes = family, along, sizes
        super().__init__(*arguments)

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        family, axes = read_family(self._given), container.axes
        if (family.share_mode is None) != (self._along is None):
            raise ValueError(
                "family='multinomial' needs along=, the mode over which the shares add up to 1, "
                "and no other family takes it."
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
        return replace(record, fit_offset=False) if self._family.has_own_offset else record

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        if self._family.share_mode is not None:
            options = _for_shares(options, self.data, self._family.share_mode)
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
        plain = super().present(problem, point, info)
        own: dict[str, Any] = {"link": family.link, "parameters": family.parameters()}
        return GeneralizedCPTensor(plain, offset, family=self._given, **extras_of(plain) | own)


def _for_shares(options: Options, data: Data, along: int) -> Options:
    """Return the options without an offset or other modes' effects, which move no share."""
    is_flag = isinstance(options.main_effects, (bool, np.bool_))
    if not is_flag and set(data.axes.modes(options.main_effects, "main_effects")) - {along}:
        raise ValueError("In a multinomial fit, only the mode along= can have main_effects.")
    effects = [along] * bool(options.main_effects) if is_flag else options.main_effects
    return replace(options, fit_offset=False, main_effects=effects)


def overdispersion(problem: Problem, point: Parameters) -> dict[str, float]:
    """Report sum((y - mean)**2) / sum(mean) of a Poisson fit, and warn if it is clearly above 1."""
    if type(problem.family) is not Poisson:
        return {}
    cells, predictor = sampled_predictions(problem, point)
    mean = problem.family.mean(predictor, 1)
    ratio = float(cells.weighted((cells.values - mean) ** 2).sum() / cells.weighted(mean).sum())
    if ratio > _CLEAR_OVERDISPERSION:
        warn(
            f"The counts are overdispersed: they vary {ratio:.3g} times as much around the fit as "
            "Poisson counts would. Use family='negative_binomial', or a higher rank.",
            DispersionWarning,
        )
    return {"overdispersion": ratio}
