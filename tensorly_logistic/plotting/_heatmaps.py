"""Draw heatmaps of loadings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from .._forms.point import unit_columns
from .._forms.tucker import TuckerParameters
from .._model.membership import LEVEL
from .._models.base import axes_of, parameters_of
from .._models.cp import LogisticCPTensor, as_cp_model, as_model
from .._util.checks import is_integer, optional_import
from .._util.labels import label_text
from .._util.types import Labels, Mode, ModelLike
from ._style import Ax, axes_or_new, checked_labels, label_ticks, room_for, shortened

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


def component_names(model: LogisticCPTensor) -> list[str]:
    """Return each component's number, with a note if it is a level."""
    return [f"{r} (level)" if role == LEVEL else str(r) for r, role in enumerate(model.roles)]


def checked_component(model: LogisticCPTensor, component: int) -> int:
    if not is_integer(component) or not 0 <= component < model.rank:
        raise ValueError(f"component must be from 0 to {model.rank - 1}, not {component!r}.")
    return int(component)


def plot_factors(
    model: ModelLike, mode: Mode, *, labels: Labels | None = None, sort: bool = False, ax: Ax = None
) -> Ax:
    """Plot one mode's unit factors, with exact zeros in grey.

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
    is_cp = isinstance(fitted, LogisticCPTensor)  # its weights' signs and zeros count
    point = parameters_of(fitted).balanced() if is_cp else parameters_of(fitted)
    values = unit_columns(point.factors[mode])
    names = checked_labels(labels, axes.ticks(mode), f"slices in mode {mode}")
    if sort:
        strongest = np.abs(values).argmax(axis=1)
        order = np.lexsort(
            (-values[np.arange(len(values)), strongest], strongest, ~values.any(axis=1))
        )
        values, names = values[order], names[order]
    along, across = room_for(names)
    ax = axes_or_new(ax, 2.4 + across + min(0.4 * values.shape[1], 6), max(3.0, along + 0.8))
    _draw(ax, values, "loading", "upper")
    label_ticks(ax, "y", names, axes.name(mode))
    columns = (
        component_names(fitted) if isinstance(fitted, LogisticCPTensor) else range(values.shape[1])
    )
    label_ticks(ax, "x", columns, "component" if is_cp else "column")
    return ax


def plot_component(
    model: ModelLike,
    component: int,
    modes: Sequence[Mode] = (0, -1),
    *,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """Plot a component's weight times its loadings in two modes, both sorted by loading.

    ``modes`` give the rows and the columns. ``labels`` hold a sequence for each of the
    model's modes, such as a data set's ``ticks``.

    Examples
    --------
    >>> data = tlog.datasets.load_serology()
    >>> model = tlog.logistic_parafac(data.tensor, 2)
    >>> ax = tlog.plotting.plot_component(model, 1, modes=(1, 2), labels=data.ticks)
    """
    fitted = as_cp_model(model)
    axes = axes_of(fitted).relabelled(labels)
    point = parameters_of(fitted)
    r = checked_component(fitted, component)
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
    ax.set_title(f"Component {component_names(fitted)[r]}")
    return ax


def plot_core(
    model: ModelLike, modes: Sequence[Mode] = (0, 1), *, labels: Labels | None = None, ax: Ax = None
) -> Ax:
    """Plot a Tucker model's core, as a grid of its slices on one colour scale.

    ``modes`` give each slice's rows and columns. A slice is titled with its place in the other
    modes, which for a mode without a factor is its label. ``labels`` replace those titles.

    Examples
    --------
    >>> model = tlog.logistic_tucker(tlog.datasets.load_serology().tensor, (3, 2, 2), l2_reg=3)
    >>> ax = tlog.plotting.plot_core(model)
    """
    axes, point = axes_of(fitted := as_model(model)), parameters_of(fitted)
    if not isinstance(point, TuckerParameters):
        raise TypeError("plot_core needs a Tucker model. For a CP model, use plot_weights.")
    if len(axes.modes(modes, "modes")) != 2:
        raise ValueError(f"modes must name two modes, for the rows and the columns, not {modes!r}.")
    shown = [axes.mode(mode) for mode in modes]
    others = [mode for mode in range(point.core.ndim) if mode not in shown]
    slices = point.core.transpose(*others, *shown).reshape(
        -1, *(point.core.shape[m] for m in shown)
    )
    places = [
        range(point.core.shape[m]) if m in point.free_modes else axes.ticks(m) for m in others
    ]
    titles = np.array([", ".join(map(label_text, place)) for place in product(*places)])
    titles = checked_labels(labels, titles, "slices of the core")
    across = math.ceil(math.sqrt(1.5 * len(slices))) if len(slices) > 3 else len(slices)
    down, (height, width) = -(-len(slices) // across), slices.shape[1:]
    side = min(2.2, 11 / across)
    ax = axes_or_new(ax, side * across + 1.5, 1.1 * side * down + 0.7)
    scale = {"cmap": "RdBu_r", "vmin": -(limit := np.abs(slices).max() or 1.0), "vmax": limit}
    for k, (values, title) in enumerate(zip(slices, titles, strict=True)):
        top, left = 1.2 * (k // across), 1.08 * (k % across)
        image = ax.imshow(values, extent=(left, left + 1, top + 1, top), aspect="auto", **scale)
        ax.text(left, top - 0.03, shortened(title, int(14 * side)), fontsize=7, parse_math=False)
    ax.set(xlim=(0, 1.08 * across - 0.08), ylim=(1.2 * down - 0.2, -0.15), xticks=[], yticks=[])
    ax.set_frame_on(False)
    ax.set_xlabel(f"{axes.name(shown[1])}: {width} columns in each slice", parse_math=False)
    ax.set_ylabel(f"{axes.name(shown[0])}: {height} rows", parse_math=False)
    ax.set_title(
        f"Core by {', '.join(map(axes.name, others))}" if others else "Core", parse_math=False
    )
    ax.figure.colorbar(image, ax=ax, label="weight", aspect=30)
    return ax
