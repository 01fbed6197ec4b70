"""A first layer with hidden units: z = A [u, tanh(u W + b)]."""

import numpy as np
import torch
from torch import Tensor, nn

from vkoga2l.fitting.layers.first_layer import FirstLayer
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hidden_units import HiddenUnits

# The deviation over the rows of what enters a unit, and of each entry that A starts with for a unit.
_STEEPNESS, _FIRST_ENTRIES = 2.0, 0.3


class UnitsLayer(FirstLayer):
    """It starts near the linear layer `matrix`, with each of its `count` units across one of the rows u."""

    def __init__(self, matrix: Tensor, u: Tensor, count: int, seed: int) -> None:
        super().__init__()
        generator, (rank, inputs) = np.random.default_rng([seed, 5]), matrix.shape
        weights = u.new_tensor(generator.normal(size=(inputs, count)))
        weights *= _STEEPNESS / (u @ weights).std(0).clamp(min=1e-6)
        anchors = u[generator.integers(len(u), size=count).tolist()]
        self.weights, self.biases = nn.Parameter(weights), nn.Parameter(-(anchors * weights.T).sum(1))
        from_units = u.new_tensor(generator.normal(0, _FIRST_ENTRIES, (rank, count)))
        self.matrix = nn.Parameter(torch.cat([matrix * (1 + count / inputs) ** 0.5, from_units], 1))

    @property
    def A(self) -> Tensor:
        return self.matrix

    def embedding(self) -> Embedding:
        return Embedding(self.matrix, units=HiddenUnits(self.weights, self.biases))
