"""Tucker and RESCAL beside CP, TensorLy's tucker and the package from ``pip install rescal``."""

from __future__ import annotations

import timeit
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.linalg
import scipy.sparse
import tensorly as tl
from scipy.special import expit
from tensorly.decomposition import tucker

import tensorly_logistic as tlog
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._io.read import read_data
from tensorly_logistic._model.base import parameters_of
from tensorly_logistic._objective.problem import Problem

from .common import held_out_split, print_table, run
from .tensors import real_tensors

_ENTITIES = (0, 1)


def _loss(tensor: np.ndarray, estimate: np.ndarray, cells: np.ndarray) -> float:
    chance = estimate[cells].clip(0.001, 0.999)
    return float(-np.log(np.where(tensor[cells] == 1, chance, 1 - chance)).mean())


def _least_squares_rescal(filled: np.ndarray, rank: int, ridge: float) -> np.ndarray:
    from rescal import rescal

    slices = [scipy.sparse.csr_matrix(matrix) for matrix in np.moveaxis(filled, 2, 0)]
    with patch.object(np, "float", float, create=True):  # it predates NumPy 1.24
        factor, cores = rescal.als(slices, rank, lambda_A=ridge, lambda_R=ridge)[:2]
    return np.stack([factor @ core @ factor.T for core in cores], axis=2)


def _real_row(name: str, tensor: np.ndarray, rank: int) -> list[Any]:
    train, test = held_out_split(tensor)
    rank = 20 if name in ("Kinship", "UMLS") else rank
    ranks = (8, 8, 10) if name == "Nations" else tuple(min(rank, n) for n in tensor.shape)
    filled = np.where(train, tensor, tensor[train].mean())

    def ours(fit: Any, size: Any, **options: Any) -> float:
        return tlog.metrics.log_loss(tensor, fit(tensor, size, mask=train, **options), test)

    theirs = tl.tucker_to_tensor(tucker(filled, ranks, mask=train, random_state=0))
    row = [name, str(ranks), ours(tlog.logistic_parafac, rank), ours(tlog.logistic_tucker, ranks)]
    row.append(_loss(tensor, theirs, test))
    if tensor.ndim != 3 or tensor.shape[0] != tensor.shape[1]:
        return [*row, "", "", ""]
    return [
        *row,
        ours(tlog.logistic_parafac, 2 * ranks[0], shared_modes=_ENTITIES),
        ours(tlog.logistic_tucker, ranks[0], modes=_ENTITIES, shared_modes=_ENTITIES),
        min(_loss(tensor, _least_squares_rescal(filled, ranks[0], r), test) for r in (0.1, 1, 10)),
    ]


def real(quick: bool) -> None:
    header = ["tensor", "ranks", "CP", "Tucker", "TensorLy's tucker", "shared CP", "RESCAL"]
    cases = list(real_tensors())[: 2 if quick else None]
    print_table("Held-out loss", [*header, "the rescal package"], (_real_row(*c) for c in cases))


def _draw(order: int, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
    """Log-odds with a standard deviation of 2, and a core whose directions are about even."""
    shape = rng.integers(*{3: (20, 40), 4: (10, 16)}[order], order)
    core = rng.standard_normal(rng.integers(2, 5, order))
    for mode in list(range(order)) * 3:
        core = tl.fold(scipy.linalg.polar(tl.unfold(core, mode))[0], mode, core.shape)
    factors = [
        np.linalg.qr(rng.standard_normal(pair))[0] for pair in zip(shape, core.shape, strict=True)
    ]
    logits = tl.tucker_to_tensor((core, factors))
    return rng.random(shape) < expit(2 * logits / logits.std() - 0.5), factors


def planted(quick: bool) -> None:
    def rows() -> Iterator[list[Any]]:
        for order in (3, 4):
            rng, hits, fits, angles = np.random.default_rng(order), [], [], []
            for _ in range(2 if quick else 10):
                tensor, factors = _draw(order, rng)
                found = tlog.select_model(tensor, [range(1, 7)] * order)
                hits.append(found.best.rank == tuple(factor.shape[1] for factor in factors))
                fits.append(len(found.models))
                angles += map(
                    np.max, map(scipy.linalg.subspace_angles, found.best.factors, factors)
                )
            yield [
                order,
                f"{sum(hits)} of {len(hits)}",
                f"{np.mean(fits):.0f} of {6**order}",
                np.degrees(max(angles)),
            ]

    header = ["order", "true ranks found", "candidates fitted", "largest angle in degrees"]
    print_table("Planted ranks from 2 to 4, chosen by BIC", header, rows())


def one_pass(quick: bool) -> None:
    def ratio(shape: tuple[int, ...], ranks: tuple[int, ...]) -> float:
        rng = np.random.default_rng(0)
        problem = Problem(read_data(rng.random(shape) < 0.3).cells, Bernoulli(), ()).quick()
        narrow, wide = (
            [0.3 * rng.standard_normal(p) for p in zip(shape, r, strict=True)]
            for r in (ranks, [max(ranks)] * len(ranks))
        )
        models = (
            tlog.LogisticTuckerTensor((rng.standard_normal(ranks), narrow)),
            tlog.LogisticCPTensor((None, wide)),
        )
        passes = [partial(problem.loss_and_gradient, parameters_of(model)) for model in models]
        times = np.min([[timeit.timeit(f, number=1) for f in passes] for _ in range(15)], axis=0)
        return times[0] / times[1]

    cases = [
        ((200, 200, 200), (10, 10, 10)),
        ((135, 135, 49), (20, 20, 20)),
        ((1000, 100, 10), (5, 5, 5)),
        ((40, 40, 40, 40), (5, 5, 5, 5)),
        ((14, 14, 56), (8, 8, 10)),
    ]
    rows = ([str(shape), str(ranks), ratio(shape, ranks)] for shape, ranks in cases)
    print_table("One pass", ["shape", "ranks", "time vs CP at the largest rank"], rows)


if __name__ == "__main__":
    run(__doc__, {"real": real, "planted": planted, "pass": one_pass})
