"""Default fits beside those of the first release, which is taken from git, in one run."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

import tensorly_logistic as tlog

from .common import held_out_split, print_table, run
from .isolation import isolated, peak_memory
from .tensors import planted, real_tensors

RELEASE, ROOT = "92a00f6", Path(__file__).parents[1]
_ENOUGH_SECONDS = 1.5  # for repeats of a fit, of which the fastest counts


def _cases(group: str) -> Iterator[tuple[str, np.ndarray, int, dict[str, Any]]]:
    def drawn(shape: tuple[int, ...], rank: int) -> tuple[str, np.ndarray, int, dict[str, Any]]:
        return (
            " x ".join(map(str, shape)),
            planted("plain", shape, rank, np.random.default_rng(0))[0],
            rank,
            {},
        )

    if group == "real":
        yield from ((*case, {}) for case in real_tensors())
    elif group == "lopsided":
        yield from (drawn((200_000, 6, 5), 3), drawn((50_000, 120), 5))
    elif group == "probit":
        cases = [case for case in real_tensors() if case[0] in ("Nations", "Kinship")]
        yield from ((*case, {"link": link}) for case in cases for link in ("logit", "probit"))
    else:
        yield from (drawn((n, n, n), 5) for n in (100, 216))
        yield from (drawn((n, 6, 5), 3) for n in (20_000, 200_000))


def _counted_passes() -> list[float]:
    """A list that gets the seconds of each pass, in either version."""
    is_new = hasattr(tlog, "logistic_tucker")
    module = import_module(f"tensorly_logistic._observations.{'boxed' if is_new else 'tiled'}")
    owner = getattr(module, "Boxed" if is_new else "Tiled")
    sweep, seconds = owner.sweep, []

    def counted(cells: Any, request: Any) -> Any:
        start = time.perf_counter()
        sums = sweep(cells, request)
        seconds.append(time.perf_counter() - start)
        return sums

    owner.sweep = counted
    return seconds


def _measure(group: str) -> None:
    """Runs in a process of its own, and prints a line of JSON for each case."""
    warnings.simplefilter("ignore")
    passes = _counted_passes()
    for link in ("logit", "probit"):  # loads the kernels
        tlog.logistic_parafac(
            planted("plain", (60, 60, 60), 2, np.random.default_rng(0))[0], 2, link=link
        )
    for name, tensor, rank, options in _cases(group):
        (train, test), times, models = held_out_split(tensor), [], []
        fit = partial(tlog.logistic_parafac, tensor, rank, mask=train, **options)
        with peak_memory() as growth:
            while sum(times) < _ENOUGH_SECONDS:
                passes.clear()
                times.append(timeit.timeit(lambda: models.append(fit()), number=1))  # noqa: B023
        row = {
            "name": name,
            "seconds": min(times),
            "passes": len(passes),
            "pass": np.median(passes),
        }
        print(
            json.dumps(
                row | {"MB": growth[0], "loss": tlog.metrics.log_loss(tensor, models[0], test)}
            )
        )


def _results(group: str, released: bool = False, numba: bool = True) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        if released:
            archive = subprocess.check_output(
                ["git", "archive", RELEASE, "tensorly_logistic"], cwd=ROOT
            )
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        settings = {
            "PYTHONPATH": os.pathsep.join([folder, str(ROOT)]),
            "TENSORLY_LOGISTIC_NUMBA": "auto" if numba else "0",
        }
        script = f"from benchmarks.versus import _measure; _measure({group!r})"
        lines = subprocess.check_output(
            [sys.executable, "-c", script], cwd=folder, env=os.environ | settings
        )
    return list(map(json.loads, lines.splitlines()))


def _compare(group: str, title: str, quick: bool) -> None:
    old, new = (_results(group, released) for released in (True, False))
    rows: list[Any] = [
        [
            a["name"],
            b["seconds"],
            a["seconds"] / b["seconds"],
            a["pass"] / b["pass"],
            f"{b['passes']} vs {a['passes']}",
            f"{b['loss'] / a['loss'] - 1:+.1%}",
        ]
        for a, b in zip(old, new, strict=True)
    ]
    header = ["tensor", "seconds", "speed", "speed of a pass", "passes", "held-out loss"]
    if group == "real" and not quick:
        old, new = (_results(group, released, numba=False) for released in (True, False))
        speeds = [a["seconds"] / b["seconds"] for a, b in zip(old, new, strict=True)]
        rows = [[*row, speed] for row, speed in zip(rows, speeds, strict=True)]
        means = [gmean([row[k] for row in rows]) for k in (2, 3, 6)]
        rows.append(["geometric mean", "", *means[:2], "", "", means[2]])
        header.append("speed without numba")
    if group == "lopsided":  # there most passes are over a sample
        header, *rows = ([*row[:3], *row[4:]] for row in (header, *rows))
    print_table(title, header, rows)


def probit(quick: bool) -> None:
    found = _results("probit")
    rows = [
        [a["name"], b["seconds"] / a["seconds"], b["pass"] / a["pass"]]
        for a, b in zip(found[::2], found[1::2], strict=True)
    ]
    print_table("The probit's time vs the logit's", ["tensor", "whole fit", "one pass"], rows)


def _cube_seconds() -> float:
    tensor = planted("plain", (200, 200, 200), 10, np.random.default_rng(0))[0]
    return min(timeit.repeat(partial(tlog.logistic_parafac, tensor, 10), number=1, repeat=4))


def threads(quick: bool) -> None:
    one, two = (isolated(_cube_seconds, threads=count) for count in (1, 2))
    print_table(
        "A fit of 200^3 at rank 10", ["seconds on one thread", "speed on two"], [[one, one / two]]
    )


def scaling(quick: bool) -> None:
    found = _results("scaling")
    rows = [
        [a["name"], b["name"], b["seconds"] / a["seconds"], b["MB"] / a["MB"]]
        for a, b in zip(found[::2], found[1::2], strict=True)
    ]
    print_table("Ten times the cells", ["from", "to", "time", "memory"], rows)


if __name__ == "__main__":
    real = partial(_compare, "real", "Real tensors, vs the first release")
    lopsided = partial(_compare, "lopsided", "One long mode, vs the first release")
    run(
        __doc__,
        {
            "real": real,
            "lopsided": lopsided,
            "probit": probit,
            "threads": threads,
            "scaling": scaling,
        },
    )
