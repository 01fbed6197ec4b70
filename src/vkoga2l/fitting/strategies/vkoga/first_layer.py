"""The first layer as trainable parameters, all of which start at zero."""

import math

import torch
from torch import Tensor, nn

from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.warp import Warp

_LARGEST_LOG_SLOPE = 12.0


class FirstLayer(nn.Module):
    """A = (start + step · change) · diag(exp(gain + scales)), within a structure.

    Without `learn_scales` only `change` is free, which is the paper's way. With it, an optimizer
    changes a length scale by a like factor in each step, however far it has to go, and `step` is
    `rate_factor` times the size of a row. `bends` are the coefficients of the cosine `waves` that make up
    each warp's log slope. Checkpoints store all these names.
    """

    start: Tensor
    step: Tensor
    knots: Tensor | None
    slopes: Tensor
    waves: Tensor

    def __init__(self, start: Embedding, structure: str, learn_scales: bool, rate_factor: float) -> None:
        super().__init__()
        matrix, self.structure = start.matrix, structure
        self.register_buffer("start", matrix.clone())
        self.register_buffer(
            "step", rate_factor * _row_units(matrix, structure) if learn_scales else matrix.new_ones(())
        )

        def zeros(wanted: bool, *shape: int) -> nn.Parameter | None:
            return nn.Parameter(matrix.new_zeros(shape)) if wanted else None

        inputs = matrix.shape[1]
        if structure in ("diagonal", "scalar"):
            self.change = zeros(not learn_scales, inputs if structure == "diagonal" else 1)
        else:
            self.change = zeros(structure != "fixed", *matrix.shape)
        self.gain = zeros(learn_scales and structure != "fixed", 1)
        self.scales = zeros(learn_scales and structure in ("full", "rectangular", "diagonal"), inputs)

        self.register_buffer("knots", start.warp.knots if start.warp else None)
        self.bends = None
        if start.warp:
            self.register_buffer("slopes", start.warp.slopes)
            self.register_buffer("waves", _cosine_waves(start.warp.knots))
            self.bends = zeros(True, inputs, len(self.waves))

    def forward(self) -> Embedding:
        matrix = self.start
        if self.change is not None:
            if self.structure == "symmetric":
                change = (self.change + self.change.T) / 2
            elif self.structure in ("diagonal", "scalar"):
                change = torch.diag(self.change.expand(len(matrix)))
            else:
                change = self.change
            matrix = torch.addcmul(matrix, self.step, change)
        if self.gain is not None:
            matrix = matrix * (self.gain if self.scales is None else self.gain + self.scales).exp()
        if self.knots is None or self.bends is None:
            return Embedding(matrix)
        log_factors = (self.bends @ self.waves).clamp(-_LARGEST_LOG_SLOPE, _LARGEST_LOG_SLOPE)
        return Embedding(matrix, Warp(self.knots, self.slopes).reshaped(log_factors))


def _row_units(matrix: Tensor, structure: str) -> Tensor:
    """A short row of A moves less than a long one, but enough to grow."""
    sizes = matrix.norm(dim=1, keepdim=True)
    return sizes.max() if structure == "symmetric" else (sizes * sizes.max()).sqrt()


def _cosine_waves(knots: Tensor) -> Tensor:
    """A basis for log slopes in which a smooth warp is cheaper than a wiggly one."""
    position = torch.linspace(0, math.pi, knots.shape[1], dtype=knots.dtype, device=knots.device)
    frequency = torch.arange(1, knots.shape[1], dtype=knots.dtype, device=knots.device)[:, None]
    return torch.cos(frequency * position) / (2 * frequency)
