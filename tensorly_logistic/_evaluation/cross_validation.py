"""Cross-validate over the observed cells."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from .._api.arguments.options import mode_groups, read_rank
from .._api.estimators import Estimator, LogisticTucker
from .._api.model_problem import held_out_loss
from .._data.cells.holes import Holes, read_holes
from .._data.containers.container import Container, Data
from .._data.reading import check_learnable, open_tensor, read_cells
from .._data.slice_families import read_by_slice
from .._data.splits import Split, distinct_values, folds_of, folds_of_units
from .._families.codings import REALS, SIGNS
from .._families.ordinal import MOST_LEVELS
from .._models.base import LowRankModel, coding_of, record_of
from .._models.table import Table
from .._util.checks import RandomState, check_integer, seed_from
from .._util.limits import check_fit_size
from .._util.threads import threaded
from .._util.types import Modes, TensorLike
from ..exceptions import EmptySliceWarning
from .criteria import measures
from .predictions import Predictions


def read_for_options(container: Container, mask: Any, options: Mapping[str, Any]) -> Data:
    """Read the cells as a fit with these options would, so that its parts can be fitted too.

    Ratings take their levels along, since a part may lack a rare one.
    """
    family, along = options.get("family"), options.get("along")
    if (found := read_by_slice(container, mask, family, along)) is not None:
        return found[0]
    data = read_cells(container, mask, REALS if "family" in options else SIGNS)
    if family == "ordinal" and not (data.levels or data.scale):
        values = distinct_values(data.cells.batches(), MOST_LEVELS)
        data = replace(data, scale=() if values is None else tuple(values.tolist()))
    return data


def splits(
    data: Data,
    n_folds: int,
    options: Mapping[str, Any],
    random_state: RandomState,
    holes: Holes | None = None,
) -> Iterator[Split]:
    """Return the folds that suit a fit with these options."""
    check_learnable(data.cells)
    if check_integer("n_folds", n_folds, 2) > data.cells.information:
        raise ValueError(
            f"n_folds={n_folds} exceeds the {data.cells.information:.0f} cells of the rarer "
            "outcome, so some folds would have none. Use fewer folds."
        )
    groups, along = mode_groups(options.get("symmetric_modes"), data.axes), options.get("along")
    if holes is not None:
        return folds_of_units(data, groups, n_folds, seed_from(random_state), holes)
    share_mode = None if along is None or data.columns else data.axes.mode(along, "along")
    return folds_of(data, groups, n_folds, seed_from(random_state), share_mode)


def mean_test_loss(split: Split, model: LowRankModel) -> float:
    """Return the mean loss of a split's test cells under a model of its training cells."""
    loss, n_cells = held_out_loss(split, model)
    return loss / n_cells


def refuse_fitted_start(init: Any) -> None:
    record = record_of(init) if isinstance(init, LowRankModel) else None
    if record and record.solver and not record.folded_modes:
        raise ValueError(
            "init is a fitted model, which may have seen the test cells. Use init='svd', or, "
            "if it was fitted to other data, pass it as a (weights, factors) pair."
        )


def checked_mask(estimator: Estimator, mask: Any) -> Any:
    """Return the mask of the call, or else that of the estimator."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be an instance such as LogisticCP(rank=3), not {estimator!r}."
        )
    if mask is not None and estimator.mask is not None:
        raise ValueError("Both the estimator and this call have a mask. Give only one of them.")
    return estimator.mask if mask is None else mask


def _scores(split: Split, model: Any) -> dict[str, float]:
    if coding_of(model) != SIGNS:
        train = float(measures(split.train, model)["log_loss"])
        return {"train_log_loss": train, "test_log_loss": mean_test_loss(split, model)}
    parts = {name: Predictions(getattr(split, name).cells, model) for name in ("train", "test")}
    return {
        f"{part}_{name}": getattr(predicted, name)()
        for name in ("log_loss", "roc_auc", "average_precision")
        for part, predicted in parts.items()
    }


@threaded()
def cross_validate(
    tensor: TensorLike,
    estimator: Estimator,
    *,
    n_folds: int = 5,
    hold_out: Modes = None,
    keep: int = 0,
    mask: TensorLike | None = None,
    random_state: RandomState = None,
) -> Table:
    """Score an estimator on cells that it has not seen.

    Ones and zeros are dealt to the folds separately, and cells mirrored across the
    estimator's ``symmetric_modes`` share a fold. Test cells are missing to the whole fit,
    its start and its choice of penalty included.

    Parameters
    ----------
    tensor : array-like
    estimator : LogisticCP, or any other of this package
        It is copied, and stays as it is.
    n_folds : int
    hold_out, keep : optional
        Deal whole slices or fibres to the folds, as in :func:`train_test_split`. An entity of
        ``symmetric_modes`` is held out in all its roles.
    mask : array-like, optional
        1 where observed. The default is the estimator's mask.
    random_state : int, Generator or RandomState, optional
        Chooses the folds, which by default are the same each time.

    Returns
    -------
    Table
        A row for each fold: ``train_log_loss``, ``test_log_loss``, and for binary data likewise
        ``roc_auc`` and ``average_precision``. Scores take no account of ``cell_weights``.

    Examples
    --------
    >>> scores = tlog.cross_validate(tlog.datasets.load_serology().tensor, tlog.LogisticCP(2))
    >>> bool(scores.test_roc_auc.mean() > 0.9)
    True
    """
    mask = checked_mask(estimator, mask)
    refuse_fitted_start(estimator.init)
    container = open_tensor(tensor)
    if not isinstance(estimator, LogisticTucker):  # before the cells are read
        shape = container.axes.shape
        check_fit_size(shape, read_rank(estimator.rank, shape), by_minibatches=True)
    data, rows = read_for_options(container, mask, options := estimator.get_params()), []
    holes = read_holes(hold_out, keep, data.axes)
    for split in splits(data, n_folds, options, random_state, holes):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmptySliceWarning)  # the split empties them
            model = copy.copy(estimator).set_params(mask=None).fit_transform(split.train)
        rows.append(_scores(split, model))
    return Table.from_rows(rows)
