"""Knowledge graphs beside PyKEEN, and recommendations beside implicit.

The peers are no dependencies: run ``pip install pykeen implicit`` first.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import tensorly_logistic as tlog
from tensorly_logistic._cells.listing import listing_of

from . import calibration
from .common import print_table, run, timed
from .isolation import isolated, peak_memory

ENDS = (0, 2)
GRAPHS = {
    "CoDEx-S": (tlog.datasets.fetch_codex_s, 256),
    "WN18RR": (tlog.datasets.fetch_wn18rr, 100),
}
_PEER_EPOCHS, _PEER_SIZE = 20, 32


def _cells(tensor: tlog.ListedTensor) -> tuple[np.ndarray, ...]:
    return tuple(listing_of(tensor).indices())


def _fit(graph: Any, rank: int, **options: Any) -> tlog.LogisticCPTensor:
    facts = tlog.from_sparse(graph.train, zeros_along=ENDS)
    return tlog.logistic_parafac(facts, rank, shared_modes=ENDS, **options)


def _ours(name: str, plain: bool = False) -> list[Any]:
    graph, rank = GRAPHS[name][0](), 64 if plain else GRAPHS[name][1]
    with peak_memory() as growth:
        seconds, model = (
            timed(tlog.logistic_parafac, graph.train, rank) if plain else timed(_fit, graph, rank)
        )
    ranks = tlog.metrics.ranking(graph.test, model, ENDS, [graph.train, graph.valid])
    return [rank, ranks.mrr, ranks.hits[10], seconds, round(growth[0])]


def accuracy(quick: bool) -> None:
    cases = [("CoDEx-S", True), ("CoDEx-S", False), ("WN18RR", False)][: 2 if quick else None]
    rows = (
        [name, "none" if plain else "both", *isolated(_ours, name, plain)] for name, plain in cases
    )
    header = ["graph", "shared_modes and zeros_along", "rank", "MRR", "hits at 10", "seconds"]
    print_table("Test facts", [*header, "peak MB"], rows)


def _pykeen(graph: Any, kind: str, n_epochs: int) -> tuple[float, float]:
    """The validation MRR, and the seconds of training alone."""
    import torch
    from pykeen.evaluation import RankBasedEvaluator
    from pykeen.models import model_resolver
    from pykeen.training import LCWATrainingLoop, SLCWATrainingLoop
    from pykeen.triples import CoreTriplesFactory

    logging.disable(logging.WARNING)
    train, valid, test = (
        torch.tensor(np.transpose(_cells(graph[s]))) for s in ("train", "valid", "test")
    )
    is_small = graph.train.shape[0] < 10_000  # then every entity can be a negative
    factory = CoreTriplesFactory(train, *graph.train.shape[:2], create_inverse_triples=is_small)
    model = model_resolver.make(
        kind,
        triples_factory=factory,
        embedding_dim=_PEER_SIZE,
        loss="crossentropy",
        regularizer="lp",
        regularizer_kwargs={"weight": 0.0},
        random_seed=0,
        entity_initializer="xavier_normal",
        relation_initializer="xavier_normal",
    )
    parts = {
        "model": model,
        "triples_factory": factory,
        "optimizer": torch.optim.Adam(model.parameters(), 0.01),
    }
    loop = (
        LCWATrainingLoop(**parts)
        if is_small
        else SLCWATrainingLoop(**parts, negative_sampler_kwargs={"num_negs_per_pos": 4})
    )
    seconds = timed(
        loop.train, factory, n_epochs, batch_size=256 if is_small else 2048, use_tqdm=False
    )[0]
    found = RankBasedEvaluator().evaluate(
        model, valid, batch_size=32, additional_filter_triples=[train, test], use_tqdm=False
    )
    return float(found.get_metric("both.realistic.mrr")), seconds


def _seconds_to_reach(graph: Any, rank: int, mrr: float) -> float:
    """On the validation facts. The time of scoring them does not count."""
    clock = {"started": time.perf_counter(), "reached": np.nan}

    def has_reached(model: tlog.LogisticCPTensor, objective: float) -> bool:
        now = time.perf_counter()
        if tlog.metrics.ranking(graph.valid, model, ENDS, [graph.train, graph.test]).mrr >= mrr:
            clock["reached"] = now - clock["started"]
        clock["started"] += time.perf_counter() - now
        return not np.isnan(clock["reached"])

    _fit(graph, rank, callback=has_reached)
    return clock["reached"]


def pykeen(quick: bool) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, (fetch, rank) in list(GRAPHS.items())[: 1 if quick else None]:
            for kind in ("ComplEx", "RESCAL"):
                mrr, seconds = _pykeen(graph := fetch(), kind, 2 if quick else _PEER_EPOCHS)
                yield [name, kind, mrr, seconds, _seconds_to_reach(graph, rank, mrr) / seconds]

    header = [
        "graph",
        "PyKEEN's model",
        "its MRR",
        "its seconds",
        "our share of that time to reach it",
    ]
    print_table("Validation facts", header, rows())


def _threshold(true: np.ndarray, false: np.ndarray) -> float:
    scores = np.unique(np.concatenate([true, false]))
    cuts = np.concatenate([[-np.inf], (scores[1:] + scores[:-1]) / 2, [np.inf]])
    right = (true[:, None] > cuts).sum(axis=0) + (false[:, None] <= cuts).sum(axis=0)
    best = cuts[right == right.max()]
    return float(best[len(best) // 2])


def _show_calibration(graph: Any, model: tlog.LogisticCPTensor) -> None:
    """The held-out facts, among the cells that the training graph does not list."""
    new = np.hstack([_cells(graph[name]) for name in ("valid", "test")])
    share = new.shape[1] / (new.shape[1] + len(_cells(graph.train)[0]))
    listed = tlog.from_sparse(graph.train, zeros_along=ENDS)
    rows = [calibration.row("unlisted", calibration.unlisted_gaps(listed, new, model, share))]
    print_table(f"Observed less predicted, with {share:.0%} unlisted", calibration.HEADER, rows)


def triples(quick: bool) -> None:
    graph = tlog.datasets.fetch_codex_s()
    model = _fit(graph, 32 if quick else 256)
    names = ("valid", "valid_negatives", "test", "test_negatives")
    scores = {name: model.logits(_cells(graph[name])) for name in names}
    relations = {name: _cells(graph[name])[1] for name in names}
    thresholds = np.full(model.shape[1], _threshold(scores["valid"], scores["valid_negatives"]))
    common = thresholds.copy()
    for r in np.union1d(relations["valid"], relations["valid_negatives"]):
        thresholds[r] = _threshold(*(scores[name][relations[name] == r] for name in names[:2]))

    def share_right(cuts: np.ndarray) -> float:
        true, false = (scores[name] > cuts[relations[name]] for name in names[2:])
        return float(np.concatenate([true, ~false]).mean())

    rows = [["one for each relation", share_right(thresholds)], ["one", share_right(common)]]
    print_table("CoDEx-S's true and false test triples", ["thresholds", "accuracy"], rows)
    if not quick:
        _show_calibration(graph, model)


def _clicks(n_users: int, n_items: int) -> Any:
    """Each user takes 5 to 60 items, by their popularity and 16 tastes."""
    rng = np.random.default_rng(0)
    users, items = (0.8 * rng.standard_normal((size, 16)) for size in (n_users, n_items))
    order = np.argsort(
        -(users @ items.T + rng.standard_normal(n_items) + rng.gumbel(size=(n_users, n_items)))
    )
    taken = np.arange(n_items) < np.exp(rng.uniform(np.log(5), np.log(60), (n_users, 1)))
    return scipy.sparse.csr_matrix((np.ones(taken.sum()), (taken.nonzero()[0], order[taken])))


def _attributes() -> Any:
    """CoDEx-S as a matrix of its heads by the pairs of a relation and a tail."""
    head, relation, tail = _cells(tlog.datasets.fetch_codex_s().train)
    pairs = np.unique([relation, tail], axis=1, return_inverse=True)[1].ravel()
    return scipy.sparse.csr_matrix((np.ones(len(head)), (head, pairs)))


def _implicit(kind: str, train: Any, rank: int) -> Any:
    import implicit
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):  # as it asks
        model = (
            implicit.als.AlternatingLeastSquares(rank, random_state=0)
            if kind == "ALS"
            else implicit.bpr.BayesianPersonalizedRanking(rank, random_state=0)
        )
        model.fit(train, show_progress=False)
    return None, [model.user_factors, model.item_factors]


def items(quick: bool) -> None:
    methods = {
        "ours": lambda x: tlog.logistic_parafac(tlog.from_sparse(x, zeros_along=1), 32),
        "ours, solver='lbfgs'": lambda x: tlog.logistic_parafac(x, 32, solver="lbfgs"),
        "implicit's ALS": lambda x: _implicit("ALS", x, 32),
        "implicit's BPR": lambda x: _implicit("BPR", x, 32),
    }

    def rows() -> Iterator[list[Any]]:
        planted = _clicks(2000 if quick else 10_000, 2000)
        for name, matrix in {"CoDEx-S's attributes": _attributes(), "planted": planted}.items():
            train, test = tlog.train_test_split(matrix)
            for method, fit in methods.items():
                seconds, model = timed(fit, train)
                ranks = tlog.metrics.ranking(test, model, 1, train)
                yield [f"{name}, {train.shape}", method, ranks.recall[10], ranks.mrr, seconds]

    print_table(
        "Matrices at rank 32", ["matrix", "method", "recall at 10", "MRR", "seconds"], rows()
    )


def _copies_seconds(copies: int) -> tuple[float, float]:
    """On disjoint copies of WN18RR: of a fit with five epochs, and of its last one."""
    train = tlog.datasets.fetch_wn18rr().train
    (head, relation, tail), (size, n_relations, _) = _cells(train), train.shape
    shifts = size * np.arange(copies)[:, None]
    cells = ((head + shifts).ravel(), np.tile(relation, copies), (tail + shifts).ravel())
    shape, times = (copies * size, n_relations, copies * size), []
    array = scipy.sparse.coo_array((np.ones(len(cells[0])), cells), shape)
    whole, _ = timed(
        tlog.logistic_parafac,
        tlog.from_sparse(array, zeros_along=ENDS),
        100,
        n_iter_max=5,
        solver="stochastic",
        l2_reg=0.1,
        shared_modes=ENDS,
        callback=lambda *_: times.append(time.perf_counter()),
    )
    return whole, times[-1] - times[-2]


def scaling(quick: bool) -> None:
    copies = 2 if quick else 10
    one, many = (isolated(_copies_seconds, count) for count in (1, copies))
    names = ("a fit of five epochs", "its last epoch")
    rows = [[name, a, b, b / a] for name, a, b in zip(names, one, many, strict=True)]
    header = ["measure", "seconds for WN18RR", f"for {copies} copies of it", "ratio"]
    print_table("A larger graph at rank 100", header, rows)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "pykeen": pykeen, "triples": triples, "items": items}
    run(__doc__, parts | {"scaling": scaling})
