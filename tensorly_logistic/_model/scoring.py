"""Read a tensor together with a model of it, and pose the model's problem on those cells."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._cells.base import Observations
from .._cells.rules import Indices, Stored
from .._families.base import SIGNS, Cells
from .._families.mixed import Mixed
from .._families.numeric import Gaussian
from .._forms.point import Parameters
from .._io.columns import CATEGORICAL, ColumnType
from .._io.container import Container, Data, open_with
from .._io.covariates import read_covariates
from .._io.read import READERS, Split, open_tensor
from .._io.sparse import ListedInput, format_of
from .._io.tables import WideTable
from .._objective.problem import Problem
from .._objective.spec import Spec, problem_for, under_family, weighed
from .._util.backend import NUMPY, Placement, active_ops, backend_of, to_host
from .._util.checks import warn
from .._util.labels import Axes, label_array, label_keys
from .._util.listed_numbers import Withheld, filled, typical_weight
from .base import (
    LowRankModel,
    aligned_to,
    averaging_of,
    axes_of,
    coding_of,
    in_fitted_form,
    log_odds_at,
    parameters_of,
    spec_of,
    with_spec,
)
from .kinds import as_model
from .predictive import in_chunks

_SAMPLE = 1 << 16  # cells, which tell the level well enough
_FAR_OFF = 0.25  # in log-odds; a lower limit would warn of models that are merely imperfect
_STANDARD_ERRORS = 5.0  # by which chance never misses


def _with_types_of(container: Container, family: Mixed, axes: Axes) -> Container:
    """Return a table whose columns are read as those of the model's fit were."""
    if not isinstance(container, WideTable):
        return container
    order, labels = (
        axes.order_of(container.axes, "The tensor", "the model"),
        container.axes.ticks(1),
    )
    if order[1] != family.along:
        return container
    variables: dict[Any, list[Any]] = {}
    for name, value in filter(None, family.choices):
        variables.setdefault(name, []).append(value)
    plain = [name for name in label_keys(labels) if name not in variables]
    if axes.labels_of(family.along) is not None:
        slices = iter(axes.rows_of(family.along, label_array(plain), "The tensor", "the model"))
    elif len(labels) == len(family.members):
        slices = iter(range(len(labels)))
    else:
        return container

    def type_of(name: Any) -> ColumnType:
        if name in variables:
            return ColumnType(CATEGORICAL, tuple(variables[name]))
        j = next(slices)
        return ColumnType(family.members[j].name, family.categories[j])

    return container.by_column(list(map(type_of, label_keys(labels))))


def open_for_model(tensor: Any, model: LowRankModel) -> Container:
    """Recognise a tensor, and check that any categories in it are the model's."""
    container, spec = open_tensor(tensor), spec_of(model)
    family = spec.family
    if isinstance(family, Mixed):
        container = _with_types_of(container, family, axes_of(model))
    is_open = coding_of(model) == SIGNS and not spec.level_names and len(container.levels) == 2
    if container.levels and container.levels != spec.level_names and not is_open:
        raise ValueError(
            f"The tensor's categories are {list(container.levels)}, which are not the model's "
            "levels. Give it the categories that the model was fitted to."
        )
    return container


def read_for_model(tensor: Any, mask: Any, model: LowRankModel) -> Data:
    """Read a tensor over all of a model's labels, unless a mask spells out its own cells."""
    container, model_axes, coding = open_for_model(tensor, model), axes_of(model), coding_of(model)
    if mask is None:
        return container.spanning(model_axes).read(None, coding)
    given = open_with(READERS, mask, "mask")
    lists_labels = isinstance(given, ListedInput) and given.axes.labels is not None
    if lists_labels or sorted(given.axes.shape) != sorted(container.mask_axes.shape):
        container = container.spanning(model_axes)
    return container.read(given.as_mask(container.mask_axes), coding)


def with_covariates_in(tensor: Any, model: LowRankModel) -> LowRankModel:
    """Return the model with the covariates of the tensor's table, in the cells that it lists."""
    spec = spec_of(model)
    if (own := spec.covariates) is None or not (listed := open_tensor(tensor).covariates):
        return model
    given = read_covariates(None, {k: v for k, v in listed if k in own.names}, axes_of(model))
    values = dict(zip(own.names, own.values, strict=True))
    for name, new in given.items():
        values[name] = new if isinstance(values[name], Withheld) else filled(new, values[name])
    return with_spec(model, replace(spec, covariates=replace(own, values=tuple(values.values()))))


def lost_offset(data: Data, given: Any, model: LowRankModel) -> str | None:
    """Say so if the user gave a plain tensor that, as the aligned model, misses the level."""
    if isinstance(given, LowRankModel) or not data.cells.n_observed:
        return None
    stride = 1 if data.cells.is_sample else max(1, int(data.cells.n_observed) // _SAMPLE)
    sums = np.zeros(4)
    for indices, codes, counts in data.cells.batches():
        chance = expit(log_odds_at(model, [index[::stride] for index in indices]))
        weights = np.ones(len(chance)) if counts is None else counts[::stride]
        ones, variance = SIGNS.decode(codes[::stride]), chance * (1 - chance)
        sums += [
            weights @ (ones - chance),
            weights @ variance,
            weights**2 @ variance,
            weights.sum(),
        ]
    gap, curvature, variance, count = sums
    if abs(gap) <= max(_FAR_OFF * curvature, _STANDARD_ERRORS * np.sqrt(variance + 1)):
        return None
    return (
        f"The model is a plain tensor, so it has no offset, and its probabilities are on "
        f"average {abs(gap) / count:.2g} too {'low' if gap > 0 else 'high'}. TensorLy's "
        "functions drop a fit's offset and main effects. Pass the fitted model, and "
        "normalise it with its own normalize(). If there is meant to be no offset, pass "
        "LogisticCPTensor(model) or LogisticTuckerTensor(model)."
    )


def refuse_lost_offset(data: Data, given: Any, model: LowRankModel) -> None:
    if message := lost_offset(data, given, model):
        raise ValueError(message)


def fetched_for(model: LowRankModel, array: Any) -> Any:
    """Return data in NumPy if they are on the model's backend, and that is not the active one."""
    backend = backend_of(array)
    is_models = backend == backend_of(model.factors[0]) not in ("numpy", active_ops().name)
    return to_host(array, None) if is_models and not format_of(array) else array


def read_pair(tensor: Any, model: Any, mask: Any) -> tuple[Data, LowRankModel]:
    """Read a tensor, and a model aligned to the same cells."""
    fitted = as_model(model)
    tensor, mask = fetched_for(fitted, tensor), fetched_for(fitted, mask)
    fitted = with_covariates_in(tensor, fitted)
    data = read_for_model(tensor, mask, fitted)
    fitted = aligned_to(fitted, data.axes)
    if message := lost_offset(
        data, model, fitted
    ):  # a score may be asked of any model, however poor
        warn(message, UserWarning)
    return data, fitted


def in_own_unit(model: LowRankModel) -> tuple[Spec, Parameters]:
    """Return the spec and the point in the unit of the fit, to which its penalties refer."""
    model = in_fitted_form(model)
    spec, point = replace(spec_of(model), shared_modes=()), parameters_of(model)
    if not isinstance(spec.family, Gaussian):
        return spec, point
    return replace(spec, family=replace(spec.family, unit=spec.unit)), point.times(1 / spec.unit)


def as_scored(data: Data, model: LowRankModel) -> tuple[Problem, Parameters]:
    """Return the problem in which each cell counts once, and the aligned model's point in it."""
    spec, point = in_own_unit(model)
    cells = under_family(replace(data, cells=data.cells.redrawn()), spec).cells
    return problem_for(cells, spec, typical_weight(spec.cell_weights)), point


def as_fitted(data: Data, model: LowRankModel) -> tuple[Problem, Parameters]:
    """Return the problem that the aligned model solves, without constraints, and its point."""
    spec, point = in_own_unit(model)
    data = weighed(data, spec)
    return problem_for(data.cells.for_fitting(spec.family), spec, data.unit).quick(), point


def cells_where(
    cells: Observations, point: Parameters, is_chosen: Callable[[Indices], np.ndarray]
) -> Iterator[tuple[Indices, Cells, np.ndarray]]:
    """Yield the indices, the contents and the predictor of some cells, a few at a time."""
    for indices, codes, counts in cells.batches():
        for chosen in in_chunks(np.flatnonzero(is_chosen(indices))):
            own = [index[chosen] for index in indices]
            own_counts = None if counts is None else counts[chosen]
            stored = Stored(codes[chosen], cells.numbers.at(own), own_counts)
            yield own, stored.unpacked(NUMPY, cells.coding), point.predictor(own, Placement(NUMPY))


def averaging_losses(
    problem: Problem, point: Parameters, model: LowRankModel, mode: int = 0
) -> np.ndarray:
    """Return by slice what averaging over thin slices' rows adds to the loss of `as_scored`."""
    totals = np.zeros(problem.cells.shape[mode])
    if (averaging := averaging_of(model)) is not None:
        for indices, cells, predictor in cells_where(problem.cells, point, averaging.are_thin):
            losses = averaging.losses(problem.family, indices, cells, predictor)
            totals += np.bincount(indices[mode], cells.weighted(losses), len(totals))
    return totals


def scored_excess(problem: Problem, point: Parameters, model: LowRankModel) -> float:
    """Return half the deviance of a model's predictions, given what `as_scored` returns."""
    return problem.loss(point) + float(averaging_losses(problem, point, model).sum())


def _loss_and_count(data: Data, model: LowRankModel) -> tuple[float, float]:
    problem, point = as_scored(data, model)
    return scored_excess(problem, point, model) + problem.saturated_loss, problem.cells.n_observed


def held_out_loss(split: Split, model: LowRankModel) -> tuple[float, float]:
    """Return the negative log likelihood of the test cells given the others, and their number.

    Shares depend on the rest of their fibre, so theirs is that of all cells less that of the
    training cells.
    """
    if spec_of(model).family.share_mode is None:
        return _loss_and_count(split.test, model)
    (whole, n_whole), (train, n_train) = (_loss_and_count(part, model) for part in split[:2])
    return whole - train, n_whole - n_train
