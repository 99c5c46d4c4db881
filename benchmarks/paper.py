"""The paper's two simulation tables, with this library's defaults beside its methods."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import RECOVERY, SCENARIOS, draw, mean_and_error, print_table, run, timed

_dense = partial(tlog.logistic_parafac, n_iter_max=50, l2_reg=0)
_sparse = partial(tlog.sparse_logistic_parafac, n_iter_max=50, l2_reg=0, solver="power")
PUBLISHED = {
    "BR": partial(_dense, solver="irls", max_logit=20),
    "ALS": partial(_dense, solver="als"),
    "TP": partial(_dense, solver="power"),
    "TSP": partial(_sparse, penalty="l1"),
    "TTP": partial(_sparse, penalty="l0", ratio=0.2),
}
OURS = {
    "dense default": tlog.logistic_parafac,
    "sparse at 0.2": partial(tlog.sparse_logistic_parafac, ratio=0.2),
    "sparse default": tlog.sparse_logistic_parafac,
}


def _zero(tensor: np.ndarray, rank: int) -> Any:
    return np.zeros(rank), [np.zeros((size, rank)) for size in tensor.shape]


def _recovery_rows(methods: dict[str, Any], n_draws: int) -> Iterator[list[str]]:
    for scenario in SCENARIOS:
        draws = [draw(scenario, seed) for seed in range(n_draws)]
        for name, fit in methods.items():
            models = [(fit(data.tensor, data.truth.rank), data.truth) for data in draws]
            scores = [
                mean_and_error([score(*pair) for pair in models]) for score in RECOVERY.values()
            ]
            yield [scenario, name, *scores]


def recovery(methods: dict[str, Any], title: str, quick: bool) -> None:
    print_table(
        title, ["scenario", "method", *RECOVERY], _recovery_rows(methods, 2 if quick else 20)
    )


def _timing_rows(n_starts: int) -> Iterator[list[str]]:
    data, rng = draw("III", 0), np.random.default_rng(0)
    starts = [
        (None, [rng.standard_normal((size, 1)) / size**0.25 for size in data.tensor.shape])
        for _ in range(n_starts)
    ]
    norms = [float(np.abs(factor).sum()) for factor in data.truth.factors]
    methods = PUBLISHED | {"TSP": partial(PUBLISHED["TSP"], bound=norms)}
    methods["L-BFGS"] = partial(tlog.logistic_parafac, l2_reg=1)
    for name, fit in methods.items():
        seconds, models = zip(
            *(timed(fit, data.tensor, 1, init=start) for start in starts), strict=True
        )
        counts = [model.info.n_iter for model in models]
        each = np.divide(seconds, np.maximum(counts, 1))
        yield [name, mean_and_error(seconds), mean_and_error(counts, 1), mean_and_error(each, 4)]


def timing(quick: bool) -> None:
    header = ["method", "seconds", "iterations", "seconds per iteration"]
    print_table("Scenario III from shared random starts", header, _timing_rows(2 if quick else 10))


def _drift_rows(n_draws: int) -> Iterator[list[Any]]:
    draws = [draw("III", seed) for seed in range(n_draws)]
    for n_steps in (1, 3, 10, 36, 100):
        scores = []
        for data in draws:
            norms = [float(np.abs(factor).sum()) for factor in data.truth.factors]
            start = ([1.0], data.truth.factors)
            model = PUBLISHED["TSP"](
                data.tensor, 1, n_iter_max=n_steps, init=start, bound=norms, tol=None
            )
            rates = [RECOVERY[name](model, data.truth) for name in ("TPR", "FPR")]
            scores.append([model.weights[0] / data.truth.weights[0], *rates])
        yield [n_steps, *map(mean_and_error, np.transpose(scores))]


def drift(quick: bool) -> None:
    header = ["MM steps", "weight over the true one", "TPR", "FPR"]
    print_table(
        "MM-TSP in scenario III, from the true directions", header, _drift_rows(2 if quick else 5)
    )


if __name__ == "__main__":
    run(
        __doc__,
        {
            "published": partial(recovery, PUBLISHED, "The paper's methods"),
            "ours": partial(recovery, {"zero": _zero, **OURS}, "This library's defaults"),
            "timing": timing,
            "drift": drift,
        },
    )
