"""Side information gives each new entity a prior of its own, and leaves doubt about its row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._data.side.options import by_group, read_more
from ..._forms.parameters import Parameters
from ..._models.base import LowRankModel, parts_of, record_of, sides_of
from ..._models.bayesian import with_posterior
from ..._models.side.priors import ColumnFits
from ..._models.uncertain import UncertainCP
from ..._util.backend import all_to_host
from .growth import Growth


class Beliefs(NamedTuple):
    """These points have a row for each new entity. A spread of 0 leaves the usual prior."""

    centre: Parameters
    spread: Parameters


def _own_options(model: LowRankModel, growth: Growth, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return by source the side information of the growing mode, and refuse any other."""
    first, sides = growth.modes[0], record_of(model).sides
    group = next((g for g in record_of(model).ties if first in g), growth.modes)
    others = [(mode,) for mode in range(len(model.shape)) if mode not in group]
    found = by_group(given, growth.new, [group, *others])
    for modes, sources in found.items():
        what = f"{next(iter(sources))} of {growth.old.name(modes[0])}"
        if modes != group:
            raise ValueError(f"The new slices are of another mode, so leave out the {what}.")
        if not sides or first not in sides.by_mode:
            raise ValueError(f"The model was fitted without {what}. Leave them out.")
    return found.get(group, {})


def beliefs_about(model: LowRankModel, growth: Growth, given: Mapping[str, Any]) -> Beliefs | None:
    """Return the new entities' priors, or None if the fit had no side information on their mode."""
    values, sides = _own_options(model, growth, given), sides_of(model)
    if sides is None or (prior := sides.by_mode.get(growth.modes[0])) is None:
        return None
    known = read_more(values, growth.new, growth.modes, growth.n_kept, prior.reading)
    rows, old = prior.rows(known, growth.n_new), parts_of(model)[0]

    def moments(fits: ColumnFits | None) -> np.ndarray:
        mean, variance = fits.moments(*rows) if fits else np.zeros((2, growth.n_new, old.rank))
        return np.array([mean, np.sqrt(variance)])

    loadings, modes = moments(prior.loadings), set(growth.modes) & set(old.effects)
    effects = {mode: moments(sides.by_mode[mode].effect)[..., 0] for mode in modes}
    points = (
        Parameters(0.0, [loadings[k]] * len(old.shape), {m: e[k] for m, e in effects.items()})
        for k in range(2)
    )
    return Beliefs(*points)


def with_doubt(
    old: UncertainCP, new: Any, growth: Growth, added: Mapping[int, np.ndarray]
) -> UncertainCP:
    """Return the grown model with the old posterior, and by mode these covariances of new rows."""
    covariances, chances = all_to_host(old.covariances), all_to_host(old.inclusion_probabilities)
    for mode, rows in added.items():
        covariances[mode] = np.concatenate([covariances[mode][: growth.n_kept], rows])
        chances[mode] = growth.padded(chances[mode], filler=1.0)
    return with_posterior(new, covariances, chances)
