"""Clusters beside spectral clustering, and similar entities beside scikit-learn's neighbours."""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from sklearn.cluster import SpectralClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import tensorly_logistic as tlog
from tensorly_logistic._evaluation.clusters import slice_rows
from tensorly_logistic._model.kinds import as_model

from .blocks import planted_blocks
from .common import print_table, run, timed
from .side_data import load
from .tensors import local_tensor


def spectral(affinity: np.ndarray, k: int) -> np.ndarray:
    method = SpectralClustering(k, affinity="precomputed", random_state=0)
    return method.fit_predict(affinity + affinity.T)


def _scores(counts: Any, groups: np.ndarray, is_directed: bool) -> list[float]:
    """The adjusted Rand index of spectral clustering, and for two fits theirs and their count."""
    ties, k = np.minimum(counts, 1), len(set(groups))
    tie = {"shared_modes" if is_directed else "symmetric_modes": (0, 1), "main_effects": True}
    found = [adjusted_rand_score(groups, spectral(np.nansum(counts, axis=2), k))]
    for model in (tlog.logistic_parafac(ties, 8), tlog.logistic_parafac(ties, 8, **tie)):
        found.append(adjusted_rand_score(groups, tlog.cluster_mode(model, 0, k)))
        found.append(tlog.cluster_mode(model, 0).max() + 1 == k)
    return found


def _cluster_rows(n_draws: int) -> Iterator[list[str]]:
    def cells(scores: Any) -> list[str]:
        return [format(s, ".0%" if k in (2, 4) else ".2f") for k, s in enumerate(scores)]

    for is_uneven, is_directed, k in product((False, True), (False, True), (2, 3, 5)):
        rngs = (np.random.default_rng([100 + draw, k]) for draw in range(n_draws))
        draws = (planted_blocks(k, is_uneven, is_directed, rng) for rng in rngs)
        name = f"{k} blocks, {'un' * is_uneven}even, {'un' * (not is_directed)}directed"
        yield [name, *cells(np.mean([_scores(*draw, is_directed) for draw in draws], axis=0))]
    if lazega := load("lazega_side"):
        offices = lazega[1]["features"][0][:, 5:8].argmax(axis=1)
        yield ["lazega's offices", *cells(_scores(lazega[0], offices, True))]
        names = [f"lawyer {k}" for k in range(len(offices))]
        labelled = xr.DataArray(lazega[0], {"from": names, "to": names}, ("from", "to", "tie"))
        yield ["the same with labels", *cells(_scores(labelled, offices, True))]


def clusters(quick: bool) -> None:
    header = ["network", "spectral", "default fit", "number found", "tied fit", "number found"]
    print_table("Adjusted Rand index", header, _cluster_rows(2 if quick else 10))
    if (votes := local_tensor("senate")) is not None:
        signs = np.nan_to_num(2 * votes - 1)
        agreement = (1 + signs @ signs.T / (np.abs(signs) @ np.abs(signs).T).clip(1)) / 2
        found = tlog.cluster_mode(tlog.logistic_parafac(votes, 5), 0)
        sizes = " and ".join(map(str, np.bincount(found)))
        row = [sizes, adjusted_rand_score(found, spectral(agreement, 2))]
        print_table("The senate", ["clusters found", "index against spectral clustering"], [row])


def similar(quick: bool) -> None:
    rows, size = [], 20_000 if quick else 100_000
    for rank in (8, 32):
        rng = np.random.default_rng(0)
        model = as_model((None, [rng.standard_normal((n, rank)) for n in (size, 200, 10)]))
        points = slice_rows(model, 0)
        points /= np.linalg.norm(points, axis=1, keepdims=True)  # so that distances give cosines
        peer = NearestNeighbors(n_neighbors=10, algorithm="brute").fit(points)
        (theirs, (_, expected)), (ours, found) = (
            timed(peer.kneighbors),
            timed(tlog.similar, model, 0),
        )
        tracemalloc.start()
        tlog.similar(model, 0)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        same = f"{np.mean(found.indices == expected):.2%}"
        rows.append([rank, ours, ours / theirs, f"{peak:.0f}", same])
    header = ["rank", "seconds", "over scikit-learn's brute force", "peak MB", "same neighbours"]
    print_table(f"Ten neighbours for each of {size:,} entities", header, rows)


if __name__ == "__main__":
    run(__doc__, {"clusters": clusters, "similar": similar})
