"""Score a model in a backend's own operations, so that gradients pass and JAX can trace it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._cells.base import Observations
from .._cells.dense import Boxed, box_cells, dense_observations
from .._cells.rules import Box, Slope, Stored, cut_into_boxes
from .._families.base import MISSING, SIGNS, Cells, Family, Total
from .._families.binary import LINKS, Bernoulli
from .._io.align import read_sizes
from .._io.arrays import BackendArray
from .._io.container import Data
from .._io.read import sized_numbers
from .._model.base import LowRankModel, axes_of, placement_of, predictor_on, spec_of, tracking_for
from .._model.gradients import refuse_gradient
from .._model.scoring import fetched_for, open_for_model, read_for_model, with_covariates_in
from .._objective.spec import Spec, under_family
from .._util.backend import NUMPY, Placement, Tensor, Tracking, backend_of, is_traced, ops_of
from .._util.labels import Axes

Predict = Callable[[np.ndarray | None], Tensor]  # in some of the data's cells, or in all
Within = Callable[[Box], Cells]


class Losses(NamedTuple):
    """The negative log likelihood is the sum of the two, and the deviance twice the first."""

    excess: Tensor
    saturated: Callable[[], Tensor]  # which can take longer than the excess


def _constants(cells: Observations, family: Family) -> np.ndarray:
    return np.array([family.floor(cells.total), family.saturated_loss(cells.total)])


def _summed(on: Tracking, family: Family, cells: Cells, predictor: Tensor) -> Tensor:
    ops, mode = on.ops, family.share_mode
    if mode is not None:  # those formulas take a row for each fibre
        shape, ones = (-1, predictor.shape[mode]), 0 * predictor + 1
        *arrays, predictor = (
            None if each is None else ops.reshape(ops.moveaxis(each * ones, mode, -1), shape)
            for each in (*cells, predictor)
        )
        cells = Cells(*arrays)
    return ops.sum(cells.weighted(family.excess(ops, cells, cells.shifted(predictor))))


def _with_sizes(spec: Spec, axes: Axes, trials: Any, exposure: Any) -> Spec:
    """Return the spec with any new sizes. Covariates are left to the model's predictor."""
    sizes = read_sizes(spec.family, axes, trials, exposure)
    return replace(spec, covariates=None, sizes=spec.sizes if sizes is None else sizes)


def _cells_within(on: Tracking, cells: Boxed, box: Box) -> Cells:
    codes = cells.read(box)
    ops = ops_of(codes)
    values, weights = on.put(cells.coding.decode(codes)), None
    if cells.n_observed < cells.size:
        weights = on.put(ops.cast(codes != MISSING, "float32"))
        values = values + (1 - weights)
    numbers = cells.numbers.within(box).changed(lambda each: on.put(np.asarray(each)))
    return Cells(values, weights, *numbers[1:])


def _small_boxes(on: Tracking, shape: Sequence[int]) -> list[Box]:
    """Return boxes that stay in the cache through all the steps of a formula."""
    return cut_into_boxes(shape, box_cells(on.ops, on.device) // 2)


def _of_dense(on: Tracking, family: Family, within: Within, predictor: Tensor) -> Tensor:
    """Return the summed excess of all cells, which ``within`` gives a box at a time."""

    def total(x: Tensor) -> Tensor:
        with on.ops.eagerly():
            cells = within(tuple(slice(0, size) for size in x.shape))
        return _summed(on, family, cells, x)

    def with_slopes(x: Tensor) -> tuple[Any, Tensor]:
        value, slopes = 0, on.ops.empty_like(x)
        for box in _small_boxes(on, x.shape):
            excess, (slopes[box],) = Slope(family).apply(on.ops, within(box), [x[box]])
            value += on.ops.sum(excess)
        return value, slopes

    if family.kernel() is None:  # its cells may depend on each other, or on a user's own arrays
        return total(predictor)
    return on.ops.summed(total, with_slopes, predictor)


def _of_signs(on: Tracking, link: str, signs: Tensor, is_whole: bool, predictor: Tensor) -> Tensor:
    """Return the loss of 0s and 1s straight from their codes, in a few fused operations."""
    losses = LINKS[link].loss(on.ops, signs * predictor)
    return on.ops.sum(losses if is_whole else losses * on.ops.abs(signs))


def _listed_cells(on: Tracking, cells: Observations) -> tuple[np.ndarray, Cells]:
    batches = list(cells.batches())
    indices = np.hstack([np.array(batch.indices) for batch in batches])
    counts = None if batches[0].counts is None else np.concatenate([b.counts for b in batches])
    stored = Stored(
        np.concatenate([b.codes for b in batches]), cells.numbers.at(list(indices)), counts
    )
    found = stored.unpacked(NUMPY, cells.coding)
    return indices, Cells(*(None if each is None else on.put(each) for each in found))


def _in_order(on: Tracking, whole: Tensor, order: Sequence[int], rows: Sequence[Any]) -> Tensor:
    whole = on.ops.transpose(whole, list(order))
    for mode, chosen in enumerate(rows):
        whole = whole if chosen is None else whole[(slice(None),) * mode + (on.index(chosen),)]
    return whole


def _excess(on: Tracking, family: Family, cells: Observations, predict: Predict) -> Tensor:
    if isinstance(cells, Boxed) and isinstance(family, Bernoulli):
        with on.ops.eagerly():
            signs = on.put(cells.whole())
        return _of_signs(on, family.link, signs, cells.n_observed == cells.size, predict(None))
    if isinstance(cells, Boxed):
        return _of_dense(on, family, partial(_cells_within, on, cells), predict(None))
    with on.ops.eagerly():
        indices, found = _listed_cells(on, cells)
    return _summed(on, family, found, predict(indices))


def _losses(on: Tracking, family: Family, excess: Tensor, total: Total) -> Losses:
    def eager_total(function: Callable[[Cells], Any]) -> Any:
        with on.ops.eagerly():
            return total(function)

    return Losses(excess - family.floor(eager_total), partial(family.saturated_loss, eager_total))


def _of_known(on: Tracking, tensor: Any, model: LowRankModel, mask: Any, sizes: Any) -> Losses:
    """Score data whose values are known, of any kind that the package reads."""
    with on.ops.eagerly():
        model, axes = with_covariates_in(tensor, model), axes_of(model)
        data = read_for_model(tensor, mask, model)
        order, rows = axes.locate(data.axes, "The tensor", "the model")
        kept = {m: slice(None) if r is None else r for m, r in zip(order, rows, strict=True)}
        own_axes = data.axes.filled_from(axes.taken(order, list(kept.values())))
        spec = _with_sizes(spec_of(model).taken(kept), own_axes, *sizes)
        cells = under_family(replace(data, cells=data.cells.redrawn()), spec).cells

    result_type = on.dtype
    if spec.family.needs_double(cells.extremes):
        on = replace(on, dtype="float64")

    def predict(indices: np.ndarray | None) -> Tensor:
        if indices is None:
            return _in_order(on, predictor_on(model, None, on), order, rows)
        moved = [index if r is None else r[index] for index, r in zip(indices, rows, strict=True)]
        return predictor_on(model, [moved[k] for k in np.argsort(order)], on)

    excess = _excess(on, spec.family, cells, predict)
    losses = _losses(on, spec.family, excess, cells.total)
    return losses._replace(excess=on.ops.cast(losses.excess, result_type))


def _of_traced(on: Tracking, tensor: Any, model: LowRankModel, mask: Any, sizes: Any) -> Losses:
    """Score an array that JAX is tracing. Its values can be checked only when they are known."""
    ops, axes, values = on.ops, axes_of(model), on.put(tensor)
    if {np.shape(values), np.shape(values if mask is None else mask)} != {axes.shape}:
        raise ValueError(f"A traced tensor and its mask need the model's shape, {axes.shape}.")
    spec = _with_sizes(spec_of(model), axes, *sizes)
    family, (numbers, is_counted) = (
        spec.family,
        sized_numbers(spec.family, spec.sizes, axes.shape),
    )
    observed = (values == values) & is_counted & (True if mask is None else on.put(mask) != 0)
    cells = Cells(ops.where(observed, values, 1), on.put(observed), *numbers.changed(on.put)[1:])
    excess = _summed(on, family, cells, predictor_on(model, None, on))
    if family.coding == SIGNS:
        return Losses(ops.where(ops.all(family.admits(cells)), excess, np.nan), lambda: 0.0)

    def constants(known: np.ndarray) -> np.ndarray:
        data = Data(
            dense_observations(family.coding, NUMPY, known, None, "float64"), axes, Placement(NUMPY)
        )
        return _constants(under_family(data, spec).cells, family)

    floor, saturated = ops.on_host(constants, 2, ops.where(observed, values, np.nan))
    return Losses(excess - floor, lambda: saturated)


def _is_plain(on: Tracking, tensor: Any, model: LowRankModel) -> bool:
    """Tell whether the backend's array holds a valid value for each cell, and needs no numbers."""
    family, sizes = spec_of(model).family, spec_of(model).sizes
    if sizes is not None or family.slice_mode is not None or family.kernel() is None:
        return False
    if ops_of(tensor) is not on.ops or on.ops.is_accelerator(on.ops.device(tensor)):
        return False  # an accelerator's values are better checked there
    with on.ops.eagerly():
        is_array = isinstance(open_for_model(tensor, model), BackendArray)
        if not is_array or tensor.shape != model.shape:
            return False
        values = on.ops.fetch(tensor)
    if family.needs_double(Cells(np.array([values.min(), values.max()]))):
        return False
    pieces = (values[box] for box in _small_boxes(on, values.shape))
    return all(np.isfinite(each).all() and family.admits(Cells(each)).all() for each in pieces)


def _of_plain(on: Tracking, tensor: Any, model: LowRankModel) -> Losses:
    """Score such an array as it is, since to read it into codes takes longer than to score it."""
    family = spec_of(model).family

    @cache
    def read() -> Observations:
        return dense_observations(family.coding, NUMPY, on.ops.fetch(tensor), None, "float64")

    predictor, values = predictor_on(model, None, on), on.put(on.ops.detach(tensor))
    if isinstance(family, Bernoulli):
        excess = _of_signs(on, family.link, values * -2 + 1, True, predictor)
    else:
        excess = _of_dense(on, family, lambda box: Cells(values[box]), predictor)
    return _losses(on, family, excess, lambda function: read().total(function))


def tracked_losses(tensor: Any, model: LowRankModel, mask: Any, *sizes: Any) -> Losses | None:
    """Return the losses as arrays, or None if no gradient is asked for and nothing is traced."""
    arrays = [each for each in (tensor, mask, *sizes) if backend_of(each)]
    refuse_gradient(arrays, "In its data, a score", "Detach the tensor, mask, trials and exposure.")
    on = tracking_for(model)
    if traced := [each for each in (tensor, mask) if is_traced(each)]:
        on = on or Tracking(ops_of(traced[0]), placement_of(model).dtype)
        return _of_traced(on, tensor, model, mask, sizes)
    if on is None:
        return None
    with on.ops.eagerly():
        tensor, mask = fetched_for(model, tensor), fetched_for(model, mask)
    if all(each is None for each in (mask, *sizes)) and _is_plain(on, tensor, model):
        return _of_plain(on, tensor, model)
    return _of_known(on, tensor, model, mask, sizes)
