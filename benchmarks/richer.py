"""What main effects, probit, non-negativity and fusion gain over the plain model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import tensorly_logistic as tlog

from .common import held_out_split, mean_and_error, print_table, real_tensor, run
from .tensors import real_tensors


class Structure(NamedTuple):
    truth: Callable[[np.random.Generator], tlog.LogisticCPTensor]
    options: dict[str, Any]

    def draw(self, seed: int) -> tuple[np.ndarray, tlog.LogisticCPTensor]:
        rng = np.random.default_rng(seed)
        truth = self.truth(rng)
        return 1.0 * (rng.random(truth.shape) < truth.probabilities()), truth


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [rng.standard_normal((size, 2)) for size in shape]


def _additive(rng: np.random.Generator) -> tlog.LogisticCPTensor:
    effects = {mode: 0.7 * rng.standard_normal(size) for mode, size in enumerate((30, 25, 20))}
    return tlog.LogisticCPTensor(
        ([0.8, 0.8], _gaussian(rng, (30, 25, 20))), -1, main_effects=effects
    )


def _probit(rng: np.random.Generator) -> tlog.LogisticCPTensor:
    return tlog.LogisticCPTensor(([0.7, 0.7], _gaussian(rng, (60, 60, 60))), -1, link="probit")


def _communities(rng: np.random.Generator) -> tlog.LogisticCPTensor:
    factors = [np.maximum(factor, 0) for factor in _gaussian(rng, (40, 30, 15))]
    return tlog.LogisticCPTensor(([2.5, 2.5], factors), -2)


def _regimes(rng: np.random.Generator) -> tlog.LogisticCPTensor:
    *others, levels = _gaussian(rng, (15, 12, 4))
    return tlog.LogisticCPTensor(([0.8, 0.8], [*others, levels.repeat(20, axis=0)]), -0.5)


STRUCTURES = {
    "main effects": Structure(_additive, {"main_effects": True}),
    "probit": Structure(_probit, {"link": "probit"}),
    "non-negative": Structure(_communities, {"non_negative": True}),
    "fused": Structure(_regimes, {"fused": {2: 1.0}}),
}


def compare(name: str, seed: int) -> list[list[float]]:
    """The logit RMSE and the held-out log loss of the plain model, then of the richer."""
    tensor, truth = STRUCTURES[name].draw(seed)
    train, test = held_out_split(tensor)
    models = [
        tlog.logistic_parafac(tensor, 2, mask=train, **o) for o in ({}, STRUCTURES[name].options)
    ]
    return [
        [tlog.metrics.logit_rmse(m, truth), tlog.metrics.log_loss(tensor, m, test)] for m in models
    ]


def planted(quick: bool) -> None:
    rows = []
    for name in STRUCTURES:
        plain, richer = np.transpose(
            [compare(name, seed) for seed in range(2 if quick else 10)], (1, 2, 0)
        )
        rows.append(
            [
                name,
                mean_and_error(plain[0]),
                mean_and_error(richer[0]),
                f"{plain[1].mean():.4f}",
                mean_and_error(plain[1] - richer[1], 4),
            ]
        )
    print_table(
        "Planted structure",
        ["structure", "plain RMSE", "richer RMSE", "plain held-out loss", "gain in loss"],
        rows,
    )


def _real_rows(cases: list[tuple[str, int]]) -> Iterator[list[Any]]:
    from tensorly.decomposition import parafac

    for name, rank in cases:
        tensor = real_tensor(name)
        train, test = held_out_split(tensor)
        guesses = [
            np.full(tensor.shape, tensor[train].mean()),
            parafac(np.nan_to_num(tensor) * train, rank, mask=train, random_state=0)
            .to_tensor()
            .clip(0.001, 0.999),
            *(
                tlog.logistic_parafac(tensor, rank, mask=train, main_effects=on).probabilities()
                for on in (False, True)
            ),
        ]
        yield [
            name,
            rank,
            *(f"{-np.log(np.where(tensor == 1, p, 1 - p)[test]).mean():.4f}" for p in guesses),
        ]


def real(quick: bool) -> None:
    cases = [
        ("Nations", 4),
        ("Nations", 10),
        ("Kinship", 10),
        ("Kinship", 25),
        ("UMLS", 10),
        ("UMLS", 25),
        ("Serology", 3),
    ]
    header = ["tensor", "rank", "constant", "parafac", "logistic_parafac", "with main effects"]
    print_table("Held-out log loss", header, _real_rows(cases[: 1 if quick else None]))


def readability(quick: bool) -> None:
    data = tlog.datasets.fetch_nations()
    for main_effects in (False, True):
        model = tlog.logistic_parafac(
            data.tensor, 4, symmetric_modes=(0, 1), main_effects=main_effects
        )
        print(
            f"\nmain_effects={main_effects}",
            *tlog.coclusters(model, threshold=0.4, labels=data.ticks),
            sep="\n",
        )


def shared(quick: bool) -> None:
    ranks, rows = {"Nations": 20, "Kinship": 50, "UMLS": 50, "lazega": 20}, []
    for name, tensor, _ in (entry for entry in real_tensors() if entry[0] in ranks):
        (train, test), rank = held_out_split(tensor), 6 if quick else ranks[name]
        fits = (
            tlog.logistic_parafac(tensor, rank, mask=train, shared_modes=modes)
            for modes in (None, (0, 1))
        )
        rows.append(
            [name, rank, *(f"{tlog.metrics.log_loss(tensor, fit, test):.4f}" for fit in fits)]
        )
    print_table("Held-out log loss", ["tensor", "rank", "plain", "shared entities"], rows)


def averaged(quick: bool) -> None:
    def row(name: str, rank: int) -> list[Any]:
        train, test = held_out_split(tensor := real_tensor(name))
        found = tlog.stability(tensor, tlog.LogisticCP(rank), mask=train, n_splits=3)
        one, mean = (
            -np.log(np.where(tensor == 1, chance, 1 - chance)[test]).mean()
            for chance in (found.model.probabilities(), found.probabilities())
        )
        return [
            name,
            rank,
            int(np.sum(found.reproducibility > 0.8)),
            one,
            mean,
            f"{mean / one - 1:+.0%}",
        ]

    cases = [("Nations", 10), ("Kinship", 25), ("UMLS", 25)][: 1 if quick else None]
    header = ["tensor", "rank", "components above 0.8", "one fit", "mean of seven", "change"]
    print_table("Held-out log loss with three splits", header, (row(*case) for case in cases))


if __name__ == "__main__":
    run(
        __doc__,
        {
            "planted": planted,
            "real": real,
            "readability": readability,
            "shared": shared,
            "averaged": averaged,
        },
    )
