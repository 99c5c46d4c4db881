"""Every user's top ten, beside a bare matrix product and partition."""

from __future__ import annotations

import numpy as np
import scipy.sparse

import tensorly_logistic as tlog

from .common import print_table, run, timed


def _bare(users: np.ndarray, items: np.ndarray) -> None:
    for start in range(0, len(users), 1000):
        np.argpartition(users[start : start + 1000] @ items.T, -10, axis=1)


def top(quick: bool) -> None:
    rng, shape = np.random.default_rng(0), (10_000 if quick else 100_000, 8000)
    factors = [rng.standard_normal((size, 32)) for size in shape]
    # As after a fit, each user's known items score high: they are the best 20 of a random 200.
    offered = rng.integers(shape[1], size=(shape[0], 200))
    scores = np.array(
        [factors[1][row] @ user for row, user in zip(offered, factors[0], strict=True)]
    )
    items = np.take_along_axis(offered, np.argsort(scores)[:, -20:], axis=1).ravel()
    known = scipy.sparse.coo_array(
        (np.ones(len(items), bool), (np.arange(shape[0]).repeat(20), items)), shape
    )
    bare = timed(_bare, *factors)[0]
    ours = timed(tlog.most_probable, known, (None, factors), 10, per=0)[0]
    header = ["users", "items", "rank", "seconds", "time vs a bare product and partition"]
    print_table("Ten unknown items for every user", header, [[*shape, 32, ours, ours / bare]])


if __name__ == "__main__":
    run(__doc__, {"top": top})
