"""Tensors too large to form: a sparse one, one on disk, and the traffic on a cluster."""

from __future__ import annotations

import logging
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.metrics import roc_auc_score

import tensorly_logistic as tlog
from tensorly_logistic._cells.rules import Slope, Sweep
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._io.read import read_data

from .common import print_table, run, timed
from .isolation import isolated, peak_memory

SHAPE = (20000, 20000, 1000)
_PYTTB_STEPS = 180  # at over half a second each, already several times our whole fit


def _blocks(quick: bool) -> tuple[Any, np.ndarray, np.ndarray]:
    """Five blocks at density 0.4, plus a fifth of noise. Also unseen cells in and outside them."""
    rng, sides = np.random.default_rng(0), (40, 40, 25) if quick else (100, 100, 40)
    rows = [
        rng.permutation(size)[: 5 * side].reshape(5, side)
        for size, side in zip(SHAPE, sides, strict=True)
    ]
    inside = np.hstack([np.reshape(np.meshgrid(*(r[b] for r in rows)), (3, -1)) for b in range(5)])
    seen = rng.random(inside.shape[1]) < 0.4
    cells = np.hstack([inside[:, seen], rng.integers(SHAPE, size=(seen.sum() // 4, 3)).T])
    cells = np.unravel_index(np.unique(np.ravel_multi_index(cells, SHAPE)), SHAPE)
    unseen = inside[:, rng.choice(np.flatnonzero(~seen), 20000)]
    return (
        scipy.sparse.coo_array((np.ones(len(cells[0])), cells), SHAPE),
        unseen,
        rng.integers(SHAPE, size=(20000, 3)).T,
    )


def _pyttb(array: Any, helped: bool) -> Any:
    """Its random start stays at chance level, so it also gets one with the offset built in."""
    import pyttb as ttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import Adam
    from pyttb.gcp.samplers import GCPSampler

    logging.disable(logging.WARNING)
    np.random.seed(0)
    tensor = ttb.sptensor(np.array(array.coords).T, array.data[:, None], SHAPE)
    constant = np.cbrt(np.log(array.nnz / np.prod(SHAPE)))
    factors = [
        np.column_stack([0.3 * np.random.random((n, 5)), np.full(n, constant)]) for n in SHAPE
    ]
    optimiser = Adam(rate=0.05, epoch_iters=_PYTTB_STEPS // 3, max_iters=3, printitn=0)
    model = ttb.gcp_opt(
        tensor,
        5 + helped,
        Objectives.BERNOULLI_LOGIT,
        optimiser,
        init=ttb.ktensor(factors) if helped else "random",
        sampler=GCPSampler(tensor),
        printitn=0,
    )[0]
    return tlog.LogisticCPTensor((model.weights, model.factor_matrices))


METHODS = {
    "ours, fast": partial(tlog.logistic_parafac, rank=5),
    "ours, NumPy": partial(tlog.logistic_parafac, rank=5),
    "pyttb": partial(_pyttb, helped=False),
    "pyttb, given the offset": partial(_pyttb, helped=True),
}


def _fit_blocks(method: str, quick: bool) -> list[Any]:
    array, unseen, others = _blocks(quick)
    with peak_memory() as growth:
        seconds, model = timed(METHODS[method], array)
    inside, outside = (model.logits(tuple(cells)) for cells in (unseen, others))
    auc = roc_auc_score(np.repeat([1, 0], [len(inside), len(outside)]), np.append(inside, outside))
    return [
        seconds,
        f"{growth[0]:.0f}",
        f"{auc:.4f}",
        float(model.probabilities(tuple(unseen)).mean()),
    ]


def blocks(quick: bool) -> None:
    rows = ([name, *isolated(_fit_blocks, name, quick, numba="fast" in name)] for name in METHODS)
    header = ["method", "seconds", "peak MB", "AUC", "mean probability in blocks (truth 0.4)"]
    print_table("Five blocks in 20000 x 20000 x 1000", header, rows)


def _fit_from_disk(path: Path, through_dask: bool) -> list[Any]:
    tensor = np.load(path, mmap_mode="r")
    if through_dask:
        import dask.array as da

        tensor = da.map_blocks(
            lambda block_id=None: np.load(path, mmap_mode="r")[
                20 * block_id[0] : 20 * block_id[0] + 20
            ],
            chunks=((20,) * (len(tensor) // 20), *tensor.shape[1:]),
            meta=np.empty((0, 0, 0), tensor.dtype),
        )
    tracemalloc.start()  # resident size would count the file's pages, which the system can drop
    model = tlog.logistic_parafac(tensor, 3, 3, l2_reg=1)
    return [
        f"{tensor.nbytes / 1e6:.0f}",
        f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}",
        model.info.n_iter,
    ]


def on_disk(quick: bool) -> None:
    rng, shape = np.random.default_rng(0), (300 if quick else 2000, 1000, 1000)
    first, second, third = (rng.standard_normal((size, 3), "float32") for size in shape)
    noise = rng.logistic(size=2 * shape[1] * shape[2]).astype("float32")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tensor.npy"
        tensor = np.lib.format.open_memmap(path, "w+", np.uint8, shape)
        for row, target in zip(first, tensor, strict=True):
            target[:] = (second * row) @ third.T > noise[rng.integers(target.size) :][
                : target.size
            ].reshape(target.shape)
        tensor.flush()
        rows = (
            [name, *isolated(_fit_from_disk, path, name == "Dask")]
            for name in ("memory map", "Dask")
        )
        print_table(
            "Rank 3 from disk",
            ["input", "tensor MB", "peak allocated MB", "iterations"],
            rows,
        )


def _loopback_bytes() -> int:
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if "lo:" in line)
    return int(line.split()[1])


def traffic(quick: bool) -> None:
    import dask.array as da
    from distributed import Client, LocalCluster

    rng, rows, shape, chunk = np.random.default_rng(0), [], (4000, 2000, 10), (1000, 1000, 10)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster):
        array = da.random.default_rng(0).integers(2, size=shape, chunks=chunk, dtype="uint8")
        cells = read_data(array).cells
        for rank in (5, 20):
            inputs = [[rng.standard_normal((size, rank + 1)) for size in shape]]
            request = Sweep(Slope(Bernoulli()), inputs, inputs, "float32")
            cells.sweep(request)
            before = _loopback_bytes()
            for _ in range(5):
                cells.sweep(request)
            payload = 2 * 4 * (rank + 1) * array.npartitions * sum(chunk)
            rows.append(
                [rank, f"{2 * payload / 1e3:.0f}", f"{(_loopback_bytes() - before) / 5e3:.0f}"]
            )
    print_table(
        "Traffic of one pass over 80 million cells in 8 chunks",
        ["rank", "formula kB", "measured kB"],
        rows,
    )


if __name__ == "__main__":
    run(__doc__, {"blocks": blocks, "disk": on_disk, "traffic": traffic})
