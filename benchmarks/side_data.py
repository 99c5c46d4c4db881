"""Real tensors with side information, and the ways to hold cells out of them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SOURCES = ("features", "similarity", "positions")


class Case(NamedTuple):
    name: str
    rank: int
    held_out: str
    how: str | tuple[int, ...]  # "cells", "last", or the modes of which entities are new


CASES = [
    Case("lazega_side", 10, "cells", "cells"),
    Case("lazega_side", 10, "new lawyers", (0, 1)),
    Case("coldwar", 6, "cells", "cells"),
    Case("coldwar", 6, "the last year", "last"),
    Case("birds_side", 6, "new sites", (1,)),
    Case("birds_side", 6, "the last visit", "last"),
    Case("gpcr", 15, "new drugs", (0,)),
    Case("gpcr", 15, "new targets", (1,)),
]


def load(name: str) -> tuple[np.ndarray, dict[str, Any]] | None:
    """The tensor and the options that give its side information, if the data folder has it."""
    path = Path(os.environ.get("TENSORLY_LOGISTIC_DATA", ""), "checks", f"{name}.npz")
    if not path.exists():
        return None
    arrays = {key: values.astype(float) for key, values in np.load(path).items()}
    tensor, options = arrays.pop("x"), {}
    for key, values in arrays.items():
        source, _, which = key.partition("_")
        option = source if source in SOURCES else "covariates"
        options.setdefault(option, {})[int(which) if source in SOURCES else which] = values
    return tensor, options


def held_cells(tensor: np.ndarray, how: str | tuple[int, ...], seed: int) -> np.ndarray:
    """A fifth of the cells or of some modes' entities, or the last mode's last slice."""
    rng, places = np.random.default_rng(seed), np.indices(tensor.shape)
    if how == "last":
        held = places[-1] == tensor.shape[-1] - 1
    elif how == "cells":
        held = rng.random(tensor.shape) < 0.2
        if np.array_equal(tensor, tensor.swapaxes(0, 1), equal_nan=True):  # mirrors go together
            held = np.where(places[0] >= places[1], held, held.swapaxes(0, 1))
    else:
        is_new = rng.random(tensor.shape[how[0]]) < 0.2
        held = is_new[places[list(how)]].any(axis=0)
    return held & ~np.isnan(tensor)
