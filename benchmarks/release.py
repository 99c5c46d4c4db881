"""This checkout beside the last release: ``python -m benchmarks.release``.

Each release runs in a process of its own, and the two take turns on every fit.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean
from sklearn.metrics import log_loss

from .common import print_table, run
from .groups import Grouped, agreement, grouped_tensors, held_out, listed
from .members import DOUBTFUL, real_cases, stated_and_true
from .tensors import planted_parts, planted_sparse

RELEASE = "6e92dd7"
FITS = {
    "Boolean": "boolean_parafac",
    "sparse": "sparse_logistic_parafac",
    "dense": "logistic_parafac",
}
_HERE = Path(__file__).parent

Both = Callable[..., list[Any]]  # fits with the release, and then with this checkout


@contextmanager
def _workers() -> Iterator[Both]:
    def start(folder: Any) -> Any:
        settings = {"PYTHONPATH": str(folder)}
        command, pipe = [sys.executable, _HERE / "worker.py"], subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | settings)

    def ask(worker: Any, *job: Any) -> Any:
        pickle.dump(job, worker.stdin)
        worker.stdin.flush()
        return pickle.load(worker.stdout)

    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_HERE.parent)
        subprocess.run(["tar", "x", "-C", old], input=archive, check=True)
        with start(old) as first, start(_HERE.parent) as second:
            yield lambda *job: [ask(first, *job), ask(second, *job)]


def _compile(both: Both, name: str) -> None:
    """Meet the kernels for each layout of cells, so that compiling them is not timed."""
    rng = np.random.default_rng(0)
    for shape in ((400, 400), (60, 60, 40)):
        tensor = planted_parts(shape, 2, 0.6, rng)[0]
        for each in (tensor, held_out(tensor, False, rng)[0]):
            both("1", name, each, 2, {})


def _on_whole(both: Both, data: Grouped) -> list[float]:
    fits = both(data.tensor, data.rank, data.options)
    scores = [agreement(data.groups, listed(fit)) if fit.roles else np.nan for fit in fits]
    return [*(fit.seconds for fit in fits), *scores]


def _on_most(both: Both, data: Grouped, rank: int) -> list[float]:
    train, test = held_out(data.tensor, data.is_network, np.random.default_rng(0))
    fits = both(train, rank, data.options)
    losses = [log_loss(data.tensor[test], fit.chances[test]) for fit in fits]
    return [*(fit.seconds for fit in fits), *losses]


def _real_rows(has_numba: bool, quick: bool) -> Iterator[list[str]]:
    few = slice(2 if quick else None)
    with _workers() as workers:
        for label, name in FITS.items():
            if has_numba:
                _compile(workers, name)
            both = partial(workers, "auto" if has_numba else "0", name)
            most = np.array([_on_most(both, *case) for case in list(real_cases())[few]])
            yield _row(label, "held-out loss", most, gmean)
            if label != "dense" and (known := list(grouped_tensors())[few]):
                whole = np.array([_on_whole(both, data) for data in known])
                yield _row(label, "F1", whole, np.mean)
        if has_numba:  # small tensors use the kernels only when asked
            both = partial(workers, "1", FITS["dense"])
            most = np.array([_on_most(both, *case) for case in list(real_cases())[few]])
            yield _row("dense, compiled at any size", "held-out loss", most, gmean)


def _row(label: str, score: str, found: np.ndarray, mean: Callable[..., Any]) -> list[str]:
    print(label, score, found.round(4), sep="\n", file=sys.stderr)
    ratios = found[:, 1] / found[:, 0]
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
    times = f"{gmean(found[:, 1]):.2f}", f"{gmean(ratios):.2f}", spread
    return [label, str(len(found)), *times, score, *(f"{x:.3g}" for x in mean(found[:, 2:], 0))]


def _real(title: str, has_numba: bool, quick: bool) -> None:
    header = ["fit", "data sets", "seconds", "ratio of times", "range", "score", "then", "now"]
    print_table(title, header, _real_rows(has_numba, quick))


def _doubtful(label: str, seed: int) -> Iterator[tuple[np.ndarray, Any]]:
    rng = np.random.default_rng([31, seed])
    for shape, weight in (cases[0] for cases in DOUBTFUL.values()):
        if label == "Boolean":
            yield planted_parts(shape, 3, 0.4, rng)
        else:
            yield planted_sparse(("blocks", "away")[seed % 2], shape, 3, weight, rng)


def _calibration_rows(n_draws: int) -> Iterator[list[str]]:
    with _workers() as both:
        for label in ("Boolean", "sparse"):
            draws = [
                [stated_and_true(fit, truth) for fit in both("auto", FITS[label], tensor, 5, {})]
                for seed in range(n_draws)
                for tensor, truth in _doubtful(label, seed)
            ]
            for when, found in zip(("then", "now"), zip(*draws, strict=True), strict=True):
                stated, is_true = np.hstack(found)
                is_listed = stated > 0.5
                shares = (f"{1 - each[is_listed].mean():.3f}" for each in (stated, is_true))
                yield [label, when, str(is_listed.sum()), *shares]


def calibration(quick: bool) -> None:
    header = ["fit", "release", "members listed", "stated to be false", "false"]
    print_table("Weak planted components", header, _calibration_rows(1 if quick else 4))


if __name__ == "__main__":
    parts = {
        "fast": partial(_real, "Real data, with numba", True),
        "numpy": partial(_real, "Real data, without numba", False),
        "calibration": calibration,
    }
    run(__doc__, parts)
