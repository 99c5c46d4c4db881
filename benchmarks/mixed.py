"""Tables of mixed columns, and a coefficient for each species: ``python -m benchmarks.mixed``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import tensorly_logistic as tlog

from .common import print_table, run, timed
from .groups import stored

_DRAWS = {
    "bernoulli": lambda rng, x: rng.random(x.shape) < expit(x),
    "poisson": lambda rng, x: rng.poisson(np.exp(1 + x / 2)),
    "negative_binomial": lambda rng, x: rng.poisson(
        np.exp(1 + x / 2) * rng.gamma(3, 1 / 3, x.shape)
    ),
    "gaussian": lambda rng, x: x + rng.normal(size=x.shape),
    "gamma": lambda rng, x: np.exp(x / 2) * rng.gamma(4, 1 / 4, x.shape),
    "ordinal": lambda rng, x: np.searchsorted([-2, -0.5, 0.5, 2], x + rng.logistic(size=x.shape)),
}


def _chosen_families(table: Any) -> list[str]:
    names = tlog.generalized_parafac(table, 1, "auto", 0, l2_reg=1).family
    return [name if name == "bernoulli" else "quantile" for name in names]


def _tables() -> Iterator[tuple[str, np.ndarray, Any, int]]:
    """Each name, table, families and rank. The families are those that "auto" chooses."""
    if (arrays := stored("aml_clinic")) is not None:
        table = pd.DataFrame(arrays["x"].astype(float))
        yield "aml_clinic", table.to_numpy(), _chosen_families(table), 12
    diabetes = load_diabetes(as_frame=True, scaled=False).frame
    for name, table in (("anes96", sm.datasets.anes96.load_pandas().data), ("diabetes", diabetes)):
        table = table.drop(columns="logpopul", errors="ignore")  # it repeats another column
        table = table - table.min() * (table.nunique() == 2)
        yield name, table.to_numpy(float), _chosen_families(table), table.shape[1] // 2 + 1


def _errors(table: np.ndarray, families: Any, rank: int, seed: int) -> list[float]:
    test = (np.random.default_rng(seed).random(table.shape) < 0.2) & ~np.isnan(table)
    train = np.where(test, np.nan, table)
    centres, spreads = np.nanmean(train, axis=0), np.nanstd(train, axis=0)
    scores = (train - centres) / spreads
    rivals = (
        IterativeImputer(random_state=0).fit_transform(scores),
        tlog.generalized_parafac(scores, rank, "gaussian").mean(),
    )
    ours = (
        f(train, rank, families, along=1).mean()
        for f in (tlog.generalized_parafac, tlog.bayesian_parafac)
    )
    found = [*((each - centres) / spreads for each in ours), *rivals]
    return [np.mean((each - (table - centres) / spreads)[test] ** 2) for each in found]


def tables(quick: bool) -> None:
    rows = (
        [
            name,
            rank,
            *(
                f"{e:.3f}"
                for e in np.mean(
                    [_errors(x, families, rank, seed) for seed in range(1 if quick else 3)], 0
                )
            ),
        ]
        for name, x, families, rank in _tables()
    )
    header = ["table", "rank", "mixed", "Bayesian mixed", "IterativeImputer", "Gaussian z-scores"]
    print_table("Held-out squared error, in units of each column's variance", header, rows)


def _has_pattern(table: np.ndarray, families: Any, seed: int) -> bool:
    shuffled = np.random.default_rng(seed).permuted(table, axis=0)
    return "pattern" in tlog.generalized_parafac(shuffled, 3, families, along=1, ratio="auto").roles


def noise(quick: bool) -> None:
    seeds = range(2 if quick else 10)
    rows = (
        [name, len(seeds), sum(_has_pattern(table, families, seed) for seed in seeds)]
        for name, table, families, _ in _tables()
    )
    print_table("Sparse fits to shuffled columns", ["table", "fits", "with a pattern"], rows)


_SHAPES = {
    "costs, half zeros": lambda rng, size: rng.lognormal(3, 1, size) * (rng.random(size) < 0.5),
    "log-normal": lambda rng, size: rng.lognormal(0, 1.5, size),
    "rates": lambda rng, size: rng.beta(0.3, 0.6, size),
    "counts with outliers": lambda rng, size: rng.zipf(2.2, size),
    "categories": lambda rng, size: rng.choice(list("abcd"), size, p=[0.5, 0.3, 0.15, 0.05]),
}


def shapes(quick: bool) -> None:
    def n_found(draw: Any, n_rows: int, seed: int) -> int:
        table = pd.DataFrame(draw(np.random.default_rng(seed), (n_rows, 8)))
        return int(tlog.generalized_parafac(table, 3, "auto").weights.any())

    seeds, sizes = range(1 if quick else 4), (100, 400, 2000)
    rows = (
        [name, *(f"{sum(n_found(draw, n, seed) for seed in seeds)} of {len(seeds)}" for n in sizes)]
        for name, draw in _SHAPES.items()
    )
    header = ["columns", *(f"{n} rows" for n in sizes)]
    print_table("Fits of eight independent columns that keep a component", header, rows)


def _survey_scores(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    height, slopes = rng.normal(size=(300, 1)), rng.normal(0.5, 0.7, 60)
    hidden = rng.normal(size=(300, 2)) @ rng.normal(0, 0.8, (2, 60))
    seen = rng.logistic(size=hidden.shape) < rng.normal(-0.5, 1, 60) + height * slopes + hidden
    known: Any = {"covariates": {"height": height}, "varying": {"height": 1}}
    point, bayesian = (
        f(seen, 4, **known) for f in (tlog.logistic_parafac, tlog.bayesian_logistic_parafac)
    )
    alone = [LogisticRegression(C=1e4).fit(height, each).coef_.item() for each in seen.T]
    found = point.coefficients["height"], bayesian.coefficients["height"], alone
    lower, upper = bayesian.coefficient_interval(0.9)["height"]
    return [
        *(np.mean((each - slopes) ** 2) ** 0.5 for each in found),
        np.mean((lower < slopes) & (slopes < upper)),
    ]


def species(quick: bool) -> None:
    scores = np.mean([_survey_scores(seed) for seed in range(2 if quick else 12)], axis=0)
    header = ["point fit", "Bayesian fit", "a regression for each", "coverage of 90% intervals"]
    print_table("Error in 60 planted coefficients", header, [[f"{s:.3f}" for s in scores]])


def _regression_losses(train: np.ndarray, test: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Those of a logistic regression for each species."""
    x, losses = np.broadcast_to(scale(elevation.ravel())[:, None, None], train.shape[1:]), []
    for seen, new in zip(train, test, strict=True):
        fit = LogisticRegression().fit(x[np.isfinite(seen), None], seen[np.isfinite(seen)])
        logs = fit.predict_log_proba(x[np.isfinite(new), None])
        losses += list(-np.choose(new[np.isfinite(new)].astype(int), logs.T))
    return np.array(losses)


def _losses_at_new_sites(arrays: Any, seed: int) -> list[float]:
    tensor, elevation = arrays["x"].astype(float), arrays["features_1"][None, :, :1, None]
    train, test = tlog.train_test_split(tensor, hold_out=1, random_state=seed)
    known: Any = {"covariates": {"elevation": elevation}, "main_effects": True}
    models = (
        tlog.logistic_parafac(train, 6, varying={"elevation": 0}, **known),
        tlog.bayesian_logistic_parafac(train, 6, varying={"elevation": 0}, **known),
        tlog.bayesian_logistic_parafac(train, 6, **known),
    )
    ours = [tlog.metrics.log_loss(test, model) for model in models]
    return [*ours, _regression_losses(train, test, elevation).mean()]


def birds(quick: bool) -> None:
    if (arrays := stored("birds_side")) is not None:
        losses = [_losses_at_new_sites(arrays, seed) for seed in range(1 if quick else 3)]
        header = ["point fit", "Bayesian fit", "one coefficient for all", "a regression for each"]
        title = "Loss at new sites, with a coefficient for each species"
        print_table(title, header, [[f"{x:.4f}" for x in np.mean(losses, axis=0)]])


def _speed_rows() -> Iterator[list[str]]:
    for shape in ((2000, 36), (20000, 36), (500, 120)):
        rng = np.random.default_rng(0)
        predictor = rng.normal(size=(shape[0], 4)) @ rng.normal(0, 0.5, (4, shape[1]))
        alone = {name: 1.0 * draw(rng, predictor) for name, draw in _DRAWS.items()}
        families = np.resize(list(_DRAWS), shape[1]).tolist()
        table = np.column_stack([alone[name][:, j] for j, name in enumerate(families)])
        del alone["bernoulli"]
        times = {
            k: timed(tlog.generalized_parafac, x, 4, k, main_effects=[1])[0]
            for k, x in alone.items()
        }
        seconds, slowest = (
            timed(tlog.generalized_parafac, table, 4, families, along=1)[0],
            max(times, key=times.__getitem__),
        )
        yield [
            " x ".join(map(str, shape)),
            f"{seconds:.2f}",
            slowest,
            f"{seconds / times[slowest]:.2f}",
        ]


def speed(quick: bool) -> None:
    header = ["shape", "seconds", "slowest family", "ratio to that"]
    print_table("A fit with six families at rank 4", header, _speed_rows())


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (tables, noise, shapes, species, birds, speed)})
