"""The optima that Tucker and shared-entity fits reach: ``python -m benchmarks.optima``."""

from __future__ import annotations

from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import print_table, run
from .tensors import KINDS, planted

FORMS = ("Tucker", "RESCAL", "shared CP")


def planted_form(form: str, seed: int) -> tuple[np.ndarray, Any, Any, dict[str, Any]]:
    """A tensor, its truth, its rank and its options. The planted kinds take turns."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, rank = int(rng.integers(35, 60)), int(rng.integers(3, 13))
    shape = (size, size, int(rng.integers(12, 24)))
    rank += rank % 2 * (form == "shared CP")
    seen, terms = planted(kind, shape, rank, rng)
    weights, (first, second, third) = terms
    if form == "shared CP":
        truth = tlog.LogisticCPTensor((weights, [first, first[:, np.arange(rank) ^ 1], third]))
    else:  # the diagonal core of the CP model, with some interactions
        core = np.eye(rank)[:, :, None] * np.eye(rank) + rng.standard_normal((rank,) * 3) / rank / 2
        factors = [first * weights, second, third]
        if form == "RESCAL":
            core, factors = (
                core * weights[:, None, None] @ third.T,
                [first, first, np.eye(shape[2])],
            )
        truth = tlog.LogisticTuckerTensor((core, factors))
    truth.offset = terms.offset
    options = {"Tucker": {}, "RESCAL": {"modes": (0, 1)}}.get(form, {})
    options |= {} if form == "Tucker" else {"shared_modes": (0, 1)}
    return (rng.random(shape) < truth.probabilities()) + 0 * seen, truth, rank, options


def gap(form: str, seed: int) -> tuple[float, bool]:
    """The excess objective over the fit from the truth, and whether the check changed the fit."""
    tensor, truth, rank, options = planted_form(form, seed)
    fit = tlog.logistic_parafac if form == "shared CP" else tlog.logistic_tucker
    model = fit(tensor, rank, l2_reg=2 if seed % 2 else "auto", **options)
    best = fit(tensor, rank, init=truth, l2_reg=model.info.l2_reg, **options)
    return model.info.objective / best.info.objective - 1, bool(model.info.exchanges)


def planted_gaps(quick: bool) -> None:
    rows, seeds = [], range(700, 707 if quick else 742)
    for form in FORMS:
        gaps, exchanged = np.transpose([gap(form, seed) for seed in seeds])
        counts = [f"{np.sum(each):.0f} of {len(gaps)}" for each in (gaps < 0.005, exchanged)]
        rows.append([form, counts[0], f"{gaps.max():.1%}", counts[1]])
    header = ["model", "within 0.5%", "largest gap", "improved by the check"]
    print_table("Objectives beside that of the fit started at the truth", header, rows)


if __name__ == "__main__":
    run(__doc__, {"planted": planted_gaps})
