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

import numpy as np

import tensorly_logistic as tlog
from tensorly_logistic._kernels import jit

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
    jit.is_ready(is_forced=True)  # compiling is not timed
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
