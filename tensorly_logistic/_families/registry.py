"""Look up the families by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._util.checks import check_choice
from . import custom
from .base import Family
from .binary import Bernoulli, Binomial
from .categorical import Multinomial, Ordinal, Quantiles
from .mixed import Mixed
from .numeric import Gamma, Gaussian, NegativeBinomial, Poisson, are_counts

_OTHERS = (Poisson, NegativeBinomial, Binomial, Ordinal, Multinomial, Gaussian, Gamma)
FAMILIES: dict[str, Any] = {"bernoulli": Bernoulli} | {kind.name: kind for kind in _OTHERS}
#: The families that a slice can have.
OF_SLICES = {name: kind for name, kind in FAMILIES.items() if kind is not Multinomial}
OF_SLICES |= {"quantile": Quantiles, "categorical": Bernoulli}


def _mixed(names: Any, along: int, by_slice: Sequence[Mapping[str, Any]]) -> Mixed:
    """Return a model's mixed family from its `parameters`."""
    names, given = (
        [names] * len(by_slice) if isinstance(names, str) else names,
        list(map(dict, by_slice)),
    )
    categories = tuple(tuple(each.pop("categories", ())) for each in given)
    origins = tuple(each.pop("origin", 0.0) for each in given)
    choices = tuple(tuple(each.pop("choice", ())) for each in given)
    kinds = (OF_SLICES[check_choice("family", name, OF_SLICES)] for name in names)
    pairs = zip(kinds, given, strict=True)
    members = tuple((Quantiles if "bounds" in own else kind)(**own) for kind, own in pairs)
    return Mixed(along, members, categories, origins, choices, is_absolute=True)


def read_family(family: Any, **parameters: Any) -> Family:
    if "by_slice" in parameters:
        return _mixed(family, **parameters)
    if isinstance(family, custom.Family):
        return custom.Custom(family)
    if isinstance(family, type):
        raise TypeError(f"family must be an instance, such as {family.__name__}(), or a name.")
    return FAMILIES[check_choice("family", family, FAMILIES)](**parameters)


def advice_for(values: np.ndarray) -> str:
    """Say which families could hold these values."""
    if are_counts(values).all():
        return (
            "Counts fit family='poisson' or 'negative_binomial', or 'binomial' with their trials."
        )
    if np.all(values > 0):
        return "Positive numbers fit family='gamma', or 'gaussian'."
    return "These values fit family='gaussian'. Mark missing cells with NaN, or in mask."
