"""The paper's analysis of the Nations data."""

from __future__ import annotations

from functools import partial

import numpy as np

import tensorly_logistic as tlog

from .common import run

TIED = {"symmetric_modes": (0, 1)}
METHODS = {"power": {"solver": "power", "l2_reg": 0, "n_iter_max": 50}, "joint": {}}


def _print_clusters(
    model: tlog.LogisticCPTensor, mode: int, labels: list[str], count: int | None
) -> None:
    assigned = tlog.cluster_mode(model, mode, count)
    print(f"\nMode {mode} in {assigned.max() + 1} clusters{'' if count else ', as chosen'}")
    for cluster in range(assigned.max() + 1):
        print(" -", ", ".join(np.array(labels)[assigned == cluster]))


def analyse(method: str, quick: bool) -> None:
    data, options = tlog.datasets.fetch_nations(), TIED | METHODS[method]
    print(f"\n== {method} ==")
    print(tlog.select_model(data.tensor, range(1, 4 if quick else 9), **options))
    model = tlog.logistic_parafac(data.tensor, 4, **options)
    print(
        f"\nRank 4: offset {model.offset:.2f}",
        *tlog.coclusters(model, threshold=0.3, labels=data.ticks),
        sep="\n",
    )
    for mode, count in [(0, None), (0, 3), (2, None), (2, 5)]:
        _print_clusters(model, mode, data.ticks[mode], count)
    ratios = np.arange(56, 0, -16 if quick else -4) / 56
    sparse = tlog.select_model(
        data.tensor,
        [4],
        penalty="l0",
        ratios=ratios,
        search="per_component",
        sparse_modes=[2],
        **options,
    ).best
    counts = np.count_nonzero(sparse.factors[2], axis=0)
    print(f"\nSparse relations by BIC: {counts.tolist()} entries, offset {sparse.offset:.2f}")
    print(*tlog.coclusters(sparse, threshold=0.3, labels=data.ticks), sep="\n")


if __name__ == "__main__":
    run(__doc__, {method: partial(analyse, method) for method in METHODS})
