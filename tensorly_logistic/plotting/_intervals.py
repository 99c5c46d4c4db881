"""Plot one value for each slice."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._labels.keys import label_text
from .._models.base import LowRankModel, axes_of, record_of
from .._models.cp import as_model
from .._models.uncertain import UncertainCP, normal_quantile
from .._util.backend import to_host
from .._util.types import Labels, Mode, ModelLike
from ._heatmaps import checked_component, component_names
from ._style import (
    BLUE,
    GREY,
    MOST_LABELS,
    Ax,
    axes_or_new,
    checked_labels,
    label_ticks,
    room_for,
    tidy,
)


def _dots(
    model: LowRankModel, mode: int, values: np.ndarray, reach: Any, labels: Any, ax: Ax
) -> Ax:
    """Draw sorted values, in grey where the interval covers zero."""
    names = checked_labels(labels, axes_of(model).ticks(mode), f"slices in mode {mode}")
    order = np.argsort(values, kind="stable")
    values, reach, rows = values[order], (reach + 0 * values)[order], np.arange(len(values))
    along, across = room_for(names)
    ax = axes_or_new(ax, 4.2 + across, max(2.6, along + 0.9))
    colours, few = np.where(np.abs(values) > reach, BLUE, GREY), len(values) <= MOST_LABELS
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
    covariates = record_of(fitted := as_model(model)).covariates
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
    interval = f", with {100 * level:g}% interval" * bool(np.any(errors))
    ax.set_xlabel(f"coefficient of {label_text(name)}{interval}", parse_math=False)
    return tidy(ax)
