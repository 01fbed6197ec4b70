"""The deep first layer: z = A σ(… W₂ σ(W₁ σ(u))) / √b, where each σ is a learned function of one number."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vkoga2l.fitting.layers.first_layer import FirstLayer
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.networks import REACH, SHARPNESS, TAIL, Activation, DeepNetwork, bump_places
from vkoga2l.settings.fit import DeepSettings

# The deviation of a random unit at the start, for inputs of deviation one.
_FIRST_WEIGHTS = 0.3
# The decay of all weights and heights, relative to that of the fastest ripple in an activation.
_PLAIN_DECAY = 0.015


class TrainableNetwork(nn.Module):
    """A DeepNetwork as parameters in float32. Each of the `weights` is (outputs, inputs)."""

    def __init__(self, heights: Iterable[Tensor], weights: Iterable[Tensor]) -> None:
        super().__init__()
        self.heights, self.weights = (
            nn.ParameterList([one.float().contiguous() for one in tensors]) for tensors in (heights, weights)
        )

    @classmethod
    def of(cls, network: DeepNetwork) -> "TrainableNetwork":
        return cls((one.heights for one in network.activations), (one.T for one in network.weights))

    def forward(self, u: Tensor) -> Tensor:
        parameters = list(self.parameters())
        return _Network.apply(u.to(parameters[0].dtype), *parameters).to(u.dtype)

    @torch.no_grad()
    def decay_(self, share: float) -> None:
        """Shrink the weights a little, and take this `share` of the fastest ripple out of each activation.

        The second is a gradient step on the squared second differences of the heights.
        """
        bends = torch.eye(self.heights[0].shape[1]).to(self.heights[0]).diff(n=2, dim=0)
        smoothing = bends.T @ bends * (share / 16)
        for heights in self.heights:
            heights.sub_(heights @ smoothing)
        torch._foreach_mul_(list(self.parameters()), 1 - _PLAIN_DECAY * share)

    def trained(self) -> DeepNetwork:
        """A copy in float64, cut off from autograd."""
        activations = tuple(Activation(heights.detach().double()) for heights in self.heights)
        return DeepNetwork(activations, tuple(one.detach().double().T.contiguous() for one in self.weights))


class DeepLayer(FirstLayer):
    """Its first outputs start as the linear layer `matrix`."""

    def __init__(self, matrix: Tensor, settings: DeepSettings, seed: int) -> None:
        super().__init__()
        generator, (rank, inputs) = np.random.default_rng([seed, 6]), matrix.shape
        self.outputs = max(settings.outputs, rank)
        widths, weights = [inputs, *[max(settings.width, self.outputs)] * settings.depth, self.outputs], []
        for before, after in pairwise(widths):
            weights.append(
                matrix.new_tensor(generator.normal(0, _FIRST_WEIGHTS / before**0.5, (after, before)))
            )
            # The first units carry the linear layer through, and the others start at random.
            weights[-1][:rank] = torch.eye(rank, before, dtype=matrix.dtype, device=matrix.device)
        weights[0][:rank] = matrix * (rank / inputs) ** 0.5
        self.network = TrainableNetwork(
            (matrix.new_zeros(width, settings.bumps) for width in widths[:-1]), weights
        )

    @property
    def A(self) -> Tensor:
        return self.network.weights[-1]

    def forward(self, u: Tensor) -> Tensor:
        return self.network(u) / self.outputs**0.5

    def embedding(self) -> Embedding:
        identity = torch.eye(self.outputs, dtype=torch.float64, device=self.A.device)
        return Embedding(identity, network=self.network.trained())


class _Network(torch.autograd.Function):
    """The same as a DeepNetwork, with its gradient in closed form. The rows are on the last axis."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, *parameters: Tensor) -> Tensor:
        t, depth, ctx.steps = u.T.contiguous(), len(parameters) // 2, []
        count = parameters[0].shape[1]
        numbers = torch.arange(count, dtype=u.dtype, device=u.device)
        per_unit = (count - 1) / (2 * REACH)
        for heights, weights in zip(parameters[:depth], parameters[depth:], strict=True):
            s = bump_places(t, count)
            # The limit keeps the bumps from becoming denormal numbers, which are slow.
            bumps = (s[:, None] - numbers[:, None]).square_().clamp_(max=TAIL**2)
            bumps = bumps.mul_(-SHARPNESS * math.log2(math.e)).exp2_()
            total, moment = torch.bmm(torch.stack([heights, heights * numbers], 1), bumps).unbind(1)
            slope = torch.addcmul(moment, s, total, value=-1).mul_(2 * SHARPNESS * per_unit).add_(1)
            ctx.steps.append((bumps, slope, activated := t + total, weights))
            t = weights @ activated
        return t.T

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        by_t, by_heights, by_weights = upstream[0].T, [], []
        for bumps, slope, activated, weights in reversed(ctx.steps):
            by_weights.append(by_t @ activated.T)
            by_activated = weights.T @ by_t
            by_heights.append(torch.bmm(by_activated[:, None], bumps.mT)[:, 0])
            by_t = by_activated.mul_(slope)
        return by_t.T, *reversed(by_heights), *reversed(by_weights)
