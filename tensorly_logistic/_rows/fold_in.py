"""Place new slices in a fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._boolean.ascent import PartsPosterior
from .._boolean.events import Events, outline_of
from .._boolean.search import placed
from .._forms.point import SharedModes, partners
from .._io.container import Data
from .._model.base import LowRankModel, aligned_to, arrays_of, parts_of, record_of, spec_of
from .._model.gradients import refuse_gradient
from .._model.kinds import BooleanCPTensor, as_model
from .._model.record import FitRecord
from .._model.scoring import refuse_lost_offset
from .._model.summary import IN_NO_PART, warn_of_empty
from .._objective.spec import Spec
from .._util.backend import backend_of
from .._util.threads import threaded
from .._util.types import Mode, ModelLike, Modes, TensorLike
from .solve import Folding, RegressionFolding


@threaded()
def fold_in(
    new_slices: TensorLike,
    model: ModelLike,
    mode: Mode = 0,
    mask: TensorLike | None = None,
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    features: Mapping[Any, Any] | None = None,
    similarity: Mapping[Any, Any] | None = None,
    positions: Mapping[Any, Any] | Modes = None,
) -> Any:
    """Return a model for new slices along one mode, with everything else held fixed.

    Each new slice gets its own regression, under the family, ridge and signs that the model was
    fitted with, or a Bayesian model's learned variances. If the fit chose its own penalty, a
    slice with few cells is shrunk towards the model's slices. New loadings are on the scale of the
    old ones, so the two can be compared. The result is a whole model: it can be scored, saved and
    folded into again.

    If the fit chose its members by evidence, as the sparse and Boolean fits do, new slices get
    exact zeros and inclusion probabilities under the prior that it learned, and :func:`members`
    lists them. A given ``ratio`` or ``bound`` does not bind new slices, and they are not fused.

    If ``mode`` is among the model's ``shared_modes`` or ``symmetric_modes``, and ``new_slices``
    has new entities in both, each is fitted to its cells in both roles. The result then has the
    model's own entities, followed by the new ones.

    Parameters
    ----------
    new_slices : array-like
        A tensor with the model's modes; keep a mode of size 1 for a single slice.
        If labelled, it may cover only some slices of the other modes. A table covers
        them all: in a table of facts, what is not listed is a zero.
    model : a CP or Tucker model
        In a mode without a factor, each new slice gets a slice of the core.
    mode : int or name
    mask : array-like, optional
    trials, exposure, cell_weights : array-like, optional
        Those of the new slices, by default the model's own. If those vary along ``mode``, trials
        and exposure must be given, and weights are guessed with a warning.
    covariates : dict, optional
        Those of the new slices. Only the ones that vary along ``mode`` must be given.
    features, similarity, positions : dict, optional
        ``{mode: ...}`` for the new entities, if the model was fitted with them. The new slices
        may then be all missing. A similarity has a row for each new entity, and a column for each
        of the fit's. Positions that were labels are read from the new labels.

    Returns
    -------
    model
        It is of the same kind. A Bayesian one gives a point estimate, unless ``mode`` has side
        information: then predictions average over what the new entities might be.

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.logistic_parafac(tensor[:400], 2)
    >>> tlog.fold_in(tensor[400:], model).factors[0].shape
    (38, 2)
    """
    given: dict[str, Any] = {"trials": trials, "exposure": exposure, "cell_weights": cell_weights}
    given |= {"covariates": covariates, "features": features, "similarity": similarity}
    given |= {"positions": positions}
    folding = folding_for(new_slices, as_model(model), mode, mask, given)
    grown = folding.fitted()
    if not isinstance(model, LowRankModel):
        refuse_lost_offset(folding.data, model, aligned_to(grown, folding.data.axes))
    return grown


def folding_for(
    new_slices: Any, model: LowRankModel, mode: Any, mask: Any, given: Mapping[str, Any]
) -> Folding:
    arrays = [new_slices] if backend_of(new_slices) else []
    refuse_gradient(
        [*arrays, *arrays_of(model).values()], "fold_in", "Call it under torch.no_grad()."
    )
    kind = BooleanFolding if isinstance(model, BooleanCPTensor) else RegressionFolding
    return kind(new_slices, model, mode, mask, given)


class BooleanFolding(Folding):
    def _prepared(self, given: Mapping[str, Any]) -> tuple[Spec, FitRecord]:
        if stray := [name for name, value in given.items() if value is not None and name != "mask"]:
            raise ValueError(f"A Boolean model takes no {stray[0]}. Leave that out.")
        if not (record := record_of(self._model)).row_priors:
            raise ValueError(
                "This Boolean model has no learned prior for new slices, as no fit made its "
                "factors. Fit them with boolean_parafac, this model as init, and fixed_modes."
            )
        self._scales = [each.basis.diagonal() for each in record.row_priors]
        return spec_of(self._model), record

    def _events(self, data: Data) -> Events:
        growth, cells = self._growth, self._cells
        is_shared = growth.modes == self._spec.shared_modes
        others = [(mode,) for mode in range(len(data.shape)) if mode not in growth.modes]
        groups = [*others, SharedModes(growth.modes) if is_shared else growth.modes]
        outline = outline_of(data.cells).moved(growth.new.shape, cells.order, cells.rows)
        return Events(outline, groups, self._n_copies(data))

    def _start(self, events: Events) -> PartsPosterior:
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
        slabs = [self._record.row_priors[modes[0]].slabs for modes in events.sides]
        state = PartsPosterior.at(events, mean)._replace(priors=np.roll(slabs, 1, axis=-1))  # type: ignore[arg-type]
        state.is_free[:], is_used = False, self._columns_in_use()
        for mode in growth.modes:
            span, side = events.span_of(mode), events.side_of[mode]
            state.is_free[span][growth.n_kept :] = is_used
            share, _, high, *_ = state.priors[side]
            for loadings in (state.mean, state.geometric):
                loadings[span][growth.n_kept :] = share * high * is_used
        return state

    def _columns_in_use(self) -> np.ndarray:
        """Mark the background and the parts in which a new slice can have a loading."""
        point, weights = parts_of(self._model)
        is_used = weights > 0
        if self._growth.modes == self._spec.shared_modes:
            is_used = is_used | is_used[partners(len(weights))]
        return np.append(bool(point.effects), is_used)

    def _with_new_rows(self, data: Data, warns: bool) -> LowRankModel:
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
        return self._grown(point, data, self._with_chances(self._record, chances))
