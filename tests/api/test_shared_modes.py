import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import sparse
import tensorly as tl
import xarray as xr
from scipy.special import expit

import tensorly_logistic as tlog
from tests.helpers import cell_losses, dense, host, match, random_mask

SWAP = [1, 0, 3, 2, 4]


def directed(n=24, rank=4, others=(6,), seed=0):
    rng = np.random.default_rng(seed)
    entities, *rest = (rng.standard_normal((size, rank)) for size in (n, *others))
    factors = [entities, *rest, entities[:, np.minimum(SWAP[:rank], rank - 1)]]
    tensor = 1.0 * (rng.random([len(f) for f in factors]) < expit(dense(factors, 1.2) - 1))
    return tensor, [f / np.linalg.norm(f, axis=0) for f in factors]


TENSOR, TRUTH = directed()


def fit(tensor=TENSOR, rank=4, function=tlog.logistic_parafac, **options):
    return function(tensor, rank, shared_modes=(0, -1), **options)


def test_a_directed_truth_is_recovered_on_every_backend(backend):
    model = fit(tl.tensor(TENSOR), mask=random_mask(TENSOR.shape))
    np.testing.assert_array_equal(host(model.factors[2]), host(model.factors[0])[:, SWAP[:4]])
    assert match(model.factors, TRUTH) > 0.85
    assert tlog.degrees_of_freedom(model) == 1 + 4 * (24 + 6 - 1)


@pytest.mark.parametrize(("rank", "others"), [(2, (3,)), (3, (1,)), (3, (2, 3))])
def test_the_optimum_is_that_of_scipy(rank, others):
    tensor, swap = directed(7, rank, others)[0], [1, 0, 2][:rank]

    def objective(x):
        first, *rest = (
            f.reshape(-1, rank) for f in np.split(x[1:], rank * np.cumsum([7, *others[:-1]]))
        )
        factors = [first, *rest, first[:, swap]]
        return (
            cell_losses(tensor, x[0] + dense(factors)).sum()
            + sum(np.sum(f**2) for f in factors) / 8
        )

    model = fit(tensor, rank, l2_reg=0.25, tol=1e-12, normalize_factors=False)
    x = np.append(model.offset, np.vstack(model.factors[:-1]))
    assert objective(x) == pytest.approx(model.info.objective)
    assert scipy.optimize.minimize(objective, x).fun == pytest.approx(
        model.info.objective, rel=1e-6
    )
    again = fit(tensor, rank, l2_reg=0.25, n_iter_max=0, tol=None, init=model.normalize())
    np.testing.assert_allclose(again.logits(), model.logits(), atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"non_negative": True},
        {"main_effects": True, "link": "probit", "n_init": 2},
        {"fused": {0: 0.1}},
        {"tensor": sparse.COO(TENSOR), "rank": 5},
        *(
            {"function": tlog.sparse_logistic_parafac, **more}
            for more in (
                {},
                {"ratio": "common"},
                {"bound": {0: [20, 9, 15, 12]}},
                {"penalty": "l1", "ratio": 0.7},
            )
        ),
    ],
    ids=lambda options: ",".join(options),
)
def test_other_options_keep_the_pairs(options, tmp_path):
    seen = []
    tlog.save(
        fit(l2_reg=1, callback=lambda _, value: seen.append(value), **options), tmp_path / "m"
    )
    model = tlog.load(tmp_path / "m")
    np.testing.assert_allclose(
        model.factors[2], model.factors[0][:, SWAP[: model.rank]], atol=1e-12
    )
    assert model.info.shared_modes == [0, 2]
    if "non_negative" in options:  # which cannot describe this signed truth
        assert min(factor.min() for factor in model.factors) == 0
    else:
        assert tlog.metrics.roc_auc(TENSOR, model) > 0.75
    assert tlog.deviance(TENSOR, model) / 2 < seen[-1]
    for factor, bounds in zip(model.factors, model.info.get("bound", ()), strict=False):
        norms = (
            np.abs(factor).sum(axis=0) if "penalty" in options else np.count_nonzero(factor, axis=0)
        )
        assert bounds is None or np.all(norms <= np.add(bounds, 1e-6))


@pytest.mark.parametrize("search", ["grid", "path"])
def test_selection_finds_the_rank(search):
    found = tlog.select_model(
        TENSOR,
        [2, 4, 6],
        shared_modes=(0, 2),
        search=search,
        penalty="l0" if search == "path" else None,
    )
    assert found.best.rank == 4


@pytest.mark.parametrize("kind", ["array", "table"])
def test_a_new_entity_is_placed_by_both_of_its_roles(kind):
    names = [f"e{k:02}" for k in range(24)]
    array = xr.DataArray(TENSOR, {"h": names, "r": range(6), "t": names})
    model = fit(array[:23, :, :23], l2_reg=1, main_effects=True)
    new = TENSOR
    if kind == "table":
        facts = array.to_dataframe("x").reset_index().query("x == 1 and (h == 'e23' or t == 'e23')")
        new = tlog.from_table(facts, ["t", "r", "h"], shared=["h", "t"])
    grown = tlog.fold_in(new, model, "h")
    expected = fit(l2_reg=1, main_effects=True).probabilities()
    np.testing.assert_allclose(grown.logits()[:23, :, :23], model.logits())
    for role in (np.s_[23], np.s_[:, :, 23]):
        assert np.abs(grown.probabilities() - expected)[role].mean() < 0.03


def test_suggestions_and_clusters_know_the_entities():
    tensor = TENSOR * (1 - np.eye(24))[:, None]
    model = fit(tensor, l2_reg=1)
    top = pd.DataFrame(tlog.most_probable(tensor, model, 9999))
    assert len(top) == np.sum(tensor == 0) - 24 * 6
    np.testing.assert_array_equal(tlog.cluster_mode(model, 0, 3), tlog.cluster_mode(model, 2, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tensor": TENSOR[:, 0]}, "further mode of size 1"),
        ({"tensor": TENSOR[1:]}, "shared_modes ties modes .* differ"),
        ({"solver": "als"}, "does not support shared_modes"),
        ({"symmetric_modes": (0, 2)}, "cannot combine"),
        ({"fixed_modes": [1]}, "cannot combine"),
        ({"init": (None, [TRUTH[0], TRUTH[1], TRUTH[0]])}, "swapped in pairs"),
    ],
)
def test_what_cannot_be_shared_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
