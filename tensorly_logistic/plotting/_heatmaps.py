"""Draw heatmaps of loadings, and of who belongs to which pattern."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from .._evaluation.members import with_members
from .._forms.point import unit_columns
from .._forms.tucker import TuckerParameters
from .._model.base import axes_of, parameters_of
from .._model.cp import CPModel, member_loadings
from .._model.kinds import as_cp_model, as_model
from .._model.membership import LEVEL, PATTERN
from .._util.checks import check_number, is_integer, optional_import, package_of
from .._util.labels import (
    Axes,
    is_missing,
    label_array,
    label_key,
    label_keys,
    label_text,
    places_among,
)
from .._util.types import Labels, Mode, ModelLike
from ._style import (
    BLUE,
    MOST_LABELS,
    ORANGE,
    Ax,
    axes_or_new,
    checked_labels,
    label_ticks,
    order_for,
    room_for,
    shortened,
    sign_scale,
)

_ZERO_COLOUR = "#B0B0B0"

_KNOWN_COLOUR = "#404040"
_PALEST = 0.3  # of the colour scale, so that the weakest member still differs from white
_OUTSIDERS_ROOM = 0.25  # of the members' rows, at most, in a mode too long for labels


def _draw(ax: Ax, values: np.ndarray, meaning: str, origin: str) -> None:
    colours = sign_scale().with_extremes(bad=_ZERO_COLOUR)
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


def component_names(model: CPModel) -> list[str]:
    """Return each component's number, with a note if it is a level."""
    return [f"{r} (level)" if role == LEVEL else str(r) for r, role in enumerate(model.roles)]


def checked_component(model: CPModel, component: int) -> int:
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
    is_cp = isinstance(fitted, CPModel)  # its weights' signs and zeros count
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
    columns = component_names(fitted) if isinstance(fitted, CPModel) else range(values.shape[1])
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
    """Plot a component's weight times its loadings in two modes, sorted unless they have an order.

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
    orders = [order_for(fitted, axes, m, v) for m, v in zip(shown, loadings, strict=True)]
    rows, columns = (axes.ticks(m)[order] for m, order in zip(shown, orders, strict=True))
    (tall, left), (wide, below) = room_for(rows), room_for(columns)
    ax = axes_or_new(ax, max(wide, 3) + left + 1.8, max(tall, 2.2) + below + 1)
    _draw(ax, point.weights()[r] * np.outer(*map(np.take, loadings, orders)), "effect", "lower")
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
    fitted = as_model(model)
    axes, point = axes_of(fitted), parameters_of(fitted)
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
    limit = np.abs(slices).max() or 1.0
    scale = {"cmap": sign_scale(), "vmin": -limit, "vmax": limit}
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


def _by_slice(groups: Any, axes: Axes, mode: int) -> tuple[np.ndarray, Any]:
    """Return the groups' values for each slice, which are None if unknown, and any columns."""
    index: np.ndarray | None
    if isinstance(groups, Mapping):
        index, values = label_array(list(groups)), label_array(list(groups.values()))
    else:
        is_indexed = package_of(groups) == "pandas" and axes.labels_of(mode) is not None
        index, values = label_array(groups.index) if is_indexed else None, np.array(groups, object)
    size = axes.shape[mode]
    rows = np.arange(len(values)) if index is None else places_among(index, axes.ticks(mode))
    if len(rows) != size or values.ndim > 2 or (rows < 0).all():
        raise ValueError(
            f"groups must give a group, or a row of 0s and 1s, for each of the {size} slices of "
            f"{axes.name(mode)}: in their order, or in a Series or dict with their labels."
        )
    found = values.astype(object)[rows]
    found[rows < 0] = None
    return found, getattr(groups, "columns", None)


def _known(groups: Any, axes: Axes, mode: int) -> tuple[np.ndarray, list[Any]]:
    """Return a matrix of slices by groups, and the groups' names."""
    values, columns = _by_slice(groups, axes, mode)
    if values.ndim == 2:
        return values == 1, list(range(values.shape[1]) if columns is None else columns)
    keys = label_keys(values)
    names = {key: name for key, name in zip(keys, values, strict=True) if key != label_key(None)}
    marks = np.array([[key == name for name in names] for key in keys], bool)
    return marks, list(names.values())


def _row_order(loadings: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Order the slices by their strongest pattern, and within it by their groups and the rest."""
    strongest, is_outsider = np.abs(loadings).argmax(axis=1), ~loadings.any(axis=1)
    leading = np.take_along_axis(loadings, strongest[:, None], axis=1)[:, 0]
    keys = [is_outsider, strongest, leading < 0, *~known.T, *-np.sign(loadings).T, -abs(leading)]
    order = np.lexsort(keys[::-1])
    inside, outside = np.split(order, [np.count_nonzero(~is_outsider)])
    room = max(MOST_LABELS - len(inside), int(_OUTSIDERS_ROOM * len(inside)))
    return np.append(inside, outside[:: 1 if len(outside) <= room else -(-len(outside) // room)])


def _colours(loadings: np.ndarray, known: np.ndarray) -> np.ndarray:
    to_rgb = optional_import("matplotlib.colors", "plot").to_rgb
    depths = (loadings != 0) * (_PALEST + (1 - _PALEST) * np.abs(loadings))
    hues = np.where(loadings[..., None] < 0, to_rgb(ORANGE), to_rgb(BLUE))
    beside = np.where(known[..., None], to_rgb(_KNOWN_COLOUR), 1.0)
    return np.hstack([1 - depths[..., None] * (1 - hues), beside])


def _annotate(ax: Ax, n_patterns: int, n_groups: int, has_negative: bool) -> None:
    for edge in np.arange(1, n_patterns + n_groups):
        style = (
            {"color": "black", "lw": 1.2} if edge == n_patterns else {"color": "#E0E0E0", "lw": 0.6}
        )
        ax.axvline(edge - 0.5, **style)
    if n_groups:
        top = ax.secondary_xaxis("top")
        centres = [(n_patterns - 1) / 2, n_patterns + (n_groups - 1) / 2]
        top.set_xticks(centres, ["found", "known"])
        top.tick_params(length=0)
    signs = "Blue is positive and orange negative.\n" * has_negative
    ax.set_xlabel(f"component{' and group' * bool(n_groups)}\n{signs}Darker members load more.")


def plot_members(model: ModelLike, mode: Mode, groups: Any = None, *, ax: Ax = None) -> Ax:
    """Plot a mode's slices by the model's patterns, ordered so that the groups show.

    White means that a slice is no member. In a long mode the slices that are in no pattern are
    thinned out, so that small patterns stay visible, and the axis says so.

    Parameters
    ----------
    model : a sparse, Boolean or spike-and-slab model
    mode : int or name
    groups : sequence, dict, Series or matrix, optional
        Known groups, which are drawn in grey beside the patterns. Give each slice's group, or a
        matrix of 0s and 1s with a column for each group. A dict or a pandas object is matched by
        label, and may leave slices out.

    Examples
    --------
    >>> model = tlog.boolean_parafac(np.kron(np.eye(2), np.ones((10, 8))), 3)
    >>> ax = tlog.plotting.plot_members(model, 0, groups=["odd", "even"] * 10)
    """
    fitted = with_members(model)
    axes = axes_of(fitted)
    mode, patterns = axes.mode(mode), np.flatnonzero(np.array(fitted.roles) == PATTERN)
    if not len(patterns):
        raise ValueError("This model has no pattern, so there are no members to draw.")
    loadings = member_loadings(fitted)[mode][:, patterns]
    loadings = loadings / (np.abs(loadings).max(axis=0) + 1e-300)
    known, names = (loadings[:, :0] > 0, []) if groups is None else _known(groups, axes, mode)
    overlaps = known.T @ (1.0 * (loadings != 0)) / (np.count_nonzero(loadings, axis=0) + 1) ** 0.5
    beside = np.lexsort((-overlaps.max(axis=1), overlaps.argmax(axis=1)))
    rows, columns = _row_order(loadings, known[:, beside]), [*patterns, *(names[k] for k in beside)]
    is_named, size = len(rows) <= 2 * MOST_LABELS, axes.shape[mode]
    across, height = room_for(axes.ticks(mode)[rows])[1], 0.125 * len(rows) if is_named else 5
    width = max(2.5, min(0.4 * len(columns), 9)) + across * is_named + 0.8
    ax = axes_or_new(ax, width, max(2, height) + room_for(columns)[1] + 1.3)
    smoothing = "nearest" if len(rows) < 400 else "antialiased"
    picture = _colours(loadings[rows], known[rows][:, beside]).repeat(32, axis=1)
    extent = (-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5)
    ax.imshow(picture, aspect="auto", interpolation=smoothing, extent=extent)
    hidden = (
        f", of which {size - len(rows):,} in no pattern are not drawn" if len(rows) < size else ""
    )
    title = axes.name(mode) + ("" if is_named and not hidden else f" ({size:,}{hidden})")
    if is_named:
        label_ticks(ax, "y", axes.ticks(mode)[rows], title, is_whole=True)
    else:
        ax.set_yticks([])
        ax.set_ylabel(title, parse_math=False)
    label_ticks(ax, "x", columns, "", is_whole=len(columns) <= MOST_LABELS)
    _annotate(ax, len(patterns), len(names), bool((loadings < 0).any()))
    return ax


def plot_associations(result: Any, *, fdr: float = 0.05, ax: Ax = None) -> Ax:
    """Plot the effects of :func:`~tensorly_logistic.associate`, by column and component.

    Only those with a ``q_value`` up to ``fdr`` get a colour, their number and their group.

    Examples
    --------
    >>> import pandas as pd
    >>> model = (None, [np.arange(10.0)[:, None], np.ones((3, 1))])
    >>> found = tlog.associate(model, 0, pd.DataFrame({"arm": list("aaaaabbbbb")}))
    >>> ax = tlog.plotting.plot_associations(found)
    """
    if not {"column", "effect", "q_value"} <= set(getattr(result, "columns", ())) or result.empty:
        raise TypeError("result must be a table from associate, with at least one row.")
    found = result[result.q_value <= check_number("fdr", fdr, 0, 1)]
    names, components = list(dict.fromkeys(result.column)), sorted(set(result.component))
    size = 2.2 + room_for(names)[1] + 0.75 * len(components), 1.3 + 0.42 * max(len(names), 2)
    ax, effects = axes_or_new(ax, *size), np.zeros((len(names), len(components)))
    style = {"ha": "center", "va": "center", "fontsize": 7, "parse_math": False}
    for row in found.itertuples():
        y, x = names.index(row.column), components.index(row.component)
        effects[y, x] = row.effect
        group = "" if is_missing(row.group) else f"{shortened(row.group, 12)}\n"
        ax.text(x, y, f"{group}{row.effect:+.2f}", c="w" if abs(row.effect) > 0.7 else "k", **style)
    image = ax.imshow(effects, sign_scale(), vmin=-1, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="rank correlation")
    label_ticks(ax, "y", names, "", is_whole=True)
    label_ticks(ax, "x", components, f"component\nBlank: q above {fdr:g}", is_whole=True)
    return ax
