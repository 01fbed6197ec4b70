"""The model as a torch.nn.Module, for use inside a larger graph."""

import torch
from torch import Tensor, nn

from vkoga2l.model.network import Network
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.warp import Warp


class SurrogateModule(nn.Module):
    """Maps encoded inputs (…, d) to targets (…, q), both in the user's units. Its tensors are buffers."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self._kernel, self._scaling = network.kernel, network.scaling.kind
        warp = network.embedding.warp
        buffers = {
            "input_shift": network.scaling.shift,
            "input_factor": network.scaling.factor,
            "warp_knots": warp.knots if warp else None,
            "warp_slopes": warp.slopes if warp else None,
            "matrix": network.embedding.matrix,
            "centers": network.centers,
            "coefficients": network.coefficients * network.target_scale,
            "target_shift": network.target_shift,
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, None if tensor is None else tensor.clone())

    def forward(self, x: Tensor) -> Tensor:
        held = dict(self.named_buffers())
        if x.shape[-1] != len(held["input_shift"]):
            raise ValueError(f"the model takes {len(held['input_shift'])} encoded inputs, not {x.shape[-1]}")
        scaling = Scaling(self._scaling, held["input_shift"], held["input_factor"])
        warp = Warp(held["warp_knots"], held["warp_slopes"]) if "warp_knots" in held else None
        z = Embedding(held["matrix"], warp)(scaling(x.reshape(-1, x.shape[-1]).to(held["matrix"].dtype)))
        if self._kernel.has_cusp:
            squared = (z[:, None] - held["centers"]).square().sum(-1)
        else:
            squared = (
                z.square().sum(1, keepdim=True) + held["centers"].square().sum(1) - 2 * z @ held["centers"].T
            )
        y = torch.addmm(held["target_shift"], self._kernel(squared), held["coefficients"])
        return y.reshape(*x.shape[:-1], y.shape[1]).to(x.dtype if x.is_floating_point() else y.dtype)
