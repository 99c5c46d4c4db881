"""The Bayesian fit: accuracy, time, rank, sparsity and the honesty of its uncertainty."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice, product
from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import (
    RECOVERY,
    draw,
    held_out_split,
    mean_and_error,
    print_table,
    run,
    timed,
)
from .tensors import KINDS, real_tensors
from .tensors import planted as planted_kind


def _planted(shape: tuple[int, ...], spread: float, seed: int, offset: float = -0.5) -> Any:
    """Rank 3, with log-odds of standard deviation ``spread``."""
    weights = np.array([1.2, 1, 0.8]) * spread * np.sqrt(np.prod(shape) / 3)
    return tlog.datasets.simulate(shape, 3, weights=weights, offset=offset, random_state=seed)


def _real_rows(n_tensors: int | None) -> Iterator[list[Any]]:
    for name, tensor, rank in islice(real_tensors(), n_tensors):
        train, test = held_out_split(tensor)
        row, seconds = [name, rank], []
        for fit in (tlog.logistic_parafac, tlog.bayesian_logistic_parafac):
            times, models = zip(
                *(timed(fit, tensor, rank, mask=train) for _ in range(2)), strict=True
            )
            row.append(f"{tlog.metrics.log_loss(tensor, models[0], test):#.3g}")
            seconds.append(min(times))
        yield [*row, models[0].rank, seconds[1], seconds[1] / seconds[0]]


def real(quick: bool) -> None:
    header = ["tensor", "rank", "ridge", "Bayesian", "components kept", "seconds", "time vs ridge"]
    print_table("Held-out log loss", header, _real_rows(2 if quick else None))


def coverage(kind: str, shape: tuple[int, ...], rank: int, seed: int) -> float:
    """The share of the planted probabilities that 90% intervals cover."""
    tensor, truth = planted_kind(kind, shape, rank, np.random.default_rng(seed))
    lower, upper = tlog.bayesian_logistic_parafac(tensor, rank + 3).probability_interval(0.9)
    return float(np.mean((lower <= truth.probabilities()) & (truth.probabilities() <= upper)))


def intervals(quick: bool) -> None:
    ranks, seeds = (1, 2, 3, 5, 8, 12), range(100, 102 if quick else 108)
    rows = (
        [kind, " x ".join(map(str, shape))]
        + [
            f"{100 * np.mean([coverage(kind, shape, r, seed) for seed in seeds]):.0f}"
            for r in ranks
        ]
        for shape, kind in product([(20, 20, 20), (40, 30, 20)], KINDS)
    )
    header = ["kind", "shape", *(f"rank {rank}" for rank in ranks)]
    print_table("Percent of cells that 90% intervals cover", header, rows)


def _planted_scores(data: Any) -> list[float]:
    train, test = held_out_split(data.tensor)
    bayes, ridge = (
        fit(data.tensor, 10, mask=train)
        for fit in (tlog.bayesian_logistic_parafac, tlog.logistic_parafac)
    )
    (lower, upper), truth = bayes.probability_interval(0.9), data.truth.probabilities()
    losses = [tlog.metrics.log_loss(data.tensor, model, test) for model in (ridge, bayes)]
    return [bayes.rank == 3, np.mean((lower <= truth) & (truth <= upper)), *losses]


def planted(quick: bool) -> None:
    cases = [
        ((15, 15, 12), 2.5),
        ((30, 20, 10), 2),
        ((40, 40, 40), 1),
        ((12, 12, 12, 12), 1.5),
        ((100, 80), 2),
        ((20, 20, 20), 0.7),
    ]
    rows = []
    for shape, spread in cases:
        scores = np.array(
            [_planted_scores(_planted(shape, spread, seed)) for seed in range(2 if quick else 10)]
        ).T
        found = f"{scores[0].sum():.0f} of {len(scores[0])}"
        rows.append(
            ["x".join(map(str, shape)), spread, found, *(f"{s.mean():.3f}" for s in scores[1:])]
        )
    header = ["shape", "spread", "rank 3 found", "90% coverage", "ridge loss", "Bayesian loss"]
    print_table("Planted rank 3, fitted with rank=10", header, rows)


def _false_discoveries(model: Any, truth: Any) -> float:
    """The share of selected loadings that are truly zero, over all modes."""
    selected = false = 0
    for r in np.flatnonzero(model.weights):
        partner = np.abs(truth.factors[0].T @ model.factors[0][:, r]).argmax()
        for found, planted in zip(model.factors, truth.factors, strict=True):
            selected += np.count_nonzero(found[:, r])
            false += np.count_nonzero(found[planted[:, partner] == 0, r])
    return false / max(selected, 1)


def _sparse_rows(n_draws: int) -> Iterator[list[str]]:
    for scenario in ("III", "IV"):
        draws = [draw(scenario, seed) for seed in range(n_draws)]
        fits = [
            tlog.bayesian_logistic_parafac(d.tensor, d.truth.rank, prior="spike_slab")
            for d in draws
        ]
        for fdr in (0.05, 0.1):
            pairs = [(fit.sparse_model(fdr), d.truth) for fit, d in zip(fits, draws, strict=True)]
            scores = [
                [score(*pair) for pair in pairs]
                for score in (*RECOVERY.values(), _false_discoveries)
            ]
            yield [scenario, str(fdr), *map(mean_and_error, scores)]


def sparse(quick: bool) -> None:
    header = ["scenario", "fdr asked", *RECOVERY, "fdr realised"]
    print_table("Spike and slab", header, _sparse_rows(2 if quick else 20))


if __name__ == "__main__":
    run(__doc__, {"real": real, "intervals": intervals, "planted": planted, "sparse": sparse})
