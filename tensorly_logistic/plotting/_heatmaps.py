"""Heatmaps of loadings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.base_model import axes_of, parameters_of
from .._core.forms.parameters import unit_columns
from .._core.model import LogisticCPTensor, as_model
from .._core.runtime.checks import is_integer, optional_import
from .._core.types import Labels, Mode, ModelLike
from ._style import Ax, axes_or_new, checked_labels, label_ticks, room_for

_ZERO_COLOUR = "#B0B0B0"


def _draw(ax: Ax, values: np.ndarray, meaning: str, origin: str) -> None:
    colours = (
        optional_import("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad=_ZERO_COLOUR)
    )
    limit = np.abs(values).max() or 1.0
    image = ax.imshow(
        np.ma.masked_equal(values, 0),
        colours,
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        origin=origin,
        interpolation="nearest",
    )
    note = " (grey: exactly zero)" if np.any(values == 0) else ""
    ax.figure.colorbar(image, ax=ax, label=meaning + note, aspect=30)


def checked_component(model: LogisticCPTensor, component: int) -> int:
    if not is_integer(component) or not 0 <= component < model.rank:
        raise ValueError(f"component must be from 0 to {model.rank - 1}, not {component!r}.")
    return int(component)


def plot_factors(
    model: ModelLike, mode: Mode, *, labels: Labels | None = None, sort: bool = False, ax: Ax = None
) -> Ax:
    """One mode's unit factors, with exact zeros in grey.

    ``labels`` name the rows. ``sort`` groups them by their strongest component, which
    shows the blocks in a long mode.

    Examples
    --------
    >>> data = tlog.datasets.load_serology()
    >>> model = tlog.logistic_parafac(data.tensor, 2)
    >>> ax = tlog.plotting.plot_factors(model, mode=2, labels=data.ticks[2])
    """
    fitted = as_model(model)
    axes, mode = axes_of(fitted), axes_of(fitted).mode(mode)
    values = unit_columns(parameters_of(fitted).balanced().factors[mode])
    names = checked_labels(labels, axes.ticks(mode), f"slices in mode {mode}")
    if sort:
        strongest = np.abs(values).argmax(axis=1)
        order = np.lexsort(
            (-values[np.arange(len(values)), strongest], strongest, ~values.any(axis=1))
        )
        values, names = values[order], names[order]
    along, across = room_for(names)
    ax = axes_or_new(ax, 2.4 + across + min(0.4 * fitted.rank, 6), max(3.0, along + 0.8))
    _draw(ax, values, "loading", "upper")
    label_ticks(ax, "y", names, axes.name(mode))
    label_ticks(ax, "x", range(fitted.rank), "component")
    return ax


def plot_component(
    model: ModelLike,
    component: int,
    modes: Sequence[Mode] = (0, -1),
    *,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """A component's weight times its loadings in two modes, both sorted by loading.

    ``modes`` give the rows and the columns. ``labels`` hold a sequence for each of the
    model's modes, such as a data set's ``ticks``.

    Examples
    --------
    >>> data = tlog.datasets.load_serology()
    >>> model = tlog.logistic_parafac(data.tensor, 2)
    >>> ax = tlog.plotting.plot_component(model, 1, modes=(1, 2), labels=data.ticks)
    """
    fitted = as_model(model)
    axes, point, r = (
        axes_of(fitted).relabelled(labels),
        parameters_of(fitted),
        checked_component(fitted, component),
    )
    if len(axes.modes(modes, "modes")) != 2:
        raise ValueError(f"modes must name two modes, for the rows and the columns, not {modes!r}.")
    shown = [axes.mode(mode) for mode in modes]
    loadings = [unit_columns(point.factors[mode])[:, r] for mode in shown]
    rows, columns = (
        axes.ticks(m)[np.argsort(v, kind="stable")] for m, v in zip(shown, loadings, strict=True)
    )
    (tall, left), (wide, below) = room_for(rows), room_for(columns)
    ax = axes_or_new(ax, max(wide, 3) + left + 1.8, max(tall, 2.2) + below + 1)
    _draw(ax, point.weights()[r] * np.outer(*map(np.sort, loadings)), "effect", "lower")
    label_ticks(ax, "y", rows, axes.name(shown[0]))
    label_ticks(ax, "x", columns, axes.name(shown[1]))
    ax.set_title(f"Component {r}")
    return ax
