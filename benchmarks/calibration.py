"""Whether the stochastic fit's probabilities can be taken as they are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit

import tensorly_logistic as tlog
from tensorly_logistic._cells.listed import listed_observations
from tensorly_logistic._cells.listing import listing_of
from tensorly_logistic._evaluation.criteria import predictions_for
from tensorly_logistic._families.base import ZERO

from .common import held_out_split, print_table, real_tensor, run

_ENOUGH = 100  # cells in a decile, whose rate then has a standard error of 0.05 at most
HEADER = ["cells", *(f"{k / 10:g} to {(k + 1) / 10:g}" for k in range(10))]


def _deciles(chances: np.ndarray) -> np.ndarray:
    return np.minimum(chances * 10, 9).astype(int)


def gaps(tensor: Any, model: Any, mask: Any = None) -> np.ndarray:
    """By decile of the predicted probability, the observed rate less that; NaN if cells are few."""
    found = predictions_for(tensor, model, mask)
    chances = expit(found.log_odds)
    decile = _deciles(chances)
    totals, errors = (np.bincount(decile, found.weights * v, 10) for v in (1, found.ones - chances))
    return np.where(np.bincount(decile, minlength=10) >= _ENOUGH, errors / totals.clip(1), np.nan)


def unlisted_gaps(
    listed: tlog.ListedTensor, hidden: np.ndarray, model: Any, share: float
) -> np.ndarray:
    """The same among the zeros of a graph, of which the cells ``hidden`` are facts."""
    hidden = hidden[:, listing_of(listed).values_at(hidden) == 0]
    errors = np.bincount(
        _deciles(model.unlisted_probabilities(share, tuple(hidden))), minlength=10
    ).astype(float)
    totals = np.zeros(10)
    for batch in listed_observations(listing_of(listed)).batches():
        chances = model.unlisted_probabilities(share, tuple(batch.indices))[batch.codes == ZERO]
        totals += np.bincount(_deciles(chances), minlength=10)
        errors -= np.bincount(_deciles(chances), chances, 10)
    return np.where(totals >= _ENOUGH, errors / totals.clip(1), np.nan)


def row(name: str, by_decile: np.ndarray) -> list[str]:
    return [name, *("" if np.isnan(gap) else f"{gap:+.2f}" for gap in by_decile)]


def cells(quick: bool) -> None:
    planted = tlog.datasets.simulate((400, 300, 10), 12, weights=1100, offset=-6, random_state=5)
    cases = [("planted", planted.tensor, 24), ("Kinship", real_tensor("Kinship"), 32)]
    rows = []
    for name, tensor, rank in [*cases, ("UMLS", real_tensor("UMLS"), 32)]:
        train, test = held_out_split(tensor)
        model = tlog.logistic_parafac(tensor, rank, mask=train, solver="stochastic")
        rows.append(row(name, gaps(tensor, model, test)))
    print_table("Observed less predicted, in a fifth of the cells held out", HEADER, rows)


def _graphs(quick: bool) -> Iterator[tuple[str, Any, int, dict[str, Any]]]:
    """Each with all its facts, a rank and options. Relations are mode 1."""
    for name, weight, offset in (("planted", 1500, -7), ("planted, weak", 700, -6)):
        data = tlog.datasets.simulate(
            (400, 10, 400), 8, weights=weight, offset=offset, random_state=7
        )
        yield name, scipy.sparse.coo_array(data.tensor), 16, {}
    shared = {"shared_modes": (0, 2)}
    for name in ("Kinship", "UMLS"):
        yield name, scipy.sparse.coo_array(real_tensor(name).transpose(0, 2, 1) == 1), 32, shared
    if not quick:
        graph = tlog.datasets.fetch_codex_s()
        facts = np.hstack([listing_of(graph[s]).indices() for s in ("train", "valid", "test")])
        ones = (np.ones(facts.shape[1]), tuple(facts))
        yield "CoDEx-S", scipy.sparse.coo_array(ones, graph.train.shape), 64, shared


def _with_hidden(facts: Any, share: float, rank: int, options: dict[str, Any]) -> str:
    """The worst gap among the zeros of the listed facts' fibres, and the share's estimate."""
    coords, is_hidden = np.array(facts.coords), np.random.default_rng(2).random(facts.nnz) < share
    kept = (np.ones(np.sum(~is_hidden)), tuple(coords[:, ~is_hidden]))
    listed = tlog.from_sparse(scipy.sparse.coo_array(kept, facts.shape), zeros_along=(0, 2))
    model = tlog.logistic_parafac(listed, rank, solver="stochastic", **options)
    found = unlisted_gaps(listed, coords[:, is_hidden], model, share)
    worst, estimate = found[np.nanargmax(np.abs(found))], model.info.unlisted_share
    return f"{worst:+.2f} ({'none' if estimate is None else format(estimate, '.1%')})"


def unlisted(quick: bool) -> None:
    shares = (0, 0.03, 0.1, 0.2, 0.5)
    rows = (
        [name, *(_with_hidden(facts, share, rank, options) for share in shares)]
        for name, facts, rank, options in _graphs(quick)
    )
    title = "Unlisted facts: the worst decile's observed less predicted (and the estimated share)"
    print_table(title, ["graph", *(f"{share:.0%} hidden" for share in shares)], rows)


if __name__ == "__main__":
    run(__doc__, {"cells": cells, "unlisted": unlisted})
