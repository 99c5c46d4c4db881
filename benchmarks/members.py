"""Whether the sparse fit's lists of members are true: ``python -m benchmarks.members``."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy.special import logit
from sklearn.decomposition import FactorAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize, scale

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
    stored,
    sure_and_kept,
)
from .tensors import matched, planted_sparse, real_tensors

fit = tlog.sparse_logistic_parafac
NOISE = {
    "tall matrix": (1200, 20),
    "square matrix": (150, 130),
    "tensor": (40, 30, 12),
    "network": (120, 120),
    "network with layers": (60, 60, 5),
}
_BANDS = ((0.5, 0.7), (0.7, 0.9), (0.9, 0.99), (0.99, 1))
DOUBTFUL = {
    "tall matrices": [((800, 32), 2.5), ((1500, 20), 3.0), ((2500, 12), 4.0)],
    "square matrices": [((200, 150), 1.6), ((120, 100), 2.0)],
    "tensors": [((60, 50, 40), 1.1), ((300, 40, 8), 1.6)],
}


def noise_tensor(kind: str, rate: float, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Independent cells, whose log-odds are a sum of normal effects with this spread."""
    effects = [rng.normal(0, spread, size) for size in NOISE[kind]]
    effects[1] = effects[0] if "network" in kind else effects[1]
    tensor = rng.logistic(size=NOISE[kind]) < logit(rate) + sum(np.ix_(*effects))
    return as_network(tensor) if "network" in kind else 1.0 * tensor


def _on_noise(data: Grouped, rank: int, is_even: bool, rng: np.random.Generator) -> list[float]:
    """Whether there is a pattern, and the relative loss."""
    train, test = held_out(data.tensor, data.is_network, rng)
    null = tlog.logistic_parafac(train, 1, l2_reg=1e6, main_effects=not is_even, **data.options)
    model = fit(train, rank, **data.options)
    ours, least = (tlog.metrics.log_loss(data.tensor, each, test) for each in (model, null))
    return ["pattern" in model.roles, ours / least]


def _noise_row(name: str, scores: list[list[float]]) -> list[Any]:
    found, ratios = np.transpose(scores)
    return [name, len(found), int(found.sum()), f"{ratios.mean():.3f}", f"{ratios.max():.3f}"]


def _noise_rows(n_draws: int) -> Iterator[list[Any]]:
    rng = np.random.default_rng(11)
    for kind in NOISE:
        scores = []
        for rate, spread, _ in product((0.01, 0.1, 0.5), (0, 0.8), range(n_draws)):
            data = Grouped(
                kind, noise_tensor(kind, rate, spread, rng), np.empty(0), "network" in kind
            )
            scores.append(_on_noise(data, 5, not spread, rng))
        yield _noise_row(kind, scores)
    for data in grouped_tensors():
        shuffles = [data._replace(tensor=data.shuffled(rng)) for _ in range(n_draws)]
        scores = [_on_noise(each, data.rank, False, rng) for each in shuffles]
        yield _noise_row(f"shuffled {data.name}", scores)


def noise(quick: bool) -> None:
    header = ["data", "fits", "with a pattern", "mean loss ratio", "worst loss ratio"]
    print_table("Noise and shuffles", header, _noise_rows(1 if quick else 2))


def _group_rows() -> Iterator[list[str]]:
    rows = []
    for data in grouped_tensors():
        models = [fit(data.tensor, data.rank, random_state=s, **data.options) for s in range(3)]
        ours = np.mean([agreement(data.groups, listed(model)) for model in models])
        theirs, pairs = (
            agreement(data.groups, by_least_squares(data)),
            list(permutations(models, 2)),
        )
        between = np.mean([agreement(*map(listed, pair)) for pair in pairs])
        n_sure, n_kept = np.sum([sure_and_kept(*pair) for pair in pairs], axis=0)
        rows.append([ours, theirs, between, n_kept / n_sure])
        yield [data.name, *(f"{value:.2f}" for value in rows[-1])]
    yield ["mean", *(f"{value:.2f}" for value in np.mean(rows, axis=0))]


def groups(quick: bool) -> None:
    header = ["data", "F1", "F1 of HALS", "F1 between two seeds", "sure members kept"]
    print_table("Known groups", header, _group_rows())


def _sparse_loadings(answers: np.ndarray, rank: int) -> np.ndarray:
    model = fit(answers, rank, main_effects=True)
    return model.factors[1][:, np.array(model.roles) == "pattern"]


def _factor_loadings(answers: np.ndarray, rank: int) -> np.ndarray:
    """scikit-learn's factor analysis of each person's mean answers, after a varimax rotation."""
    scores = np.nan_to_num(scale(np.ma.masked_invalid(answers).mean(axis=2).filled(np.nan)))
    return normalize(FactorAnalysis(rank, rotation="varimax").fit(scores).components_).T


def _scale_rows(arrays: Any) -> Iterator[list[str]]:
    tensor, keys = arrays["x"].astype(float), np.abs(arrays["keys"]).argmax(axis=1)
    for rank in (3, 4, 6):
        found = [_sparse_loadings(each, rank) for each in (tensor[..., 0], tensor[..., 1], tensor)]
        found += [_factor_loadings(each, rank) for each in (tensor[..., :1], tensor)]
        scores = (adjusted_rand_score(keys, np.abs(each).argmax(axis=1)) for each in found)
        yield [str(rank), *(f"{score:.2f}" for score in scores)]


def scales(quick: bool) -> None:
    if (arrays := stored("eysenck")) is not None:
        header = ["rank", "first wave", "second wave", "both"]
        header += ["factor analysis of the first", "of both"]
        print_table("A questionnaire's scales, by adjusted Rand index", header, _scale_rows(arrays))


def _preference_rows() -> Iterator[list[str]]:
    for data in grouped_tensors():
        train, test = held_out(data.tensor, data.is_network, np.random.default_rng(0))
        known = _with_known_groups(data, train)
        models = fit(train, data.rank, **data.options), known
        yield [data.name, *(f"{tlog.metrics.log_loss(data.tensor, m, test):.4f}" for m in models)]


def _with_known_groups(data: Grouped, train: np.ndarray) -> Any:
    """The dense fit with main effects whose members in mode 0 are the known groups."""
    rng, count = np.random.default_rng(0), data.groups.shape[1]
    start = [rng.uniform(0.5, 1, (size, count)) for size in train.shape]
    fixed = [0, 1] if data.is_network else [0]
    start = [1.0 * data.groups if mode in fixed else f for mode, f in enumerate(start)]
    options = {"init": (None, start), "fixed_modes": fixed, "main_effects": True}
    return tlog.logistic_parafac(train, count, **options, **data.options)


def preference(quick: bool) -> None:
    header = ["data", "sparse fit", "fit to the known groups"]
    print_table("Held-out loss", header, _preference_rows())


def stated_and_true(model: Any, truth: Any) -> np.ndarray:
    """For each loading of a pattern, its inclusion probability and whether it was planted."""
    (planted, fitted), is_pattern = matched(model, truth), np.array(model.roles) == "pattern"
    stated = np.vstack(model.inclusion_probabilities)
    is_true = np.zeros(stated.shape)
    is_true[:, fitted] = np.vstack(truth.factors)[:, planted] != 0
    return np.array([stated, is_true])[..., is_pattern].reshape(2, -1)


def _on_doubtful(kind: str, shape: tuple[int, ...], weight: float, seed: int) -> np.ndarray:
    tensor, truth = planted_sparse(kind, shape, 3, weight, np.random.default_rng([seed, *shape]))
    return stated_and_true(fit(tensor, 5), truth)


def _calibration_rows(n_draws: int) -> Iterator[list[str]]:
    for (name, cases), kind in product(DOUBTFUL.items(), ("blocks", "away")):
        draws = [_on_doubtful(kind, *case, seed) for case in cases for seed in range(n_draws)]
        stated, is_true = np.hstack(draws)
        bands = [(stated > low) & (stated <= high) for low, high in _BANDS]
        yield [
            name,
            kind,
            *(f"{is_true[b].mean():.2f} at {stated[b].mean():.2f} ({b.sum()})" for b in bands),
        ]


def calibration(quick: bool) -> None:
    header = ["shapes", "truth", *(f"stated {low} to {high}" for low, high in _BANDS)]
    title = "The share of loadings that is true, at their mean probability (and their number)"
    print_table(title, header, _calibration_rows(2 if quick else 5))


def real_cases() -> Iterator[tuple[Grouped, int]]:
    for name, tensor, rank in real_tensors():
        yield Grouped(name, np.asarray(tensor, float), np.empty(0), False), rank
    yield from ((data, data.rank) for data in grouped_tensors())


def _real_rows() -> Iterator[list[str]]:
    ratios = []
    for data, rank in real_cases():
        train, test = held_out(data.tensor, data.is_network, np.random.default_rng(0))
        slow, sparse = timed(fit, train, rank, **data.options)
        fast, dense = timed(tlog.logistic_parafac, train, rank, **data.options)
        additive = tlog.logistic_parafac(train, rank, main_effects=True, **data.options)
        losses = [tlog.metrics.log_loss(data.tensor, m, test) for m in (sparse, dense, additive)]
        ratios.append(slow / fast)
        yield [data.name, str(rank), *(f"{loss:.4f}" for loss in losses), f"{ratios[-1]:.0f}"]
    yield ["median", *[""] * 4, f"{np.median(ratios):.0f}"]
    tall = planted_sparse("away", (20000, 6, 5), 3, 2.5, np.random.default_rng(0))[0]
    slow, fast = (timed(function, tall, 5)[0] for function in (fit, tlog.logistic_parafac))
    yield ["20000 x 6 x 5", "5", *[""] * 3, f"{slow / fast:.0f}"]


def real(quick: bool) -> None:
    header = ["data", "rank", "sparse", "dense", "dense with main effects", "time"]
    title = "Held-out loss, and the sparse fit's time over the dense fit's"
    print_table(title, header, _real_rows())


if __name__ == "__main__":
    parts = (noise, groups, preference, scales, calibration, real)
    run(__doc__, {part.__name__: part for part in parts})
