"""Hold a change that should alter no result to the results before it.

The first command records the seeded fits of every kind of model, and the second compares::

    python -m tests.unchanged record build/before.npz
    python -m tests.unchanged compare build/before.npz
"""

import sys
import warnings

import numpy as np
import sparse
from sklearn.base import clone

import tensorly_logistic as tlog
from tests import releases
from tests.helpers import planted
from tests.laws.kinds import KINDS
from tests.laws.test_laws import MASK, fold, means

ROUNDING = 1e-7


def further_cases():
    """Yield the searches and solvers that the laws' small, clear tensors do not call for."""
    weak = planted((30, 24, 12), 4)[0]
    yield "rival optima", tlog.LogisticCP(2), weak
    yield "spare rank", tlog.LogisticCP(6), weak
    yield "given ratio", tlog.SparseLogisticCP(3, ratio=0.4), weak
    yield "l1", tlog.SparseLogisticCP(2, ratio=0.7, penalty="l1"), weak
    yield "common ratio", tlog.SparseLogisticCP(2, ratio="common"), weak
    yield "regrown", tlog.LogisticTucker(2), weak
    yield "fixed", tlog.LogisticCP(2, fixed_modes=[1], normalize_factors=False), weak
    for solver in ("als", "power", "irls"):
        yield solver, tlog.LogisticCP(2, 20, solver=solver, l2_reg=1), weak
    yield "listed", tlog.LogisticCP(2), sparse.COO.from_numpy(weak)
    yield "pilot", tlog.LogisticCP(1), planted((40000, 6, 5), 1)[0]
    rng = np.random.default_rng(0)
    parts = [rng.random((size, 4)) < 0.25 for size in (90, 40)]
    overlapping = rng.poisson(0.05 + 1.0 * parts[0] @ parts[1].T) > 0
    yield "Boolean search", tlog.BooleanCP(5), overlapping
    yield "sparse search", tlog.SparseLogisticCP(5), overlapping


def models():
    for name, kind in KINDS.items():
        tensor = kind.tensor.where(MASK)
        yield name, (model := kind.by_default().fit_transform(tensor))
        yield f"{name}, folded", fold(kind, tensor, model)
    for name, estimator, tensor, known in releases.cases():
        yield f"stored {name}", (model := clone(estimator).fit_transform(tensor))
        yield f"stored {name}, folded", tlog.fold_in(tensor, model, "a", **known)
    for name, estimator, tensor in further_cases():
        yield name, estimator.fit_transform(tensor)


def outputs():
    for name, model in models():
        yield f"{name}: means", means(model)
        yield f"{name}: objective", np.array(model.info.get("objective", 0.0))
        if chances := getattr(model, "inclusion_probabilities", None):
            yield f"{name}: chances", np.vstack(chances)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    action, path = sys.argv[1:]
    if action == "record":
        np.savez(path, **dict(outputs()))
        sys.exit()
    before, n_changed = np.load(path), 0
    for name, found in (pair for pair in outputs() if pair[0] in before):
        is_alike = found.shape == before[name].shape
        gap = np.max(abs(found - before[name]) / (1 + abs(found))) if is_alike else np.inf
        if not gap < ROUNDING:
            print(f"{name} has changed by {gap:.1e}")
            n_changed += 1
    sys.exit(n_changed > 0)
