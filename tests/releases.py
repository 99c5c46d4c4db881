"""Record what a release offers and stores, so that later ones can be held to it.

Run it with the release's own package first on the path::

    python tests/releases.py 4

It writes the public signatures to ``tests/data/interface_4.json``, a pickle of fitted estimators
with their answers, a file for each of their models and for a fold-in to it, and a pickle of the
other results.
"""

import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tensorly_logistic as tlog

DATA = Path(__file__).parent / "data"
NAMES = [f"e{k}" for k in range(12)]


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a warning class, or a member of a built-in type
        return []
    return [[p.name, p.kind.name, p.default is p.empty] for p in parameters]


def interface():
    """Return by public name the arguments, each with its kind and whether it is required."""
    found, modules = {}, [("", tlog)]
    for prefix, module in modules:
        for name in module.__all__:
            if inspect.ismodule(item := getattr(module, name)):
                modules.append((f"{name}.", item))
                continue
            found[prefix + name] = _arguments(item)
            members = inspect.getmembers(item) if inspect.isclass(item) else ()
            for key, member in (pair for pair in members if not pair[0].startswith("_")):
                found[f"{prefix}{name}.{key}"] = _arguments(member) if callable(member) else []
    return found


def cases():
    """Yield a name, an estimator, its tensor, and what a fold-in along "a" is told."""
    rng = np.random.default_rng(3)
    a, b, c = rng.normal(size=(12, 2)), rng.normal(size=(12, 2)), rng.uniform(0.8, 1.4, (5, 2))
    coords = {"a": NAMES, "b": NAMES, "c": np.arange(5)}
    predictor = 2 * np.einsum("ir,jr,kr->ijk", a, b, c)
    ones = xr.DataArray(1.0 * (rng.logistic(size=predictor.shape) < predictor), coords)
    ones = ones.where(rng.random(ones.shape) < np.linspace(0.3, 1, 12)[:, None, None])
    counts = xr.DataArray(1.0 * rng.poisson(np.exp(predictor.clip(-6, 6) / 3)), coords)
    dose = {"covariates": {"dose": xr.DataArray(rng.normal(size=(12, 5)), dims=["a", "c"])}}
    table = pd.DataFrame({"size": a[:, 0], "kind": np.where(a[:, 1] > 0, "x", "y")}, NAMES)
    known = {"features": {"a": table}} | dose
    yield "pooled", tlog.LogisticCP(2, main_effects=True), ones, {}
    yield "stochastic", tlog.LogisticCP(2, 24, solver="stochastic", tol=None), ones.fillna(0), {}
    yield "sparse", tlog.SparseLogisticCP(2), ones, {}
    yield "slabs", tlog.BayesianLogisticCP(3, prior="spike_slab"), ones, {}
    yield "side", tlog.BayesianCP(3, "poisson", positions=["c"], **known), counts, known
    yield "tucker", tlog.LogisticTucker(2, modes=(1, 2)), ones, {}
    yield "counts", tlog.GeneralizedCP(2, "negative_binomial", **dose), counts, dose
    yield "bounded", tlog.SparseLogisticCP(2, bound={"b": 6}, fused={"c": 0.1}), ones, {}
    yield "varying", tlog.LogisticCP(2, varying={"dose": "c"}, **dose), ones, dose
    yield "normal", tlog.BayesianLogisticCP(3, main_effects=True), ones, {}
    yield "ordinal", tlog.GeneralizedCP(2, "ordinal"), counts.clip(0, 3), {}
    yield "shares", tlog.GeneralizedCP(2, "multinomial", along="c"), counts, {}
    mix = ["bernoulli", "poisson", "gaussian", "gamma", "ordinal"]
    layers = [ones[..., 0], counts[..., 1], predictor[..., 2] + rng.normal(size=(12, 12))]
    layers += [counts[..., 3] + rng.random((12, 12)), counts[..., 4].clip(0, 2)]
    mixed = xr.DataArray(np.stack(layers, axis=-1), coords)
    yield "mixed", tlog.GeneralizedCP(2, mix, along="c"), mixed, {}
    yield "mixed_posterior", tlog.BayesianCP(3, mix, along="c"), mixed, {}
    yield from _cases_with_members(rng)


def _cases_with_members(rng):
    """Two teams meet among themselves, and slices differ in how busy they are."""
    names, team = [f"e{k}" for k in range(30)], np.arange(30) % 3
    coords = {"a": names, "b": names, "c": np.arange(5)}
    are_mates = ((team[:, None] == team) & (team < 2))[..., None]
    busy = rng.normal(0, 0.8, 30)
    logits = 4 * are_mates - 2.5 + sum(np.ix_(busy, busy, rng.normal(0, 0.8, 5)))
    ties = xr.DataArray(1.0 * (rng.logistic(size=logits.shape) < logits), coords)
    mutual = ties.copy(data=np.maximum(ties.data, ties.data.swapaxes(0, 1)))
    counts = ties.copy(data=1.0 * rng.poisson(np.exp(logits / 2)))
    yield "level", tlog.SparseLogisticCP(4), ties, {}
    yield "level_slabs", tlog.BayesianLogisticCP(4, prior="spike_slab"), ties, {}
    yield "level_counts", tlog.GeneralizedCP(4, "poisson", ratio="auto"), counts, {}
    yield "boolean", tlog.BooleanCP(3), ties, {}
    yield "boolean_bare", tlog.BooleanCP(3, background=False), ties, {}
    yield "boolean_symmetric", tlog.BooleanCP(3, symmetric_modes=(0, 1)), mutual, {}
    yield "boolean_shared", tlog.BooleanCP(4, shared_modes=(0, 1)), ties, {}


def results():
    """Yield the other things that users get and may pickle, each with a way to make it."""
    _, estimator, ones, _ = next(cases())
    model, dense = estimator.fit_transform(ones), ones.fillna(0)
    rows = dense.to_dataframe("y").reset_index().assign(dose=np.arange(dense.size) % 7)
    facts = rows[rows.y == 1]
    yield "explained", lambda: tlog.explained_deviance(ones, model)
    yield "summary", model.summary
    yield "coclusters", lambda: tlog.coclusters(model)
    yield "selection", lambda: tlog.select_model(ones, [1, 2], l2_reg=1)
    yield "validation", lambda: tlog.cross_validate(ones, tlog.LogisticCP(1, l2_reg=1), n_folds=2)
    yield "stability", lambda: tlog.stability(ones, tlog.LogisticCP(1, l2_reg=1), n_splits=1)
    yield "ranking", lambda: tlog.metrics.ranking(dense, model, "b")
    yield "top", lambda: tlog.most_probable(ones, model, 3)
    yield "similar", lambda: tlog.similar(model, "a")
    yield "data set", lambda: tlog.datasets.simulate((6, 5, 4), 1, weights=9, random_state=0)
    yield "facts", lambda: tlog.from_table(facts, list("abc"))
    yield "fibres", lambda: tlog.from_table(facts, list("abc"), zeros_along="b")
    yield "cells", lambda: tlog.from_table(rows, list("abc"), "y", covariates=["dose"])
    yield "amounts", lambda: tlog.from_table(rows, list("abc"), "dose")
    yield "training part", lambda: tlog.train_test_split(tlog.from_table(facts, list("abc")))[0]
    sampled = lambda: tlog.from_table(facts, list("abc"), zero_samples=100)  # noqa: E731
    yield "estimate", lambda: tlog.deviance(sampled(), model)


def store_results(version):
    made = {name: make() for name, make in results()}
    stored = {"objects": made, "texts": {name: repr(each) for name, each in made.items()}}
    (DATA / f"version_{version}_results.pickle").write_bytes(pickle.dumps(stored, protocol=4))


def means(model):
    return np.asarray(model.mean() if hasattr(model, "mean") else model.probabilities())


def answers(model, tensor, known):
    """Return what users would ask of a stored model."""
    return {
        "means": means(model),
        "bic": tlog.bic(tensor, model),
        "new slices": means(tlog.fold_in(tensor, model, "a", **known)),
    }


def store(version):
    stored = {}
    for name, estimator, tensor, known in cases():
        fitted = estimator.fit_transform(tensor)
        folded = tlog.fold_in(tensor, fitted, "a", **known)
        tlog.save(fitted, DATA / f"version_{version}_{name}.npz")
        tlog.save(folded, DATA / f"version_{version}_folded_{name}.npz")
        stored[name] = {
            "estimator": estimator,
            "folded": folded,
            "tensor": tensor.data,
            "roles": getattr(fitted, "roles", None),
            "answers": [answers(model, tensor, known) for model in (fitted, folded)],
        }
        estimator.set_params(**dict.fromkeys(known))  # so that loading needs no pandas of that day
    (DATA / f"version_{version}.pickle").write_bytes(pickle.dumps(stored, protocol=4))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in interface().items())
    (DATA / f"interface_{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    store(sys.argv[1])
    store_results(sys.argv[1])
