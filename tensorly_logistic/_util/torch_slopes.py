"""Give PyTorch the slope of a sum outright, so that it need not keep each step of the formula."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class KnownSlope(torch.autograd.Function):
    """The value is ``total(x)``, which ``with_slope(x)`` gives sooner, with its gradient."""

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
        ctx.save_for_forward(slope)
        return value

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor, None, None]:
        x, slope = ctx.saved_tensors
        if torch.is_grad_enabled():  # second derivatives are wanted, and they need the steps
            (slope,) = torch.autograd.grad(ctx.total(x), x, create_graph=True)
        return incoming[0] * slope, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return (ctx.saved_tensors[0] * tangents[0]).sum()
