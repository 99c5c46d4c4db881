"""Place new slices in a fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..._models.arrays import warn_if_cut
from ..._models.base import LowRankModel, aligned_to
from ..._models.boolean import BooleanCPTensor
from ..._models.cp import as_model
from ..._models.pairs import warn_if_offset_is_lost
from ..._util.backend import backend_of
from ..._util.threads import threaded
from ..._util.types import Mode, ModelLike, Modes, TensorLike
from .boolean import BooleanFolding
from .folding import Folding
from .regressions import RegressionFolding


def folding_for(
    new_slices: Any, model: LowRankModel, mode: Any, mask: Any, given: Mapping[str, Any]
) -> Folding:
    warn_if_cut([new_slices] if backend_of(new_slices) else [], "fold_in", "Detach the new slices.")
    kind = BooleanFolding if isinstance(model, BooleanCPTensor) else RegressionFolding
    return kind(new_slices, model, mode, mask, given)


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
        warn_if_offset_is_lost(folding.data, model, aligned_to(grown, folding.data.axes))
    return grown
