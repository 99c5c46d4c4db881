"""Give new slices their memberships in a Boolean model, under the prior that it learned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._boolean.ascent import State
from ..._boolean.events import Events, outline_of
from ..._boolean.search import placed
from ..._forms.point import SharedModes, partners
from ..._io.container import Data
from ..._models.base import LowRankModel, parts_of, rebuilt, record_of, recorded
from ..._models.fit_record import FitRecord
from ..._util.backend import all_to_host
from ..empty_slices import IN_NO_PART, warn_of_empty
from .folding import Folding


class BooleanFolding(Folding):
    def _prepared(self, given: Mapping[str, Any]) -> FitRecord:
        if stray := [name for name, value in given.items() if value is not None and name != "mask"]:
            raise ValueError(f"A Boolean model takes no {stray[0]}. Leave that out.")
        record, factors = record_of(self._model), all_to_host(self._model.factors)
        if not (priors := record.row_priors and record.row_priors.following(factors, True)):
            raise ValueError(
                "This Boolean model has no learned prior for new slices, as no fit made it. Fit "
                "the new slices with boolean_parafac, this model as init, and fixed_modes."
            )
        self._priors, self._scales = priors, [each.basis.diagonal() for each in priors.by_mode]
        return self._grown_record(record)

    def _events(self, data: Data) -> Events:
        growth, cells = self._growth, self._cells
        is_shared = growth.modes == self._record.shared_modes
        others = [(mode,) for mode in range(len(data.shape)) if mode not in growth.modes]
        groups = [*others, SharedModes(growth.modes) if is_shared else growth.modes]
        outline = outline_of(data.cells).moved(growth.new.shape, cells.order, cells.rows)
        return Events(outline, groups, self._n_copies(data))

    def _start(self, events: Events) -> State:
        """Return the loadings on the priors' scale, with the new ones at their prior mean."""
        growth, (point, weights) = self._growth, parts_of(self._model)
        point = growth.blank(point)
        parts = [factor / scale for factor, scale in zip(point.factors, self._scales, strict=True)]
        left = weights * np.prod(self._scales, axis=0)  # which is 1 unless a weight was edited
        carriers = [m for m in range(events.order) if m not in growth.modes][:1] or growth.modes
        for mode in carriers:
            parts[mode] *= left ** (1 / len(carriers))
        levels = [point.effects.get(m, np.zeros(n)) for m, n in enumerate(growth.new.shape)]
        mean = np.column_stack([events.stacked(levels), events.stacked(parts)])
        slabs = [self._priors.by_mode[modes[0]].slabs for modes in events.sides]
        state = State.at(events, mean)._replace(priors=np.roll(slabs, 1, axis=-1))  # type: ignore[arg-type]
        state.is_free[:], is_used = False, self._columns_in_use()
        for mode in growth.modes:
            span, side = events.span_of(mode), events.side_of[mode]
            state.is_free[span][growth.n_kept :] = is_used
            share, _, high, *_ = state.priors[side]
            mean[span][growth.n_kept :] = share * high * is_used
        return state

    def _columns_in_use(self) -> np.ndarray:
        """Mark the background and the parts in which a new slice can have a loading."""
        point, weights = parts_of(self._model)
        is_used = weights > 0
        if self._growth.modes == self._record.shared_modes:
            is_used = is_used | is_used[partners(len(weights))]
        return np.append(bool(point.effects), is_used)

    def _fitted_to(self, data: Data, warns: bool = False) -> LowRankModel:
        growth, events = self._growth, self._events(data)
        state = placed(events, self._start(events))
        point, chances = growth.blank(parts_of(self._model)[0]), {}
        new = slice(growth.n_kept, None)
        for mode in growth.modes:
            rows = state.mean[events.span_of(mode)][new]
            point.factors[mode][new] = rows[:, 1:] * self._scales[mode]
            point.effects.get(mode, np.empty(growth.new.shape[mode]))[new] = rows[:, 0]
            chances[mode] = state.chances[events.span_of(mode)][new, 1:]
        if warns:
            is_seen = np.any([events.is_seen[events.span_of(m), 0] for m in growth.modes], axis=0)
            is_seen[: growth.n_kept] = True
            warn_of_empty(growth.new, {growth.modes[0]: ~is_seen}, IN_NO_PART)
        model = rebuilt(self._model, point, growth.new, data.placement)
        priors = replace(self._priors, factors=all_to_host(model.factors))
        inclusion = self._inclusion(model, chances)
        return recorded(model, replace(self._record, row_priors=priors, inclusion=inclusion))
