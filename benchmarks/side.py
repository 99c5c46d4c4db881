"""What side information gains and costs: ``python -m benchmarks.side``. It needs LightGBM."""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import average_precision_score, log_loss

import tensorly_logistic as tlog

from .common import print_table, run, timed
from .side_data import CASES, SOURCES, Case, held_cells, load

fit = partial(tlog.bayesian_logistic_parafac, main_effects=True)


def _design(shape: tuple[int, ...], known: dict[str, Any]) -> np.ndarray:
    """A row for each cell: its indices, what is known of each, and its covariates."""
    places = np.indices(shape).reshape(len(shape), -1)
    by_entity = [v[places[m]] for source in SOURCES for m, v in known.get(source, {}).items()]
    by_cell = [np.broadcast_to(v, shape).ravel() for v in known.get("covariates", {}).values()]
    return np.column_stack([*places, *by_entity, *by_cell])


def _boosted(tensor: np.ndarray, test: np.ndarray, known: dict[str, Any]) -> np.ndarray:
    """LightGBM's defaults, with the indices as categories and early stopping on a tenth."""
    import lightgbm

    rows, values = _design(tensor.shape, known), tensor.ravel()
    seen = ~np.isnan(values) & ~test.ravel()
    is_check = np.random.default_rng(1).random(len(values)) < 0.1
    train, check = (
        lightgbm.Dataset(rows[part], values[part], categorical_feature=list(range(tensor.ndim)))
        for part in (seen & ~is_check, seen & is_check)
    )
    settings = {"objective": "binary", "verbose": -1, "learning_rate": 0.05, "num_threads": 1}
    stop = lightgbm.early_stopping(30, verbose=False)
    trees = lightgbm.train(settings, train, 2000, [check], callbacks=[stop])
    return np.asarray(trees.predict(rows[test.ravel()]))


def _cases(quick: bool) -> Iterator[tuple[Case, np.ndarray, dict[str, Any]]]:
    for case in CASES[: 2 if quick else None]:
        if found := load(case.name):
            yield case, *found


def _real_rows(quick: bool) -> Iterator[list[Any]]:
    for case, tensor, known in _cases(quick):
        test = held_cells(tensor, case.how, 0)
        score = average_precision_score if "similarity" in known else log_loss
        runs = [
            min(
                (timed(fit, tensor, case.rank, mask=~test, **given) for _ in range(2)),
                key=lambda r: r[0],
            )
            for given in ({}, known)
        ]
        constant = np.full(test.sum(), np.nanmean(tensor[~test]))
        chances = [constant, *(model.probabilities()[test] for _, model in runs)]
        scores = [
            f"{score(tensor[test], p):.3f}" for p in (*chances, _boosted(tensor, test, known))
        ]
        (alone, without), (seconds, model) = runs
        steps = f"{without.info.n_iter}, {model.info.n_iter}"
        yield [case.name, case.rank, case.held_out, *scores, f"{seconds / alone:.1f}", steps]


def real(quick: bool) -> None:
    header = ["data", "rank", "held out", "constant", "without", "with", "LightGBM"]
    header += ["time over that without", "iterations without and with"]
    print_table("Held-out log loss, or for gpcr the average precision", header, _real_rows(quick))


def _noise_ratios(case: Case, tensor: np.ndarray, known: dict[str, Any], seed: int) -> np.ndarray:
    test, rng = held_cells(tensor, case.how, seed), np.random.default_rng(100 + seed)
    own = known.get("features") or {m: np.empty((n, 0)) for m, n in enumerate(tensor.shape)}
    noise = {mode: rng.standard_normal((len(rows), 50)) for mode, rows in own.items()}
    both = known | {"features": {m: np.hstack([own[m], noise[m]]) for m in own}}
    losses = [
        tlog.metrics.log_loss(tensor, fit(tensor, case.rank, mask=~test, **given), test)
        for given in ({"features": noise}, {}, both, known)
    ]
    return np.divide(losses[::2], losses[1::2])


def noise(quick: bool) -> None:
    rows = []
    for case, tensor, known in _cases(quick):
        costs = np.array([_noise_ratios(case, tensor, known, seed) for seed in range(3)]) - 1
        cells = [f"{f(column):+.1%}" for column in costs.T for f in (np.mean, np.max)]
        rows.append([case.name, case.held_out, *cells])
    header = ["data", "held out", "alone: mean", "worst", "beside the real ones: mean", "worst"]
    print_table("What 50 features of noise add to the held-out loss, in three splits", header, rows)


def _scaling_rows(sizes: list[int]) -> Iterator[list[Any]]:
    for size in sizes:
        rng = np.random.default_rng(0)
        features = rng.standard_normal((size, 50))
        loadings = np.tanh(features[:, :3] + features[:, 3:6]) + 0.3 * rng.standard_normal(
            (size, 3)
        )
        logits = loadings @ rng.standard_normal((3, 30))
        tensor = rng.logistic(size=logits.shape) < logits
        alone = timed(fit, tensor, 5)[0]
        tracemalloc.start()
        seconds = timed(fit, tensor, 5, features={0: features})[0]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [f"{size:,}", seconds, seconds / alone, f"{peak / 1e6:.0f}"]


def scaling(quick: bool) -> None:
    header = ["entities", "seconds", "over the fit without", "peak MB"]
    rows = _scaling_rows([10_000] if quick else [10_000, 100_000])
    print_table("Entities with 50 features and 30 cells each, at rank 5", header, rows)


if __name__ == "__main__":
    run(__doc__, {"real": real, "noise": noise, "scaling": scaling})
