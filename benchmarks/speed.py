"""Whole fits beside the peers, the cost of one pass, memory and import time."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import tensorly_logistic as tlog
from tensorly_logistic._cells.rules import Slope, Sweep, box_shape
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._forms.forms import squarest_layout
from tensorly_logistic._io.read import read_data
from tensorly_logistic._util.threads import threaded

from . import peers
from .common import draw, held_out_split, print_table, real_tensor, run, timed
from .isolation import isolated, peak_memory

PLANTED = {
    "100^3 rank 5": ((100, 100, 100), 5, 1.0),
    "200^3 rank 10": ((200, 200, 200), 10, 1.0),
    "1000x100x10 rank 5": ((1000, 100, 10), 5, 1.0),
    "40^4 rank 5": ((40, 40, 40, 40), 5, 1.0),
    "130^3 rank 5 half missing": ((130, 130, 130), 5, 0.5),
}
REAL = {"Nations": 10, "Kinship": 10, "UMLS": 25}
METHODS = {
    "ours, fast": partial(peers.ours, "numpy"),
    "ours, NumPy": partial(peers.ours, "numpy"),
    "ours, PyTorch": partial(peers.ours, "pytorch"),
    "ours, JAX": partial(peers.ours, "jax"),
    "pyttb": peers.pyttb,
    "tensorly-gcp": peers.tensorly_gcp,
    "PyTorch autograd": peers.torch_autograd,
    "JAX autograd": peers.jax_autograd,
}
_OTHERS = ("ours, PyTorch", "ours, JAX", "tensorly-gcp")
_MAIN = {name: method for name, method in METHODS.items() if name not in _OTHERS}
_ENOUGH_SECONDS = 10  # per method and thread count, after which no further seed is tried
_CLOSE = 1e-3


class Run(NamedTuple):
    seconds: float
    threads: int
    training_loss: float
    held_out_loss: float
    megabytes: float


def _case(name: str) -> tuple[np.ndarray, int, Any, Any]:
    """The tensor, the rank, and masks of the training and held-out cells."""
    if name in REAL:
        return np.nan_to_num(real_tensor(name)), REAL[name], *held_out_split(real_tensor(name))
    if name == "IV":
        return draw("IV", 0).tensor, 2, None, None
    shape, rank, observed = PLANTED[name]
    weights = np.linspace(1.25, 0.75, rank) * 1.5 * np.sqrt(np.prod(shape) / rank)
    tensor = tlog.datasets.simulate(shape, rank, weights=weights, random_state=0).tensor
    return (
        tensor,
        rank,
        np.random.default_rng(1).random(shape) < observed if observed < 1 else None,
        None,
    )


def _sparse(tensor: np.ndarray, mask: Any, rank: int, seed: int) -> peers.Fitted:
    return tlog.sparse_logistic_parafac(tensor, rank, ratio=0.2, random_state=seed).logits


def _runs(case: str, fit: Callable[..., peers.Fitted], warm_up: bool) -> list[Run]:
    tensor, rank, train, test = _case(case)
    # Imports and compilation are left out for everyone; only JAX compiles for each shape.
    corner = tuple(slice(None if warm_up else 6) for _ in tensor.shape)
    fit(tensor[corner], None if train is None else train[corner], rank, 0)
    runs: list[Run] = []
    while len(runs) < 5 and sum(run.seconds for run in runs) < _ENOUGH_SECONDS:
        with peak_memory() as growth:
            seconds, fitted = timed(fit, tensor, train, rank, len(runs))
        logits = fitted()
        losses = np.logaddexp(0, logits) - tensor * logits
        scores = (
            losses.mean(where=True if train is None else train),
            np.nan if test is None else losses[test].mean(),
        )
        runs.append(Run(seconds, int(os.environ["OMP_NUM_THREADS"]), *scores, growth[0]))
    return runs


def _measure(case: str, name: str, fit: Callable[..., peers.Fitted]) -> list[Run]:
    warm_up = "JAX" in name or "fast" in name
    return [
        run
        for threads in sorted({1, os.cpu_count() or 1})
        for run in isolated(_runs, case, fit, warm_up, threads=threads, numba="fast" in name)
    ]


def _rows(case: str, methods: dict[str, Any]) -> Iterator[list[Any]]:
    runs = {name: _measure(case, name, fit) for name, fit in methods.items()}
    limit = np.nanmin([run.training_loss for found in runs.values() for run in found]) * (
        1 + _CLOSE
    )
    # On real tensors there is no optimum to converge to, so each method's median run counts.
    chosen = {}
    reached = {name: [r for r in found if r.training_loss <= limit] for name, found in runs.items()}
    for name, found in runs.items():
        if case in PLANTED:
            chosen[name] = (
                min(reached[name]) if reached[name] else min(found, key=lambda r: r.training_loss)
            )
        else:
            by_threads = [
                sorted(r for r in found if r.threads == n) for n in {r.threads for r in found}
            ]
            chosen[name] = min(group[len(group) // 2] for group in by_threads)
    for name, best in chosen.items():
        converged = (
            f"{len(reached[name])} of {len(runs[name])} runs"
            if case in PLANTED
            else f"{best.held_out_loss:.4f}".replace("nan", "none")
        )
        speed = chosen["pyttb"].seconds / best.seconds
        yield [
            case,
            name,
            best.seconds,
            speed,
            f"{best.training_loss:.4f}",
            converged,
            best.threads,
            f"{best.megabytes:.0f}",
        ]


def _fits(title: str, cases: list[str], quality: str, methods: dict[str, Any]) -> None:
    methods = {
        name: fit for name, fit in methods.items() if name != "tensorly-gcp" or find_spec("tlgcp")
    }
    header = [
        "case",
        "method",
        "seconds",
        "speed vs pyttb",
        "training loss",
        quality,
        "threads",
        "peak MB",
    ]
    print_table(title, header, (row for case in cases for row in _rows(case, methods)))


def planted(quick: bool) -> None:
    _fits("Planted tensors", list(PLANTED)[: 1 if quick else None], "converged", _MAIN)


def real(quick: bool) -> None:
    _fits("Real tensors", list(REAL)[: 1 if quick else None], "held-out loss", _MAIN)


def others(quick: bool) -> None:
    methods = {name: METHODS[name] for name in (*_OTHERS, "pyttb")}
    _fits("Other backends and peers", list(PLANTED)[:1], "converged", methods)


def sparse(quick: bool) -> None:
    methods = {"sparse, fast": _sparse, "sparse, NumPy": _sparse, "pyttb": peers.pyttb}
    _fits("A sparse fit at ratio 0.2 beside pyttb's dense fit", ["IV"], "held-out loss", methods)


def _pass_costs(shape: tuple[int, ...], rank: int) -> tuple[float, float]:
    """Nanoseconds a cell for one pass, and for its three matrix products alone."""
    rng = np.random.default_rng(0)
    cells: Any = read_data(rng.integers(2, size=shape, dtype=np.uint8)).cells
    inputs = [[rng.standard_normal((size, rank + 1)) for size in shape]]  # the offset is a column
    width = cells.box_matrix(0, squarest_layout(box_shape(cells.boxes[0])), "float32").codes.shape[
        1
    ]
    left, right = (
        np.ones((2**15 // width, rank + 1), "float32"),
        np.ones((rank + 1, width), "float32"),
    )
    tile, right_transposed = left @ right, right.T.copy()

    def products() -> None:
        for _ in range(cells.size // tile.size):
            np.matmul(left, right, out=tile), tile @ right_transposed, left.T @ tile

    sweep = partial(cells.sweep, Sweep(Slope(Bernoulli()), inputs, inputs, "float32"))
    with threaded():
        times = [[timeit.timeit(f, number=1) for f in (sweep, products)] for _ in range(25)]
    return tuple(np.min(times, axis=0) * 1e9 / cells.size)


def one_pass(quick: bool) -> None:
    cases = [(shape, rank) for shape, rank, observed in PLANTED.values() if observed == 1]
    cases += [] if quick else [((200, 200, 200), 25), ((431, 431, 431), 10)]
    rows = []
    for shape, rank in cases:
        fast, bare = isolated(_pass_costs, shape, rank, threads=1)
        plain = isolated(_pass_costs, shape, rank, threads=1, numba=False)[0]
        shared = isolated(_pass_costs, shape, rank, threads=os.cpu_count())[0]
        rows.append(["x".join(map(str, shape)), rank, bare, fast, fast / bare, plain, shared])
    header = ["shape", "rank", "products", "fast", "fast / products", "NumPy", "fast on all cores"]
    print_table("One pass on one thread, in nanoseconds a cell", header, rows)


def _bytes_per_cell(side: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    first, *others = (rng.standard_normal((side, 5)) for _ in range(3))
    tensor = np.stack(
        [(others[0] * row) @ others[1].T > rng.logistic(size=(side, side)) for row in first]
    )
    tlog.logistic_parafac(tensor[:60, :60, :60], 5)
    with peak_memory() as growth:
        seconds, _ = timed(tlog.logistic_parafac, tensor, 5)
    return seconds, growth[0] * 1e6 / tensor.size


def footprint(quick: bool) -> None:
    side = 300 if quick else 600
    seconds, per_cell = isolated(_bytes_per_cell, side)
    script = "import timeit, tensorly; print(timeit.timeit('import tensorly_logistic', number=1))"
    with tempfile.TemporaryDirectory() as cache:  # with bytecode, as after an install
        settings = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", script]
        imports = [float(subprocess.check_output(command, env=settings)) for _ in range(7)]
    rows = [
        [f"default fit of {side}^3 at rank 5: seconds", seconds],
        ["its peak memory beyond the input: bytes a cell", per_cell],
        ["import after TensorLy: seconds", float(np.median(imports))],
    ]
    print_table("Footprint", ["measure", "value"], rows)


if __name__ == "__main__":
    run(
        __doc__,
        {
            "planted": planted,
            "real": real,
            "others": others,
            "sparse": sparse,
            "pass": one_pass,
            "footprint": footprint,
        },
    )
