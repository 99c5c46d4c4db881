"""How a default fit's time grows with the link, the threads, the cells and the rank."""

from __future__ import annotations

import timeit
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import print_table, real_tensor, run, timed
from .isolation import isolated, peak_memory
from .tensors import planted, planted_parts, planted_sparse


def _seconds(tensor: np.ndarray, rank: int, **options: Any) -> float:
    fit = partial(tlog.logistic_parafac, tensor, rank, **options)
    return min(timeit.repeat(fit, number=1, repeat=3))


def _planted_cost(shape: tuple[int, ...], rank: int) -> tuple[float, float]:
    """The seconds of a fit, and the megabytes by which it grows the process."""
    rng = np.random.default_rng(0)
    tlog.logistic_parafac(planted("plain", (60, 60, 60), 2, rng)[0], 2)  # loads the kernels
    tensor = planted("plain", shape, rank, rng)[0]
    with peak_memory() as growth:
        seconds = _seconds(tensor, rank)
    return seconds, growth[0]


def probit(quick: bool) -> None:
    rows = []
    for name, rank in {"Nations": 10, "Kinship": 25}.items():
        seconds = [_seconds(real_tensor(name), rank, link=link) for link in ("logit", "probit")]
        rows.append([name, seconds[1] / seconds[0]])
    print_table("The probit's time over the logit's", ["tensor", "whole fit"], rows)


def threads(quick: bool) -> None:
    one, two = (isolated(_planted_cost, (200, 200, 200), 10, threads=n)[0] for n in (1, 2))
    header = ["seconds on one thread", "speed on two"]
    print_table("A fit of 200^3 at rank 10", header, [[one, one / two]])


def cells(quick: bool) -> None:
    rows = []
    for rank, *shapes in [(5, (100,) * 3, (216,) * 3), (3, (20_000, 6, 5), (200_000, 6, 5))]:
        small, large = (np.array(isolated(_planted_cost, shape, rank)) for shape in shapes)
        names = [" x ".join(map(str, shape)) for shape in shapes]
        rows.append([*names, *(large / small).tolist()])
    print_table("Ten times the cells", ["from", "to", "time", "memory"], rows)


def _search_cost(label: str, shape: tuple[int, ...], n_planted: int) -> tuple[float, float]:
    """The seconds and megabytes of a fit that has room for half as many components again."""
    rng = np.random.default_rng(0)
    fit, draw = {
        "Boolean": (tlog.boolean_parafac, partial(planted_parts, inside=0.6)),
        "sparse": (tlog.sparse_logistic_parafac, partial(planted_sparse, "away", weight=2.5)),
    }[label]
    fit(draw((80, 80, 40), 2, rng=rng)[0], 2)  # loads the kernels
    tensor = draw(shape, n_planted, rng=rng)[0]
    with peak_memory() as growth:
        seconds = timed(fit, tensor, n_planted * 3 // 2)[0]
    return seconds, growth[0]


def searches(quick: bool) -> None:
    larger = {
        "rows": ((3000, 100, 20), 2),
        "columns": ((300, 1000, 20), 2),
        "rank": ((300, 100, 20), 20),
    }
    rows = []
    for label, has_numba in product(("Boolean", "sparse"), (True,) if quick else (True, False)):
        cost = partial(isolated, _search_cost, label, numba=has_numba)
        base = np.array(cost((300, 100, 20), 2))
        ratios = np.array([cost(*case) for case in larger.values()]) / base
        rows.append([label, "yes" if has_numba else "no", *base.tolist(), *ratios.ravel().tolist()])
    grown = [f"{name}: {what}" for name in larger for what in ("time", "memory")]
    header = ["fit", "numba", "seconds", "MB", *grown]
    print_table("300 x 100 x 20 at rank 3, and ratios at ten times one size", header, rows)


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (probit, threads, cells, searches)})
