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


def _over_constant(
    fit: Callable[..., Any], tensor: np.ndarray, mode: int, rank: int
) -> list[float]:
    """The ratio for each number of kept cells, on the cells that the largest number leaves."""
    kept = [keep for keep in KEPT if np.isfinite(tensor).sum() > keep * tensor.shape[mode]]
    parts = [
        tlog.train_test_split(tensor, 0.3, hold_out=mode, keep=k, random_state=0) for k in kept
    ]
    is_test = np.all([np.isfinite(test) for _, test in parts], axis=0)
    rate, seen = np.nanmean(parts[0][0]), tensor[is_test].mean()
    constant = -seen * np.log(rate) - (1 - seen) * np.log1p(-rate)
    return [
        tlog.metrics.log_loss(tensor, fit(train, rank), is_test) / constant for train, _ in parts
    ]


def _table_of(fit: Callable[..., Any], title: str, quick: bool) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, tensor, rank in real_tensors():
            modes = range(1 if quick else tensor.ndim)
            found = [_over_constant(fit, tensor, mode, min(rank, 10)) for mode in modes]
            by_keep = ([each[k] for each in found if k < len(each)] for k in range(len(KEPT)))
            yield [name, *map(_spread, by_keep), f"{max(max(np.diff(f)) for f in found):+.2f}"]

    header = ["Data", *(f"{keep} cells" for keep in KEPT), "Largest step up"]
    print_table(f"{title} over a constant, at ranks up to 10", header, rows())


def binary(quick: bool) -> None:
    _table_of(tlog.logistic_parafac, "The default fit", quick)


def bayesian(quick: bool) -> None:
    _table_of(tlog.bayesian_logistic_parafac, "The Bayesian fit", quick)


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
        mock.patch.object(finish, "with_peers", lambda model, *_: model),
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
    title = (
        "A fifth missing at random: with the care for thin slices and main effects, over without"
    )
    print_table(title, ["Data", "Held-out loss", "Time"], rows)


if __name__ == "__main__":
    run(__doc__, {"binary": binary, "bayesian": bayesian, "others": others, "random": random})
