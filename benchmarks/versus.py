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
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

import tensorly_logistic as tlog

from .common import held_out_split, print_table, run, timed
from .isolation import isolated, peak_memory
from .tensors import planted, real_tensors

RELEASE, ROOT = "92a00f6", Path(__file__).parents[1]
_ENOUGH_SECONDS = 1.5  # for repeats of a fit, of which the fastest counts
_FEWEST_REPEATS = 3

Row = dict[str, Any]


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
    module = import_module(
        f"tensorly_logistic.{'_data.cells.boxed' if is_new else '_observations.tiled'}"
    )
    owner = getattr(module, "Boxed" if is_new else "Tiled")
    sweep, seconds = owner.sweep, []

    def counted(cells: Any, request: Any) -> Any:
        start = time.perf_counter()
        sums = sweep(cells, request)
        seconds.append(time.perf_counter() - start)
        return sums

    owner.sweep = counted
    return seconds


def _serve(group: str) -> None:
    """Runs in a process of its own, and answers each case's number with a fit's figures."""
    warnings.simplefilter("ignore")
    passes, cases = _counted_passes(), list(_cases(group))
    for link in ("logit", "probit"):  # loads the kernels
        tlog.logistic_parafac(
            planted("plain", (60, 60, 60), 2, np.random.default_rng(0))[0], 2, link=link
        )
    print(len(cases), flush=True)
    for line in sys.stdin:
        name, tensor, rank, options = cases[int(line)]
        train, test = held_out_split(tensor)
        passes.clear()
        with peak_memory() if group == "scaling" else nullcontext([0.0]) as growth:
            seconds, model = timed(tlog.logistic_parafac, tensor, rank, mask=train, **options)
        row = {"name": name, "seconds": seconds, "passes": len(passes), "pass": np.median(passes)}
        row |= {"MB": growth[0], "loss": tlog.metrics.log_loss(tensor, model, test)}
        print(json.dumps(row), flush=True)


@contextmanager
def _server(group: str, released: bool, numba: bool) -> Iterator[Any]:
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
        script = f"from benchmarks.versus import _serve; _serve({group!r})"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [sys.executable, "-c", script], cwd=folder, env=os.environ | settings, **pipes
        ) as process:
            yield process


def _fastest(servers: list[Any], case: int) -> list[Row]:
    """The versions take turns, so that a slow spell of the machine falls on both."""
    runs: list[list[Row]] = [[] for _ in servers]
    while len(runs[0]) < _FEWEST_REPEATS or sum(r["seconds"] for r in runs[0]) < _ENOUGH_SECONDS:
        for server, rows in zip(servers, runs, strict=True):
            print(case, file=server.stdin, flush=True)
            rows.append(json.loads(server.stdout.readline()))
    return [
        rows[0] | {key: min(row[key] for row in rows) for key in ("seconds", "pass")}
        for rows in runs
    ]


def _results(group: str, versions: Sequence[bool], numba: bool = True) -> list[list[Row]]:
    """For each case, a row for each version, where True is the released one."""
    with ExitStack() as stack:
        servers = [stack.enter_context(_server(group, released, numba)) for released in versions]
        (n_cases,) = {int(server.stdout.readline()) for server in servers}
        return [_fastest(servers, case) for case in range(n_cases)]


def _compare(group: str, title: str, quick: bool) -> None:
    rows: list[Any] = [
        [
            a["name"],
            b["seconds"],
            a["seconds"] / b["seconds"],
            a["pass"] / b["pass"],
            f"{b['passes']} vs {a['passes']}",
            f"{b['loss'] / a['loss'] - 1:+.1%}",
        ]
        for a, b in _results(group, (True, False))
    ]
    header = ["tensor", "seconds", "speed", "speed of a pass", "passes", "held-out loss"]
    if group == "real" and not quick:
        plain = _results(group, (True, False), numba=False)
        rows = [
            [*row, a["seconds"] / b["seconds"]] for row, (a, b) in zip(rows, plain, strict=True)
        ]
        means = [gmean([row[k] for row in rows]) for k in (2, 3, 6)]
        rows.append(["geometric mean", "", *means[:2], "", "", means[2]])
        header.append("speed without numba")
    if group == "lopsided":  # there most passes are over a sample
        header, *rows = ([*row[:3], *row[4:]] for row in (header, *rows))
    print_table(title, header, rows)


def probit(quick: bool) -> None:
    found = [row for (row,) in _results("probit", [False])]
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
    found = [row for (row,) in _results("scaling", [False])]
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
