"""Choose the solver that a fit uses."""

from __future__ import annotations

from collections.abc import Collection

from ..._io.container import Data
from ..._util.checks import as_list, check_choice
from .options import Options

AS_PUBLISHED = ("als", "power", "irls")  # solvers whose result is left as it is
_LARGE = 1 << 21  # observed cells, from which minibatches save time


def _beyond_minibatches(options: Options) -> list[str]:
    """Return the options that were given, and that the stochastic solver lacks."""
    given = {
        "link": options.link != "logit",
        "cell_weights": options.cell_weights is not None,  # those of the ones alone do not count
        "covariates": bool(options.covariates),
        "fused": bool(options.fused),
        "fixed_modes": bool(as_list(options.fixed_modes)),
        "n_init": options.n_init not in (None, 1),
        "svd": options.svd != "truncated_svd",
    }
    return [name for name, is_given in given.items() if is_given]


def _suits_minibatches(data: Data, rank: int) -> bool:
    """Tell whether a graph has fewer ones than loadings, where minibatches predict better."""
    listing, cells = data.listing, data.cells
    if listing is None or listing.zero_samples != "auto":
        return False
    is_large = cells.is_sample or (bool(listing.zeros_along) and cells.n_observed > _LARGE)
    return is_large and cells.information < rank * sum(cells.shape)


def choose_solver(options: Options, data: Data, solvers: Collection[str]) -> str:
    """Return the solver's name. The first of ``solvers`` is what "auto" falls back on."""
    lacking = _beyond_minibatches(options)
    if check_choice("solver", options.solver, ["auto", *solvers]) == "stochastic" and lacking:
        raise ValueError(
            f"solver='stochastic' does not support {lacking[0]}. Leave that out, or use the "
            "default solver."
        )
    if options.covariates and options.solver in AS_PUBLISHED:
        raise ValueError(
            f"solver={options.solver!r} does not support covariates. Use the default solver."
        )
    if options.solver != "auto":
        return options.solver
    # A number given as l2_reg means the ridge.
    is_free = "stochastic" in solvers and not lacking and isinstance(options.l2_reg, str)
    return (
        "stochastic" if is_free and _suits_minibatches(data, options.rank) else next(iter(solvers))
    )
