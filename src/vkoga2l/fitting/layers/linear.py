"""The linear first layer z = A w / √d, with its structures and its warps."""

import math

import torch
from torch import Tensor, nn

from vkoga2l.fitting.layers.first_layer import FirstLayer, ReadableParameter
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.warp import Warp

_LARGEST_LOG_SLOPE = 12.0


class LinearLayer(FirstLayer):
    """In the paper's way, the parameter `matrix` is A itself.

    With a structure or with `learn_scales`, A = (start + step · change) · diag(exp(gain + scales)). An
    optimizer then changes a length scale by a like factor in each step, however far it has to go, and `step`
    is `rate_factor` times the size of a row. `bends` are the coefficients of the cosine `waves` that make up
    each warp's log slope. Checkpoints store all these names. A network or hidden units of `start` stay fixed.
    """

    start: Tensor
    step: Tensor
    knots: Tensor | None
    slopes: Tensor
    waves: Tensor

    def __init__(self, start: Embedding, structure: str, learn_scales: bool, rate_factor: float) -> None:
        super().__init__()
        matrix, self.structure, self._features = start.matrix, structure, start
        is_plain = structure in ("full", "rectangular") and not learn_scales
        self.matrix = ReadableParameter(matrix.clone()) if is_plain else None
        if not is_plain:
            step = rate_factor * _row_units(matrix, structure) if learn_scales else matrix.new_ones(())
            self.register_buffer("start", matrix.clone())
            self.register_buffer("step", step)

        def zeros(wanted: bool, *shape: int) -> nn.Parameter | None:
            return nn.Parameter(matrix.new_zeros(shape)) if wanted else None

        inputs = matrix.shape[1]
        if structure in ("diagonal", "scalar"):
            self.change = zeros(not learn_scales, inputs if structure == "diagonal" else 1)
        else:
            self.change = zeros(structure != "fixed" and not is_plain, *matrix.shape)
        self.gain = zeros(learn_scales and structure != "fixed", 1)
        self.scales = zeros(learn_scales and structure in ("full", "rectangular", "diagonal"), inputs)

        self.register_buffer("knots", start.warp.knots if start.warp else None)
        self.bends = None
        if start.warp:
            self.register_buffer("slopes", start.warp.slopes)
            self.register_buffer("waves", _cosine_waves(start.warp.knots))
            self.bends = zeros(True, inputs, len(self.waves))

    @property
    def A(self) -> Tensor:
        if self.matrix is not None:
            return self.matrix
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
        return matrix

    @torch.no_grad()
    def start_at(self, matrix: Tensor) -> None:
        """Make A equal to `matrix`."""
        (self.start if self.matrix is None else self.matrix).copy_(matrix)
        for values in (self.change, self.gain, self.scales):
            if values is not None:
                values.zero_()

    def embedding(self) -> Embedding:
        # As a plain tensor, since a readable one would slow every operation of a step.
        matrix = self.A if self.matrix is None else self.matrix.as_subclass(Tensor)
        if self.knots is None or self.bends is None:
            return Embedding(matrix, None, self._features.units, self._features.network)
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
