"""Plot the whole model in one figure, and how far its components can be believed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._evaluation.stability import Stability
from .._forms.point import column_norms, unit_columns
from .._io.long_tables import typed
from .._model.base import axes_of, parameters_of, record_of, spec_of
from .._model.cp import chose_by_evidence
from .._model.kinds import as_cp_model
from .._model.membership import LEVEL
from .._model.posterior import UncertainCP, normal_quantile
from .._util.backend import all_to_host, to_host
from .._util.checks import as_list, check_integer, optional_import
from .._util.types import Labels, ModelLike, Modes
from ._heatmaps import checked_component
from ._style import (
    BLUE,
    GREY,
    ORANGE,
    Ax,
    axes_or_new,
    checked_labels,
    is_ordered,
    label_ticks,
    rise,
    shortened,
    sign_colours,
    tidy,
)

_MOST_SHOWN_WHOLE = 14  # slices
_LABEL_LENGTH = 24
_INCHES_PER_BAR = 0.125
_UNEVEN = 0.15  # of a step, by which those of a grid may differ, as months do
_LONG_STEP = 5.0  # usual ones, which make a gap where there is no grid


class _Panel(NamedTuple):
    values: np.ndarray
    reach: np.ndarray  # of the intervals
    chances: np.ndarray | None = None  # that the values are not zero


def _gaps(places: np.ndarray) -> np.ndarray:
    """Return the positions before which a scale skips some of its usual steps."""
    steps = np.diff(places)
    if not len(steps) or np.any(steps <= 0 * steps):
        return np.empty(0, int)
    ratios = steps / np.sort(steps)[(len(steps) - 1) // 2]
    is_grid = np.mean(np.abs(ratios - 1) < _UNEVEN) > 0.5
    return 1 + np.flatnonzero(ratios > (1.5 if is_grid else _LONG_STEP))


def _line(ax: Ax, labels: np.ndarray, panel: _Panel) -> None:
    """Draw the loadings along a scale, with their signs' colours below, and nothing in its gaps."""
    labels = typed(labels)
    is_axis = labels.dtype.kind in "iufM"
    places = labels if is_axis else np.arange(len(labels))
    gaps = _gaps(labels if labels.dtype.kind in "iufMm" else places)
    values, reach = (np.insert(each, gaps, np.nan) for each in panel[:2])
    places = np.insert(places, gaps, places[gaps - 1])
    ax.axhline(0, color="black", lw=0.6)
    ax.plot(places, values, ".-" if len(gaps) else "-", color="black", lw=1, ms=2.5)
    band = {"where": np.ones(len(places), bool), "lw": 0}  # NumPy 1.24.0 breaks the default
    for side, colour in ((np.maximum, BLUE), (np.minimum, ORANGE)):
        ax.fill_between(places, side(values, 0), color=colour, alpha=0.6, **band)
    if panel.reach.any():
        ax.fill_between(places, values - reach, values + reach, color="black", alpha=0.2, **band)
    if panel.chances is not None:
        chances = np.insert(panel.chances, gaps, np.nan)
        shade = band | {"color": GREY, "alpha": 0.2, "step": "mid", "zorder": 0}
        ax.fill_between(places, chances, transform=ax.get_xaxis_transform(), **shade)
    if labels.dtype.kind == "M":
        dates = optional_import("matplotlib.dates", "plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif not is_axis:
        shown = np.unique(np.linspace(0, len(labels) - 1, 3).astype(int))
        ax.set_xticks(shown, [shortened(labels[k], 12) for k in shown], parse_math=False)


def _bars(ax: Ax, labels: np.ndarray, panel: _Panel, count: int) -> None:
    """Draw all slices of a short mode in their own order, or else the strongest."""
    (values, reach, chances), rows = panel, np.arange(len(labels))
    if len(values) > max(count, _MOST_SHOWN_WHOLE):
        rows = np.argsort(-np.abs(values), kind="stable")[: min(count, np.count_nonzero(values))]
        rows = np.sort(rows) if rise(labels) else rows[np.argsort(-values[rows], kind="stable")]
    colours, errors = sign_colours(values[rows]), reach[rows] if reach.any() else None
    ax.barh(range(len(rows)), values[rows], 0.75, color=colours, xerr=errors, error_kw={"lw": 0.8})
    ax.axvline(0, color="black", lw=0.6)
    ax.set_yticks(
        range(len(rows)), [shortened(labels[k], _LABEL_LENGTH) for k in rows], parse_math=False
    )
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    if chances is not None:
        style = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 6.5}
        for place, chance in enumerate(chances[rows]):
            ax.text(1.01, place, f"{chance:.0%}", color="black" if chance > 0.5 else GREY, **style)


class _Row(NamedTuple):
    title: str
    panels: dict[int, _Panel]  # by mode


def _chances(model: Any) -> dict[int, np.ndarray]:
    """Return the inclusion probabilities of the modes whose zeros the evidence chose."""
    spec, chances = spec_of(model), record_of(model).inclusion_probabilities
    modes = [mode for mode, name in enumerate(spec.priors) if name == "spike_slab"]
    modes += [mode for mode, bounds in enumerate(spec.bounds) if bounds is not None]
    if chose_by_evidence(model) and not modes:
        modes = list(range(len(model.shape)))
    return {mode: chances[mode] for mode in modes} if chances else {}


def _component_rows(model: Any, chosen: list[int], quantile: float) -> list[_Row]:
    """Return unit columns, with a weight's sign in the first mode."""
    factors, weights = all_to_host(model.factors), parameters_of(model).weights()
    is_bayesian = isinstance(model, UncertainCP)
    spreads = all_to_host(model.factor_std) if is_bayesian else [0 * f for f in factors]
    chances, roles = _chances(model), model.roles
    factors[0] *= np.where(to_host(model.weights) < 0, -1, 1)
    scaled = [
        np.array([factor, quantile * spread]) / (column_norms(factor) + 1e-300)
        for factor, spread in zip(factors, spreads, strict=True)
    ]

    # A term of positive loadings says only how much each slice differs from the average.
    is_centred = np.all(np.vstack(factors) > 0, axis=0) & (np.array(roles) == LEVEL)

    def panel(mode: int, r: int) -> _Panel:
        values, reach = scaled[mode][..., r]
        if is_centred[r]:
            return _Panel(values - values.mean(), reach)
        return _Panel(values, reach, chances[mode][:, r] if mode in chances else None)

    def title(r: int) -> str:
        weight = f"{weights[r]:{',.0f' if weights[r] >= 1000 else '.3g'}}"
        note = (
            "level" + ", centred" * int(is_centred[r]) if roles[r] == LEVEL else f"weight {weight}"
        )
        return f"Component {r}\n{note}"

    return [_Row(title(r), {m: panel(m, r) for m in range(len(scaled))}) for r in chosen]


def _effects_row(model: Any, quantile: float) -> _Row:
    panels = {}
    for column, (mode, effect) in enumerate(model.main_effects.items(), model.rank):
        variance = np.zeros(len(effect))
        if isinstance(model, UncertainCP):
            variance = to_host(model.covariances[mode][:, column, column])
        panels[mode] = _Panel(to_host(effect), quantile * np.sqrt(variance))
    return _Row("Main effects", panels)


def _rows(model: Any, components: Any, quantile: float) -> tuple[list[_Row], int]:
    """Return the rows of the figure, and how many of them are components."""
    alive = np.flatnonzero(parameters_of(model).weights()).tolist()
    chosen = alive if components is None else as_list(components)
    rows = _component_rows(model, [checked_component(model, r) for r in chosen], quantile)
    if components is None and model.main_effects:
        rows.append(_effects_row(model, quantile))
    if not rows:
        raise ValueError(
            "There is no component to draw: all have shrunk to zero, or none was chosen."
        )
    return rows, len(chosen)


def _copies(model: Any) -> dict[int, int]:
    """Return for each mode that repeats an earlier one, being symmetric to it, that one."""
    units = list(map(unit_columns, all_to_host(model.factors)))
    pairs = spec_of(model).repeated_modes.items()
    return {mode: first for mode, first in pairs if np.allclose(units[mode], units[first])}


def plot_model(
    model: ModelLike,
    *,
    components: int | Iterable[int] | None = None,
    ordered: Modes = None,
    n_members: int = 8,
    level: float = 0.9,
    labels: Labels | None = None,
) -> Any:
    """Draw and return a figure with a row for each component and a column for each mode.

    Symmetric modes have one column. Shared ones have two, as a component differs between them.
    An ordered mode is a line, which breaks at a gap. Any other shows its slices as named bars: all
    of them up to 14, and else the ``n_members`` strongest. Blue is positive and orange negative.
    A Bayesian model's loadings get intervals at ``level``.
    Inclusion probabilities stand beside the bars, and are the height of the shading behind a line.

    Parameters
    ----------
    components : int or list of int, optional
        By default all that have not shrunk to zero, and a last row for any main effects.
    ordered : mode or list of modes, optional
        By default the fused modes, and those whose labels are rising dates or fractions. Whole
        numbers may be ids, so they need a name such as hour, visit or dose, or must be years.
    labels : list of sequences, optional
        By mode, in place of the model's own.

    Examples
    --------
    >>> model = tlog.logistic_parafac(tlog.datasets.load_serology().labelled, 2)
    >>> len(tlog.plotting.plot_model(model).axes)
    6
    """
    fitted, count = as_cp_model(model), check_integer("n_members", n_members, 1)
    axes = axes_of(fitted).relabelled(labels)
    rows, n_components = _rows(fitted, components, normal_quantile(level))
    copies = _copies(fitted)
    modes = [mode for mode in range(len(axes.shape)) if mode not in copies]
    found = [mode for mode in modes if is_ordered(fitted, axes, mode)]
    lines = found if ordered is None else axes.modes(ordered, "ordered")
    is_cut = {m: m not in lines and axes.shape[m] > max(count, _MOST_SHOWN_WHOLE) for m in modes}
    n_bars = max(count if is_cut[m] else 0 if m in lines else axes.shape[m] for m in modes)
    size = (3.1 * len(modes) + 0.5, max(1.2, 0.3 + _INCHES_PER_BAR * n_bars) * len(rows) + 0.6)
    figure, grid = optional_import("matplotlib.pyplot", "plot").subplots(
        len(rows), len(modes), figsize=size, squeeze=False, layout="constrained"
    )
    for above, ax in zip(grid.flat, grid[1:n_components].flat, strict=False):
        ax.sharex(above)  # the loadings have one scale, and the effects another
        above.tick_params(labelbottom=False)
    for row, cells in zip(rows, grid, strict=True):
        for mode, ax in zip(modes, cells, strict=True):
            if mode not in row.panels:
                ax.set(frame_on=False, xticks=[], yticks=[])
            elif mode in lines:
                _line(ax, axes.ticks(mode), row.panels[mode])
            else:
                _bars(ax, axes.ticks(mode), row.panels[mode], count)
            tidy(ax).tick_params(labelsize=7)
        cells[0].set_ylabel(row.title, fontsize=9)
    for mode, ax in zip(modes, grid[0], strict=True):
        note = f" (top {count} of {axes.shape[mode]:,})" if is_cut[mode] else ""
        names = [axes.name(m) for m in (mode, *copies) if copies.get(m, m) == mode]
        ax.set_title(" and ".join(names) + note, fontsize=10, parse_math=False)
    if _chances(fitted):
        shown = "Percentages and grey shading" if lines else "Percentages"
        figure.supxlabel(f"{shown}: the probability that a loading is not zero", fontsize=8)
    figure.align_ylabels(grid[:, 0])
    return figure


def plot_stability(result: Stability, *, labels: Labels | None = None, ax: Ax = None) -> Ax:
    """Plot each component's reproducibility, with a dot for each split, named by ``labels``.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> found = tlog.stability(data.tensor, tlog.LogisticCP(2, l2_reg=1), n_splits=2)
    >>> ax = tlog.plotting.plot_stability(found)
    """
    if not isinstance(result, Stability):
        raise TypeError(f"result must come from stability, not be a {type(result).__name__}.")
    places = np.arange(len(result.reproducibility))
    names, ax = checked_labels(labels, places, "components"), axes_or_new(ax)
    ax.bar(places, result.reproducibility, color=BLUE)
    ax.plot(places, result.congruences.T, ".", color="black", clip_on=False)
    ax.set_ylim(0, 1)
    label_ticks(ax, "x", names, "component")
    return tidy(ax, ylabel="reproducibility")
