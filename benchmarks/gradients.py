"""Value and gradient beside hand-written losses: ``python -m benchmarks.gradients``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import sparse
import tensorly as tl
import torch
from torch.nn import functional

import tensorly_logistic as tlog

from .common import print_table, run, timed

_RANK = 10


def _ratio(ours: Callable[[], Any], theirs: Callable[[], Any]) -> str:
    """The two take turns, and each one's median counts."""
    times = np.median([[timed(each)[0] for each in (ours, theirs)] for _ in range(45)], axis=0)
    return f"{times[0] / times[1]:.2f}"


def _case(shape: tuple[int, ...], family: str) -> tuple[np.ndarray, Any]:
    rng = np.random.default_rng(0)
    cp = np.ones(_RANK), [rng.normal(0, 0.5, (size, _RANK)) for size in shape]
    model = (
        tlog.LogisticCPTensor(cp)
        if family == "binary"
        else tlog.GeneralizedCPTensor(cp, family=family)
    )
    return rng.poisson(0.5, shape).clip(0, 1 if family == "binary" else 99).astype("float32"), model


def _in_torch(values: np.ndarray, model: Any, family: str) -> str:
    model, tensor = model.to("pytorch", dtype="float32"), torch.from_numpy(values)
    arrays = [array.requires_grad_() for array in (model.weights, *model.factors)]

    def by_hand() -> None:
        predictor = torch.einsum("r,ir,jr,kr->ijk", *arrays) + model.offset
        loss = (
            functional.binary_cross_entropy_with_logits
            if family == "binary"
            else functional.poisson_nll_loss
        )
        loss(predictor, tensor, reduction="sum").backward()

    with tl.backend_context("pytorch"):
        return _ratio(lambda: tlog.deviance(tensor, model).backward(), by_hand)


def _in_jax(values: np.ndarray, model: Any, family: str) -> str:
    model, tensor = model.to("jax", dtype="float32"), jax.numpy.asarray(values)

    def by_hand(m: Any) -> Any:
        x = jax.numpy.einsum("r,ir,jr,kr->ijk", m.weights, *m.factors) + m.offset
        return ((jax.nn.softplus(x) if family == "binary" else jax.numpy.exp(x)) - tensor * x).sum()

    steps = [jax.jit(jax.value_and_grad(f)) for f in (lambda m: tlog.deviance(tensor, m), by_hand)]
    with tl.backend_context("jax"):
        return _ratio(*(lambda step=step: jax.block_until_ready(step(model)) for step in steps))


def _speed_rows(quick: bool) -> Iterator[list[str]]:
    for family in ("binary", "poisson"):
        for shape in [(100, 100, 100)] + [(400, 200, 100)] * (not quick):
            ratios = (each(*_case(shape, family), family) for each in (_in_torch, _in_jax))
            yield [family, " x ".join(map(str, shape)), *ratios]


def speed(quick: bool) -> None:
    title = "Time of a value and its gradient at rank 10, over that of einsum and a plain loss"
    print_table(title, ["family", "shape", "PyTorch", "JAX under jit"], _speed_rows(quick))


def _saved_megabytes(size: int, n_cells: int) -> str:
    rng, saved = np.random.default_rng(0), {}
    keys = np.unique(rng.integers(size**3, size=n_cells))
    cells = np.unravel_index(keys, (size,) * 3)
    tensor = sparse.COO(cells, 1.0 * (keys % 2), (size,) * 3, fill_value=np.nan)
    factors = [torch.rand(size, _RANK, requires_grad=True) for _ in range(3)]

    def note(array: torch.Tensor) -> torch.Tensor:
        saved[array.data_ptr()] = array.nbytes
        return array

    with torch.autograd.graph.saved_tensors_hooks(note, lambda array: array):
        tlog.log_likelihood(tensor, (torch.ones(_RANK), factors)).backward()
    return f"{sum(saved.values()) / 1e6:.0f}"


def memory(quick: bool) -> None:
    rows = (
        [f"{n:,}", *(_saved_megabytes(size, n) for size in (1000, 10000))] for n in (10**5, 10**6)
    )
    header = ["listed cells", "1000 x 1000 x 1000", "10000 x 10000 x 10000"]
    print_table("Megabytes that PyTorch keeps for the gradient, at rank 10", header, rows)


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (speed, memory)})
