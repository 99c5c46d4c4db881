"""Read new slices against a model that has been grown to hold them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._bayes.bound import n_copies
from ..._io.container import Data
from ..._io.read import check_observed, folds_of, open_tensor
from ..._models.base import (
    LowRankModel,
    aligned_to,
    axes_of,
    parts_of,
    placement_of,
    rebuilt,
    record_of,
    recorded,
)
from ..._models.cp import LogisticCPTensor
from ..._models.fit_record import FitRecord
from ..._models.inclusion import Inclusion
from ..._models.pairs import read_for_model
from ..._objective.problem import Problem
from ..._util.backend import all_to_host, to_host
from ..._util.labels import Axes
from ..arguments.options import mode_groups
from ..model_problem import held_out_loss
from .by_cell import NewCells
from .growth import growth_for

_N_FOLDS = 5  # of a score, as in cross_validate


def _check_can_grow(record: FitRecord, axes: Axes, modes: tuple[int, ...]) -> None:
    if record.family.share_mode is not None and axes.mode(record.family.share_mode) in modes:
        raise ValueError("New slices along the mode of the shares change all others. Fit anew.")
    varying = record.covariates.modes.values() if record.covariates else ()
    for mode in {record.family.slice_mode, *varying} & set(modes):
        own = "family" if mode == record.family.slice_mode else "coefficients"
        raise ValueError(
            f"Each slice of {axes.name(mode)} has its own {own}, which a new one lacks. Fold in "  # type: ignore[arg-type]
            "along another mode, or fit anew."
        )


class Folding(ABC):
    """A subclass finds the rows of the new slices, with the rest of the model held fixed."""

    def __init__(
        self, new_slices: Any, model: LowRankModel, mode: Any, mask: Any, given: Mapping[str, Any]
    ) -> None:
        record, axes = record_of(model), axes_of(model)
        self._growth = growth = growth_for(
            axes, record.ties, axes.mode(mode), open_tensor(new_slices).axes
        )
        _check_can_grow(record, axes, growth.modes)
        blank = rebuilt(model, growth.blank(parts_of(model)[0]), growth.new, placement_of(model))
        self._model, self.data = model, read_for_model(new_slices, mask, recorded(blank, record))
        self._cells = NewCells(self.data, growth)
        self._record = self._prepared(given)

    @abstractmethod
    def _prepared(self, given: Mapping[str, Any]) -> FitRecord:
        """Find the prior of the new rows, and return the record of the grown model."""

    def _grown_record(self, record: FitRecord) -> FitRecord:
        growth = self._growth
        replaced = () if growth.n_kept else growth.modes
        return replace(
            record.untied(replaced),
            fused=tuple(pair for pair in record.fused if pair[0] not in growth.modes),
            bounds=tuple(None if m in growth.modes else b for m, b in enumerate(record.bounds)),
            folded_modes=tuple(sorted({*record.folded_modes, *replaced})),
            inclusion=None,
            contents=None,
            totals=None,
        )

    def _n_copies(self, data: Data) -> float:
        """Return how many of these cells tell of one fact, as mirrored ones do."""
        mirrored = self._record.taken(self._cells.by_mode).symmetric_modes
        problem = Problem(data.cells, self._record.family, mode_groups(mirrored, data.axes))
        return n_copies(problem) if data.cells.n_observed else 1.0

    def _inclusion(self, grown: LowRankModel, new: Mapping[int, np.ndarray]) -> Inclusion | None:
        """Return the model's chances of membership, with those of the new rows by mode."""
        model = cast(LogisticCPTensor, self._model)
        if not (chances := all_to_host(getattr(model, "inclusion_probabilities", ()))):
            return None
        for mode, rows in new.items():
            kept = chances[mode][: self._growth.n_kept]
            chances[mode] = np.vstack([kept, rows * (to_host(model.weights) != 0)])
        return Inclusion(all_to_host(grown.factors), chances, tuple(model.roles))

    @abstractmethod
    def _fitted_to(self, data: Data, warns: bool = False) -> LowRankModel: ...

    def fitted(self) -> LowRankModel:
        """Return the grown model, and warn of new slices of which nothing at all is known."""
        return self._fitted_to(self.data, warns=True)

    def held_out_log_likelihood(self) -> float:
        """Return the mean over the cells, each predicted after folding in the other folds."""
        check_observed(self.data.cells)
        record = self._record.taken(self._cells.by_mode)
        groups = mode_groups(record.symmetric_modes, self.data.axes)
        losses = [
            held_out_loss(split, aligned_to(self._fitted_to(split.train), self.data.axes))
            for split in folds_of(self.data, groups, _N_FOLDS, 0, record.family.share_mode)
            if split.test.cells.n_observed
        ]
        loss, count = np.sum(losses, axis=0)
        return float(-loss / count)
