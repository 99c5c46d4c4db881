"""How the default fit's time grows with the link, the threads and the cells."""

from __future__ import annotations

import timeit
from functools import partial
from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import print_table, real_tensor, run
from .isolation import isolated, peak_memory
from .tensors import planted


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


if __name__ == "__main__":
    run(__doc__, {"probit": probit, "threads": threads, "cells": cells})
