"""Look up the families by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._util.checks import check_choice
from . import custom
from .base import Family
from .binomial import Binomial
from .gamma import Gamma
from .gaussian import Gaussian
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .ordinal import Ordinal
from .poisson import Poisson, are_counts

FAMILIES: dict[str, Any] = {
    kind.name: kind
    for kind in (Poisson, NegativeBinomial, Binomial, Ordinal, Multinomial, Gaussian, Gamma)
}


def read_family(family: Any, **parameters: Any) -> Family:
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
