"""What the benchmarks share."""

from __future__ import annotations

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from typing import Any
from unittest import mock

import numpy as np
import sparse

import tensorly_logistic as tlog
from tensorly_logistic._cells.sweep import SWITCH

# The paper's scenarios: shape, signal-to-noise ratios and the baseline weight.
SCENARIOS = {
    "I": ((1000, 10, 10), [3], 76),
    "II": ((1000, 10, 10), [5, 3], 76),
    "III": ((1000, 100, 10), [3], 86),
    "IV": ((1000, 100, 10), [5, 3], 86),
}
RECOVERY = {
    "RMSE": tlog.metrics.logit_rmse,
    "mean error": tlog.metrics.mean_vector_error,
    "weight error": tlog.metrics.weight_error,
    "TPR": tlog.metrics.true_positive_rate,
    "FPR": tlog.metrics.false_positive_rate,
}


def compile_kernels() -> None:
    """Meet each kernel in a small fit, so that compiling and loading it are not timed."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(np.einsum("ir,jr,kr", *rng.uniform(-1, 1, (3, 33, 2)))))
    with mock.patch.dict(os.environ, {SWITCH: os.environ.get(SWITCH, "1")}):
        for link in ("logit", "probit"):
            tlog.logistic_parafac(counts > 1, 1, 2, link=link, l2_reg=1)
        for family in ("poisson", "negative_binomial", "ordinal", "gaussian", "gamma"):
            tlog.bayesian_parafac(counts + 1, 1, family, 2)
        tlog.generalized_parafac(counts, 1, "binomial", 2, trials=counts.max(), l2_reg=1)
        tlog.generalized_parafac(counts, 1, "poisson", 2, along=0, l2_reg=1)
        for ones in (counts[0] > 2, counts > 2):
            tlog.boolean_parafac(ones, 1, 2)
            listed = tlog.from_sparse(sparse.COO.from_numpy(ones), zero_samples=100)
            tlog.logistic_parafac(listed, 1, 2, l2_reg=1)


def run(description: str, parts: dict[str, Callable[[bool], None]]) -> None:
    """A command line that runs the named parts, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="fewer draws and smaller cases")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {sorted(unknown)}")
    warnings.simplefilter("ignore")
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "tensorly"))
    print(f".. {platform.machine()}, {os.cpu_count()} cores, {versions}")
    compile_kernels()
    for name in arguments.parts or parts:
        parts[name](arguments.quick)


def draw(scenario: str, seed: int) -> Any:
    shape, snr, baseline = SCENARIOS[scenario]
    return tlog.datasets.simulate(
        shape, len(snr), snr=snr, baseline=baseline, ratio=0.2, random_state=seed
    )


def held_out_split(tensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the training cells and of the 20% that are held out."""
    test, observed = np.random.default_rng(0).random(tensor.shape) < 0.2, ~np.isnan(tensor)
    return observed & ~test, observed & test


def real_tensor(name: str) -> np.ndarray:
    loader = "load_serology" if name == "Serology" else f"fetch_{name.lower()}"
    return getattr(tlog.datasets, loader)().tensor


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def mean_and_error(values: Sequence[float], digits: int = 3) -> str:
    return (
        f"{np.mean(values):.{digits}f} ({np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f})"
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print rows as they come, in the form that the manual includes."""
    print(f"\n.. csv-table:: {title}\n   :header: {', '.join(header)}\n")
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print("   " + ", ".join(f'"{cell}"' if "," in cell else cell for cell in cells), flush=True)
