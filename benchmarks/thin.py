"""Slices with few cells or none: ``python -m benchmarks.thin``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import tensorly_logistic as tlog
from tensorly_logistic._api import finish

from .common import held_out_split, print_table, run, timed
from .tensors import KINDS, local_tensor, planted, random_shape, real_tensors

KEPT = (0, 5, 50)


def _splits(tensor: np.ndarray, keep: int, quick: bool) -> Iterator[tuple[int, Any, Any]]:
    """Each mode, training tensor and test tensor. Slices may be too small to spare a cell."""
    for mode, size in enumerate(tensor.shape):
        if np.isfinite(tensor).sum() > keep * size and not (quick and mode):
            parts = tlog.train_test_split(tensor, 0.3, hold_out=mode, keep=keep, random_state=0)
            yield mode, *parts


def _spread(ratios: Any) -> str:
    return f"{np.median(ratios):.2f}, {np.max(ratios):.2f}"


def binary(quick: bool) -> None:
    everything = []

    def losses(train: np.ndarray, test: np.ndarray, rank: int) -> list[float]:
        rate, seen = np.nanmean(train), np.nanmean(test)
        fits = (tlog.logistic_parafac, tlog.bayesian_logistic_parafac)
        ours, bayes = (tlog.metrics.log_loss(test, fit(train, rank)) for fit in fits)
        constant = -seen * np.log(rate) - (1 - seen) * np.log1p(-rate)
        return [ours / bayes, ours / constant, bayes / constant]

    def rows() -> Iterator[list[Any]]:
        for name, tensor, rank in real_tensors():
            for keep in KEPT:
                found = [
                    losses(*parts, min(rank, 10)) for _, *parts in _splits(tensor, keep, quick)
                ]
                everything.extend(found)
                yield [name, keep, *map(_spread, np.transpose(found))]
        yield ["all", "", *map(_spread, np.transpose(everything))]

    header = ["Data", "Cells", "Default / Bayesian", "Default / constant", "Bayesian / constant"]
    print_table("Binary tensors, at ranks up to 10", header, rows())


def _mean_of_others(train: np.ndarray, test: np.ndarray, mode: int) -> np.ndarray:
    others = np.compress(np.isnan(np.moveaxis(test, mode, 0)).all(axis=(1, 2)), train, mode)
    return np.nan_to_num(np.nanmean(others, mode, keepdims=True), nan=np.nanmean(train))


def others(quick: bool) -> None:
    hangzhou = 1.0 * tlog.datasets.fetch_hangzhou().tensor
    cases = [
        ("hangzhou", hangzhou, 5, "poisson"),
        ("hangzhou", hangzhou, 5, "negative_binomial"),
        ("microbiome", local_tensor("microbiome"), 3, "negative_binomial"),
        ("incarmusic", local_tensor("incarmusic"), 3, "ordinal"),
    ]

    def ratio(mode: int, train: np.ndarray, test: np.ndarray, *model: Any) -> float:
        means = tlog.generalized_parafac(train, *model).mean(), _mean_of_others(train, test, mode)
        ours, theirs = (np.sqrt(np.nanmean((mean - test) ** 2)) for mean in means)
        return float(ours / theirs)

    rows = (
        [name, model[1]]
        + [_spread([ratio(*split, *model) for split in _splits(tensor, k, quick)]) for k in KEPT]
        for name, tensor, *model in cases
        if tensor is not None
    )
    header = ["Data", "Family", *(f"{keep} cells" for keep in KEPT)]
    print_table("Counts and ratings: the default over the mean of the other slices", header, rows)


def _without_pooling(fit: Callable[[], Any]) -> Any:
    with (
        mock.patch.object(finish, "pooled", lambda _, point, *__: point),
        mock.patch.object(finish, "effects_that_would_help", return_value=[]),
    ):
        return fit()


def random(quick: bool) -> None:
    rng = np.random.default_rng(0)

    def row(name: str, tensor: np.ndarray, rank: int) -> list[Any]:
        train, test = held_out_split(tensor)

        def fit() -> Any:
            return tlog.logistic_parafac(tensor, rank, mask=train)

        runs = [(timed(fit), timed(_without_pooling, fit)) for _ in range(1 if quick else 5)]
        times = np.min([[seconds for seconds, _ in pair] for pair in runs], axis=0)
        ours, plain = (tlog.metrics.log_loss(tensor, model, test) for _, model in runs[0])
        return [name, f"{ours / plain:.3f}", f"{times[0] / times[1]:.2f}"]

    drawn = [(kind, planted(kind, random_shape(3, rng), 5, rng)[0], 5) for kind in KINDS]
    rows = (row(*case) for case in [*real_tensors(), *drawn])
    title = "A fifth missing at random: with pooling and the check for main effects, over without"
    print_table(title, ["Data", "Held-out loss", "Time"], rows)


if __name__ == "__main__":
    run(__doc__, {"binary": binary, "others": others, "random": random})
