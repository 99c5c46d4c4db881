"""Refuse fits and results that are too large. ``doc/data.rst`` states the limits for users."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path

MAX_ORDER = 24
MAX_RANK = 4096
MAX_BAYESIAN_RANK = 128  # a pass costs the square of the rank for each cell
_ALWAYS_ALLOWED_RANK = 1000  # on any shape, however few components it could use
_WORKING_COPIES = 40  # of the parameters: 24 in the quasi-Newton memory, and temporaries
_MINIBATCH_COPIES = 10
_BYTES_PER_CELL = 24  # a dense result in double precision, and its temporaries
_WITHOUT_POSTERIOR = (
    "Larger models fit with logistic_parafac or boolean_parafac, or as sparse ones with a "
    "given ratio or bound."
)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Return the machine's memory in bytes, or the container's share of it."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # as on Windows
        return 64 * 10**9
    for path in _CONTAINER_LIMITS:
        try:
            memory = min(memory, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return memory


def _check_memory(needed: int, what: str, fix: str) -> None:
    if needed > 1 << 26 and needed > (memory := available_memory()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.0f} GB, more than this machine's "
            f"{memory / 1e9:,.0f} GB. {fix}"
        )


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(f"The tensor needs at least 2 modes, but has shape {shape}. Reshape it.")
    if len(shape) > MAX_ORDER:
        raise ValueError(
            f"The tensor has {len(shape)} modes, and the limit on the order is {MAX_ORDER}. "
            "Merge some modes with reshape."
        )
    if 0 in shape:
        raise ValueError(f"The tensor is empty: it has shape {shape}.")
    if math.prod(shape) >= 2**63:
        raise ValueError(f"Shape {shape} has more than 2**63 cells. Drop or merge rare labels.")


def check_dense_result(shape: Sequence[int]) -> None:
    _check_memory(
        _BYTES_PER_CELL * math.prod(shape),
        f"A dense result of shape {tuple(shape)}",
        "Ask for some cells with indices=, or for the likeliest ones with most_probable.",
    )


def check_fit_size(
    shape: Sequence[int], rank: int, with_posterior: bool = False, by_minibatches: bool = False
) -> None:
    """Refuse a fit beyond the memory, or a rank beyond the fibres along the longest mode."""
    useful = math.prod(shape) // max(shape)
    limit = (
        MAX_BAYESIAN_RANK if with_posterior else min(MAX_RANK, max(_ALWAYS_ALLOWED_RANK, useful))
    )
    others = f" {_WITHOUT_POSTERIOR}" if with_posterior else ""
    if rank > limit:
        whose = "a fit that weighs evidence" if with_posterior else f"a tensor of shape {(*shape,)}"
        raise ValueError(
            f"rank={rank} exceeds the limit of {limit} for {whose}. Lower the rank.{others}"
        )
    per_row = rank * (rank + 3) // 2 if with_posterior else rank  # a mean and a covariance
    _check_memory(
        8 * (_MINIBATCH_COPIES if by_minibatches else _WORKING_COPIES) * sum(shape) * per_row,
        f"Fitting the {'posterior' if with_posterior else 'factors'} of shape {tuple(shape)} "
        f"at rank {rank}",
        f"Lower the rank, or drop slices that hold no data.{others}",
    )


def holds_posterior(shape: Sequence[int], rank: int) -> bool:
    """Tell whether a fit with a matrix of rank by rank for each slice is within the limits."""
    try:
        check_fit_size(shape, rank, with_posterior=True)
    except (ValueError, MemoryError):
        return False
    return True


def check_core_size(n_entries: int, n_loadings: int) -> None:
    _check_memory(
        8 * _WORKING_COPIES * (n_entries + n_loadings),
        f"Fitting a core of {n_entries:,} entries and {n_loadings:,} loadings",
        "Lower the ranks, or give long modes a factor by adding them to modes.",
    )
