"""These custom functions of PyTorch read values under its transforms, and spare it steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor


class KnownSlope(torch.autograd.Function):
    """The value is ``total(x)``, which ``with_slope(x)`` gives sooner, with its gradient.

    So PyTorch need not keep each step of the formula. It serves the backward mode alone.
    """

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        total: Callable[[Tensor], Tensor],
        with_slope: Callable[[Tensor], tuple[Tensor, Tensor]],
    ) -> Tensor:
        value, slope = with_slope(x)
        ctx.total = total
        ctx.save_for_backward(x, slope)
        return value

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor, None, None]:
        x, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # second derivatives are wanted, and they need the steps
            (slope,) = torch.autograd.grad(ctx.total(x), x, create_graph=True)
        return incoming[0] * slope, None, None


class ToNumPy(torch.autograd.Function):
    """Under torch.func even data are wrapped, but a custom function gets their plain values."""

    @staticmethod
    def forward(tensor: Tensor) -> np.ndarray:
        return tensor.cpu().numpy()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> NoReturn:
        raise TypeError(
            "This runs in NumPy, so torch.vmap cannot map over it. Map over a model's "
            "arrays, and loop over the data."
        )
