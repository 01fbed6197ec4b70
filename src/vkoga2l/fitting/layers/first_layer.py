"""What the built-in first layers add to the contract of a user's."""

from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.networks import UserNetwork, frozen_copy


class FirstLayer(nn.Module):
    """It has a matrix `A`, and a trained form that the model file and the exports can express."""

    structure = "full"  # That of A.

    @property
    def A(self) -> Tensor:
        """The last matrix. It takes gradients."""
        raise NotImplementedError

    def embedding(self) -> Embedding:
        """The layer as plain tensors."""
        raise NotImplementedError

    def forward(self, u: Tensor) -> Tensor:
        return self.embedding()(u)


def embedded(layer: nn.Module, u: Tensor) -> Tensor:
    """z in float64, from scaled inputs (…, d). A user's `layer` gets them in the type of its weights."""
    rows = u.flatten(0, -2)
    z = (
        layer(rows)
        if isinstance(layer, FirstLayer)
        else layer(rows.to(next(layer.parameters(), u).dtype)).to(u.dtype)
    )
    return z.unflatten(0, u.shape[:-1])


@torch.no_grad()
def trained_form(layer: nn.Module, u: Tensor) -> Embedding:
    """A copy of any first layer on the device of the scaled inputs u, cut off from autograd."""
    if isinstance(layer, FirstLayer):
        return layer.embedding().detached(u.device)
    module = frozen_copy(layer, u.device)
    width = module(u[:2]).shape[1]
    return Embedding(
        width**0.5 * torch.eye(width, dtype=u.dtype, device=u.device), network=UserNetwork(module, width)
    )


class ReadableTensor(Tensor):
    """A tensor that takes gradients and that NumPy may still read, as it may what is computed from it."""

    def numpy(self, *, force: bool = False) -> Any:
        return self.detach().numpy(force=force)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            return _readable(func(*args, **(kwargs or {})))


class ReadableParameter(ReadableTensor, nn.Parameter):
    def __reduce_ex__(self, protocol: Any) -> Any:
        return ReadableParameter, (self.data, self.requires_grad)


def _readable(result: Any) -> Any:
    """Only what has gradients is marked, so that optimizers and checkpoints hold plain tensors."""
    if type(result) is Tensor and result.requires_grad:
        return result.as_subclass(ReadableTensor)
    if isinstance(result, tuple) and not isinstance(result, torch.Size):
        return type(result)([_readable(part) for part in result])
    return result
