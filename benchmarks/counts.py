"""Counts and ratings: held-out losses, and the speed of a Poisson fit beside pyttb."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from scipy.stats import poisson

import tensorly_logistic as tlog

from .common import held_out_split, print_table, real_tensor, run, timed

_CASES = [
    ("hangzhou", 10, "poisson"),
    ("hangzhou", 10, "negative_binomial"),
    ("microbiome", 5, "negative_binomial"),
    ("incarmusic", 5, "ordinal"),
]
_SHAPE, _RANK = (100, 100, 100), 5


def real(quick: bool) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, rank, family in _CASES[: 1 if quick else None]:
            path = Path(os.environ.get("TENSORLY_LOGISTIC_DATA", ""), "checks", f"{name}.npz")
            if name != "hangzhou" and not path.exists():  # it has no public copy as an array
                continue
            tensor = real_tensor(name) if name == "hangzhou" else np.load(path)["x"].astype(float)
            train, test = held_out_split(tensor)
            seconds, model = timed(
                tlog.generalized_parafac, tensor, rank, family, mask=train, main_effects=True
            )
            loss = float(tlog.metrics.log_loss(tensor, model, test))
            yield [name, family, rank, np.count_nonzero(model.weights), loss, seconds]

    header = ["tensor", "family", "rank", "components kept", "held-out loss", "seconds"]
    print_table("Real tensors", header, rows())


def _pyttb_mean(method: str, counts: np.ndarray) -> tuple[float, np.ndarray]:
    import pyttb as ttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)
    np.random.seed(0)
    if method == "cp_apr":
        seconds, found = timed(ttb.cp_apr, ttb.tensor(counts), _RANK, stoptime=30, printitn=0)
        return seconds, found[0].double()
    seconds, found = timed(
        ttb.gcp_opt, ttb.tensor(counts), _RANK, Objectives.POISSON_LOG, LBFGSB(), printitn=0
    )
    return seconds, np.exp(found[0].double())


def planted(quick: bool) -> None:
    def rows() -> Iterator[list[Any]]:
        rng = np.random.default_rng(0)
        normal = [rng.standard_normal((size, _RANK)) for size in _SHAPE]
        logs = tl.cp_to_tensor((np.full(_RANK, 0.2), normal))
        means = tl.cp_to_tensor((None, [rng.gamma(2, 0.4, (size, _RANK)) for size in _SHAPE]))
        ours = 1.0 * rng.poisson(np.exp(logs))
        tlog.generalized_parafac(ours[:60, :60, :60], 1, "poisson")  # compiles the kernel
        own = timed(tlog.generalized_parafac, ours, _RANK, "poisson")[0]
        for method, counts in {"gcp_opt": ours, "cp_apr": 1.0 * rng.poisson(means)}.items():
            seconds, model = timed(tlog.generalized_parafac, counts, _RANK, "poisson")
            theirs, mean = _pyttb_mean(method, counts)
            losses = [-poisson.logpmf(counts, m).mean() for m in (mean, model.mean())]
            yield [method, theirs, theirs / own, theirs / seconds, *(f"{x:.4f}" for x in losses)]

    header = ["pyttb's method", "its seconds", "our speed on our model's data", "on its data"]
    print_table("100^3 counts at rank 5", [*header, "its loss", "our loss on its data"], rows())


if __name__ == "__main__":
    run(__doc__, {"real": real, "planted": planted})
