"""These plots help to judge a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from .._evaluation.criteria import explained_deviance, predictions_for
from .._evaluation.selection import Selection
from .._model.base import parameters_of
from .._model.kinds import as_cp_model
from .._util.checks import as_list, check_choice, check_integer, optional_import
from .._util.results import Table
from .._util.types import Labels, ModelLike, TensorLike
from ._heatmaps import component_names
from ._style import (
    BLUE,
    GREY,
    ORANGE,
    Ax,
    axes_or_new,
    checked_labels,
    label_ticks,
    sign_colours,
    tidy,
)

_AXES = {"df": "degrees of freedom", "kept": "share of loadings kept"}
_CRITERIA = {"aic": "AIC", "bic": "BIC", "cv": "cross-validated log loss", "deviance": "deviance"}


def _component_bars(heights: np.ndarray, labels: Any, ax: Ax, legend: str | None = None) -> Ax:
    names = checked_labels(labels, np.arange(len(heights)), "components")
    ax = axes_or_new(ax)
    ax.bar(range(len(heights)), heights, color=sign_colours(np.asarray(heights)), label=legend)
    label_ticks(ax, "x", names, "component")
    return ax


def plot_weights(model: ModelLike, *, labels: Labels | None = None, ax: Ax = None) -> Ax:
    """Plot the components' weights. ``labels`` name the components.

    Examples
    --------
    >>> model = tlog.logistic_parafac(tlog.datasets.load_serology().tensor, 3)
    >>> ax = tlog.plotting.plot_weights(model)
    """
    fitted = as_cp_model(model)
    names = component_names(fitted) if labels is None else labels
    return tidy(_component_bars(parameters_of(fitted).weights(), names, ax), ylabel="weight")


def plot_explained_deviance(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """Draw a scree plot of :func:`~tensorly_logistic.explained_deviance`.

    ``labels`` name the components.

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> ax = tlog.plotting.plot_explained_deviance(tensor, tlog.logistic_parafac(tensor, 3))
    """
    explained = explained_deviance(tensor, model, mask)
    ax = _component_bars(100 * explained.marginal, labels, ax, "added by the component")
    ax.plot(100 * explained.cumulative, "o-", color="black", label="cumulative")
    ax.legend(frameon=False)
    return tidy(ax, ylabel="explained deviance (%)")


def _curves(table: Table) -> tuple[str, np.ndarray, list[str]]:
    """Return the x axis's name, each row's position on it, and the curve that it belongs to."""
    searched = [name for name in table if name in ("rank", "ratio", "price", "strength")]
    varied = [name for name in searched if len(set(map(str, table[name]))) > 1] or ["rank"]
    along = "kept" if varied[-1] == "price" else varied[-1]
    if table[along].dtype == object:  # ratios by component, and ranks by mode, have no common axis
        along, varied = "df", ["df"] if along == "rank" else ["rank", "df"]
    rows = range(len(table[along]))
    return (
        along,
        table[along],
        [", ".join(f"{n} {table[n][i]:g}" for n in varied[:-1]) for i in rows],
    )


def plot_selection(
    selection: Selection,
    criterion: str | None = None,
    *,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """Plot the criterion over a search's candidates, with the chosen one ringed.

    ``criterion`` may name another column than the one that decided. ``labels`` name
    the curves, of which there is one for each rank if the ratio varies too.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 2, weights=[150, 100], random_state=0)
    >>> ax = tlog.plotting.plot_selection(tlog.select_model(data.tensor, [1, 2, 3]))
    """
    if not isinstance(selection, Selection):
        raise TypeError(
            f"selection must be a result of select_model, not {type(selection).__name__}."
        )
    table = selection.table
    column = check_choice(
        "criterion", criterion or selection.criterion, [c for c in _CRITERIA if c in table]
    )
    along, positions, curves = _curves(table)
    keys = list(dict.fromkeys(curves))
    names, ax = checked_labels(labels, np.array(keys), "curves"), axes_or_new(ax)
    shades = optional_import("matplotlib", "plot").colormaps["viridis"](
        np.linspace(0.1, 0.85, len(keys))
    )
    handles = []
    for key, shade in zip(keys, shades, strict=True):
        rows = sorted(np.flatnonzero(np.array(curves) == key), key=positions.__getitem__)
        errors = table["cv_se"][rows] if column == "cv" else None
        handles.append(
            ax.errorbar(positions[rows], table[column][rows], errors, fmt="o-", ms=4, color=shade)
        )
    ax.scatter(
        positions[table["best"]],
        table[column][table["best"]],
        150,
        "none",
        edgecolors=ORANGE,
        lw=2,
        zorder=3,
    )
    for row in np.argsort(table[column])[:3] if table["rank"].dtype == object else ():
        place = (positions[row], table[column][row])
        ax.annotate(str(table["rank"][row]), place, (4, 7), textcoords="offset points", fontsize=8)
    if any(names):
        _legend(ax, handles, names)
    ax.locator_params(axis="x", integer=positions.dtype.kind == "i")
    return tidy(ax, xlabel=_AXES.get(along, along), ylabel=_CRITERIA[column])


def _legend(ax: Ax, handles: list[Any], names: Any) -> None:
    # Set afterwards, because matplotlib drops labels that start with an underscore.
    legend = ax.legend(handles, ["."] * len(handles), frameon=False, fontsize=8)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), parse_math=False)


def _history(fit: Any) -> np.ndarray:
    history = fit.info.get("history") if hasattr(fit, "info") else fit
    if not isinstance(history, (list, tuple, np.ndarray)) or not all(map(np.isscalar, history)):
        raise TypeError("plot_convergence needs fitted models, or the errors that a fit returned.")
    return np.array(history, float)


def plot_convergence(*fits: Any, labels: Labels | None = None, ax: Ax = None) -> Ax:
    """Plot the objective after each iteration, for fitted models or lists of errors.

    ``labels`` name the fits.

    Examples
    --------
    >>> model = tlog.logistic_parafac(tlog.datasets.load_serology().tensor, 2, l2_reg=1)
    >>> ax = tlog.plotting.plot_convergence(model, labels=["L-BFGS"])
    """
    histories = [_history(fit) for fit in fits]
    names = checked_labels(labels, np.arange(len(fits)), "fits")
    ax = axes_or_new(ax)
    ax.set_prop_cycle(color=[BLUE, ORANGE, "#009E73", "#CC79A7", GREY])
    lines = [ax.plot(np.arange(len(history)) + 1, history, ".-")[0] for history in histories]
    if labels is not None or len(fits) > 1:
        _legend(ax, lines, names)
    ax.locator_params(axis="x", integer=True)
    return tidy(ax, xlabel="iteration", ylabel="objective")


def plot_calibration(
    tensor: TensorLike,
    model: ModelLike,
    mask: TensorLike | None = None,
    *,
    n_bins: int = 10,
    labels: Labels | None = None,
    ax: Ax = None,
) -> Ax:
    """Plot the share of ones against the predicted probability, with 95% Wilson intervals.

    Pass held-out cells as ``mask``: on training cells a model looks better than it is.
    ``labels`` holds the curve's name.

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> test = np.random.default_rng(0).random(tensor.shape) < 0.2
    >>> model = tlog.logistic_parafac(tensor, 2, mask=~test)
    >>> ax = tlog.plotting.plot_calibration(tensor, model, test)
    """
    n_bins, predicted = check_integer("n_bins", n_bins, 2), predictions_for(tensor, model, mask)
    chance = expit(predicted.log_odds)
    bins = np.unique(np.minimum(chance * n_bins // 1, n_bins - 1), return_inverse=True)[1]
    count, expected, ones = (
        np.bincount(bins, predicted.weights * v) for v in (1, chance, predicted.ones)
    )
    z, share = 1.96, ones / count
    centre = (ones + z**2 / 2) / (count + z**2)
    half = z * np.sqrt(ones * (1 - share) + z**2 / 4) / (count + z**2)
    ax = axes_or_new(ax, 4.2, 4.0)
    ax.plot([0, 1], [0, 1], "--", color=GREY, lw=1)
    ax.vlines(expected / count, centre - half, centre + half, BLUE, lw=1)
    lines = ax.plot(expected / count, share, "o-", color=BLUE, ms=4)
    if labels is not None:
        _legend(ax, lines, checked_labels(as_list(labels), np.zeros(1), "curves"))
    return tidy(ax, xlabel="predicted probability", ylabel="share of ones")
