"""Other ways to fit a logistic CP model. Each returns the fitted log-odds, lazily."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
import tensorly as tl
from threadpoolctl import threadpool_limits

import tensorly_logistic as tlog

Fitted = Callable[[], np.ndarray]  # building the tensor is no part of the timed fit
_MOST_ITERATIONS = 1000
_RELATIVE_GAIN = 1e-6  # about what float32 can resolve


def _cp(factors: list[Any]) -> Any:
    """A CP tensor by one matrix product, in any framework."""
    merged = factors[1]
    for factor in factors[2:]:
        merged = (merged[:, None, :] * factor[None, :, :]).reshape(-1, factor.shape[1])
    return (factors[0] @ merged.T).reshape([len(factor) for factor in factors])


def ours(backend: str, tensor: np.ndarray, mask: Any, rank: int, seed: int) -> Fitted:
    with tl.backend_context(backend):
        given = tensor if backend == "numpy" else tl.tensor(tensor.astype("float32"))
        model = tlog.logistic_parafac(given, rank, mask=mask, random_state=seed)
    return lambda: np.asarray(model.logits(), float)


def pyttb(tensor: np.ndarray, mask: Any, rank: int, seed: int) -> Fitted:
    import pyttb as ttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)
    np.random.seed(seed)
    weights = None if mask is None else ttb.tensor(mask.astype(float))
    model = ttb.gcp_opt(
        ttb.tensor(tensor), rank, Objectives.BERNOULLI_LOGIT, LBFGSB(), mask=weights, printitn=0
    )[0]
    return model.double


def tensorly_gcp(tensor: np.ndarray, mask: Any, rank: int, seed: int) -> Fitted:
    from tlgcp import generalized_parafac

    model = generalized_parafac(
        tensor, rank, _MOST_ITERATIONS, mask=mask, random_state=seed, loss="bernoulli_logit"
    )
    return lambda: tl.cp_to_tensor(model)


def _lbfgs(
    evaluate: Callable[[np.ndarray], tuple[Any, Any]], shape: tuple[int, ...], rank: int, seed: int
) -> Fitted:
    """SciPy drives both autograd fits: torch.optim.LBFGS has no relative tolerance."""

    def in_double(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(flat.astype("float32"))
        return float(value), np.asarray(gradient, float)

    start = 0.3 * np.random.default_rng(seed).standard_normal(sum(shape) * rank)
    options = {"maxiter": _MOST_ITERATIONS, "ftol": _RELATIVE_GAIN}
    found = scipy.optimize.minimize(in_double, start, jac=True, method="L-BFGS-B", options=options)
    return lambda: _cp(np.split(found.x.reshape(-1, rank), np.cumsum(shape)[:-1]))


def torch_autograd(tensor: np.ndarray, mask: Any, rank: int, seed: int) -> Fitted:
    import torch

    data = torch.from_numpy(tensor.astype("float32"))
    weights = None if mask is None else torch.from_numpy(mask.astype("float32"))

    def evaluate(flat: np.ndarray) -> tuple[Any, Any]:
        leaf = torch.from_numpy(flat).requires_grad_()
        logits = _cp(leaf.reshape(-1, rank).split(tensor.shape))
        loss = torch.nn.functional.binary_cross_entropy_with_logits(
            logits, data, weights, reduction="sum"
        )
        loss.backward()
        return loss.item(), leaf.grad.numpy()

    with threadpool_limits(1, user_api="blas"):  # SciPy's threads would only slow PyTorch's
        return _lbfgs(evaluate, tensor.shape, rank, seed)


@cache
def _jax_objective(shape: tuple[int, ...]) -> Any:
    import jax

    def loss(flat: Any, data: Any, weights: Any) -> Any:
        logits = _cp(jax.numpy.split(flat.reshape(sum(shape), -1), np.cumsum(shape)[:-1]))
        cells = jax.nn.softplus(logits) - data * logits
        return (cells if weights is None else cells * weights).sum()

    return jax.jit(jax.value_and_grad(loss))


def jax_autograd(tensor: np.ndarray, mask: Any, rank: int, seed: int) -> Fitted:
    import jax.numpy as jnp

    data, weights = (
        jnp.asarray(tensor, "float32"),
        None if mask is None else jnp.asarray(mask, "float32"),
    )
    objective = _jax_objective(tensor.shape)
    return _lbfgs(lambda flat: objective(flat, data, weights), tensor.shape, rank, seed)
