"""Cross-validation over the observed cells."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.criteria import measures
from .._analysis.scores import Predictions
from .._core.display.table import Table
from .._core.families.reals import REALS
from .._core.generalized_model import GeneralizedCPTensor
from .._core.likelihoods.signs import SIGNS
from .._core.runtime.checks import RandomState, check_integer, seed_from
from .._core.runtime.limits import check_fit_size
from .._core.runtime.threads import threaded
from .._core.types import TensorLike
from .._decomposition.arguments.options import mode_groups, read_rank
from .._decomposition.estimators import Estimator, GeneralizedCP, LogisticTucker
from .._inputs.container import Data
from .._inputs.readers import check_learnable, open_tensor, read_cells
from .._observations.folds import Folds


def splits(
    data: Data, n_folds: int, symmetric_modes: Any, random_state: RandomState, along: Any = None
) -> Iterator[tuple[Data, Data]]:
    """Training and test cells for each fold."""
    check_learnable(data.cells)
    if check_integer("n_folds", n_folds, 2) > data.cells.information:
        raise ValueError(
            f"n_folds={n_folds} exceeds the {data.cells.information:.0f} cells of the rarer "
            "outcome, so some folds would have none. Use fewer folds."
        )
    rng = np.random.default_rng(seed_from(random_state))
    folds = Folds(
        data.cells.shape,
        mode_groups(symmetric_modes, data.axes),
        n_folds,
        rng,
        None if along is None else data.axes.mode(along, "along"),
    )
    folds.stratify(data.cells)
    for fold in range(n_folds):
        train, test = folds.split(data.cells, fold)
        yield replace(data, cells=train), replace(data, cells=test)


def refuse_fitted_start(init: Any) -> None:
    if "objective" in getattr(init, "info", {}):
        raise ValueError(
            "init is a fitted model, which may have seen the test cells. Use init='svd', or, "
            "if it was fitted to other data, pass it as a (weights, factors) pair."
        )


def checked_mask(estimator: Estimator, mask: Any) -> Any:
    """The mask of the call, or else that of the estimator."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be an instance such as LogisticCP(rank=3), not {estimator!r}."
        )
    if mask is not None and estimator.mask is not None:
        raise ValueError("Both the estimator and this call have a mask. Give only one of them.")
    return estimator.mask if mask is None else mask


def _scores(data: Data, model: Any) -> dict[str, float]:
    if isinstance(model, GeneralizedCPTensor):
        return {"log_loss": float(measures(data, model)["log_loss"])}
    predicted = Predictions(data.cells, model)
    return {
        name: getattr(predicted, name)() for name in ("log_loss", "roc_auc", "average_precision")
    }


@threaded()
def cross_validate(
    tensor: TensorLike,
    estimator: Estimator,
    *,
    n_folds: int = 5,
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
    coding = REALS if isinstance(estimator, GeneralizedCP) else SIGNS
    data, rows = read_cells(container, mask, coding), []
    along = getattr(estimator, "along", None)
    for train, test in splits(data, n_folds, estimator.symmetric_modes, random_state, along):
        model = copy.copy(estimator).set_params(mask=None).fit_transform(train)
        scores = {"train": _scores(train, model), "test": _scores(test, model)}
        rows.append(
            {f"{part}_{name}": scores[part][name] for name in scores["test"] for part in scores}
        )
    return Table.from_rows(rows)
