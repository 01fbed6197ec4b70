"""The deep first layer: z = A σ(… W₂ σ(W₁ σ(u))) / √b, where each σ is a learned function of one number."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from vkoga2l.fitting.layers.first_layer import FirstLayer
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.networks import REACH, SHARPNESS, TAIL, Activation, DeepNetwork, bump_places
from vkoga2l.settings.fit import DeepSettings


class DeepLayer(FirstLayer):
    """It starts as the linear layer `matrix`, and trains in float32."""

    def __init__(self, matrix: Tensor, settings: DeepSettings, seed: int) -> None:
        super().__init__()
        generator, (rank, inputs) = np.random.default_rng([seed, 6]), matrix.shape
        widths = [inputs, *[max(settings.width, rank)] * settings.depth, rank]
        self.weights, self.heights = nn.ParameterList(), nn.ParameterList()
        for number, (before, after) in enumerate(pairwise(widths)):
            weights = matrix.new_tensor(generator.normal(0, before**-0.5, (after, before)))
            # The first units carry the linear layer through, and the others start at random.
            weights[:rank] = (
                matrix * (rank / inputs) ** 0.5 if number == 0 else torch.eye(rank, before).to(matrix)
            )
            self.weights.append(weights.float())
            self.heights.append(matrix.new_zeros(before, settings.bumps).float())

    @property
    def A(self) -> Tensor:
        return self.weights[-1]

    def forward(self, u: Tensor) -> Tensor:
        return _Network.apply(u, *self.heights, *self.weights) / len(self.A) ** 0.5

    def embedding(self) -> Embedding:
        activations = tuple(Activation(heights.detach().double()) for heights in self.heights)
        network = DeepNetwork(
            activations, tuple(one.detach().double().T.contiguous() for one in self.weights)
        )
        return Embedding(torch.eye(network.width, dtype=torch.float64, device=self.A.device), network=network)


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
