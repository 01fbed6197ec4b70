"""Handing a gradient that is known in closed form to autograd."""

from typing import Any

import torch
from torch import Tensor


def takes_gradients(tensor: Tensor) -> bool:
    """Whether autograd follows it, in which case no result may be written into a reused buffer."""
    return tensor.requires_grad and torch.is_grad_enabled()


def with_gradients(value: Tensor, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The scalar `value`, whose derivative with respect to each pair's first tensor is its second."""
    inputs, gradients = zip(*pairs, strict=True)
    return _KnownGradients.apply(value, gradients, *inputs)


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: tuple[Tensor, ...], *inputs: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(upstream[0] * gradient for gradient in ctx.gradients)
