"""Plot who belongs to which pattern, beside any groups that are known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._evaluation.members import with_members
from .._model.membership import PATTERN
from .._models.base import axes_of
from .._models.cp import member_loadings
from .._util.checks import optional_import, package_of
from .._util.labels import Axes, label_array, label_key, label_keys, places_among
from .._util.types import Mode, ModelLike
from ._style import BLUE, MOST_LABELS, ORANGE, Ax, axes_or_new, label_ticks, room_for

_KNOWN_COLOUR = "#404040"
_PALEST = 0.3  # of the colour scale, so that the weakest member still differs from white
_OUTSIDERS_ROOM = 0.25  # of the members' rows, at most, in a mode too long for labels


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
    axes = axes_of(fitted := with_members(model))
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
    hidden = f", of which {size - len(rows):,} in no pattern are not drawn" * (len(rows) < size)
    title = axes.name(mode) + f" ({size:,}{hidden})" * (not is_named or bool(hidden))
    if is_named:
        label_ticks(ax, "y", axes.ticks(mode)[rows], title, is_whole=True)
    else:
        ax.set_yticks([])
        ax.set_ylabel(title, parse_math=False)
    label_ticks(ax, "x", columns, "", is_whole=len(columns) <= MOST_LABELS)
    _annotate(ax, len(patterns), len(names), bool((loadings < 0).any()))
    return ax
