"""Whether the stochastic fit's probabilities can be taken as they are."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

import tensorly_logistic as tlog
from tensorly_logistic._evaluation.predictions import predictions_for

from .common import held_out_split, print_table, real_tensor, run

_ENOUGH = 100  # cells in a decile, whose rate then has a standard error of 0.05 at most
HEADER = ["cells", *(f"{k / 10:g} to {(k + 1) / 10:g}" for k in range(10))]


def gaps(tensor: Any, model: Any, mask: Any = None) -> np.ndarray:
    """By decile of the predicted probability, the observed rate less that; NaN if cells are few."""
    found = predictions_for(tensor, model, mask)
    chances = expit(found.log_odds)
    decile = np.minimum(chances * 10, 9).astype(int)
    totals, errors = (np.bincount(decile, found.weights * v, 10) for v in (1, found.ones - chances))
    return np.where(np.bincount(decile, minlength=10) >= _ENOUGH, errors / totals.clip(1), np.nan)


def row(name: str, *arguments: Any) -> list[str]:
    return [name, *("" if np.isnan(gap) else f"{gap:+.2f}" for gap in gaps(*arguments))]


def cells(quick: bool) -> None:
    planted = tlog.datasets.simulate((400, 300, 10), 12, weights=1100, offset=-6, random_state=5)
    cases = [("planted", planted.tensor, 24), ("Kinship", real_tensor("Kinship"), 32)]
    rows = []
    for name, tensor, rank in [*cases, ("UMLS", real_tensor("UMLS"), 32)]:
        train, test = held_out_split(tensor)
        model = tlog.logistic_parafac(tensor, rank, mask=train, solver="stochastic")
        rows.append(row(name, tensor, model, test))
    print_table("Observed less predicted, in a fifth of the cells held out", HEADER, rows)


if __name__ == "__main__":
    run(__doc__, {"cells": cells})
