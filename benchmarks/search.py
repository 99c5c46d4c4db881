"""How near the defaults come to the best optimum, and what constraints cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import tensorly_logistic as tlog
from tensorly_logistic._cells.dense import Boxed

from .common import held_out_split, print_table, real_tensor, run, timed
from .tensors import KINDS, planted, random_shape, real_tensors


class Measured(NamedTuple):
    result: Any
    passes: int
    seconds: float


def measured(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Measured:
    sweep, passes = Boxed.sweep, []

    def counted(cells: Any, request: Any) -> Any:
        passes.append(None)
        return sweep(cells, request)

    with patch.object(Boxed, "sweep", counted):
        seconds, result = timed(function, *args, **kwargs)
    return Measured(result, len(passes), seconds)


def _planted_rows(n_draws: int) -> Iterator[list[Any]]:
    for number, kind in enumerate(KINDS):
        gaps, passes, n_exchanged = [], [], 0
        for draw in range(n_draws):
            rng = np.random.default_rng([2, number, draw])
            rank = int(rng.integers(5, 17))
            tensor, truth = planted(kind, random_shape(3 + draw % 2, rng), rank, rng)
            model, count, _ = measured(tlog.logistic_parafac, tensor, rank)
            best = tlog.logistic_parafac(tensor, rank, init=truth, l2_reg=model.info.l2_reg)
            gaps.append(100 * (model.info.objective / best.info.objective - 1))
            passes.append(count)
            n_exchanged += bool(model.info.exchanges)
        within = int(np.sum(np.array(gaps) <= 0.1))
        yield [kind, n_draws, n_exchanged, within, f"{max(gaps):.2f}", int(np.median(passes))]


def optima(quick: bool) -> None:
    header = ["kind", "draws", "with an exchange", "within 0.1%", "worst gap (%)", "median passes"]
    print_table(
        "Against the same fit started at the truth", header, _planted_rows(2 if quick else 16)
    )


def _restart_rows(n_starts: int) -> Iterator[list[Any]]:
    for name, tensor, rank in real_tensors():
        train = held_out_split(tensor)[0]
        model, passes, _ = measured(tlog.logistic_parafac, tensor, rank, mask=train)
        options = {"mask": train, "l2_reg": model.info.l2_reg, "init": "random"}
        others = [
            tlog.logistic_parafac(tensor, rank, random_state=k, **options) for k in range(n_starts)
        ]
        gap = model.info.objective / min(other.info.objective for other in others) - 1
        yield [name, rank, passes, len(model.info.exchanges), f"{100 * gap:+.2f}"]


def restarts(quick: bool) -> None:
    header = ["data", "rank", "passes", "exchanges", "gap (%)"]
    print_table("Against the best of eight random starts", header, _restart_rows(2 if quick else 8))


def _constrained_rows() -> Iterator[list[Any]]:
    ratios = []
    for name, tensor, rank in real_tensors():
        train = held_out_split(tensor)[0]
        tlog.logistic_parafac(tensor, 1, 1, l2_reg=1)  # loads the kernels
        dense, *others = (
            measured(function, tensor, rank, mask=train, **options)
            for function, options in [
                (tlog.logistic_parafac, {}),
                (tlog.sparse_logistic_parafac, {"ratio": 0.5}),
                (tlog.logistic_parafac, {"non_negative": True}),
            ]
        )
        ratios.append([fit.seconds / dense.seconds for fit in others])
        costs = [
            f"{ratio:.1f} ({fit.passes})" for ratio, fit in zip(ratios[-1], others, strict=True)
        ]
        yield [name, f"{dense.seconds:.2f} ({dense.passes})", *costs]
    yield ["median", "", *(f"{ratio:.1f}" for ratio in np.median(ratios, axis=0))]


def constrained(quick: bool) -> None:
    header = ["data", "dense seconds", "ratio=0.5", "non-negative"]
    print_table("Beside the dense fit, with passes in parentheses", header, _constrained_rows())


def selection(quick: bool) -> None:
    tensor, ranks = real_tensor("Nations"), range(1, 3 if quick else 9)
    rows = (
        [
            search,
            *measured(
                tlog.select_model, tensor, ranks, penalty="l0", criterion="cv", search=search
            )[1:],
        ]
        for search in ("grid", "path")
    )
    print_table(
        "Cross-validating sparse models of Nations at ranks 1 to 8",
        ["search", "passes", "seconds"],
        rows,
    )


if __name__ == "__main__":
    run(
        __doc__,
        {
            "optima": optima,
            "restarts": restarts,
            "constrained": constrained,
            "selection": selection,
        },
    )
