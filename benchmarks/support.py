"""Whether the default sparse fit finds the true support: ``python -m benchmarks.support``."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import print_table, run, timed
from .tensors import found_and_false, planted_sparse

TRUTHS = [*product(("blocks", "away"), ("strong", "weak")), ("normal", "strong")]
SHAPES = {(200, 150): 3, (60, 50, 40): 4, (300, 40, 8): 4, (28, 24, 20, 16): 3}  # with their ranks


def _scores(kind: str, strength: str, usual: tuple[int, ...], draw: int) -> list[float]:
    rng = np.random.default_rng([draw, *usual])
    shape = tuple(round(size * rng.uniform(0.85, 1.15)) for size in usual)
    weight = 2.5 if strength == "strong" else 1.5 if len(shape) == 2 else 1.2
    tensor, truth = planted_sparse(kind, shape, SHAPES[usual], weight, rng)
    rank = truth.rank + 4 * (draw % 2)
    sparse, dense = tlog.sparse_logistic_parafac(tensor, rank), tlog.logistic_parafac(tensor, rank)
    errors = [tlog.metrics.logit_rmse(model, truth) for model in (sparse, dense)]
    return [*found_and_false(sparse, truth), *errors]


def _planted_rows(n_draws: int) -> Iterator[list[str]]:
    rows = []
    for (kind, strength), shape in product(TRUTHS, SHAPES):
        found, false, error, of_dense = np.mean(
            [_scores(kind, strength, shape, draw) for draw in range(n_draws)], axis=0
        )
        rows.append([found, false, error, error / of_dense])
        yield [f"{kind}, {strength}", " x ".join(map(str, shape)), *(f"{v:.2f}" for v in rows[-1])]
    yield ["mean", "", *(f"{value:.2f}" for value in np.mean(rows, axis=0))]


def planted(quick: bool) -> None:
    header = [
        "truth",
        "shape",
        "found",
        "false",
        "RMSE",
        "over the dense fit's",
    ]
    print_table("Planted supports", header, _planted_rows(2 if quick else 8))


def _scaling_rows(sizes: list[int]) -> Iterator[list[Any]]:
    for size in sizes:
        tensor = planted_sparse("away", (size,) * 3, 4, 2.5, np.random.default_rng(0))[0]
        fits = (tlog.sparse_logistic_parafac, tlog.logistic_parafac)
        sparse, dense = (timed(fit, tensor, 8)[0] for fit in fits)
        yield [f"{tensor.size:,}", sparse, sparse / tensor.size * 1e6, sparse / dense]


def scaling(quick: bool) -> None:
    header = ["cells", "seconds", "per million cells", "over the dense fit's"]
    rows = _scaling_rows([50, 100] if quick else [50, 100, 200])
    print_table("Time on cubes of rank 4, fitted at rank 8", header, rows)


if __name__ == "__main__":
    run(__doc__, {"planted": planted, "scaling": scaling})
