"""Covariates, exposure and weights from a table cost as much as its rows, and act as arrays do."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorly_logistic as tlog
from tensorly_logistic._util import checks as limits
from tensorly_logistic._util.listed_numbers import ListedNumbers, common_to, filled, slices_of

MODES = ["user", "item"]


def purchases(n_rows, size):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(size, size=(n_rows, 2)), columns=MODES).drop_duplicates()
    table["price"], table["days"] = rng.normal(size=len(table)), rng.uniform(1, 3, len(table))
    taste = np.prod([rng.normal(1, 0.3, size)[table[mode]] for mode in MODES], axis=0)
    return table.assign(n=rng.poisson(table.days * np.exp(taste - table.price / 2)))


def everything(table, path):
    """Return the results of a fit and of what follows it."""
    tensor, days = tlog.from_table(table, MODES, "n", covariates=["price"]), table[[*MODES, "days"]]
    model = tlog.generalized_parafac(
        tensor, 1, "poisson", exposure=days, cell_weights=days, l2_reg=5, tol=1e-7
    )
    tlog.save(model, path, with_data=True)
    model, new = tlog.load(path), table[table.user < 20]
    new_days = tlog.from_table(new, MODES, "days")
    new = tlog.from_table(new, MODES, "n", covariates=["price"])
    grown = tlog.fold_in(new, model, exposure=new_days, cell_weights=new_days)
    return [
        model.coefficients["price"],
        model.mean(at=table[MODES][:50]),
        tlog.deviance(tensor, model),
        tlog.deviance(new, grown),
        tlog.most_probable(new, grown, 3)["mean"],
    ]


def test_listed_numbers_give_what_arrays_give(tmp_path, monkeypatch):
    listed = everything(table := purchases(900, 100), tmp_path / "listed")
    monkeypatch.setattr("tensorly_logistic._io.align._SPARSEST_ARRAY", np.inf)
    for found, expected in zip(listed, everything(table, tmp_path / "dense"), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")
def test_no_array_of_all_cells_is_formed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)  # too little for 2500 x 2500
    assert everything(purchases(12000, 2500), tmp_path / "m")[0] == pytest.approx(-0.5, abs=0.05)


@given(st.integers(0, 999), st.sampled_from([np.nan, 0.0, 1.0]))
def test_operations_match_those_on_the_array(seed, absent):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 4, 3).tolist())

    def drawn():
        keys = np.flatnonzero(rng.random(shape) < rng.random())
        return ListedNumbers(shape, keys, 1.0 * rng.integers(2, size=len(keys)), absent)

    first, second, mode = drawn(), drawn(), int(rng.integers(3))
    rows, order = rng.integers(-1, shape[mode], 5), rng.permutation(3)
    for operation in (
        lambda a, b: 2 * a - b,
        filled,
        lambda a, b: a.transpose(order),
        lambda a, b: slices_of(a, rows, mode, absent),
        lambda a, b: common_to(a, (mode,)),
    ):
        found, expected = operation(first, second), operation(np.array(first), np.array(second))
        np.testing.assert_array_equal(np.asarray(found), expected)
