"""Runs every cell of the manual's table of options and solvers."""

import csv
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from scipy.stats import entropy

import tensorly_logistic as tlog
from tests.helpers import host, planted, random_mask

TABLE = list(
    csv.DictReader((Path(__file__).parents[2] / "doc/combinations.csv").read_text().splitlines())
)
TENSOR, TRUTH = planted((12, 12, 10), 2, tied=True)
MASK = random_mask(TENSOR.shape)
FEW_STARTS = {"power": {"n_init": 3}}
FITS = {
    **{
        s: partial(tlog.logistic_parafac, solver=s, l2_reg=0.5, **FEW_STARTS.get(s, {}))
        for s in ("lbfgs", "als", "power", "irls")
    },
    **{
        f"sparse {s}": partial(
            tlog.sparse_logistic_parafac,
            solver=s,
            l2_reg=0.5,
            ratio={0: 0.8},
            **FEW_STARTS.get(s, {}),
        )
        for s in ("joint", "power")
    },
    "stochastic": partial(tlog.logistic_parafac, solver="stochastic", l2_reg=0.02),
    "generalized": partial(tlog.generalized_parafac, family="binomial", trials=1, l2_reg=0.5),
    "Tucker": partial(tlog.logistic_tucker, l2_reg=0.5),
    "Bayesian": tlog.bayesian_logistic_parafac,
    "Boolean": tlog.boolean_parafac,
}
# For each option: the arguments, and what must hold of the result.
OPTIONS = {
    "mask": ({"mask": MASK, "tensor": np.where(MASK, TENSOR, 7)}, lambda m: m.shape == MASK.shape),
    "cell_weights": (
        {"cell_weights": MASK * (1 + TENSOR / 10), "tensor": np.where(MASK, TENSOR, 1 - TENSOR)},
        lambda m: np.mean((m.logits() > 0)[~MASK] == TENSOR[~MASK]) > 0.65,
    ),
    "covariates": (
        {"covariates": {"hint": TENSOR + 2 * MASK}},
        lambda m: m.coefficients["hint"] > 0,
    ),
    "varying": (
        {"covariates": {"hint": TENSOR + 2 * MASK}, "varying": {"hint": 2}},
        lambda m: m.coefficients["hint"].shape == (10,),
    ),
    "features": ({"features": {0: TRUTH[0]}}, lambda m: m.side_shares.share.max() > 0.5),
    "symmetric_modes": ({"symmetric_modes": (0, 1)}, lambda m: np.array_equal(*m.factors[:2])),
    "shared_modes": (
        {"shared_modes": (0, 1)},
        lambda m: np.array_equal(m.factors[0], m.factors[1][:, :: 1 if hasattr(m, "core") else -1]),
    ),
    "main_effects": (
        {"main_effects": [0, 2]},
        lambda m: abs(m.main_effects[2].sum()) < 1e-9 < m.main_effects[2].std(),
    ),
    "fixed_modes": (
        {"fixed_modes": [2], "init": ([20, 20], TRUTH), "n_init": 1},
        lambda m: np.allclose(m.factors[2], TRUTH[2]),
    ),
    "link": ({"link": "probit"}, lambda m: m.link == "probit"),
    "non_negative": (
        {"non_negative": [0, 2]},
        lambda m: min(m.factors[0].min(), m.factors[2].min()) == 0,
    ),
    "fused": ({"fused": {2: 1.0}}, lambda m: len(np.unique(m.factors[2][:, 0])) < 10),
    "max_logit": ({"max_logit": 3}, lambda m: np.abs(m.logits()).max() <= 3),
}
pytestmark = [
    pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::tensorly_logistic.RankLimitWarning"),
]


@pytest.mark.parametrize("solver", [name for name in TABLE[0] if name != "option"])
@pytest.mark.parametrize("row", TABLE, ids=lambda row: row["option"])
def test_every_cell_of_the_table(row, solver):
    arguments, holds = OPTIONS[row["option"]]
    if solver == "Boolean" and "init" in arguments:  # which must not be negative
        arguments = arguments | {"init": (start := FITS[solver](TENSOR, 2))}
        holds = lambda m: np.allclose(m.factors[2], start.factors[2])  # noqa: E731
    fit = partial(FITS[solver], **{"tensor": TENSOR, "rank": 2, "n_iter_max": 15} | arguments)
    if row[solver] == "no":
        with pytest.raises(
            (ValueError, TypeError), match=row["option"].replace("varying", "covariates")
        ):
            fit()
        return
    model, errors = fit(return_errors=True)
    assert holds(model)
    assert tlog.deviance(TENSOR, model) < 0.97 * 2 * TENSOR.size * entropy(
        [TENSOR.mean(), 1 - TENSOR.mean()]
    )
    assert solver in ("Bayesian", "stochastic") or np.all(np.diff(errors) <= 1e-9)


def everything_at_once(tensor):
    return tlog.sparse_logistic_parafac(
        tensor,
        1,
        init=([20], [tl.tensor(np.abs(factor[:, :1])) for factor in TRUTH]),
        mask=MASK,
        l2_reg=0.5,
        ratio=0.7,
        symmetric_modes=(0, 1),
        main_effects=True,
        link="probit",
        non_negative=[0],
        fused={2: 0.3},
        tol=1e-8,
    )


def test_all_options_combine_on_every_backend(backend):
    logits = host(everything_at_once(tl.tensor(TENSOR)).logits())
    np.testing.assert_allclose(logits, logits.transpose(1, 0, 2), atol=1e-12)
    with tl.backend_context("numpy"):
        np.testing.assert_allclose(logits, everything_at_once(TENSOR).logits(), atol=0.01)


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array, da.from_array])
def test_all_options_combine_on_every_kind_of_input(convert):
    np.testing.assert_allclose(
        *(everything_at_once(t).logits() for t in (convert(TENSOR), TENSOR)), atol=0.01
    )
