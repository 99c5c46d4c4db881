"""Hold out cells: for a training and a test tensor, or to cross-validate."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from .._api.estimators import Estimator, LogisticTucker
from .._api.spec import mode_groups, read_rank, ties_of
from .._cells.base import Batch
from .._cells.rules import Indices
from .._cells.splits import Holes, InUnits, Units, read_holes
from .._families.base import MISSING, REALS, SIGNS
from .._families.categorical import MOST_LEVELS
from .._io.columns import AUTO
from .._io.container import Container, Data
from .._io.read import (
    Split,
    check_learnable,
    distinct_values,
    folds_of,
    folds_of_units,
    open_tensor,
    read_by_slice,
    read_cells,
)
from .._model.base import LowRankModel, coding_of, record_of, spec_of
from .._model.scoring import held_out_loss
from .._util.checks import RandomState, check_fit_size, check_integer, check_number, seed_from, warn
from .._util.labels import Axes, label_keys, name_the_same_entities
from .._util.listed_numbers import find
from .._util.results import Table
from .._util.threads import threaded
from .._util.types import Modes, TensorLike
from ..exceptions import EmptySliceWarning
from .criteria import Predictions, measures

_MOST_COUNTED = 1 << 24  # cells; among more, the random keys alone give the right share
_LONGEST_SCALE = 21  # values, as in marks from 0 to 20; more are taken for counts, not for levels


def _entity_numbers(axes: Axes) -> list[np.ndarray]:
    """Number the slices by mode, alike in modes that may list the same entities."""
    known: dict[Any, dict[Any, int]] = {}
    numbers, count = [], 0
    for mode, size in enumerate(axes.shape):
        labels = label_keys(axes.ticks(mode))
        keys = labels if len(set(labels)) == size else list(range(size))
        if (kind := frozenset(keys)) not in known:
            known[kind] = {key: count + k for k, key in enumerate(keys)}
            count += size
        numbers.append(np.array([known[kind][key] for key in keys]))
    return numbers


def _are_one_set(data: Data, first: int, second: int) -> bool:
    """Tell whether two modes are known to list the same entities, as ids that count need not."""
    is_declared = data.listing is not None and {first, second} <= set(data.listing.shared)
    return is_declared or name_the_same_entities(*map(data.axes.labels_of, (first, second)))


def _slice_numbers(data: Data, entities: list[np.ndarray]) -> list[np.ndarray]:
    """Number by mode the slices that must keep a training cell, in any of their roles."""
    modes, total = range(len(entities)), sum(data.shape)
    leaders = [next(k for k in modes if k == m or _are_one_set(data, k, m)) for m in modes]
    return [numbers + leader * total for numbers, leader in zip(entities, leaders, strict=True)]


@dataclass(frozen=True)
class _Side:
    """Each cell has a random key, which its mirrors share. The lowest keys are the test cells."""

    codes: list[np.ndarray]  # by mode, a random number for each slice
    threshold: int = 0
    reserved: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))  # for training
    is_test: bool = True

    def keys(self, indices: Indices) -> np.ndarray:
        keys = reduce(np.add, (codes[i] for codes, i in zip(self.codes, indices, strict=True)))
        return (keys ^ (keys >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)

    def __call__(self, indices: Indices) -> np.ndarray:
        keys = self.keys(indices)
        return ((keys <= np.uint64(self.threshold)) & ~find(self.reserved, keys)[1]) == self.is_test


def _is_vast(data: Data) -> bool:
    return data.cells.size > _MOST_COUNTED or data.cells.is_sample


def _splits_only_listed(data: Data) -> bool:
    """Tell whether the listed cells are split, and not all observed ones.

    Facts are split so, and then ranked. A held-out count, however, is not a zero.
    """
    if (listing := data.listing) is None:
        return False
    if listing.absent == MISSING or listing.compacted().coding == SIGNS:
        return True
    if is_vast := _is_vast(data):
        warn(
            "This sparse tensor is too large to mark held-out cells as missing, so each part is "
            "zero at the other's values. That suits ranking, but biases a fit to counts: score "
            "those with cross_validate. If absent cells are unknown, say so with from_sparse's "
            "absent='missing'.",
            UserWarning,
        )
    return is_vast


def _cells_to_split(data: Data, only_listed: bool) -> Iterator[Batch]:
    if data.listing is None or not only_listed:
        yield from data.cells.batches()
    else:
        known = data.listing.codes != MISSING
        yield Batch([index[known] for index in data.listing.indices()], data.listing.codes[known])


def _test_side(data: Data, only_listed: bool, test_size: float, rng: np.random.Generator) -> _Side:
    entities = _entity_numbers(data.axes)
    if data.variables is not None:
        entities[1] = entities[1][data.variables]
    codes = rng.integers(1 << 64, size=sum(data.shape), dtype=np.uint64)
    side, slices = _Side([codes[numbers] for numbers in entities]), _slice_numbers(data, entities)
    highest = np.zeros(len(codes) * len(slices) + _LONGEST_SCALE, np.uint64)
    levels = distinct_values(_cells_to_split(data, only_listed), _LONGEST_SCALE)
    is_counted, seen = data.listing is not None or data.cells.n_observed <= _MOST_COUNTED, []
    for indices, values, _ in _cells_to_split(data, only_listed):
        keys = side.keys(indices)
        seen += [keys] if is_counted else []
        for numbers, index in zip(slices, indices, strict=True):
            np.maximum.at(highest, numbers[index], keys)
        if levels is not None:
            np.maximum.at(highest, -1 - np.searchsorted(levels, REALS.decode(values)), keys)
    side = replace(side, reserved=np.unique(highest), threshold=int(test_size * 2**64))
    if not is_counted:
        return side
    keys = np.sort(np.concatenate(seen))
    free = keys[~find(side.reserved, keys)[1]][: max(1, round(test_size * len(keys)))]
    if not len(free):
        raise ValueError(
            f"None of the tensor's {len(keys)} cells can be held out without leaving some slice "
            "with no training cell. It needs more cells for each slice."
        )
    return replace(side, threshold=int(free[-1]))


def are_mirrors(data: Data, first: int, second: int) -> bool:
    """Tell whether two modes of one size can be swapped without changing any observed value."""
    order = list(range(len(data.shape)))
    order[first], order[second] = second, first
    return all(
        np.all((mirrors == codes) | (mirrors == MISSING))
        for indices, codes, _ in data.cells.batches()
        for mirrors in [data.cells.codes_at([indices[mode] for mode in order])]
    )


def symmetric_groups(data: Data) -> list[list[int]]:
    """Group the modes that may list the same entities, and mirror each other."""
    entities, groups = _entity_numbers(data.axes), list[list[int]]()

    def can_swap(first: int, second: int) -> bool:
        are_alike = np.array_equal(entities[first], entities[second])
        return are_alike and are_mirrors(data, first, second)

    for mode in range(len(entities)):
        if group := next((group for group in groups if can_swap(group[0], mode)), None):
            group.append(mode)
        else:
            groups.append([mode])
    return groups


def _test_units(data: Data, holes: Holes, test_size: float, rng: np.random.Generator) -> InUnits:
    if data.listing and data.listing.has_absent_zeros and _is_vast(data):
        raise ValueError(
            "This sparse tensor is too large to mark whole slices or fibres as missing, and "
            "dropping their values would make them zeros. Use cross_validate with hold_out."
        )
    units = Units(data.cells, symmetric_groups(data), holes, rng, data.variables)
    units.check_count(2, "Hold out along a longer mode, or use a smaller keep.")
    count = min(max(round(test_size * len(units)), 1), len(units) - 1)
    return InUnits(units, 0, count / len(units))


def read_any(container: Container) -> tuple[Container, Data]:
    """Read the cells as numbers, or else a table whose columns are of several kinds."""
    try:
        return container, read_cells(container, None, REALS)
    except ValueError:
        if (typed := container.by_column([AUTO] * container.axes.shape[1])) is container:
            raise
    return typed, read_cells(typed, None, REALS)


@threaded()
def train_test_split(
    tensor: TensorLike,
    test_size: float = 0.2,
    *,
    hold_out: Modes = None,
    keep: int = 0,
    random_state: RandomState = None,
) -> tuple[Any, Any]:
    """Split the cells at random into a training and a test tensor, of the kind given.

    Each is missing where the other is observed. Where the values are ones and absent cells are
    zeros, as in a table of facts, the ones are split instead, and each tensor is zero at the
    other's: score those with :func:`~tensorly_logistic.metrics.ranking`. A sparse tensor of counts
    gets NaN in its held-out cells; beyond 16 million cells it is split like facts, with a warning.

    Both keep all labels and categories. Cells that mirror each other across modes with the same
    labels, or without labels and of one size, stay together. Every entity with a cell keeps one
    for training, and so does each value if there are at most 21. The test tensor can therefore be
    smaller than asked.

    Parameters
    ----------
    tensor : array-like
        Any input that a fit takes.
    test_size : float
        The share of the cells, strictly between 0 and 1. With ``hold_out``, it is that of the
        slices or fibres.
    hold_out : modes, optional
        ``(0,)`` holds out whole slices of mode 0, and ``(0, 2)`` whole fibres, one for each pair
        of indices in those modes. Their cells become missing in any kind of input, and no entity
        or value is sure to stay. If the tensor is symmetric, their mirrors are held out too.
    keep : int
        How many random cells of each of those stay in training.
    random_state : int, Generator or RandomState, optional
        By default the split is the same each time.

    Examples
    --------
    >>> train, test = tlog.train_test_split(tlog.datasets.load_serology().tensor)
    >>> tlog.metrics.roc_auc(test, tlog.logistic_parafac(train, 2)) > 0.9
    True
    """
    if check_number("test_size", test_size, 0, 1) in (0, 1):
        raise ValueError("test_size must lie strictly between 0 and 1, such as 0.2.")
    container, data = read_any(open_tensor(tensor))
    rng = np.random.default_rng(seed_from(random_state))
    test: _Side | InUnits
    if (holes := read_holes(hold_out, keep, data.axes)) is None:
        only_listed = _splits_only_listed(data)
        test = _test_side(data, only_listed, float(test_size), rng)
    else:
        only_listed = data.listing is not None and data.listing.absent == MISSING
        test = _test_units(data, holes, float(test_size), rng)
    train = replace(test, is_test=False)
    return container.part(data, train, only_listed), container.part(data, test, only_listed)


def read_for_options(container: Container, mask: Any, options: Mapping[str, Any]) -> Data:
    """Read the cells as a fit with these options would, so that its parts can be fitted too.

    Ratings take their levels along, since a part may lack a rare one.
    """
    family, along = options.get("family"), options.get("along")
    if (found := read_by_slice(container, mask, family, along)) is not None:
        return found[0]
    data = read_cells(container, mask, SIGNS if family in (None, "bernoulli") else REALS)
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
    symmetric = ties_of(data, options.get("symmetric_modes"), options.get("shared_modes"))[0]
    groups, along = mode_groups(symmetric, data.axes), options.get("along")
    if holes is not None:
        return folds_of_units(data, groups, n_folds, seed_from(random_state), holes)
    share_mode = None if along is None or data.columns else data.axes.mode(along, "along")
    return folds_of(data, groups, n_folds, seed_from(random_state), share_mode)


def mean_test_loss(split: Split, model: LowRankModel) -> float:
    """Return the mean loss of a split's test cells under a model of its training cells."""
    loss, n_cells = held_out_loss(split, model)
    return loss / n_cells


def refuse_fitted_start(init: Any) -> None:
    if isinstance(init, LowRankModel) and spec_of(init).solver and not record_of(init).folded_modes:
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
    options = estimator.get_params()
    data, rows = read_for_options(container, mask, options), []
    holes = read_holes(hold_out, keep, data.axes)
    for split in splits(data, n_folds, options, random_state, holes):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmptySliceWarning)  # the split empties them
            model = copy.copy(estimator).set_params(mask=None).fit_transform(split.train)
        rows.append(_scores(split, model))
    return Table.from_rows(rows)
