"""Plot one value for each slice, or for each source of side information."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.base import LowRankModel, axes_of, record_of, spec_of
from .._model.kinds import as_model
from .._model.posterior import UncertainCP, normal_quantile
from .._model.side import MAIN_EFFECT
from .._util.backend import to_host
from .._util.labels import label_text
from .._util.types import Labels, Mode, ModelLike
from ._heatmaps import checked_component, component_names
from ._style import (
    BLUE,
    GREY,
    INCHES_PER_LABEL,
    MOST_LABELS,
    ORANGE,
    Ax,
    axes_or_new,
    checked_labels,
    label_ticks,
    order_for,
    room_for,
    shortened,
    sign_colours,
    tidy,
)

_COLOURS = {"features": BLUE, "similarity": ORANGE, "positions": "#009E73"}


def _dots(
    model: LowRankModel, mode: int, values: np.ndarray, reach: Any, labels: Any, ax: Ax
) -> Ax:
    """Draw sorted values, in grey where the interval covers zero."""
    names = checked_labels(labels, axes_of(model).ticks(mode), f"slices in mode {mode}")
    order = order_for(model, axes_of(model), mode, values)
    values, reach, rows = values[order], (reach + 0 * values)[order], np.arange(len(values))
    along, across = room_for(names)
    ax = axes_or_new(ax, 4.2 + across, max(2.6, along + 0.9))
    colours, few = (
        np.where(np.abs(values) > reach, sign_colours(values), GREY),
        len(values) <= MOST_LABELS,
    )
    ax.axvline(0, color="black", lw=0.6)
    ax.hlines(rows, values - reach, values + reach, colours, lw=1.4 if few else 0.4)
    ax.scatter(values, rows, 16 if few else 2, colours, zorder=3)
    ax.set_ylim(-0.8, len(rows) - 0.2)
    label_ticks(ax, "y", names[order], axes_of(model).name(mode))
    return ax


def plot_loadings(
    model: ModelLike,
    mode: Mode,
    component: int = 0,
    *,
    level: float = 0.9,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """Plot a component's loadings in one mode, with normal intervals; grey ones cover zero.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> ax = tlog.plotting.plot_loadings(tlog.bayesian_logistic_parafac(data.tensor, 3), mode=0)
    """
    if not isinstance(model, UncertainCP):
        raise TypeError(
            "plot_loadings needs a result of bayesian_logistic_parafac or bayesian_parafac. "
            "Try plot_factors."
        )
    mode, r = axes_of(model).mode(mode), checked_component(model, component)
    reach = normal_quantile(level) * to_host(model.factor_std[mode])[:, r]
    ax = _dots(model, mode, to_host(model.factors[mode])[:, r], reach, labels, ax)
    return tidy(
        ax,
        xlabel=f"loading, with {100 * level:g}% interval",
        title=f"Component {component_names(model)[r]}",
    )


def plot_main_effects(
    model: ModelLike, mode: Mode, *, labels: Labels | None = None, ax: Ax = None
) -> Ax:
    """Plot one mode's main effects, sorted.

    Examples
    --------
    >>> data = tlog.datasets.load_serology()
    >>> model = tlog.logistic_parafac(data.tensor, 1, main_effects=True)
    >>> ax = tlog.plotting.plot_main_effects(model, 2, labels=data.ticks[2])
    """
    fitted = as_model(model)
    mode = axes_of(fitted).mode(mode)
    if mode not in fitted.main_effects:
        raise ValueError(f"Mode {mode} has no main effects. Fit with main_effects=True.")
    ax = _dots(fitted, mode, to_host(fitted.main_effects[mode]), 0, labels, ax)
    return tidy(ax, xlabel=f"main effect ({fitted.link} scale)")


def plot_coefficients(
    model: ModelLike,
    name: Any = None,
    *,
    level: float = 0.9,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """Plot each slice's own coefficient of a covariate, sorted.

    ``name`` is a covariate that ``varying`` named, and may be left out if there is only one. A
    Bayesian model's coefficients get intervals at ``level``, of which the grey ones cover zero. The
    dashed line is the mean that they are pooled towards.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> height = rng.normal(size=(100, 1))
    >>> seen = rng.logistic(size=(100, 8)) < height * np.linspace(-2, 2, 8)
    >>> known = {"covariates": {"height": height}, "varying": {"height": 1}}
    >>> seen |= np.outer(rng.random(100) < 0.3, np.arange(8) % 2) > 0
    >>> ax = tlog.plotting.plot_coefficients(tlog.bayesian_logistic_parafac(seen, 2, **known))
    """
    fitted = as_model(model)
    covariates = spec_of(fitted).covariates
    modes = {} if covariates is None else covariates.modes
    name = next(iter(modes)) if name is None and len(modes) == 1 else name
    if covariates is None or name not in modes:
        raise ValueError(
            f"name must be a covariate with a coefficient for each slice, of which this model has "
            f"{list(modes)}. Fit with varying={{name: mode}}."
        )
    errors = covariates.errors_by_name().get(name, 0)
    ax = _dots(
        fitted, modes[name], covariates.by_name()[name], normal_quantile(level) * errors, labels, ax
    )
    ax.axvline(covariates.coefficients[covariates.names.index(name)], color=GREY, lw=0.8, ls="--")
    interval = f", with {100 * level:g}% interval" if np.any(errors) else ""
    ax.set_xlabel(f"coefficient of {label_text(name)}{interval}", parse_math=False)
    return tidy(ax)


def plot_side_shares(model: ModelLike, *, ax: Ax = None) -> Ax:
    """Plot how much of each component the features, similarities and positions explain.

    There is a bar for each component in each mode with side information, from
    ``model.side_shares``. Symmetric modes are drawn once.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> known = {0: data.truth.factors[0]}
    >>> model = tlog.bayesian_logistic_parafac(data.tensor, 3, features=known)
    >>> ax = tlog.plotting.plot_side_shares(model)
    """
    fitted = as_model(model)
    if not isinstance(fitted, UncertainCP) or not record_of(fitted).sides:
        raise ValueError(
            "plot_side_shares needs a Bayesian fit with features, similarity or positions."
        )
    table, axes = fitted.side_shares, axes_of(fitted)
    copies = list(map(axes.name, spec_of(fitted).repeated_modes))
    places = list(zip(table["mode"], table["component"], strict=True))
    bars = [place for place in dict.fromkeys(places) if place[0] not in copies]
    names = [f"{shortened(m, 20)}: {r if r == MAIN_EFFECT else f'component {r}'}" for m, r in bars]
    ax = axes_or_new(ax, 4.5 + room_for(names)[1], 1.4 + 1.4 * INCHES_PER_LABEL * len(bars))
    rows, left = np.arange(len(bars)), np.zeros(len(bars))
    for source in dict.fromkeys(table["source"]):
        found = zip(places, table["source"], table["share"], strict=True)
        shares = {place: share for place, own, share in found if own == source}
        widths = np.array([shares.get(bar, 0.0) for bar in bars])
        ax.barh(rows, widths, left=left, color=_COLOURS[source], label=source)
        left = left + widths
    for row in (row for row in rows[1:] if bars[row][0] != bars[row - 1][0]):
        ax.axhline(row - 0.5, color="black", lw=0.5)
    ax.set_yticks(rows, names, parse_math=False, fontsize=8)
    ax.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return tidy(ax, xlabel="share of the variation between entities that is explained")
