"""The planted and the real tensors on which defaults are judged."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import tensorly_logistic as tlog

from .common import real_tensor
from .groups import stored

KINDS = ("plain", "uneven", "collinear", "rare", "blocks", "positive", "missing")
_PUBLIC = {"Serology": 3, "Nations": 10, "Kinship": 25, "UMLS": 10}
# These have no public copy as arrays. They are used if the data folder has checks/NAME.npz.
_LOCAL = {"lazega": 10, "birds": 8, "senate": 5, "enron": 15, "drug_target": 15}


def planted(
    kind: str, shape: tuple[int, ...], rank: int, rng: np.random.Generator
) -> tuple[np.ndarray, tlog.LogisticCPTensor]:
    """A tensor and its truth. ``doc/benchmarks.rst`` describes the kinds."""

    def column_draws(size: int) -> np.ndarray:
        if kind == "blocks":
            return 1.0 * (rng.random((size, rank)) < 0.2)
        if kind == "positive":
            return rng.gamma(0.7, size=(size, rank))
        common = 0.6 * (kind == "collinear")
        own, shared = rng.standard_normal((size, rank)), rng.standard_normal((size, 1))
        return np.sqrt(1 - common) * own + np.sqrt(common) * shared

    weight, offset = {"rare": (0.65, -4.5), "blocks": (3.5, -3), "positive": (0.4, -3)}.get(
        kind, (0.5, 0)
    )
    weights = np.geomspace(1.2, 0.15, rank) if kind == "uneven" else np.full(rank, weight)
    truth = tlog.LogisticCPTensor((weights, list(map(column_draws, shape))), offset)
    tensor = 1.0 * (rng.random(shape) < truth.probabilities())
    tensor[rng.random(shape) < 0.85 * (kind == "missing")] = np.nan
    return tensor, truth


def random_shape(order: int, rng: np.random.Generator) -> tuple[int, ...]:
    """Of 100,000 to a million cells, with sizes that differ by up to 2.5 times."""
    sizes = np.exp(rng.uniform(0, np.log(2.5), order))
    return tuple(map(int, np.ceil(sizes * (10 ** rng.uniform(5, 6) / sizes.prod()) ** (1 / order))))


def local_tensor(name: str) -> np.ndarray | None:
    return None if (arrays := stored(name)) is None else arrays["x"].astype(float)


def real_tensors() -> Iterator[tuple[str, np.ndarray, int]]:
    """Each name, tensor and rank."""
    for name, rank in _PUBLIC.items():
        yield name, real_tensor(name), rank
    for name, rank in _LOCAL.items():
        if (tensor := local_tensor(name)) is not None:
            yield name, tensor, rank


def planted_sparse(
    kind: str, shape: tuple[int, ...], rank: int, weight: float, rng: np.random.Generator
) -> tuple[np.ndarray, tlog.LogisticCPTensor]:
    """A tensor and its truth, of a kind that ``doc/sparse.rst`` describes."""

    def factor(size: int) -> np.ndarray:
        is_in = rng.random((size, rank)).argsort(axis=0) < max(size // 4, 3)
        if kind == "away":
            return is_in * rng.uniform(0.7, 1.3, is_in.shape) * rng.choice([-1, 1], is_in.shape)
        return is_in * (rng.standard_normal(is_in.shape) if kind == "normal" else 1.0)

    cp = np.full(rank, weight), list(map(factor, shape))
    truth = tlog.LogisticCPTensor(cp, -2.0 if kind == "blocks" else 0.0)
    return 1.0 * (rng.random(shape) < truth.probabilities()), truth


def planted_parts(
    shape: tuple[int, ...], rank: int, inside: float, rng: np.random.Generator
) -> tuple[np.ndarray, tlog.BooleanCPTensor]:
    """Overlapping blocks of 15% of each mode, over 3% of ones whose slices differ in level."""
    members = [rng.random((n, rank)).argsort(axis=0) < max(0.15 * n, 3) for n in shape]
    levels = [rng.lognormal(-0.125, 0.5, (n, 1)) for n in shape]
    parts = np.full(rank, -np.log1p(-inside)), [1.0 * each for each in members]
    truth = tlog.BooleanCPTensor(parts, ([0.03], levels))
    return 1.0 * (rng.random(shape) < truth.probabilities()), truth


def matched(model: Any, truth: tlog.LogisticCPTensor) -> tuple[np.ndarray, np.ndarray]:
    """The positions of planted components, and of the model's own that resemble them most."""
    alive = np.flatnonzero(np.asarray(model.weights))
    cosines = [
        np.abs(t.T @ np.asarray(f)[:, alive]) / np.linalg.norm(t, axis=0)[:, None]
        for t, f in zip(truth.factors, model.factors, strict=True)
    ]
    planted, fitted = linear_sum_assignment(np.prod(cosines, axis=0), maximize=True)
    return planted, alive[fitted]


def found_and_false(model: tlog.LogisticCPTensor, truth: tlog.LogisticCPTensor) -> list[float]:
    """The share of the true loadings that a model has, and the share of its own that are false."""
    (planted, fitted), alive = matched(model, truth), np.asarray(model.weights) > 0
    pairs = [(t, np.asarray(f) * alive) for t, f in zip(truth.factors, model.factors, strict=True)]
    n_right = sum(np.count_nonzero(t[:, planted] * f[:, fitted]) for t, f in pairs)
    n_true, n_kept = np.sum([list(map(np.count_nonzero, pair)) for pair in pairs], axis=0)
    return [n_right / n_true, (n_kept - n_right) / max(n_kept, 1)]
