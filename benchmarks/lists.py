"""Whether both fits' lists can be taken at their word: ``python -m benchmarks.lists``."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import tensorly_logistic as tlog

from .common import print_table, run
from .groups import agreement, grouped_tensors, listed
from .noise import kinds
from .tensors import matched, planted_parts, planted_sparse

FITS = {"sparse": tlog.sparse_logistic_parafac, "Boolean": tlog.boolean_parafac}
# The fit, the truth, its shape and rank, and the weight of a component or the chance inside a part.
_TALL = (
    ("sparse", "away", (900, 28), 2, 2.5),
    ("sparse", "away", (1500, 20), 3, 3.0),
    ("sparse", "away", (2500, 12), 2, 4.0),
    ("sparse", "blocks", (1500, 20), 3, 2.5),
    ("sparse", "blocks", (2500, 12), 2, 2.5),
    ("Boolean", "parts", (1400, 64), 3, 0.25),
    ("Boolean", "parts", (1500, 60), 4, 0.35),
    ("Boolean", "parts", (2000, 30), 2, 0.5),
)
_BLOCS = (
    {"Brazil", "Netherlands", "UK", "USA"},
    {"China", "Cuba", "Poland", "USSR"},
    {"Burma", "Egypt", "India", "Indonesia", "Israel", "Jordan"},
)


def _noise_rows(n_draws: int) -> Iterator[list[Any]]:
    rng = np.random.default_rng(31)
    for name, draw, is_network in kinds():
        options = {"symmetric_modes": (0, 1)} if is_network else {}
        tables = [draw(rng) for _ in range(n_draws)]
        found = (
            sum("pattern" in fit(x, 5, **options).roles for x in tables) for fit in FITS.values()
        )
        yield [name, n_draws, *found]


def noise(quick: bool) -> None:
    header = ["data", "draws", *(f"{name} fits with a pattern" for name in FITS)]
    print_table("Realistic noise, at rank 5", header, _noise_rows(2 if quick else 20))


def row_counts(model: Any, truth: Any) -> np.ndarray:
    """The true rows, the listed ones, the false ones among those, and as many as are stated."""
    (planted, fitted), chances = matched(model, truth), model.inclusion_probabilities[0]
    is_listed = chances > 0.5
    products = truth.factors[0][:, planted] * (model.factors[0] * is_listed)[:, fitted]
    n_right = np.sum(products * np.sign(products.sum(axis=0)) > 0)
    n_true, n_listed = np.count_nonzero(truth.factors[0]), is_listed.sum()
    return np.array([n_true, n_listed, n_listed - n_right, np.sum(1 - chances[is_listed])])


def _tall_rows(n_draws: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(32)
    for name, kind, shape, rank, strength in _TALL:
        plant = planted_parts if kind == "parts" else partial(planted_sparse, kind)
        draws = [plant(shape, rank, strength, rng) for _ in range(n_draws)]
        counts = np.array([row_counts(FITS[name](x, rank + 3), truth) for x, truth in draws])
        n_true, n_listed, n_false, n_stated = counts.sum(axis=0)
        shares = (n_listed - n_false) / n_true, *np.divide([n_false, n_stated], max(n_listed, 1))
        n_over = np.sum(counts[:, 2] - counts[:, 3] > 0.1 * counts[:, 1])
        size = " x ".join(map(str, shape))
        yield [name, kind, size, *(f"{share:.2f}" for share in shares), f"{n_over} of {n_draws}"]


def tall(quick: bool) -> None:
    header = ["fit", "truth", "shape", "found", "false", "stated false", "draws over by 0.1"]
    print_table("The rows of tall tables", header, _tall_rows(2 if quick else 10))


def _variants(fit: Any, table: np.ndarray, rank: int) -> Iterator[np.ndarray]:
    """Yield the rows' lists after each change that should not matter."""
    order = np.random.default_rng(0).permutation(len(table))
    yield listed(fit(table[order], rank))[np.argsort(order)]
    yield listed(fit(table.T, rank), mode=1)
    yield listed(fit(table, 2 * rank))
    yield listed(fit(np.pad(table, [(0, size // 2) for size in table.shape]), rank))[: len(table)]
    if fit is tlog.sparse_logistic_parafac:
        yield listed(fit(1 - table, rank))


def _invariance_rows() -> Iterator[list[str]]:
    rng = np.random.default_rng(33)
    tables = [("planted parts", planted_parts((400, 60), 3, 0.5, rng)[0], 6)]
    tables += [(d.name, d.tensor, d.rank) for d in grouped_tensors() if not d.is_network]
    for name, table, rank in tables:
        for kind, fit in FITS.items():
            usual = listed(fit(table, rank))
            scores = [f"{agreement(usual, each):.2f}" for each in _variants(fit, table, rank)]
            yield [name, kind, *scores, *[""] * (5 - len(scores))]


def invariance(quick: bool) -> None:
    header = ["data", "fit", "rows reordered", "transposed", "twice the rank", "zeros added"]
    print_table("F1 against the usual lists", [*header, "0 and 1 swapped"], _invariance_rows())


def has_blocs(seed: int) -> bool:
    """Tell whether three clusters of the nations are the paper's blocs."""
    data = tlog.datasets.fetch_nations()
    model = FITS["sparse"](data.tensor, 4, symmetric_modes=(0, 1), random_state=seed)
    clusters, names = tlog.cluster_mode(model, 0, 3), np.array(data.ticks[0])
    return all(set(names[clusters == k]) in _BLOCS for k in range(3))


def blocs(quick: bool) -> None:
    count = 3 if quick else 20
    rows = [[count, sum(map(has_blocs, range(count)))]]
    print_table("Nations at rank 4", ["seeds", "with the paper's blocs"], rows)


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (noise, tall, invariance, blocs)})
