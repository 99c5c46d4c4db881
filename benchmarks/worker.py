"""Fit what arrives on standard input, with whichever release is first on the path.

It uses only names that every release has, so ``release.py`` can run it against an earlier one.
"""

from __future__ import annotations

import os
import pickle
import sys
import time
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

import tensorly_logistic as tlog


def fitted(
    numba: str, name: str, tensor: np.ndarray, rank: int, options: dict[str, Any]
) -> SimpleNamespace:
    os.environ["TENSORLY_LOGISTIC_NUMBA"] = numba
    start = time.perf_counter()
    model = getattr(tlog, name)(tensor, rank, **options)
    seconds = time.perf_counter() - start
    fields = ("weights", "factors", "rank", "roles", "inclusion_probabilities")
    found = {field: getattr(model, field, None) for field in fields}
    return SimpleNamespace(**found, seconds=seconds, chances=model.probabilities())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    while sys.stdin.buffer.peek():
        pickle.dump(fitted(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
