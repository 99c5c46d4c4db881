"""Plot what the side information explains."""

from __future__ import annotations

import numpy as np

from .._models.base import axes_of, record_of
from .._models.cp import as_model
from .._models.side.priors import MAIN_EFFECT
from .._models.uncertain import UncertainCP
from .._util.types import ModelLike
from ._style import BLUE, INCHES_PER_LABEL, ORANGE, Ax, axes_or_new, room_for, shortened, tidy

_COLOURS = {"features": BLUE, "similarity": ORANGE, "positions": "#009E73"}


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
    if not isinstance(fitted, UncertainCP) or record_of(fitted).sides is None:
        raise ValueError(
            "plot_side_shares needs a Bayesian fit with features, similarity or positions."
        )
    table, axes = fitted.side_shares, axes_of(fitted)
    copies = list(map(axes.name, record_of(fitted).repeated_modes))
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
