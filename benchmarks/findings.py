"""Classes, tests and reproducibility: ``python -m benchmarks.findings``."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.cluster import KMeans, SpectralClustering

import tensorly_logistic as tlog

from .common import print_table, run, timed
from .groups import Grouped, agreement, grouped_tensors, listed, stored
from .noise import kinds

_LEVEL, _SHUFFLES = 0.05, 19


def _partitions() -> Iterator[Grouped]:
    return (data for data in grouped_tensors() if not data.name.startswith("circles"))


def _summed(data: Grouped) -> np.ndarray:
    return np.nansum(np.atleast_3d(data.tensor), axis=2)


def _as_groups(classes: np.ndarray) -> np.ndarray:
    return classes[:, None] == np.unique(classes[classes >= 0])


def _boolean(data: Grouped, seed: int) -> Any:
    return tlog.boolean_parafac(data.tensor, data.rank, random_state=seed, **data.options)


def _lists(data: Grouped, seed: int) -> np.ndarray:
    return listed(_boolean(data, seed))


def _one_each(data: Grouped, seed: int) -> np.ndarray:
    groups = tlog.members(_boolean(data, seed), 0, exclusive=True).group
    return _as_groups(groups.fillna(-1).to_numpy(int))


def _told(data: Grouped, seed: int) -> np.ndarray:
    count = data.groups.shape[1]
    if data.is_network:
        spectral = SpectralClustering(count, affinity="precomputed", random_state=seed)
        return _as_groups(spectral.fit_predict(_summed(data)))
    return _as_groups(KMeans(count, n_init=10, random_state=seed).fit_predict(_summed(data)))


def _infomap(data: Grouped, seed: int) -> np.ndarray:
    from infomap import Infomap

    ties, search = _summed(data), Infomap(two_level=True, silent=True, num_trials=10, seed=seed + 1)
    search.add_links([(int(i), int(j), ties[i, j]) for i, j in np.argwhere(np.triu(ties))])
    search.run()
    modules = search.get_modules()
    return _as_groups(np.array([modules.get(node, -1) for node in range(len(ties))]))


def _leiden(data: Grouped, seed: int) -> np.ndarray:
    from igraph import Graph

    random.seed(seed)  # igraph draws from it
    ties = _summed(data)
    graph = Graph.Weighted_Adjacency(ties, mode="undirected")
    found = graph.community_leiden("modularity", "weight", n_iterations=-1)
    return _as_groups(np.where(ties.any(axis=1), found.membership, -1))


def _latent_classes(data: Grouped, seed: int) -> np.ndarray:
    from stepmix import StepMix

    settings = {"measurement": "binary_nan", "n_init": 3, "random_state": seed, "progress_bar": 0}
    fits = (StepMix(count, **settings).fit(data.tensor) for count in range(2, data.rank + 1))
    return _as_groups(min(fits, key=lambda fit: fit.bic(data.tensor)).predict(data.tensor))


# Each method, and whether it takes tables and networks.
_METHODS = {
    "Boolean lists": (_lists, True, True),
    "Boolean classes": (_one_each, True, True),
    "Infomap": (_infomap, False, True),
    "Leiden": (_leiden, False, True),
    "latent classes": (_latent_classes, True, False),
    "spectral or k-means": (_told, True, True),
}


def _f1_and_time(data: Grouped, method: Callable[..., np.ndarray], n_seeds: int) -> list[Any]:
    times, found = zip(*(timed(method, data, seed) for seed in range(n_seeds)), strict=True)
    return [np.mean([agreement(data.groups, each) for each in found]), np.median(times)]


def _class_rows(n_seeds: int) -> Iterator[list[str]]:
    rows = []
    for data in grouped_tensors():
        found = [
            _f1_and_time(data, method, n_seeds) if takes[data.is_network] else [np.nan] * 2
            for method, *takes in _METHODS.values()
        ]
        scores = [score for score, _ in found]
        rows.append([*scores, np.nanmax(scores[2:5])])
        cells = ("" if np.isnan(f1) else f"{f1:.2f} in {seconds:.2g}" for f1, seconds in found)
        yield [data.name, *cells, f"{rows[-1][-1]:.2f}"]
    yield ["mean", *("" if np.isnan(x) else f"{x:.2f}" for x in np.mean(rows, axis=0))]


def classes(quick: bool) -> None:
    header = ["data", *_METHODS, "best peer that is not told"]
    print_table("F1, in so many seconds", header, _class_rows(1 if quick else 3))


def _unrelated(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Skewed numbers, a rare group and four groups, ten of each, with a tenth missing."""
    draws = {
        "number": lambda: rng.lognormal(size=size),
        "rare": lambda: np.where(rng.random(size) < 0.15, "in", "out"),
        "group": lambda: rng.choice(list("abcd"), size, p=[0.5, 0.3, 0.15, 0.05]),
    }
    table = pd.DataFrame({f"{name} {k}": draw() for name, draw in draws.items() for k in range(10)})
    return table.mask(rng.random(table.shape) < 0.1)


def noise(quick: bool) -> None:
    def row(name: str, draw: Any, is_network: bool) -> list[Any]:
        estimator = tlog.LogisticCP(2, symmetric_modes=(0, 1) if is_network else None)
        n_draws, n_rejected, tests = 1 if quick else 5, 0, []
        for rng in map(np.random.default_rng, range(n_draws)):
            tensor = draw(rng)
            found = tlog.significance(tensor, estimator, _SHUFFLES, random_state=rng)
            n_rejected += found.p_value.min() <= _LEVEL
            model = tlog.logistic_parafac(tensor, 2, l2_reg=1)
            tests.append(tlog.associate(model, 0, _unrelated(len(tensor), rng), random_state=rng))
        every = pd.concat(tests)
        shares = (every.p_value <= _LEVEL).mean(), (every.low * every.high > 0).mean()
        return [name, f"{n_rejected} of {n_draws}", *(f"{share:.1%}" for share in shares)]

    header = ["noise", "significance", "associate", "intervals that leave out 0"]
    print_table("Rejections at the level 0.05", header, (row(*kind) for kind in kinds()))


def _with_block(lift: float, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """A block of 60 rows and 8 columns among uneven totals, and a trait that its rows favour."""
    is_member = np.arange(300) < 60
    log_odds = -2 + rng.normal(0, 0.5, (300, 1)) + rng.normal(0, 0.5, 40)
    log_odds += lift * np.outer(is_member, np.arange(40) < 8)
    trait = rng.random(300) < np.where(is_member, 0.6, 0.3)
    return rng.random(log_odds.shape) < expit(log_odds), pd.DataFrame({"trait": trait})


def _finds(estimator: Any, lift: float, seed: int) -> list[bool]:
    tensor, table = _with_block(lift, np.random.default_rng(seed))
    found, model = tlog.significance(tensor, estimator, _SHUFFLES), estimator.fit_transform(tensor)
    is_related = any(model.weights) and tlog.associate(model, 0, table).q_value.min() <= _LEVEL
    return [found.p_value.min() <= _LEVEL, is_related]


def planted(quick: bool) -> None:
    estimators = {"Boolean": tlog.BooleanCP(2), "dense": tlog.LogisticCP(1, main_effects=True)}
    seeds, lifts = range(1 if quick else 8), (1.5, 2, 3)
    rows = (
        [name]
        + [
            "{}, {}".format(*np.sum([_finds(estimator, lift, seed) for seed in seeds], axis=0))
            for lift in lifts
        ]
        for name, estimator in estimators.items()
    )
    title = f"Of {len(seeds)} planted blocks, those that are significant, and go with the trait"
    print_table(title, ["fit", *(f"log-odds raised by {lift}" for lift in lifts)], rows)


def real(quick: bool) -> None:
    def row(data: Grouped) -> list[Any]:
        estimator = tlog.BooleanCP(data.rank, **data.options)
        found = tlog.significance(data.tensor, estimator, 1 if quick else _SHUFFLES)
        model = estimator.fit_transform(data.tensor)
        known = pd.Series(data.groups.argmax(axis=1).astype(str), name="known")
        tests = tlog.associate(model, 0, known.where(data.groups.any(axis=1)).astype("category"))
        counts = np.sum(found.p_value <= _LEVEL), np.sum(tests.q_value <= _LEVEL)
        return [data.name, model.roles.count("pattern"), *counts]

    header = ["data", "parts", "significant", "go with a known group"]
    print_table("Boolean fits of real data", header, map(row, _partitions()))


def halves(quick: bool) -> None:
    if (arrays := stored("aml")) is None:
        return
    table = pd.DataFrame(arrays["x"].astype(float), columns=arrays["labels_1"])
    found = tlog.stability(table, tlog.BooleanCP(11), n_splits=1 if quick else 5)
    rows = [
        [" + ".join(part.label[:2]), f"{found.reproducibility[r]:.2f}", f"{part.kept.iloc[0]:.0%}"]
        for r, part in found.members(1).groupby("component")
    ]
    header = ["strongest lesions", "reproducibility", "halves that keep the first"]
    print_table("The parts of aml in halves of the patients", header, rows)


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (classes, noise, planted, real, halves)})
