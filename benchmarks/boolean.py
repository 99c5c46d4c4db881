"""What the Boolean fit finds, and how fast: ``python -m benchmarks.boolean``."""

from __future__ import annotations

import contextlib
import io
import math
import tracemalloc
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pyttb
import sparse

import tensorly_logistic as tlog

from .common import print_table, run, timed
from .groups import (
    Grouped,
    agreement,
    as_network,
    by_least_squares,
    grouped_tensors,
    held_out,
    listed,
)
from .members import NOISE, noise_tensor, real_cases
from .tensors import matched, planted_parts

fit = tlog.boolean_parafac
_SHAPES = ((300, 200), (1500, 120), (80, 60, 30), (200, 40, 20), (30, 25, 20, 20), (1500, 60))
# Nodes, communities, mean degree, share of ties between communities, and spread of log degrees.
_NETWORKS = (
    (60, 2, 5, 0.05, 0.5),
    (100, 2, 9, 0.1, 0.6),
    (120, 12, 11, 0.3, 0.1),
    (300, 4, 12, 0.3, 0.8),
    (600, 15, 20, 0.4, 0.8),
    (1000, 2, 25, 0.1, 1.3),
    (1000, 7, 4, 0.15, 0.7),
)
_PATIENCE = 20  # times our own time, after which cp_apr is stopped


def _by_poisson(data: Grouped, seconds: float) -> tuple[float, np.ndarray, bool]:
    """The time of pyttb's Poisson fit, its groups as for least squares, and whether it ended."""
    cells = np.argwhere(data.tensor == 1)
    tensor = pyttb.sptensor(cells, np.ones((len(cells), 1)), data.tensor.shape)
    np.random.seed(0)
    with contextlib.redirect_stdout(io.StringIO()):
        took, (model, _, _) = timed(pyttb.cp_apr, tensor, data.rank, stoptime=seconds, printitn=0)
    loadings = model.factor_matrices[0]
    return took, loadings > 0.3 * loadings.max(axis=0), took < seconds


def _group_rows(quick: bool) -> Iterator[list[str]]:
    rows = []
    for data in grouped_tensors():
        order = np.random.default_rng(1).permutation(len(data.tensor))
        ours, model = timed(fit, data.tensor, data.rank, **data.options)
        again = listed(fit(data.reordered(order), data.rank, random_state=1, **data.options))
        theirs, by_hals = timed(by_least_squares, data)
        slow, by_poisson, has_ended = _by_poisson(data, 1 if quick else max(_PATIENCE * ours, 20))
        scores = [agreement(data.groups, each) for each in (listed(model), by_hals, by_poisson)]
        rows.append([*scores, agreement(listed(model)[order], again)])
        times = f"{ours / theirs:.1f}", f"{'' if has_ended else 'over '}{slow / ours:.0f}"
        yield [data.name, *(f"{value:.2f}" for value in rows[-1]), *times]
    yield ["mean", *(f"{value:.2f}" for value in np.mean(rows, axis=0)), "", ""]


def groups(quick: bool) -> None:
    header = ["data", "F1", "F1 of HALS", "F1 of cp_apr", "F1 between two runs"]
    header += ["our time over HALS's", "cp_apr's time over ours"]
    print_table("Known groups", header, _group_rows(quick))


def _communities(case: tuple[Any, ...], rng: np.random.Generator) -> Grouped:
    """A degree-corrected block model, in which each node has one community."""
    size, count, degree, between, spread = case
    own, activity = rng.integers(count, size=size), rng.lognormal(-(spread**2) / 2, spread, size)
    shares = np.where(own[:, None] == own, 1 - between, between / (count - 1))
    rates = np.outer(activity, activity) * shares * count * degree / size
    return Grouped("", as_network(rng.poisson(rates) > 0), np.eye(count, dtype=bool)[own], True)


def _network_rows(n_draws: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(21)
    for case in _NETWORKS:
        scores = []
        for data in (_communities(case, rng) for _ in range(n_draws)):
            found = listed(fit(data.tensor, data.rank, **data.options))
            both = (agreement(data.groups, each) for each in (found, by_least_squares(data)))
            scores.append([found.shape[1], *both])
        parts, ours, theirs = np.mean(scores, axis=0)
        yield [*map(str, case), f"{parts:.1f}", f"{ours:.2f}", f"{theirs:.2f}"]


def networks(quick: bool) -> None:
    header = ["nodes", "communities", "ties of a node", "share between", "spread"]
    header += ["parts", "F1", "F1 of HALS"]
    print_table(
        "Planted communities with busy and quiet nodes", header, _network_rows(1 if quick else 5)
    )


def _noise_row(name: str, cases: list[tuple[Grouped, int]]) -> list[Any]:
    found = ["pattern" in fit(data.tensor, rank, **data.options).roles for data, rank in cases]
    return [name, len(found), sum(found)]


def _noise_rows(n_draws: int) -> Iterator[list[Any]]:
    rng = np.random.default_rng(12)
    for kind in NOISE:
        settings = product((0.01, 0.1, 0.5), (0, 0.8), range(n_draws))
        tensors = (noise_tensor(kind, rate, spread, rng) for rate, spread, _ in settings)
        yield _noise_row(kind, [(Grouped(kind, x, x, "network" in kind), 5) for x in tensors])
    for data in grouped_tensors():
        shuffles = [data._replace(tensor=data.shuffled(rng)) for _ in range(n_draws)]
        yield _noise_row(f"shuffled {data.name}", [(each, data.rank) for each in shuffles])


def noise(quick: bool) -> None:
    header = ["data", "fits", "with a part"]
    print_table("Noise and shuffles", header, _noise_rows(1 if quick else 3))


def _counts(model: Any, truth: Any) -> list[int]:
    """The true members that are found, the true ones, and the listed ones."""
    (planted, fitted), claimed = matched(model, truth), np.vstack(model.factors) > 0
    known = np.vstack(truth.factors) > 0
    return [np.sum(known[:, planted] & claimed[:, fitted]), known.sum(), claimed.sum()]


def _planted_rows(n_draws: int) -> Iterator[list[Any]]:
    for inside, shape in product((0.6, 0.35, 0.25), _SHAPES):
        rng = np.random.default_rng([*shape, round(100 * inside)])
        draws = [planted_parts(shape, 4, inside, rng) for _ in range(n_draws)]
        hits, known, claimed = np.sum([_counts(fit(x, 8), truth) for x, truth in draws], axis=0)
        shares = hits / known, 1 - hits / claimed if claimed else 0
        yield [inside, " x ".join(map(str, shape)), *(f"{share:.2f}" for share in shares)]


def planted(quick: bool) -> None:
    header = ["inside", "shape", "found", "false"]
    print_table("Four planted parts, at rank 8", header, _planted_rows(1 if quick else 4))


def _real_rows() -> Iterator[list[str]]:
    for data, rank in real_cases():
        train, test = held_out(data.tensor, data.is_network, np.random.default_rng(0))
        models = (f(train, rank, **data.options) for f in (fit, tlog.logistic_parafac))
        ours, theirs = (tlog.metrics.log_loss(data.tensor, model, test) for model in models)
        yield [data.name, str(rank), f"{ours:.4f}", f"{theirs:.4f}", f"{ours / theirs:.2f}"]


def real(quick: bool) -> None:
    print_table("Held-out loss", ["data", "rank", "Boolean", "logistic", "ratio"], _real_rows())


def _vast(n_ones: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Ten parts that hold 70% of the ones, and their members in the first mode."""
    shape, sizes, count = (20000, 20000, 1000), (400, 400, 40), round(0.07 * n_ones)
    parts = [[rng.permutation(n)[:k] for n, k in zip(shape, sizes, strict=True)] for _ in range(10)]
    cells = [np.array([rng.choice(members, count) for members in part]) for part in parts]
    cells.append(np.array([rng.integers(n, size=n_ones - 10 * count) for n in shape]))
    keys = np.unique(np.ravel_multi_index(np.hstack(cells), shape))
    members = np.transpose([np.isin(np.arange(shape[0]), part[0]) for part in parts])
    return sparse.COO(np.unravel_index(keys, shape), True, shape), members


def _scaling_rows(counts: tuple[int, ...]) -> Iterator[list[str]]:
    for n_ones in counts:
        tensor, members = _vast(n_ones, np.random.default_rng(0))
        tracemalloc.start()
        seconds, model = timed(fit, tensor, 10)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        score = agreement(members, listed(model))
        yield [f"{tensor.nnz:,}", f"{seconds:.0f}", f"{math.ceil(peak / 1e6)}", f"{score:.2f}"]


def scaling(quick: bool) -> None:
    counts = (10**5,) if quick else (10**5, 10**6)
    header = ["ones", "seconds", "peak MB", "F1"]
    print_table("20000 x 20000 x 1000 at rank 10", header, _scaling_rows(counts))


if __name__ == "__main__":
    run(
        __doc__, {part.__name__: part for part in (groups, networks, noise, planted, real, scaling)}
    )
