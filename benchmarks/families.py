"""Each family's speed beside the binary fit's, and what the compiled kernels cost and gain."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from scipy.special import expit
from tensorly.decomposition import parafac

import tensorly_logistic as tlog

from .common import print_table, run, timed
from .isolation import isolated

_SHAPE, _RANK = (100, 100, 100), 5


def _predictor(rng: np.random.Generator) -> np.ndarray:
    factors = [rng.standard_normal((size, _RANK)) for size in _SHAPE]
    return tl.cp_to_tensor((np.linspace(1.25, 0.75, _RANK) / _RANK**0.5, factors))


def _fits(rng: np.random.Generator) -> dict[str, Callable[[], Any]]:
    z = _predictor(rng)
    ones, rate = rng.random(_SHAPE) < expit(1.5 * z), np.exp(0.45 * z)
    draws = {
        "gaussian": z + rng.standard_normal(_SHAPE),
        "binomial": rng.binomial(8, expit(z)),
        "poisson": rng.poisson(rate),
        "negative_binomial": rng.poisson(rng.gamma(4, rate / 4)),
        "gamma": rng.gamma(4, rate / 4),
        "ordinal": np.digitize(1.5 * z + rng.logistic(size=_SHAPE), [-2, -0.7, 0.7, 2]),
    }
    binary = partial(tlog.logistic_parafac, 1.0 * ones, _RANK)
    fits = {
        "binary": binary,
        "cell weights": partial(binary, cell_weights=rng.uniform(0.5, 1.5, _SHAPE)),
    }
    for family, tensor in draws.items():
        sizes = {"trials": 8} if family == "binomial" else {}
        fits[family] = partial(tlog.generalized_parafac, 1.0 * tensor, _RANK, family, **sizes)
    return fits


def _seconds(seed: int, n_rounds: int) -> dict[str, float]:
    """The fits take turns, so that a slow spell of the machine falls on all."""
    fits = _fits(np.random.default_rng(seed))
    rounds = [[timed(fit)[0] for fit in fits.values()] for _ in range(n_rounds)]
    return dict(zip(fits, np.min(rounds, axis=0), strict=True))


def speed(quick: bool) -> None:
    draws = [isolated(_seconds, seed, 6) for seed in range(1 if quick else 3)]
    plain = isolated(_seconds, 0, 2, numba=False)
    rows = []
    for name in plain:
        ratios = [draw[name] / draw["binary"] for draw in draws]
        seconds = float(np.median([draw[name] for draw in draws]))
        rows.append([name, seconds, float(np.median(ratios)), max(ratios), plain[name]])
    header = ["fit", "seconds", "vs binary", "worst draw", "seconds without numba"]
    print_table("100^3 at rank 5", header, rows)


def _least_squares(seed: int) -> list[Any]:
    rng = np.random.default_rng(seed)
    tensor = _predictor(rng) + rng.standard_normal(_SHAPE)
    row: list[Any] = [seed]
    ours = partial(tlog.generalized_parafac, tensor, _RANK, "gaussian")
    error, seconds = np.std(tensor - ours().mean()), min(timeit.repeat(ours, number=1, repeat=5))
    for options in ({}, {"init": "random", "random_state": seed}):
        theirs, model = min(timed(parafac, tensor, _RANK, **options) for _ in range(2))
        row += [theirs / seconds, f"{np.std(tensor - tl.cp_to_tensor(model)) / error:.4f}"]
    return row


def gaussian(quick: bool) -> None:
    header = [
        "draw",
        "our speed",
        "its error over ours",
        "speed, from a random start",
        "that error",
    ]
    rows = (isolated(_least_squares, seed) for seed in range(1 if quick else 3))
    print_table("The Gaussian fit beside TensorLy's parafac", header, rows)


def _first_fit(tensor: str, rank: int, setting: str) -> float:
    script = (
        f"import time, numpy as np, tensorly_logistic as t; x = {tensor}; s = time.perf_counter();"
        f"t.logistic_parafac(x, {rank}); print(time.perf_counter() - s)"
    )
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "TENSORLY_LOGISTIC_NUMBA": setting}
        return float(subprocess.check_output([sys.executable, "-c", script], env=settings))


def first(quick: bool) -> None:
    cube = "t.datasets.simulate([{}] * 3, 5, weights=[{}] * 5, random_state=0).tensor"
    cases = {
        "Serology": ("t.datasets.load_serology().tensor", 3),
        "100^3": (cube.format(100, 700), 5),
        "300^3": (cube.format(300, 3500), 5),
    }
    rows = []
    for name, case in cases.items():
        plain, fast = np.min([[_first_fit(*case, s) for s in ("0", "auto")] for _ in range(2)], 0)
        rows.append([name, plain, fast])
    print_table(
        "The first fit in a new environment",
        ["tensor", "seconds without numba", "with fast, which compiles"],
        rows,
    )


def products(quick: bool) -> None:
    from numba import njit

    from tensorly_logistic._cells.compiled import multiply

    @njit(fastmath=True)
    def loops(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        for i in range(len(left)):
            row = out[i]
            row[:] = 0
            for k in range(len(right)):
                scale, across = left[i, k], right[k]
                for j in range(len(row)):
                    row[j] += scale * across[j]

    def microseconds(function: Any, height: int, depth: int, width: int) -> float:
        shapes = ((height, depth), (depth, width), (height, width))
        call = partial(function, *(np.ones(shape, "float32") for shape in shapes))
        return min(timeit.repeat(call, number=20, repeat=30)) / 20 * 1e6

    rows = []
    for rank in (6, 16, 26):
        shapes = [(320, rank, 100), (320, 100, max(rank, 16)), (rank, 320, 100)]
        ours, *others = (
            sum(microseconds(f, *s) for s in shapes) for f in (multiply, loops, np.dot)
        )
        rows.append([rank, ours, *(other / ours for other in others)])
    header = ["columns", "microseconds", "plain numba loops", "BLAS"]
    print_table(
        "A tile's three products by hand-written LLVM, and others' time over that", header, rows
    )


if __name__ == "__main__":
    run(__doc__, {"speed": speed, "gaussian": gaussian, "first": first, "products": products})
