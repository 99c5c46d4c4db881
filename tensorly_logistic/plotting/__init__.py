"""These plots need the ``plot`` extra.

Each function but :func:`plot_model` draws on ``ax``, or on a new figure sized to its content,
and returns the axes. ``labels`` replace the model's own, and are shown exactly as given.
"""

from ._diagnostics import (
    plot_calibration,
    plot_convergence,
    plot_explained_deviance,
    plot_selection,
    plot_weights,
)
from ._heatmaps import plot_associations, plot_component, plot_core, plot_factors, plot_members
from ._intervals import plot_coefficients, plot_loadings, plot_main_effects, plot_side_shares
from ._overview import plot_model, plot_stability

__all__ = [
    "plot_associations",
    "plot_calibration",
    "plot_coefficients",
    "plot_component",
    "plot_convergence",
    "plot_core",
    "plot_explained_deviance",
    "plot_factors",
    "plot_loadings",
    "plot_main_effects",
    "plot_members",
    "plot_model",
    "plot_selection",
    "plot_side_shares",
    "plot_stability",
    "plot_weights",
]
